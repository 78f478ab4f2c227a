//! Keeps the agent from promising the same money to two deals.

use std::collections::{BTreeMap, BTreeSet};

use earnest_core::{Action, Amount, ContractId, Funds};
use earnest_link::KnownAsset;

use super::{
    chains::{ChainState, Chains},
    fees::{self, total},
    live_deal::{LiveDeal, Reservation},
    purse::Purse,
};
use crate::refusal::Refusal;

fn currency<'a>(deal: &'a LiveDeal, reservation: &Reservation) -> (&'a str, u8) {
    deal.agreement.rules.currency(reservation.contract, reservation.action.funds().unwrap_or(Funds::Premium))
}

/// What the deal may still call for that is not yet set aside, on the chains that are in sync.
fn unreserved(deal: &LiveDeal, chains: &Chains) -> Vec<Reservation> {
    let rules = &deal.agreement.rules;
    let chain_index =
        |contract| deal.link_of(contract).filter(|link| link.is_synced).map(|link| link.chain_index);
    let fees =
        fees::charges(deal, chains).map(|charge| (charge.contract, Action::Settle, charge.reserve(deal)));
    let held: BTreeSet<_> = deal.reservations.iter().map(|held| (held.contract, held.action)).collect();
    let is_new = |&(contract, action, _): &(ContractId, Action, Amount)| {
        !deal.history.states()[contract].has(action) && !held.contains(&(contract, action))
    };
    let stakes = rules.stakes(deal.me, deal.bid).into_iter().filter(|_| !deal.is_winding_down());
    let reservation = |(contract, action, amount)| {
        Some(Reservation { chain_index: chain_index(contract)?, contract, action, amount })
    };
    stakes.chain(fees).filter(is_new).filter_map(reservation).collect()
}

/// Sets aside what the deal may still call for, unless the agent does not have it.
pub(crate) fn reserve(deal: &mut LiveDeal, chains: &mut Chains) -> Result<(), Refusal> {
    let wanted = unreserved(deal, chains);
    check_free(deal, &wanted, chains, Purse::free)?;
    hold(deal, wanted, chains);
    Ok(())
}

/// Whether [`reserve`] would succeed, and the deal's chains would find coins for it.
pub(crate) fn check(deal: &LiveDeal, chains: &Chains) -> Result<(), Refusal> {
    check_free(deal, &unreserved(deal, chains), chains, Purse::loose)
}

fn check_free(
    deal: &LiveDeal,
    wanted: &[Reservation],
    chains: &Chains,
    free: fn(&Purse, &str) -> Amount,
) -> Result<(), Refusal> {
    let mut needs = BTreeMap::new();
    for one in wanted {
        let (_, needed) =
            needs.entry((one.chain_index, currency(deal, one))).or_insert((one.contract, Amount::ZERO));
        *needed = total([*needed, one.amount]);
    }
    for ((chain_index, (symbol, decimals)), (contract, needed)) in needs {
        let free = free(&chains[chain_index].purse, symbol);
        if free < needed {
            return Err(Refusal::InsufficientFunds {
                chain: deal.agreement.rules.chain_name(contract).into(),
                asset: symbol.into(),
                needed: needed.decimal(decimals),
                free: free.decimal(decimals),
            });
        }
    }
    Ok(())
}

/// Sets money aside for a payment, if that much is free and the fee is too. With no amount, it takes all that is free.
pub(crate) fn set_aside(
    chain: &mut ChainState,
    asset: &KnownAsset,
    wanted: Option<Amount>,
) -> Result<Amount, Refusal> {
    let amount = wanted.unwrap_or(chain.purse.free(&asset.symbol).max(Amount::from(1)));
    let fee = chain.coin().zip(chain.fees().map(|fees| fees.cost(fees.payment_units, 1)));
    let needs = match fee {
        Some((coin, fee)) if coin == asset && wanted.is_none() => vec![(asset, amount.max(fee))],
        Some((coin, fee)) if coin == asset => vec![(asset, amount.checked_add(fee).unwrap_or(Amount::MAX))],
        fee => [(asset, amount)].into_iter().chain(fee).collect(),
    };
    if let Some((short, needed)) =
        needs.into_iter().find(|(own, needed)| chain.purse.free(&own.symbol) < *needed)
    {
        return Err(Refusal::ShortOfPayment {
            chain: chain.name.clone(),
            asset: short.symbol.clone(),
            needed: needed.decimal(short.decimals),
            free: chain.purse.free(&short.symbol).decimal(short.decimals),
        });
    }
    chain.purse.reserve(&asset.symbol, amount);
    Ok(amount)
}

/// Sets aside again, after a restart, what was promised before it.
pub(crate) fn reserve_as_promised(deal: &mut LiveDeal, chains: &mut Chains) {
    hold(deal, unreserved(deal, chains), chains);
}

fn hold(deal: &mut LiveDeal, wanted: Vec<Reservation>, chains: &mut Chains) {
    for one in &wanted {
        let purse = &mut chains[one.chain_index].purse;
        purse.reserve(currency(deal, one).0, one.amount);
        purse.for_fees = purse.for_fees.saturating_add(one.for_fees());
    }
    deal.fee_reserves
        .extend(wanted.iter().filter(|one| one.for_fees() > 0).map(|one| (one.contract, one.amount)));
    deal.reservations.reserve_exact(wanted.len());
    deal.reservations.extend(wanted);
}

/// Makes a contract's reserve for fees at least so much.
pub(crate) fn raise_fee_reserve(
    deal: &mut LiveDeal,
    chains: &mut Chains,
    contract: ContractId,
    amount: Amount,
) {
    let is_less = |one: &mut Reservation| {
        (one.contract, one.action) == (contract, Action::Settle) && one.amount < amount
    };
    let Some(old) = deal.reservations.extract_if(.., is_less).next() else { return };
    let purse = &mut chains[old.chain_index].purse;
    purse.release(currency(deal, &old).0, old.amount, Amount::ZERO);
    purse.for_fees = purse.for_fees.saturating_sub(old.for_fees());
    hold(deal, vec![Reservation { amount, ..old }], chains);
}

/// Frees the reservations whose calls have landed.
pub(crate) fn release_spent(deal: &mut LiveDeal, chains: &mut Chains) {
    release(deal, chains, false);
}

pub(crate) fn release_all(deal: &mut LiveDeal, chains: &mut Chains) {
    release(deal, chains, true);
}

fn release(deal: &mut LiveDeal, chains: &mut Chains, all: bool) {
    let mut reservations = std::mem::take(&mut deal.reservations);
    reservations.retain(|one| {
        let spent = deal.history.states()[one.contract].get(one.action).map(|fact| fact.call.amount);
        let frees = all || spent.is_some();
        if frees {
            let purse = &mut chains[one.chain_index].purse;
            purse.release(currency(deal, one).0, one.amount, spent.unwrap_or_default());
            purse.for_fees = purse.for_fees.saturating_sub(one.for_fees());
        }
        !frees
    });
    deal.reservations = reservations;
}
