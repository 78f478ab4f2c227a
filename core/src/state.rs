//! A contract's state: the calls that it has accepted, and what it has paid for each.
//!
//! Every protocol uses this one shape. Facts are only ever added, and they are kept in the order of
//! their actions, so calls that commute lead to equal states.

use crate::{Action, Call, Cause, Key, Party, Payout};

/// An accepted call.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Fact {
    /// The call.
    pub call: Call,
    /// For a bid, how many equal bids came before it. Otherwise 0.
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
        self.paid.iter().map(|payout| payout.cause).max()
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
}

impl State {
    /// Every accepted call except `Settle`, in the order of their actions.
    pub fn facts(&self) -> &[Fact] {
        &self.facts
    }

    fn find(&self, action: Action) -> Result<usize, usize> {
        self.facts.binary_search_by_key(&action, |fact| fact.call.action)
    }

    /// The accepted call that took this action.
    pub fn get(&self, action: Action) -> Option<&Fact> {
        self.facts.get(self.find(action).ok()?)
    }

    /// Whether this action has been taken.
    pub fn has(&self, action: Action) -> bool {
        self.find(action).is_ok()
    }

    /// The stakes that the contract still holds.
    pub fn held(&self) -> impl Iterator<Item = &Fact> {
        self.facts.iter().filter(|fact| fact.is_held())
    }

    pub(crate) fn has_key(&self, key: Key) -> bool {
        self.has(Action::Reveal { key })
    }

    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        self.facts.iter().filter_map(|fact| match fact.call.action {
            Action::Reveal { key } => Some(key),
            _ => None,
        })
    }

    pub(crate) fn bids(&self) -> impl Iterator<Item = (Party, &Fact)> {
        self.facts.iter().filter_map(|fact| match fact.call.action {
            Action::Bid { bidder } => Some((bidder, fact)),
            _ => None,
        })
    }

    pub(crate) fn record(&mut self, call: &Call) {
        let ties_before = match call.action {
            Action::Bid { .. } => self.bids().filter(|(_, bid)| bid.call.amount == call.amount).count(),
            _ => 0,
        };
        if let Err(place) = self.find(call.action) {
            self.facts.insert(place, Fact { call: call.clone(), ties_before, paid: Vec::new() });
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
