//! The variables of a search, and the calls that a coalition can form.
//!
//! There is one variable for each action of each contract that matters, and one for each secret or
//! vote of a compliant party.

use earnest_core::{Action, Amount, Call, ContractId, Fact, Kind, Party, Rules, Set, Signers, Step};
use rustc_hash::FxHashMap;

use super::{
    Gap, Question,
    diagram::{Mask, Var},
};

/// An action that has not been taken, or a secret that has not been sent.
pub(super) const ABSENT: Mask = 0b01;
/// An action that a compliant party must take in this step, or a secret whose calls must land in it.
pub(super) const DUE: Mask = 0b10;
/// The value of an action's first fact, and of a secret that is out.
pub(super) const TAKEN: usize = 2;

/// Recursion goes one call deeper for each variable.
const MOST_VARIABLES: usize = 1024;
/// Up to this many parties, every order of signers is offered as a premium path. Above it, only paths.
const ALL_ORDERS_UP_TO: usize = 5;
/// A coalition with more premium paths than this through one party cannot be searched.
const MOST_LISTS: usize = 4096;

#[derive(Clone)]
pub(super) struct Variable {
    /// `None` for a secret or vote.
    pub(super) contract: Option<ContractId>,
    pub(super) action: Action,
    /// The calls that could take the action.
    pub(super) calls: Vec<Call>,
    /// What they can leave on the contract. Fact `i` is the value `TAKEN + i`.
    pub(super) facts: Vec<Fact>,
}

impl Variable {
    pub(super) fn arity(&self) -> usize {
        TAKEN + if self.contract.is_some() { self.facts.len() } else { 1 }
    }

    /// The values from [`TAKEN`] up.
    pub(super) fn taken(&self) -> Mask {
        (Mask::MAX >> (Mask::BITS as usize - self.arity())) & !(ABSENT | DUE)
    }

    pub(super) fn fact(&self, value: usize) -> Option<&Fact> {
        self.facts.get(value.checked_sub(TAKEN)?)
    }

    pub(super) fn add_fact(&mut self, fact: Fact) -> Result<(), Gap> {
        if !self.facts.contains(&fact) {
            self.facts.push(fact);
        }
        if self.arity() > Mask::BITS as usize { Err(Gap::TooLarge) } else { Ok(()) }
    }
}

#[derive(Clone)]
pub(super) struct Layout<'a> {
    pub(super) rules: &'a Rules,
    pub(super) compliant: Set,
    pub(super) variables: Vec<Variable>,
    places: FxHashMap<(Option<ContractId>, Action), Var>,
}

/// Keeps together what depends on one key. The few facts that join the keys go on top.
fn rank(action: Action) -> (usize, usize, bool) {
    match action {
        Action::Vote { voter } => (1, voter, false),
        Action::Lock { level } => (2, level, false),
        Action::Reveal { key } => (2, key, false),
        Action::RedemptionPremium { key, .. } => (2, key, true),
        _ => (0, 0, false),
    }
}

