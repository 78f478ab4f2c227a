//! One action of one contract, or one secret, and the values that it can have.

use earnest_core::{Action, Call, ContractId, Fact, Party};

use crate::search::{Gap, diagram::Mask};

/// An action that has not been taken, or a secret that has not been sent.
pub(crate) const ABSENT: Mask = 0b01;
/// An action that a compliant party must take in this step, or a secret whose calls must land in it.
pub(crate) const DUE: Mask = 0b10;
/// The number of an action's first [`Value`], and of a secret that is out.
pub(crate) const TAKEN: usize = 2;

/// A call, with its sender where that matters.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Offer {
    /// `None` for a call that brings no money and that anyone may send.
    pub(crate) sender: Option<Party>,
    pub(crate) call: Call,
}

/// What an accepted call leaves behind: the contract's record of it, and the checker's own.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Value {
    pub(crate) fact: Fact,
    pub(crate) sender: Option<Party>,
    /// For a bid, how many equal bids came before it. For a compliant party's opening, how many commitments.
    pub(crate) place: usize,
}

#[derive(Clone)]
pub(crate) struct Variable {
    /// `None` for a secret or vote.
    pub(crate) contract: Option<ContractId>,
    pub(crate) action: Action,
    /// The calls that are searched.
    pub(crate) offers: Vec<Offer>,
    /// Ill-formed calls. Any that a contract accepts in some state becomes an offer.
    pub(crate) suspects: Vec<Offer>,
    /// Value `i` has the number `TAKEN + i`.
    pub(crate) values: Vec<Value>,
}

impl Variable {
    pub(super) fn new(contract: Option<ContractId>, action: Action) -> Self {
        Self { contract, action, offers: Vec::new(), suspects: Vec::new(), values: Vec::new() }
    }

    /// A copy that has the values alone.
    pub(crate) fn without_calls(&self) -> Self {
        Self { values: self.values.clone(), ..Self::new(self.contract, self.action) }
    }

    pub(crate) fn arity(&self) -> usize {
        TAKEN + if self.contract.is_some() { self.values.len() } else { 1 }
    }

    /// The numbers from [`TAKEN`] up.
    pub(crate) fn taken(&self) -> Mask {
        (Mask::MAX >> (Mask::BITS as usize - self.arity())) & !(ABSENT | DUE)
    }

    pub(crate) fn value(&self, number: usize) -> Option<&Value> {
        self.values.get(number.checked_sub(TAKEN)?)
    }

    pub(crate) fn fact(&self, number: usize) -> Option<&Fact> {
        self.value(number).map(|value| &value.fact)
    }

    /// The numbers of the values that pass a test.
    pub(crate) fn matching(&self, test: impl Fn(&Value) -> bool) -> Mask {
        let passing = self.values.iter().zip(TAKEN..).filter(|(value, _)| test(value));
        passing.fold(0, |mask, (_, number)| mask | 1 << number)
    }

    pub(crate) fn is_bid(&self) -> bool {
        self.action.bidder().is_some()
    }

    pub(super) fn add_value(&mut self, value: Value) -> Result<(), Gap> {
        if !self.values.contains(&value) {
            self.values.push(value);
        }
        if self.arity() > Mask::BITS as usize { Err(Gap::TooLarge) } else { Ok(()) }
    }

    /// Adds a call and what it should leave behind, in a deal with so many bidders.
    pub(super) fn add_offer(&mut self, offer: Offer, bidders: usize) -> Result<(), Gap> {
        if self.offers.contains(&offer) {
            return Ok(());
        }
        for place in 0..if self.is_bid() { bidders } else { 1 } {
            let fact = Fact { call: offer.call.clone(), ties_before: place, paid: Vec::new() };
            self.add_value(Value { fact, sender: offer.sender, place })?;
        }
        self.offers.push(offer);
        Ok(())
    }
}
