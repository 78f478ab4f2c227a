//! The guarantees, as statements about who was paid how much of what.
//!
//! The judge holds money that went in and money that came out against the deal as its parties wrote it.
//! It calls no contract, and reads neither a payout's cause nor its owner, so a contract that pays the
//! wrong party under the right label cannot mislead it.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Action, Amount, ContractId, Deal, Decimal, Funds, Leg, Party, Payout, Site, Standing,
    contract::protocol::Shape,
    judge::{fault::Fault, notes::Notes},
    money::unit::Unit,
};

/// What a protocol promises. It is answered from the deal as written, and never by the contracts.
pub(crate) trait Promise {
    /// Keeps what the other methods need to know of a stake, beyond its sums.
    fn note(&self, judge: &Judge<'_>, account: &mut Account, stake: &Stake);
    /// Whether a party that has lost an asset has got all that the terms give for it.
    fn is_paid(&self, judge: &Judge<'_>, account: &Account) -> bool;
    /// The least net premium that leaves the party hedged, in quanta. `None` is an overflow.
    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount>;
    /// Whether the party's assets changed exactly as they do when its part of the deal goes through.
    fn is_as_agreed(&self, judge: &Judge<'_>, account: &Account) -> bool;
    /// What the party's compliance rules out, if that has happened.
    fn fault(&self, account: &Account) -> Option<Fault>;
}

/// What is left of a [`Promise`] where the terms fix every transfer.
pub(crate) trait SwapPromise {
    fn note(&self, judge: &Judge<'_>, account: &mut Account, stake: &Stake);
    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount>;
}

impl<Swap: SwapPromise> Promise for Swap {
    fn note(&self, judge: &Judge<'_>, account: &mut Account, stake: &Stake) {
        SwapPromise::note(self, judge, account, stake);
    }

    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        SwapPromise::owed(self, judge, account)
    }

    fn is_paid(&self, judge: &Judge<'_>, account: &Account) -> bool {
        judge.has_all_transfers(account)
    }

    fn is_as_agreed(&self, judge: &Judge<'_>, account: &Account) -> bool {
        judge.has_just_the_transfers(account)
    }

    fn fault(&self, _: &Account) -> Option<Fault> {
        None
    }
}

/// What the opening of a sealed bid showed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Opening {
    pub(crate) bid: Amount,
    pub(crate) commitments_before: Option<usize>,
}

impl Opening {
    /// An opening of this bid, after so many commitments if that is known.
    pub fn new(bid: Amount, commitments_before: Option<usize>) -> Self {
        Self { bid, commitments_before }
    }
}

/// Money that went into a contract, with all that will ever come out of it.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Stake {
    /// The contract.
    pub contract: ContractId,
    /// The action that brought it.
    pub action: Action,
    /// Whose balance it came out of, or `None` for an outsider's.
    pub payer: Option<Party>,
    /// The base units that went in.
    pub amount: Amount,
    /// Of two equal bids, the earlier has the smaller place.
    pub place: usize,
    /// For a sealed bid, its opening.
    pub opening: Option<Opening>,
    /// What came out. Nothing, if it stays locked for good.
    pub paid: Vec<Payout>,
}

impl Stake {
    /// A stake out of which nothing has been paid.
    pub fn new(contract: ContractId, action: Action, payer: Option<Party>, amount: Amount) -> Self {
        Self { contract, action, payer, amount, place: 0, opening: None, paid: Vec::new() }
    }

    /// What went in less what came out, in base units.
    pub fn surplus(&self) -> i128 {
        self.paid
            .iter()
            .fold(self.amount.signed(), |left, payout| left.saturating_sub(payout.amount.signed()))
    }

    pub(crate) fn paid_to(&self, party: Party) -> i128 {
        let own = self.paid.iter().filter(|payout| payout.to == party);
        own.fold(0, |sum, payout| sum.saturating_add(payout.amount.signed()))
    }

    fn change_for(&self, party: Party) -> i128 {
        let put_in = if self.payer == Some(party) { self.amount.signed() } else { 0 };
        self.paid_to(party).saturating_sub(put_in)
    }
}

/// What some stakes did to one party's balances.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Account {
    pub(crate) party: Party,
    /// The change in its assets through each contract, where that is not zero.
    asset_changes: BTreeMap<ContractId, i128>,
    premium_quanta: i128,
    /// The transfers or the bid that it locked and did not part with.
    pub(crate) in_vain: BTreeSet<Action>,
    pub(crate) notes: Notes,
}

impl Account {
    /// A party's account before any stake.
    pub fn new(party: Party) -> Self {
        Self { party, ..Self::default() }
    }

    /// Takes the net premium out, in the fractions of [`crate::Rules::premium_units`]. It is a plain sum
    /// over the stakes, so it can be added up apart from the rest.
    pub fn take_premium(&mut self) -> i128 {
        std::mem::take(&mut self.premium_quanta)
    }

    pub(crate) fn change(&self, contract: ContractId) -> i128 {
        self.asset_changes.get(&contract).copied().unwrap_or(0)
    }
}

