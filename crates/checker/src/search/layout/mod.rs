//! The variables of a search, and the calls that can give them values.
//!
//! There is one variable for each action of each contract that matters, and one for each secret or
//! vote of a compliant party.

mod books;
mod calls;
mod suspects;
mod variable;

use std::collections::BTreeSet;

pub(super) use calls::{can_be_made_from, is_path, offer_by};
use earnest_core::{Action, Call, ContractId, Rules, Set, Signers, Step};
use rustc_hash::FxHashMap;
pub(super) use variable::{ABSENT, DUE, Offer, TAKEN, Value, Variable};

use self::calls::first_signer;
use super::{
    Gap, Question,
    diagram::{Mask, Var},
};

/// Recursion goes one call deeper for each variable.
const MOST_VARIABLES: usize = 1024;

#[derive(Clone)]
pub(crate) struct Layout<'a> {
    pub(super) question: Question<'a>,
    pub(super) rules: &'a Rules,
    pub(super) variables: Vec<Variable>,
    places: FxHashMap<(Option<ContractId>, Action), Var>,
    /// The variables that are bids, and the values that they can have together.
    pub(super) bids: Vec<Var>,
    pub(super) books: Vec<Vec<Mask>>,
}

/// Calls and values that the rules have shown to exist, and that a layout lacks.
#[derive(Default)]
pub(super) struct Unforeseen {
    pub(super) offers: BTreeSet<(Var, Offer)>,
    pub(super) values: BTreeSet<(Var, Value)>,
}

impl Unforeseen {
    pub(super) fn is_empty(&self) -> bool {
        self.offers.is_empty() && self.values.is_empty()
    }
}

fn is_own(question: Question<'_>, action: Action) -> bool {
    first_signer(question.rules(), action).is_some_and(|party| question.compliant().contains(party))
}

/// Each variable's contract and action, from the top.
fn names(question: Question<'_>) -> Result<Vec<(Option<ContractId>, Action)>, Gap> {
    let (rules, compliant) = (question.rules(), question.compliant());
    let mut names: Vec<(Option<ContractId>, Action)> = Vec::new();
    for contract in (0..rules.sites().len()).filter(|&c| rules.sites()[c].parties.0 & compliant.0 != 0) {
        names.extend(rules.actions(contract).into_iter().map(|action| (Some(contract), action)));
        if names.len() > MOST_VARIABLES {
            return Err(Gap::TooLarge);
        }
        names.extend(suspects::unlisted_actions(question, contract).into_iter().map(|a| (Some(contract), a)));
    }
    let secrets =
        names.iter().map(|name| name.1).filter(|&action| !is_path(action) && is_own(question, action));
    names.extend(secrets.map(|action| (None, action)).collect::<Vec<_>>());
    let pays_into =
        |contract| rules.legs().iter().any(|leg| leg.contract == contract && compliant.contains(leg.from));
    names.sort_by_cached_key(|&(contract, action)| {
        // A party copies keys and paths from the contracts that it pays into. It makes its own transfers
        // and their premiums in answer to the others'.
        let is_copied = first_signer(rules, action).is_some();
        (
            rules.search_rank(action, is_own(question, action)),
            contract.map(|c| (pays_into(c) != is_copied, c)),
            action,
        )
    });
    names.dedup();
    Ok(names)
}

impl<'a> Layout<'a> {
    /// The variables, with the well-formed calls that can be foreseen.
    pub(super) fn new(question: Question<'a>) -> Result<Self, Gap> {
        let (rules, names) = (question.rules(), names(question)?);
        let variables: Vec<Variable> = names.iter().map(|name| Variable::new(name.0, name.1)).collect();
        let bids = (0..variables.len()).filter(|&var| variables[var].is_bid()).collect();
        let places = names.iter().copied().zip(0..).collect();
        let mut layout = Self { question, rules, variables, places, bids, books: Vec::new() };
        for (var, &(contract, action)) in names.iter().enumerate() {
            let Some(contract) = contract else { continue };
            let mut lists = vec![Signers::none()];
            if let Some(first) = first_signer(rules, action) {
                lists.extend(calls::lists_from(question, action, &Signers::only(first))?);
            }
            layout.add_lists(var, lists)?;
            if question.victim.is_some() {
                let variable = &mut layout.variables[var];
                variable.suspects = suspects::suspects(question, contract, action, &variable.offers);
            }
        }
        layout.list_books()?;
        Ok(layout)
    }

    pub(super) fn find(&self, contract: Option<ContractId>, action: Action) -> Option<Var> {
        self.places.get(&(contract, action)).copied()
    }

    /// The variables that are actions, each with its contract.
    pub(super) fn slots(&self) -> impl Iterator<Item = (Var, ContractId, &Variable)> {
        let placed = self.variables.iter().enumerate();
        placed.filter_map(|(var, variable)| Some((var, variable.contract?, variable)))
    }

    /// The last step in which a contract says that it takes a call.
    pub(super) fn deadline(&self, contract: ContractId, call: &Call) -> Step {
        if self.rules.is_soft(contract) {
            return Step::MAX;
        }
        self.rules.demand(contract, call.action, &call.signers).map_or(0, |demand| demand.deadline)
    }

    fn add_lists(&mut self, var: Var, lists: Vec<Signers>) -> Result<(), Gap> {
        let Variable { contract: Some(contract), action, .. } = self.variables[var] else { return Ok(()) };
        let mut offers =
            lists.into_iter().flat_map(|list| calls::offers(self.question, contract, action, list));
        offers.try_for_each(|offer| self.variables[var].add_offer(offer, self.bids.len()))
    }

    fn list_books(&mut self) -> Result<(), Gap> {
        let bids: Vec<&Variable> = self.bids.iter().map(|&var| &self.variables[var]).collect();
        let rivals = if self.question.renames_rivals { self.question.coalition() } else { Set::default() };
        self.books = books::books(&bids, rivals)?;
        Ok(())
    }

    /// Adds calls and values, and all that the coalition can make of the signatures on those calls.
    pub(super) fn extend(&mut self, unforeseen: Unforeseen) -> Result<(), Gap> {
        for (var, offer) in unforeseen.offers {
            let Call { action, signers, .. } = &offer.call;
            let is_victims = self.question.victim.is_some_and(|victim| signers.set().contains(victim));
            for other in (0..self.variables.len()).filter(|_| is_victims) {
                if self.variables[other].action.shares_signatures(*action) {
                    self.add_lists(other, calls::lists_from(self.question, *action, signers)?)?;
                }
            }
            self.variables[var].add_offer(offer, self.bids.len())?;
        }
        for (var, value) in unforeseen.values {
            self.variables[var].add_value(value)?;
        }
        self.list_books()
    }
}
