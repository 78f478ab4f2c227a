//! What a deal's fees come to, the fees that it survives, and the losses that a fee market adds to those of the rules.

use earnest_core::{
    Amount, ContractId, Funds,
    statement::{Holding, Statement},
};
use earnest_link::fees::{RESERVE_HEADROOM, SAFETY_HEADROOM, times};

use super::snapshot::Snapshot;
use crate::engine::{
    fees::{Charge, total, worth},
    live_deal::LiveDeal,
};

/// The fees on one chain, in its coin.
pub(super) struct ChainFees {
    pub(super) usual: Holding,
    pub(super) reserved: Holding,
    /// With no amount if nothing tells what a token is worth.
    pub(super) most: Holding,
    /// The rates at which every claim is still paid for, in words.
    pub(super) survives: Option<String>,
}

fn half(amount: Amount) -> Amount {
    Amount::new(amount.units() / 2).unwrap_or_default()
}

/// The premiums that these parties put in a contract.
fn premiums(deal: &LiveDeal, contract: ContractId, parties: impl Iterator<Item = usize>) -> Amount {
    let stakes = parties.flat_map(|party| deal.agreement.rules.stakes(party, None));
    total(
        stakes
            .filter(|(own, action, _)| *own == contract && action.funds() == Some(Funds::Premium))
            .map(|stake| stake.2),
    )
}

/// Each call can bid half of what it saves. `None` if that has no bound but the account's balance.
fn most(deal: &LiveDeal, charge: &Charge) -> Option<Amount> {
    let (rules, contract) = (&deal.agreement.rules, charge.contract);
    let legs = rules.legs().iter().filter(|leg| leg.contract == contract);
    let assets = legs.map(|leg| worth(deal, contract, leg.amount.or(deal.bid).unwrap_or(Amount::MAX)));
    let held = total(assets.chain([premiums(deal, contract, 0..deal.signatures.len())]));
    let claims = times(half(held), rules.key_owners().len().max(1) as u128);
    let locks = rules.stakes(deal.me, deal.bid).iter().filter(|stake| stake.0 == contract).count();
    let most =
        total([charge.reserve(deal), claims, times(half(charge.premiums_at_stake(deal)), locks as u128)]);
    (held < Amount::MAX && most < Amount::MAX).then_some(most)
}

/// The highest going rate at which the agent plays on in one contract, and that which its reserve alone allows.
fn rates(deal: &LiveDeal, charge: &Charge) -> (u128, u128) {
    let (work, per_call) = (charge.work, charge.fees.per_call.units());
    let rate = |fee: Amount, units: u128, calls: u128| {
        fee.units().saturating_sub(per_call.saturating_mul(calls)).checked_div(units).unwrap_or(u128::MAX)
    };
    let (claimed, claim) = (charge.claimed(deal), u128::from(work.claim) * SAFETY_HEADROOM);
    let by_stake = claimed.map_or(u128::MAX, |worth| rate(half(worth), claim, SAFETY_HEADROOM));
    // A lock leaves half of the reserve, or what its claim needs if that is more.
    let calls = u128::from(work.calls) + SAFETY_HEADROOM;
    let by_reserve = match work.claim_pays_itself {
        true => rate(charge.reserve(deal), work.usual.into(), work.calls.into()),
        false => rate(charge.reserve(deal), claim + u128::from(work.usual), calls).min(rate(
            half(charge.reserve(deal)),
            work.usual.into(),
            work.calls.into(),
        )),
    };
    (by_stake, by_reserve.min(by_stake))
}

/// The agent's own premium in a contract, if a rival could make taking it back cost more than half of it.
fn pinnable(deal: &LiveDeal, charge: &Charge) -> Option<Amount> {
    let own = premiums(deal, charge.contract, [deal.me].into_iter());
    (times(charge.fees.cost(charge.work.padding, 0), RESERVE_HEADROOM) > half(own)).then_some(own)
}

pub(super) fn by_chain(snapshot: &Snapshot) -> Vec<ChainFees> {
    let (deal, rules) = (&snapshot.deal, &snapshot.deal.agreement.rules);
    let on_chain = |place: usize| {
        let chain = &rules.deal().chains[place];
        let here =
            || snapshot.charges.iter().filter(move |charge| rules.sites()[charge.contract].chain == place);
        let fees = here().next()?.fees;
        let coins = |amount: Option<Amount>| {
            Holding::new(&chain.name, &chain.coin, amount.map(|own| own.decimal(chain.decimals)))
        };
        let (unit, decimals) = fees.quoted_in;
        let quoted = |rate: u128| {
            // Rounded down to three digits.
            let rounded = rate - rate % 10u128.pow(rate.checked_ilog10().unwrap_or(0).saturating_sub(2));
            format!("{:#} {unit}", Amount::new(rounded).unwrap_or(Amount::MAX).decimal(decimals))
        };
        let rates = here()
            .map(|charge| rates(deal, charge))
            .reduce(|one, other| (one.0.min(other.0), one.1.min(other.1)));
        let most: Option<Vec<Amount>> = here().map(|charge| most(deal, charge)).collect();
        let survives = rates.map(|(by_stake, by_reserve)| {
            let more = match most {
                _ if by_stake == by_reserve => String::new(),
                Some(_) if by_stake < u128::MAX => {
                    format!(", or {} with more {} free", quoted(by_stake), chain.coin)
                }
                _ => format!(", or more with more {} free", chain.coin),
            };
            let going = quoted(fees.rate.units());
            format!(
                "On {} the rate is {going}, and all this holds up to {}{more}.",
                chain.name,
                quoted(by_reserve)
            )
        });
        Some(ChainFees {
            usual: coins(Some(total(here().map(Charge::usual)))),
            reserved: coins(Some(total(here().map(|charge| charge.reserve(deal))))),
            most: coins(most.map(total)),
            survives,
        })
    };
    rules.chains_of(deal.me).into_iter().filter_map(on_chain).collect()
}

/// The rules take a call that is sent in time to land. Where it must outbid others, a secret is public from when it is
/// sent, so an agent that then stops can lose all that it gives. And a small premium can be pinned.
pub(super) fn add_losses(snapshot: &Snapshot, statement: &mut Statement) {
    let (deal, rules) = (&snapshot.deal, &snapshot.deal.agreement.rules);
    for balance in statement.balances.iter_mut().filter(|_| !snapshot.charges.is_empty()) {
        let given = Amount::new(balance.if_completed.min(0).unsigned_abs()).unwrap_or(Amount::MAX);
        balance.most_lost_offline = balance.most_lost_offline.max(total([given, balance.most_forfeited]));
        for charge in
            snapshot.charges.iter().filter(|charge| rules.chain_name(charge.contract) == balance.chain)
        {
            if let Some(premium) = pinnable(deal, charge)
                .filter(|_| rules.currency(charge.contract, Funds::Premium).0 == balance.symbol)
            {
                balance.most_lost_online = balance.most_lost_online.max(premium);
                balance.most_lost_offline = balance.most_lost_offline.max(premium);
            }
        }
    }
}