impl<'a> Layout<'a> {
    /// The variables, with the calls that the coalition can form without help.
    pub(super) fn new(question: &Question<'a>) -> Result<Self, Gap> {
        let (rules, compliant) = (question.rules, question.compliant());
        let mut named: Vec<(Option<ContractId>, Action)> = Vec::new();
        for (contract, site) in rules.sites().iter().enumerate() {
            if site.parties.0 & compliant.0 != 0 {
                named.extend(rules.actions(contract).into_iter().map(|action| (Some(contract), action)));
            }
            if named.len() > MOST_VARIABLES {
                return Err(Gap::TooLarge);
            }
        }
        let is_own = |action: &Action| match *action {
            Action::Reveal { key } => compliant.contains(rules.key_owners()[key]),
            Action::Vote { voter } => compliant.contains(voter),
            _ => false,
        };
        let secrets: Vec<Action> = named.iter().map(|&(_, action)| action).filter(is_own).collect();
        named.extend(secrets.into_iter().map(|action| (None, action)));
        // A party copies keys and paths from the contracts that it pays into, so those come first.
        let pays_into = |contract| {
            rules.legs().iter().any(|leg| leg.contract == contract && compliant.contains(leg.from))
        };
        named.sort_by_cached_key(|&(contract, action)| {
            (rank(action), contract.map(|c| (!pays_into(c), c)), action)
        });
        named.dedup();
        let variable =
            |&(contract, action)| Variable { contract, action, calls: Vec::new(), facts: Vec::new() };
        let places = named.iter().copied().zip(0..).collect();
        let mut layout = Self { rules, compliant, variables: named.iter().map(variable).collect(), places };
        for var in 0..named.len() {
            layout.add_coalition_calls(var, question)?;
        }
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

    pub(super) fn coalition(&self) -> Set {
        Set(Set::below(self.rules.deal().parties.len()).0 & !self.compliant.0)
    }

    /// The only party that may send a call, if there is one, and its deadline.
    pub(super) fn terms(&self, contract: ContractId, call: &Call) -> (Option<Party>, Step) {
        let demand = self.rules.demand(contract, call.action, &call.signers);
        demand.map_or((None, 0), |demand| (demand.sender, demand.deadline))
    }

    fn add_call(&mut self, var: Var, call: Call) -> Result<(), Gap> {
        let variable = &mut self.variables[var];
        if !variable.calls.contains(&call) {
            variable.add_fact(Fact { call: call.clone(), ties_before: 0, paid: Vec::new() })?;
            variable.calls.push(call);
        }
        Ok(())
    }

    fn add_coalition_calls(&mut self, var: Var, question: &Question<'_>) -> Result<(), Gap> {
        let Variable { contract: Some(contract), action, .. } = self.variables[var] else { return Ok(()) };
        let Ok(demand) = self.rules.demand(contract, action, &Signers::none()) else {
            return self.coalition().iter().try_for_each(|first| self.add_signed(var, Signers::only(first)));
        };
        let mut amounts = vec![demand.amount];
        if let (Action::Bid { .. }, Kind::Auction(_)) = (action, &self.rules.deal().kind) {
            // Bids count only by their order: below the compliant party's, level with it, or above it.
            let own = self.compliant.iter().find_map(|party| question.bid(party)).unwrap_or(demand.amount);
            amounts.extend([Some(own), own.checked_add(Amount::from(1))].into_iter().flatten());
        }
        if self.coalition().is_empty() || demand.sender.is_some_and(|sender| self.compliant.contains(sender))
        {
            amounts.clear();
        }
        amounts
            .into_iter()
            .try_for_each(|amount| self.add_call(var, Call { action, amount, signers: Signers::none() }))
    }

    /// Adds what the coalition can send by signing on after these signers.
    fn add_signed(&mut self, var: Var, signers: Signers) -> Result<(), Gap> {
        let Variable { contract: Some(contract), action, .. } = self.variables[var] else { return Ok(()) };
        let is_path = matches!(action, Action::RedemptionPremium { .. });
        let (rules, mut open) = (self.rules, vec![signers]);
        for _ in 0..MOST_LISTS {
            let Some(signers) = open.pop() else { return Ok(()) };
            let last = signers.iter().next_back();
            let may_follow = |&next: &Party| {
                !signers.set().contains(next)
                    && (!is_path
                        || rules.deal().parties.len() <= ALL_ORDERS_UP_TO
                        || rules.legs().iter().any(|leg| leg.from == next && leg.to == last))
            };
            // On a hashkey or a vote, one member's signature is as good as another's.
            let members =
                self.coalition().iter().filter(may_follow).take(if is_path { usize::MAX } else { 1 });
            open.extend(members.map(|next| signers.then(next)));
            let demand = rules.demand(contract, action, &signers).ok();
            if let Some(demand) =
                demand.filter(|demand| demand.sender.is_none_or(|p| !self.compliant.contains(p)))
            {
                self.add_call(var, Call { action, amount: demand.amount, signers })?;
            }
        }
        Err(Gap::TooLarge)
    }

    /// Adds a compliant party's call, and all that the coalition can make of its signatures.
    pub(super) fn add_compliant(&mut self, var: Var, call: Call) -> Result<(), Gap> {
        if !call.signers.is_empty() && !self.coalition().is_empty() {
            for other in 0..self.variables.len() {
                if self.variables[other].action.shares_signatures(call.action) {
                    self.add_signed(other, call.signers.clone())?;
                }
            }
        }
        self.add_call(var, call)
    }
}