/// Holds accounts against the terms of one deal.
#[derive(Clone, Copy)]
pub struct Judge<'a> {
    pub(crate) deal: &'a Deal,
    pub(crate) promise: &'a dyn Promise,
    /// Only for the deposits that the plan lists.
    pub(crate) shape: &'a dyn Shape,
    pub(crate) sites: &'a [Site],
    /// Only for which contract holds which transfer.
    pub(crate) legs: &'a [Leg],
    pub(crate) unit: &'a Unit,
}

impl Judge<'_> {
    /// A party's account of these stakes.
    pub fn account<'s>(&self, party: Party, stakes: impl IntoIterator<Item = &'s Stake>) -> Account {
        let mut account = Account::new(party);
        for stake in stakes {
            self.enter(&mut account, stake);
        }
        account
    }

    /// Adds one stake to an account.
    pub fn enter(&self, account: &mut Account, stake: &Stake) {
        let Some(site) = self.sites.get(stake.contract) else { return };
        match stake.action.funds() {
            Some(Funds::Asset) => self.enter_asset(account, stake),
            Some(Funds::Premium) => self.enter_premium(account, stake, site.chain),
            None => return,
        }
        self.promise.note(self, account, stake);
    }

    fn enter_premium(&self, account: &mut Account, stake: &Stake, chain: usize) {
        let quanta = self.quanta_rounded_down(chain, stake.change_for(account.party));
        account.premium_quanta = account.premium_quanta.saturating_add(quanta);
    }

    /// A loss of one base coin must not be rounded away.
    fn quanta_rounded_down(&self, chain: usize, coins: i128) -> i128 {
        let per_quantum = self.unit.coins(chain, Amount::from(1)).signed();
        coins.checked_div_euclid(per_quantum).unwrap_or(0)
    }

    fn enter_asset(&self, account: &mut Account, stake: &Stake) {
        let party = account.party;
        match account.change(stake.contract).saturating_add(stake.change_for(party)) {
            0 => account.asset_changes.remove(&stake.contract),
            change => account.asset_changes.insert(stake.contract, change),
        };
        let was_kept = stake.paid.is_empty() || stake.paid_to(party) > 0;
        if stake.payer == Some(party) && stake.amount > Amount::ZERO && was_kept {
            account.in_vain.insert(stake.action);
        }
    }

    /// The change in a party's assets through each of its contracts if every transfer goes through.
    fn agreed_changes(&self, party: Party) -> BTreeMap<ContractId, i128> {
        let mut changes = BTreeMap::new();
        for (transfer, leg) in self.deal.transfers().iter().zip(self.legs) {
            let sign = i128::from(transfer.to == party) - i128::from(transfer.from == party);
            if sign != 0 {
                // The deal's check has shown that all its amounts add up without overflow.
                *changes.entry(leg.contract).or_default() += sign * transfer.amount.signed();
            }
        }
        changes
    }

    /// Whether every contract left the party at least what the deal's transfers do.
    fn has_all_transfers(&self, account: &Account) -> bool {
        let agreed = self.agreed_changes(account.party);
        let mut contracts = agreed.keys().chain(account.asset_changes.keys());
        contracts.all(|&c| account.change(c) >= agreed.get(&c).copied().unwrap_or(0))
    }

    /// Whether they left it just that.
    fn has_just_the_transfers(&self, account: &Account) -> bool {
        let mut agreed = self.agreed_changes(account.party);
        agreed.retain(|_, change| *change != 0);
        agreed == account.asset_changes
    }

    pub(crate) fn quanta(&self, premium: Decimal) -> Amount {
        self.unit.quanta(premium).unwrap_or(Amount::MAX)
    }

    /// The sum of the premiums on the transfers that the party locked in vain, in quanta.
    pub(crate) fn owed_on_transfers(&self, account: &Account) -> Option<Amount> {
        let premium = |action: &Action| {
            let Action::Transfer { transfer } = *action else { return None };
            Some(self.quanta(self.deal.transfers().get(transfer)?.premium))
        };
        Amount::checked_sum(account.in_vain.iter().filter_map(premium))
    }

    /// The party has lost no asset, or has got all that the terms give for it.
    fn is_safe(&self, account: &Account) -> bool {
        account.asset_changes.values().all(|&change| change > 0) || self.promise.is_paid(self, account)
    }

    /// The least net premium that leaves the party hedged, in the fractions of [`crate::Rules::premium_units`].
    pub fn owed(&self, account: &Account) -> i128 {
        self.promise.owed(self, account).unwrap_or(Amount::MAX).signed()
    }

    /// How the party fared.
    pub fn standing(&self, account: &Account) -> Standing {
        Standing {
            safe: self.is_safe(account),
            premium_net: self.unit.units(account.premium_quanta),
            premium_owed: self.unit.units(self.owed(account)),
        }
    }

    /// What has gone wrong that this party's compliance should have ruled out: an unfair sale for a seller,
    /// or a bid that was shown too soon.
    pub fn fault(&self, account: &Account) -> Option<Fault> {
        self.promise.fault(account)
    }

    /// Whether the party's assets changed exactly as they do when its part of the deal goes through.
    pub fn is_as_agreed(&self, account: &Account) -> bool {
        self.promise.is_as_agreed(self, account)
    }
}
