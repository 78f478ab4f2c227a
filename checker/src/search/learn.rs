//! Turns one of core's functions into a table of cases, by running it and watching what it reads.
//!
//! Each run answers for every input that agrees with it on what was read. Each read that could have
//! gone another way starts another run. The cases that result cover every input exactly once.

use std::sync::{Arc, Mutex, PoisonError};

use earnest_core::{
    Action, Amount, ContractId, Disclosed, Fact, Party, Set, Sight, State, Step, View, probe::Read,
};

use super::{
    Gap,
    budget::Meter,
    diagram::{Mask, Var, values},
    layout::{ABSENT, DUE, Layout},
};

/// The least and the most that a number may be.
pub(super) type Span = (Step, Step);

/// A narrowing of the inputs: of a variable's values, or of one of [`Case::spans`].
#[derive(Clone, Copy)]
enum Limit {
    Values(Var, Mask),
    Span(usize, Span),
}

/// A set of inputs. Its least member is the one that a function is run on.
pub(super) struct Case<'a> {
    pub(super) layout: &'a Layout<'a>,
    /// For each variable, the values that it may have. [`DUE`] is never one, since no rule can see it.
    masks: Vec<Mask>,
    /// The variables whose masks are narrower than at the start, once for each narrowing.
    narrowed: Vec<Var>,
    /// For each contract how far it is closed, then each one's reach, then whether each key is overheard.
    spans: Vec<Span>,
    pub(super) states: Vec<State>,
    reads: Arc<Mutex<Vec<(ContractId, Read)>>>,
    /// Whether the facts carry their payouts.
    is_settled: bool,
}

impl<'a> Case<'a> {
    /// Every input over these variables.
    pub(super) fn new(layout: &'a Layout<'a>) -> Self {
        let (contracts, reads) = (layout.rules.sites().len(), Arc::new(Mutex::new(Vec::new())));
        let watched = |contract| {
            let reads = Arc::clone(&reads);
            State::watched(Arc::new(move |read| {
                reads.lock().unwrap_or_else(PoisonError::into_inner).push((contract, read));
            }))
        };
        let spans = [
            ((0, Step::MAX), contracts),
            ((1, Step::MAX), contracts),
            ((0, 1), layout.rules.key_owners().len()),
        ];
        Self {
            layout,
            masks: layout.variables.iter().map(|variable| ABSENT | variable.taken()).collect(),
            narrowed: Vec::new(),
            spans: spans.into_iter().flat_map(|(span, count)| std::iter::repeat_n(span, count)).collect(),
            states: (0..contracts).map(watched).collect(),
            reads,
            is_settled: false,
        }
    }

    /// The inputs with these values, over variables whose facts carry their payouts.
    pub(super) fn settled(layout: &'a Layout<'a>, masks: impl Iterator<Item = (Var, Mask)>) -> Self {
        let mut case = Self { is_settled: true, ..Self::new(layout) };
        for (var, mask) in masks {
            case.set(Limit::Values(var, mask));
        }
        case
    }

    pub(super) fn closed(&self) -> &[Span] {
        &self.spans[..self.states.len()]
    }

    pub(super) fn reach(&self) -> &[Span] {
        &self.spans[self.states.len()..][..self.states.len()]
    }

    /// The keys that are overheard in every input of the case.
    pub(super) fn overheard(&self) -> Set {
        let spans = self.spans[2 * self.states.len()..].iter().enumerate();
        spans.filter(|(_, span)| span.0 > 0).map(|(key, _)| key).collect()
    }

    /// The variables that were read, from the top, each with its values as the function saw them.
    pub(super) fn limits(&self) -> Vec<(Var, Mask)> {
        let mut limits: Vec<(Var, Mask)> = self.narrowed.iter().map(|&var| (var, self.masks[var])).collect();
        limits.sort_unstable_by_key(|limit| limit.0);
        limits.dedup();
        limits
    }

    /// The same as values of the search, in which a due action looks absent and a due secret looks out.
    pub(super) fn cube(&self) -> Vec<(Var, Mask)> {
        let mut cube = self.limits();
        for (var, mask) in &mut cube {
            let variable = &self.layout.variables[*var];
            let looks_like = if variable.contract.is_some() { ABSENT } else { variable.taken() };
            *mask |= if *mask & looks_like != 0 { DUE } else { 0 };
        }
        cube
    }

