//! What a deal's calls cost and what they save, in the coin of each call's chain.

use earnest_core::{Action, Amount, ContractId, Funds, Leg};
use earnest_link::{
    Fees, Work,
    fees::{RESERVE_HEADROOM, SAFETY_HEADROOM, times},
};

use super::{
    chains::{ChainIndex, Chains},
    funds,
    live_deal::{LiveDeal, Reservation},
};

/// Terms give no token's price, but a premium is commonly this share of what it covers.
const USUAL_PREMIUM: f64 = 0.01;

pub(crate) fn total(amounts: impl IntoIterator<Item = Amount>) -> Amount {
    Amount::checked_sum(amounts).unwrap_or(Amount::MAX)
}

/// How many base units of the coin of a contract's chain make a premium unit.
fn coin_per_unit(deal: &LiveDeal, contract: ContractId) -> f64 {
    let rules = &deal.agreement.rules;
    let chain = &rules.deal().chains[rules.sites()[contract].chain];
    chain.coins_per_premium_unit.approximate() * 10f64.powi(chain.decimals.into())
}

/// So many premium units in the coin of a contract's chain. Only bounds on fees rest on this, so it need not be exact.
fn in_coin(deal: &LiveDeal, contract: ContractId, units: f64) -> Amount {
    Amount::new((units * coin_per_unit(deal, contract)) as u128).unwrap_or(Amount::MAX)
}

fn is_coin(deal: &LiveDeal, contract: ContractId) -> bool {
    let rules = &deal.agreement.rules;
    rules.currency(contract, Funds::Asset).0 == rules.currency(contract, Funds::Premium).0
}

fn own_legs(deal: &LiveDeal) -> impl Iterator<Item = &Leg> {
    deal.agreement
        .rules
        .legs()
        .iter()
        .filter(|leg| leg.from == deal.me || leg.to.is_none_or(|to| to == deal.me))
}

/// What some of a contract's asset is worth. To guess too little for a token could lose it, so it counts as the most
/// that any of the agent's transfers suggests, and with no premiums to go by as worth any fee.
pub(crate) fn worth(deal: &LiveDeal, contract: ContractId, amount: Amount) -> Amount {
    let rules = &deal.agreement.rules;
    if is_coin(deal, contract) {
        return amount;
    }
    let suggested = |leg: &Leg| {
        let coins = leg.amount.filter(|_| is_coin(deal, leg.contract)).unwrap_or_default();
        let by_amount = coins.units() as f64 / coin_per_unit(deal, leg.contract);
        by_amount.max(rules.premium_on(leg).approximate() / USUAL_PREMIUM)
    };
    match own_legs(deal).map(suggested).fold(0.0, f64::max) {
        units if rules.deal().hedged && units > 0.0 => in_coin(deal, contract, units),
        _ => Amount::MAX,
    }
}

/// Some of the agent's premiums, in the coin of a contract's chain.
fn own_premiums(
    deal: &LiveDeal,
    contract: ContractId,
    counts: impl Fn(ContractId, Action) -> bool,
) -> Amount {
    let stakes = deal.agreement.rules.stakes(deal.me, deal.bid).into_iter();
    let premiums =
        stakes.filter(|&(own, action, _)| action.funds() == Some(Funds::Premium) && counts(own, action));
    in_coin(
        deal,
        contract,
        premiums.map(|(own, _, amount)| amount.units() as f64 / coin_per_unit(deal, own)).sum(),
    )
}

/// What is at stake in a call: the premiums that the agent has put in, or if more, all that the call could pay out.
pub(crate) fn saves(deal: &LiveDeal, chains: &Chains, contract: ContractId, action: Action) -> Amount {
    let Some(charge) = charges(deal, chains).find(|charge| charge.contract == contract) else {
        return Amount::ZERO;
    };
    let states = deal.history.states();
    let is_held = |own: ContractId, action| states[own].get(action).is_some_and(|fact| fact.is_held());
    let paid_out = states[contract].held().filter(|_| action.funds().is_none()).map(|fact| {
        match fact.call.action.funds() {
            Some(Funds::Asset) => worth(deal, contract, fact.call.amount),
            _ => fact.call.amount,
        }
    });
    let (saves, cost) =
        (total(paid_out).max(own_premiums(deal, contract, is_held)), charge.fees.cost(charge.work.claim, 1));
    // A settlement that is not worth its fee still ends the deal, so it is made if what was set aside pays for it.
    let is_reserved =
        || deal.reservations.iter().any(|held| held.contract == contract && held.for_fees() >= cost.units());
    if action == Action::Settle && times(cost, 2) > saves && is_reserved() { Amount::ZERO } else { saves }
}

/// The agent's calls to one contract on a chain that has fees.
pub(crate) struct Charge {
    pub(crate) chain_index: ChainIndex,
    pub(crate) contract: ContractId,
    pub(crate) fees: Fees,
    pub(crate) work: Work,
}

impl Charge {
    pub(crate) fn usual(&self) -> Amount {
        self.fees.cost(self.work.usual, self.work.calls)
    }

    pub(crate) fn dearest(&self) -> Amount {
        self.fees.cost(self.work.most, self.work.calls)
    }

    /// What was set aside when the deal was signed, or else what would be now.
    pub(crate) fn reserve(&self, deal: &LiveDeal) -> Amount {
        deal.fee_reserves.get(&self.contract).copied().unwrap_or_else(|| self.fees.reserve(self.work))
    }

    fn claim_with_headroom(&self) -> Amount {
        times(self.fees.cost(self.work.claim, 1), SAFETY_HEADROOM)
    }

