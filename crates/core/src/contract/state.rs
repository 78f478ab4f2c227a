//! A contract's state: the calls that it has accepted, and what it has paid for each.
//!
//! Every protocol uses this one shape. Facts are only ever added, and they are kept in the order of
//! their actions, so calls that commute lead to equal states.

use std::sync::Arc;

use crate::{
    Action, Amount, Call, Cause, Key, Party, Payout, Signers,
    contract::watch::{Examiner, Read, Watch, Watcher},
};

/// An accepted call.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fact {
    /// The call.
    pub call: Call,
    /// For a bid, how many equal bids came before it; all sealed ones are equal. Otherwise 0.
    pub ties_before: usize,
    /// What has been paid out of the call's stake. A stake is paid all at once.
    pub paid: Vec<Payout>,
}

impl Fact {
    /// Whether the call put something at stake that the contract still holds.
    pub fn is_held(&self) -> bool {
        self.call.action.funds().is_some() && self.paid.is_empty()
    }

    /// Why the stake left the contract, once it has.
    pub fn fate(&self) -> Option<Cause> {
        Cause::of_whole(self.paid.iter().map(|payout| payout.cause))
    }

    /// The payout of the whole stake.
    pub(crate) fn pay(&self, owner: Party, to: Party, cause: Cause) -> Payout {
        Payout { stake: self.call.action, owner, to, amount: self.call.amount, cause }
    }

    pub(crate) fn refund(&self, owner: Party) -> Payout {
        self.pay(owner, owner, Cause::Refunded)
    }
}

/// The state of one contract. The default is a contract that nobody has called.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct State {
    facts: Vec<Fact>,
    watch: Watch,
}

impl State {
    /// An empty state that reports all that is read of it.
    pub fn watched(watcher: Watcher) -> Self {
        Self { facts: Vec::new(), watch: Watch(Some(Arc::new((watcher, None)))) }
    }

    /// Like [`State::watched`], except that a test of a call goes to `examiner`, and is no [`Read::Call`].
    pub fn examined(watcher: Watcher, examiner: Examiner) -> Self {
        Self { facts: Vec::new(), watch: Watch(Some(Arc::new((watcher, Some(examiner))))) }
    }

    /// Reports a question, about this state or about the party's sight of its chain.
    pub(crate) fn note(&self, read: Read) {
        if let Some((watcher, _)) = self.watch.0.as_deref() {
            watcher(read);
        }
    }

    /// Every accepted call except `Settle`, in the order of their actions.
    pub fn facts(&self) -> &[Fact] {
        self.note(Read::Everything);
        &self.facts
    }

    fn find(&self, action: Action) -> Result<usize, usize> {
        self.facts.binary_search_by_key(&action, |fact| fact.call.action)
    }

    fn look_up(&self, action: Action, read: impl Fn(Action) -> Read) -> Option<&Fact> {
        self.note(read(action));
        self.facts.get(self.find(action).ok()?)
    }

    /// The accepted call that took this action.
    pub fn get(&self, action: Action) -> Option<&Fact> {
        self.look_up(action, Read::Payouts)
    }

    /// Whether this action has been taken.
    pub fn has(&self, action: Action) -> bool {
        self.look_up(action, Read::Taken).is_some()
    }

    /// Whether this action has been taken by a call that passes a test.
    pub(crate) fn has_call(&self, action: Action, test: impl Fn(&Call) -> bool) -> bool {
        match self.watch.0.as_deref() {
            Some((_, Some(examiner))) => examiner(action, &test),
            _ => self.note(Read::Call(action)),
        }
        self.find(action).is_ok_and(|place| test(&self.facts[place].call))
    }

    pub(crate) fn signers(&self, action: Action) -> Option<&Signers> {
        self.look_up(action, Read::Call).map(|fact| &fact.call.signers)
    }

    pub(crate) fn amount(&self, action: Action) -> Option<Amount> {
        self.look_up(action, Read::Call).map(|fact| fact.call.amount)
    }

    /// How many signatures an action's call has once this party has signed it too.
    pub(crate) fn signatures_with(&self, action: Action, party: Party) -> Option<usize> {
        let fact = self.look_up(action, |action| Read::Signatures(action, party))?;
        Some(fact.call.signers.len_with(party))
    }

    /// One of [`State::held`].
    pub(crate) fn stake(&self, action: Action) -> Option<&Fact> {
        self.look_up(action, Read::Call).filter(|fact| fact.is_held())
    }

    /// The stakes that the contract still holds.
    pub fn held(&self) -> impl Iterator<Item = &Fact> {
        self.facts().iter().filter(|fact| fact.is_held())
    }

    pub(crate) fn has_key(&self, key: Key) -> bool {
        self.has(Action::Reveal { key })
    }

    /// Each bid's sender, its amount, and how many equal bids came before it.
    pub(crate) fn bids(&self) -> impl Iterator<Item = (Party, Amount, usize)> {
        self.note(Read::Bids);
        self.facts
            .iter()
            .filter_map(|fact| Some((fact.call.action.bidder()?, fact.call.amount, fact.ties_before)))
    }

    pub(crate) fn fact_for(&self, call: &Call) -> Fact {
        let ties_before = match call.action.bidder() {
            Some(_) => self.bids().filter(|&(_, amount, _)| amount == call.amount).count(),
            None => 0,
        };
        Fact { call: call.clone(), ties_before, paid: Vec::new() }
    }

    /// Sets or erases the fact of one action, whether or not a contract would.
    pub fn put(&mut self, action: Action, fact: Option<Fact>) {
        match (self.find(action), fact.filter(|fact| fact.call.action == action)) {
            (Ok(place), Some(fact)) => self.facts[place] = fact,
            (Ok(place), None) => drop(self.facts.remove(place)),
            (Err(place), Some(fact)) => self.facts.insert(place, fact),
            (Err(_), None) => {}
        }
    }

    pub(crate) fn release(&mut self, payouts: &[Payout]) {
        for payout in payouts {
            if let Ok(place) = self.find(payout.stake) {
                let paid = &mut self.facts[place].paid;
                paid.reserve_exact(1);
                paid.push(*payout);
            }
        }
    }
}
