//! Turns one of core's functions into a table of cases, by running it and watching what it reads.
//!
//! Each run answers for every input that agrees with it on what was read. Each read that could have
//! gone another way starts another run. The cases that result cover every input exactly once.

use std::sync::{Arc, Mutex, PoisonError};

use earnest_core::{
    Action, Amount, Call, ContractId, ContractView, Disclosed, Fact, Party, Set, State, Step, View,
    probe::Read,
};

use crate::search::{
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

/// What a function asked of a contract.
#[derive(Clone, Copy, PartialEq)]
enum Asked {
    Read(Read),
    /// Whether a variable has one of these values.
    Among(Var, Mask),
}

type Log = Arc<Mutex<Vec<(ContractId, Asked)>>>;

fn note(log: &Log, contract: ContractId, asked: Asked) {
    let mut log = log.lock().unwrap_or_else(PoisonError::into_inner);
    if log.last() != Some(&(contract, asked)) {
        log.push((contract, asked));
    }
}

/// An empty state that logs all that is asked of it.
fn logged(layout: &Layout<'_>, log: &Log, contract: ContractId) -> State {
    let own = layout.slots().filter(|slot| slot.1 == contract);
    let own: Vec<_> = own.map(|(var, _, variable)| (var, variable.without_calls())).collect();
    let (reads, tests) = (Arc::clone(log), Arc::clone(log));
    let examiner = move |action: Action, test: &dyn Fn(&Call) -> bool| {
        let asked = match own.iter().find(|(_, variable)| variable.action == action) {
            Some((var, variable)) => Asked::Among(*var, variable.matching(|value| test(&value.fact.call))),
            None => Asked::Read(Read::Call(action)),
        };
        note(&tests, contract, asked);
    };
    State::examined(Arc::new(move |read| note(&reads, contract, Asked::Read(read))), Arc::new(examiner))
}

/// A set of inputs. Its least member is the one that a function is run on.
pub(crate) struct Case<'a> {
    pub(crate) layout: &'a Layout<'a>,
    /// For each variable, the values that it may have. [`DUE`] is never one, since no rule can see it.
    masks: Vec<Mask>,
    /// The variables whose masks are narrower than at the start, once for each narrowing.
    narrowed: Vec<Var>,
    /// For each contract how far it is closed, then each one's `lands_by`, then whether each key is overheard.
    spans: Vec<Span>,
    pub(crate) states: Vec<State>,
    log: Log,
    /// Whether the bids have been narrowed to one of the layout's books.
    has_book: bool,
}