    /// What the account must hold for the contract's claim, if anything.
    fn needed_for_claim(&self, deal: &LiveDeal) -> Option<Amount> {
        (!self.work.claim_pays_itself && self.claimed(deal).is_some()).then(|| self.claim_with_headroom())
    }

    /// All the premiums that the agent puts in, which a lock that fails can cost it.
    pub(crate) fn premiums_at_stake(&self, deal: &LiveDeal) -> Amount {
        own_premiums(deal, self.contract, |_, _| true)
    }

    /// What the contract's assets are worth, if the agent must take them out in time or lose by it.
    pub(crate) fn claimed(&self, deal: &LiveDeal) -> Option<Amount> {
        let rules = &deal.agreement.rules;
        let is_raced = rules.is_soft(self.contract) || rules.deal().bidding().is_some();
        let legs =
            own_legs(deal).filter(|leg| leg.contract == self.contract && (is_raced || leg.from != deal.me));
        legs.map(|leg| worth(deal, self.contract, leg.amount.or(deal.bid).unwrap_or(Amount::MAX))).max()
    }
}

pub(crate) fn charges<'a>(deal: &'a LiveDeal, chains: &'a Chains) -> impl Iterator<Item = Charge> + 'a {
    deal.agreement.rules.contracts_of(deal.me).iter().filter_map(|&contract| {
        let chain_index = deal.link_of(contract)?.chain_index;
        let (fees, work) =
            (chains[chain_index].fees()?, chains[chain_index].rules.work(&deal.agreement, contract, deal.me));
        Some(Charge { chain_index, contract, fees, work })
    })
}

/// The part of a reserve that other deals may not use up.
fn kept(reserve: u128) -> u128 {
    reserve / RESERVE_HEADROOM * SAFETY_HEADROOM
}

/// What a deal has reserved for fees on a chain, and what all the others have.
fn reserves(deal: &LiveDeal, chains: &Chains, chain_index: ChainIndex) -> (u128, u128) {
    let own =
        deal.reservations.iter().filter(|held| held.chain_index == chain_index).map(Reservation::for_fees);
    let own = own.fold(0, u128::saturating_add);
    (own, chains[chain_index].purse.for_fees.saturating_sub(own))
}

/// The coin that a call must leave in the account. A lock leaves what every deal needs to take its money out. A claim
/// saves more than any lock that is still to be made, so it leaves only what other claims need, and keeps its own
/// share however little there is.
pub(crate) fn set_aside(deal: &LiveDeal, chains: &Chains, chain_index: ChainIndex, action: Action) -> Amount {
    let Some(coin) = chains[chain_index].coin().filter(|_| chains[chain_index].fees().is_some()) else {
        return Amount::ZERO;
    };
    let ((own, others), balance) =
        (reserves(deal, chains, chain_index), chains[chain_index].purse.balance(&coin.symbol));
    let others_share = balance.units() as f64 * others as f64 / own.saturating_add(others).max(1) as f64;
    let left = match action.funds() {
        Some(_) => kept(own.saturating_add(others)),
        None => kept(others).min(others_share as u128),
    };
    Amount::new(left).unwrap_or(Amount::MAX)
}

/// What a call would commit the agent to.
#[derive(Clone, Copy)]
pub(crate) enum Commitment {
    /// Signing: to the claims in all its contracts.
    Deal,
    /// The same, and to paying for a lock in this one.
    Lock(ContractId),
    /// A first disclosure: to the claims in the contracts that it is bound for.
    Disclosure(Action),
}

impl Commitment {
    fn charges<'a>(self, deal: &'a LiveDeal, chains: &'a Chains) -> impl Iterator<Item = Charge> + 'a {
        charges(deal, chains).filter(move |charge| match self {
            Self::Disclosure(action) => deal
                .in_flight
                .iter()
                .any(|flight| (flight.contract, flight.action) == (charge.contract, action)),
            Self::Deal | Self::Lock(_) => true,
        })
    }

    /// The first chain on which the agent could not pay for it with room to spare, out of half of what each claim
    /// takes and out of the `coins` that it has there.
    pub(crate) fn unaffordable(
        self,
        deal: &LiveDeal,
        chains: &Chains,
        coins: impl Fn(ChainIndex) -> Amount,
    ) -> Option<ChainIndex> {
        let mut needs: Vec<(ChainIndex, Amount)> = Vec::new();
        for charge in self.charges(deal, chains) {
            if charge.claimed(deal).is_some_and(|worth| times(charge.claim_with_headroom(), 2) > worth) {
                return Some(charge.chain_index);
            }
            let is_locking = matches!(self, Self::Lock(contract) if contract == charge.contract);
            needs.extend(
                (is_locking && !charge.work.claim_pays_itself).then(|| (charge.chain_index, charge.usual())),
            );
            needs.extend(charge.needed_for_claim(deal).map(|need| (charge.chain_index, need)));
        }
        let is_short = |&chain_index: &ChainIndex| {
            let own = total(needs.iter().filter(|(own, _)| *own == chain_index).map(|(_, need)| *need));
            own.units().saturating_add(kept(reserves(deal, chains, chain_index).1))
                > coins(chain_index).units()
        };
        needs.iter().map(|(chain_index, _)| *chain_index).find(is_short)
    }

    /// Now that it is made, keeps other deals and payments from the coin that it counted on.
    pub(crate) fn reserve(self, deal: &mut LiveDeal, chains: &mut Chains) {
        let need = |charge: Charge| Some((charge.contract, charge.needed_for_claim(deal)?));
        for (contract, need) in self.charges(deal, chains).filter_map(need).collect::<Vec<_>>() {
            funds::raise_fee_reserve(deal, chains, contract, times(need, RESERVE_HEADROOM / SAFETY_HEADROOM));
        }
    }
}
