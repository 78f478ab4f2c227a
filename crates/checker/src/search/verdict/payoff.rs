//! The net premiums in a set of final states, without listing the states.
//!
//! A net premium is a sum of terms, each of which counts in one set of states. The walk goes down the
//! diagram with what is left of those sets, and remembers the answer for each node and remainder.

use std::rc::Rc;

use rustc_hash::FxHashMap;

use crate::search::{
    diagram::{ALL, NONE, States, Store, Var},
    layout::Layout,
};

/// A net premium, and which of the party's claims goes with it. Just one term with a claim counts in a state.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) struct Score {
    pub(super) claim: usize,
    pub(super) quanta: i128,
}

impl Score {
    pub(super) fn of(quanta: i128) -> Self {
        Self { claim: 0, quanta }
    }

    fn plus(self, other: Self) -> Self {
        Self { claim: self.claim + other.claim, quanta: self.quanta.saturating_add(other.quanta) }
    }

    fn minus(self, other: Self) -> Option<Self> {
        Some(Self {
            claim: self.claim.checked_sub(other.claim)?,
            quanta: self.quanta.checked_sub(other.quanta)?,
        })
    }
}

/// A score that counts in a set of states.
pub(super) type Term = (States, Score);

/// Sums in rising order, each with the fewest calls that lead to it.
type Sums = Rc<[(Score, usize)]>;

/// A place in [`Payoffs::remainders`].
type Remainder = u32;

/// One way down from a node: its child, what is left of the terms, and the sum of those that now count.
type Way = (States, Remainder, Score);

pub(super) struct Payoffs<'a> {
    store: &'a Store<'a>,
    layout: &'a Layout<'a>,
    /// Terms that are not yet decided, and the first variable on which any depends.
    remainders: Vec<(Rc<[Term]>, Var)>,
    places: FxHashMap<Rc<[Term]>, Remainder>,
    fixed: FxHashMap<(Remainder, u8), (Remainder, Score)>,
    known: FxHashMap<(States, Remainder), Sums>,
    start: (Remainder, Score),
}

impl<'a> Payoffs<'a> {
    pub(super) fn new(store: &'a Store<'a>, layout: &'a Layout<'a>, terms: Vec<Term>) -> Self {
        let (remainders, places, fixed, known) = Default::default();
        let mut payoffs = Self { store, layout, remainders, places, fixed, known, start: Default::default() };
        payoffs.start = payoffs.remainder(terms);
        payoffs
    }

    fn remainder(&mut self, mut terms: Vec<Term>) -> (Remainder, Score) {
        let decided =
            terms.iter().filter(|term| term.0 == ALL).fold(Score::default(), |sum, term| term.1.plus(sum));
        terms.retain(|term| term.0 > ALL && term.1 != Score::default());
        terms.sort_unstable();
        terms.dedup_by(|term, kept| {
            let is_alike = term.0 == kept.0;
            kept.1 = if is_alike { kept.1.plus(term.1) } else { kept.1 };
            is_alike
        });
        let place = *self.places.entry(terms.into()).or_insert_with_key(|terms| {
            let top = terms.iter().map(|term| self.store.top(term.0)).min().unwrap_or(self.store.variables());
            self.store.meter.spend(96 + size_of_val(&**terms));
            self.remainders.push((terms.clone(), top));
            self.remainders.len() as Remainder - 1
        });
        (place, decided)
    }

    fn top(&self, set: States, remainder: Remainder) -> Var {
        self.store.top(set).min(self.remainders[remainder as usize].1)
    }

    fn calls(&self, var: Var, value: usize) -> usize {
        self.layout.variables[var].fact(value).is_some().into()
    }

    fn way(&mut self, set: States, remainder: Remainder, value: usize) -> Option<Way> {
        let (var, store) = (self.top(set, remainder), self.store);
        let child = Some(store.child(set, var, value)).filter(|&child| child != NONE)?;
        let (terms, top) = &self.remainders[remainder as usize];
        let (left, gain) = match self.fixed.get(&(remainder, value as u8)) {
            _ if *top > var => (remainder, Score::default()),
            Some(&known) => known,
            None => {
                let terms = terms.iter().map(|&(set, gain)| (store.child(set, var, value), gain)).collect();
                let next = self.remainder(terms);
                store.meter.spend(96);
                self.fixed.insert((remainder, value as u8), next);
                next
            }
        };
        Some((child, left, gain))
    }

    fn below(&mut self, set: States, remainder: Remainder) -> Sums {
        let var = self.top(set, remainder);
        if let Some(known) = self.known.get(&(set, remainder)) {
            return known.clone();
        }
        if var == self.store.variables() || !self.store.meter.spend(0) {
            return Rc::new([(Score::default(), 0)]);
        }
        let (mut sums, mut last) = (Vec::new(), None);
        for value in 0..self.store.arity(var) {
            let way = self.way(set, remainder, value).filter(|&way| last.replace(way) != Some(way));
            let Some((child, left, gain)) = way else { continue };
            let added = self.calls(var, value);
            let shift = |&(sum, calls): &(Score, usize)| (sum.plus(gain), calls + added);
            sums.extend(self.below(child, left).iter().map(shift));
        }
        sums.sort();
        sums.dedup_by_key(|sum| sum.0);
        self.store.meter.spend(64 + size_of_val(&*sums));
        self.known.entry((set, remainder)).or_insert(sums.into()).clone()
    }

    /// Every sum that a state of a set has, each with the fewest calls in such a state.
    pub(super) fn sums(&mut self, set: States) -> Vec<(Score, usize)> {
        let (remainder, decided) = self.start;
        let sums = if set == NONE { Rc::default() } else { self.below(set, remainder) };
        sums.iter().map(|&(sum, calls)| (sum.plus(decided), calls)).collect()
    }

    /// A state of the set that has one of its [`Payoffs::sums`].
    pub(super) fn witness(
        &mut self,
        mut set: States,
        (mut sum, mut calls): (Score, usize),
    ) -> Option<Vec<usize>> {
        let (mut state, mut remainder) = (vec![0; self.store.variables()], self.start.0);
        sum = sum.minus(self.start.1)?;
        while let Some(slot) = state.get_mut(self.top(set, remainder)) {
            let var = self.top(set, remainder);
            let mut values = 0..self.store.arity(var);
            (*slot, set, remainder, (sum, calls)) = values.find_map(|value| {
                let (child, left, gain) = self.way(set, remainder, value)?;
                let rest = (sum.minus(gain)?, calls.checked_sub(self.calls(var, value))?);
                self.below(child, left).contains(&rest).then_some((value, child, left, rest))
            })?;
        }
        Some(state)
    }
}