impl<'a> Case<'a> {
    /// Every input over these variables.
    pub(crate) fn new(layout: &'a Layout<'a>) -> Self {
        let (contracts, log) = (layout.rules.sites().len(), Log::default());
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
            states: (0..contracts).map(|contract| logged(layout, &log, contract)).collect(),
            log,
            has_book: false,
        }
    }

    /// Whether the case holds an input in which an action has been taken.
    pub(super) fn may_be_taken(&self, var: Var) -> bool {
        self.masks[var] != ABSENT
    }

    /// A call's [`Value::place`](crate::search::layout::Value::place) in the least input. The checker counts
    /// for itself, so that it knows which came first whatever the contract records.
    pub(super) fn place_of(&self, contract: ContractId, call: &Call) -> usize {
        let is_watched = matches!(call.action, Action::Open { bidder } if self.layout.question.compliant().contains(bidder));
        if !is_watched && call.action.bidder().is_none() {
            return 0;
        }
        note(&self.log, contract, Asked::Read(Read::Bids));
        let bid = |&var: &Var| self.layout.variables[var].fact(self.masks[var].trailing_zeros() as usize);
        let others = self.layout.bids.iter().filter_map(bid).filter(|bid| bid.call.action != call.action);
        others.filter(|bid| is_watched || bid.call.amount == call.amount).count()
    }

    pub(super) fn closed(&self) -> &[Span] {
        &self.spans[..self.states.len()]
    }

    pub(super) fn lands_by(&self) -> &[Span] {
        &self.spans[self.states.len()..][..self.states.len()]
    }

    /// The keys that are overheard in every input of the case.
    pub(super) fn overheard(&self) -> Set {
        let spans = self.spans[2 * self.states.len()..].iter().enumerate();
        spans.filter(|(_, span)| span.0 > 0).map(|(key, _)| key).collect()
    }

    /// The variables that were read, from the top, each with its values as the function saw them.
    fn limits(&self) -> Vec<(Var, Mask)> {
        let mut limits: Vec<(Var, Mask)> = self.narrowed.iter().map(|&var| (var, self.masks[var])).collect();
        limits.sort_unstable_by_key(|limit| limit.0);
        limits.dedup();
        limits
    }

    /// The same as values of the search, in which a due action looks absent and a due secret looks out.
    pub(crate) fn cube(&self) -> Vec<(Var, Mask)> {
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
            let (closed, lands_by): (Span, Span) = (self.closed()[contract], self.lands_by()[contract]);
            ContractView { state, closed: closed.0, lands_by: Some(lands_by.0), closing: false }
        };
        let sights: Vec<ContractView<'_>> = self.states.iter().enumerate().map(sight).collect();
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
    fn divide(&self, contract: ContractId, asked: Asked) -> Result<Vec<Limit>, Gap> {
        let contracts = self.states.len();
        let at = |place: usize, threshold: Step| {
            let (least, most) = self.spans[place];
            let parts =
                || vec![Limit::Span(place, (least, threshold - 1)), Limit::Span(place, (threshold, most))];
            if least < threshold && threshold <= most { parts() } else { Vec::new() }
        };
        let among = |var: Var, chosen: Mask| {
            let mut parts = [self.masks[var] & chosen, self.masks[var] & !chosen];
            parts.sort_unstable_by_key(|part| part.trailing_zeros());
            if parts[1] == 0 { Vec::new() } else { parts.map(|part| Limit::Values(var, part)).into() }
        };
        let by_presence = |var: Option<Var>| var.map_or_else(Vec::new, |var| among(var, ABSENT));
        let by_value = |var: Option<Var>| match var.map(|var| (var, self.masks[var])) {
            Some((var, mask)) if mask.count_ones() > 1 => {
                values(mask).map(|value| Limit::Values(var, 1 << value)).collect()
            }
            _ => Vec::new(),
        };
        let slot = |action| self.layout.find(Some(contract), action);
        if self.layout.rules.sites()[contract].parties.0 & self.layout.question.compliant().0 == 0 {
            return Err(Gap::Untracked);
        }
        let read = match asked {
            Asked::Read(read) => read,
            Asked::Among(var, chosen) => return Ok(among(var, chosen)),
        };
        Ok(match read {
            Read::Taken(action) => by_presence(slot(action)),
            Read::Signatures(action, party) => slot(action)
                .map_or_else(Vec::new, |var| self.group(var, |fact| fact.call.signers.len_with(party))),
            Read::Call(action) => by_value(slot(action)),
            Read::Disclosed(action) => by_presence(self.layout.find(None, action)),
            Read::Closed(step) => at(contract, step),
            Read::Reach(step) => at(contracts + contract, step),
            Read::Overheard(key) => at(2 * contracts + key, 1),
            Read::Payouts(_) | Read::Everything | Read::Keys | Read::Bids => return Err(Gap::Untracked),
        })
    }

    /// What the last run asked. Once the book is known, a read of all bids is a read of each.
    fn take_log(&self) -> Vec<(ContractId, Asked)> {
        let mut log = std::mem::take(&mut *self.log.lock().unwrap_or_else(PoisonError::into_inner));
        if self.has_book
            && let Some(&(contract, _)) = log.iter().find(|entry| entry.1 == Asked::Read(Read::Bids))
        {
            log.retain(|&entry| entry != (contract, Asked::Read(Read::Bids)));
            let bids = self.layout.bids.iter().map(|&var| self.layout.variables[var].action);
            log.extend(bids.map(|bid| (contract, Asked::Read(Read::Call(bid)))));
        }
        log
    }

    /// Like [`Case::tabulate`], for each book that the case allows.
    fn tabulate_books<T>(
        &mut self,
        meter: &Meter<'_>,
        function: &impl Fn(&Self) -> T,
        record: &mut impl FnMut(&Self, T),
    ) -> Result<(), Gap> {
        let layout = self.layout;
        self.has_book = true;
        for book in &layout.books {
            let bids = || layout.bids.iter().copied().zip(book.iter().copied());
            if bids().all(|(var, mask)| self.masks[var] & mask != 0) {
                let undos: Vec<Limit> = bids()
                    .map(|(var, mask)| self.narrow(Limit::Values(var, self.masks[var] & mask)))
                    .collect();
                self.tabulate(meter, function, record)?;
                undos.into_iter().rev().for_each(|undo| self.widen(undo));
            }
        }
        self.has_book = false;
        Ok(())
    }

    /// Divides this case into those on which `function` is constant, and gives each to `record` with its result.
    pub(crate) fn tabulate<T>(
        &mut self,
        meter: &Meter<'_>,
        function: &impl Fn(&Self) -> T,
        record: &mut impl FnMut(&Self, T),
    ) -> Result<(), Gap> {
        if !meter.spend(0) {
            return meter.check();
        }
        let mut result = Some(function(self));
        let mut undos = Vec::new();
        for (contract, asked) in self.take_log() {
            if asked == Asked::Read(Read::Bids) && !self.has_book {
                result = None;
                self.tabulate_books(meter, function, record)?;
                break;
            }
            let parts = self.divide(contract, asked)?;
            let Some((&own, others)) = parts.split_first() else { continue };
            for &other in others {
                let undo = self.narrow(other);
                self.tabulate(meter, function, record)?;
                self.widen(undo);
            }
            undos.push(self.narrow(own));
        }
        result.into_iter().for_each(|result| record(self, result));
        undos.into_iter().rev().for_each(|undo| self.widen(undo));
        Ok(())
    }
}