    /// Hands a party's view of the least input to `play`.
    pub(super) fn view<T>(&self, me: Party, bid: Option<Amount>, play: impl FnOnce(&View<'_>) -> T) -> T {
        let sight = |(contract, state)| {
            let (closed, reach): (Span, Span) = (self.closed()[contract], self.reach()[contract]);
            Sight { state, closed: closed.0, reach: Some(reach.0), closing: false }
        };
        let sights: Vec<Sight<'_>> = self.states.iter().enumerate().map(sight).collect();
        let mut disclosed = Disclosed::default();
        for &var in &self.narrowed {
            let variable = &self.layout.variables[var];
            if variable.contract.is_none() && self.masks[var] & ABSENT == 0 {
                disclosed.add(variable.action);
            }
        }
        play(&View { me, sights: &sights, disclosed, overheard: self.overheard(), bid })
    }

    /// Applies a limit, and returns the one that undoes it.
    fn set(&mut self, limit: Limit) -> Limit {
        match limit {
            Limit::Span(place, span) => Limit::Span(place, std::mem::replace(&mut self.spans[place], span)),
            Limit::Values(var, mask) => {
                let (before, variable) =
                    (std::mem::replace(&mut self.masks[var], mask), &self.layout.variables[var]);
                let least = mask.trailing_zeros();
                if let Some(contract) = variable.contract.filter(|_| least != before.trailing_zeros()) {
                    self.states[contract].put(variable.action, variable.fact(least as usize).cloned());
                }
                Limit::Values(var, before)
            }
        }
    }

    fn narrow(&mut self, limit: Limit) -> Limit {
        if let Limit::Values(var, _) = limit {
            self.narrowed.push(var);
        }
        self.set(limit)
    }

    fn widen(&mut self, undo: Limit) {
        if let Limit::Values(..) = self.set(undo) {
            self.narrowed.pop();
        }
    }

    /// A variable's values, in groups that agree on a number. The group of the least comes first.
    fn group(&self, var: Var, number: impl Fn(&Fact) -> usize) -> Vec<Limit> {
        let number = |value| self.layout.variables[var].fact(value).map(&number);
        let (mut groups, mut rest) = (Vec::new(), self.masks[var]);
        while let Some(least) = values(rest).next().map(number) {
            let alike =
                values(rest).filter(|&value| number(value) == least).fold(0, |mask, value| mask | 1 << value);
            rest &= !alike;
            groups.extend((alike != self.masks[var]).then_some(Limit::Values(var, alike)));
        }
        groups
    }

    /// The parts that a read divides this case into, the least first. None if it has but one answer.
    fn divide(&self, contract: ContractId, read: Read) -> Result<Vec<Limit>, Gap> {
        let contracts = self.states.len();
        let at = |place: usize, threshold: Step| {
            let (least, most) = self.spans[place];
            let parts =
                || vec![Limit::Span(place, (least, threshold - 1)), Limit::Span(place, (threshold, most))];
            if least < threshold && threshold <= most { parts() } else { Vec::new() }
        };
        let by_presence = |var: Option<Var>| match var.map(|var| (var, self.masks[var])) {
            Some((var, mask)) if mask & ABSENT != 0 && mask != ABSENT => {
                vec![Limit::Values(var, ABSENT), Limit::Values(var, mask & !ABSENT)]
            }
            _ => Vec::new(),
        };
        let by_value = |var: Option<Var>| match var.map(|var| (var, self.masks[var])) {
            Some((var, mask)) if mask.count_ones() > 1 => {
                values(mask).map(|value| Limit::Values(var, 1 << value)).collect()
            }
            _ => Vec::new(),
        };
        let slot = |action| self.layout.find(Some(contract), action);
        Ok(match read {
            _ if self.layout.rules.sites()[contract].parties.0 & self.layout.compliant.0 == 0 => {
                return Err(Gap::Untracked);
            }
            Read::Taken(action) => by_presence(slot(action)),
            Read::Signatures(action, party) => slot(action)
                .map_or_else(Vec::new, |var| self.group(var, |fact| fact.call.signers.len_with(party))),
            Read::Call(action) => by_value(slot(action)),
            Read::Payouts(action) if self.is_settled => by_value(slot(action)),
            Read::Disclosed(action) => by_presence(self.layout.find(None, action)),
            Read::Closed(step) => at(contract, step),
            Read::Reach(step) => at(contracts + contract, step),
            Read::Overheard(key) => at(2 * contracts + key, 1),
            Read::Payouts(_) | Read::Everything | Read::Keys | Read::Bids => return Err(Gap::Untracked),
        })
    }

    /// The reads of the last run, with a read of all keys or all bids spelt out.
    fn take_reads(&self) -> Vec<(ContractId, Read)> {
        let mut noted = self.reads.lock().unwrap_or_else(PoisonError::into_inner);
        let mut reads = Vec::with_capacity(noted.len());
        for (contract, read) in noted.drain(..) {
            if !matches!(read, Read::Keys | Read::Bids) {
                reads.push((contract, read));
                continue;
            }
            let here = self.layout.slots().filter(|slot| slot.1 == contract);
            reads.extend(here.filter_map(|(.., variable)| match (read, variable.action) {
                (Read::Keys, key @ Action::Reveal { .. }) => Some((contract, Read::Taken(key))),
                (Read::Bids, bid @ Action::Bid { .. }) => Some((contract, Read::Call(bid))),
                _ => None,
            }));
        }
        reads
    }

    /// Divides this case into those on which `function` is constant, and gives each to `record` with its result.
    pub(super) fn tabulate<T>(
        &mut self,
        meter: &Meter<'_>,
        function: &impl Fn(&Self) -> T,
        record: &mut impl FnMut(&Self, T),
    ) -> Result<(), Gap> {
        if !meter.spend(0) {
            return meter.check();
        }
        let result = function(self);
        let mut undos = Vec::new();
        for (contract, read) in self.take_reads() {
            let parts = self.divide(contract, read)?;
            let Some((&own, others)) = parts.split_first() else { continue };
            for &other in others {
                let undo = self.narrow(other);
                self.tabulate(meter, function, record)?;
                self.widen(undo);
            }
            undos.push(self.narrow(own));
        }
        record(self, result);
        undos.into_iter().rev().for_each(|undo| self.widen(undo));
        Ok(())
    }
}
