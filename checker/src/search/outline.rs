//! A set of states that is kept as independent parts, each over its own run of variables.
//!
//! With one part it is exact. With more it forgets how the parts go together, and so holds more states
//! than can be reached, in far less room.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::diagram::{ALL, NONE, States, Store, Var};

pub(super) struct Outline {
    /// Each part's variables, from the top down, and its states. None is empty.
    pub(super) parts: Vec<(Range<Var>, States)>,
}

/// What sets of whole states say about one part, given the states of the others.
pub(super) struct Shadow<'a> {
    outline: &'a Outline,
    onto: usize,
    known: FxHashMap<(States, States), States>,
}

impl Outline {
    pub(super) fn whole(&self, store: &mut Store<'_>) -> States {
        self.parts.iter().rev().fold(ALL, |below, part| store.and(part.1, below))
    }

    pub(super) fn shadow(&self, onto: usize) -> Shadow<'_> {
        Shadow { outline: self, onto, known: FxHashMap::default() }
    }
}

impl Shadow<'_> {
    /// The part's states that are in `set` together with some states of the other parts.
    pub(super) fn possibly(&mut self, store: &mut Store<'_>, set: States) -> States {
        let parts = &self.outline.parts;
        if set <= ALL || parts.len() == 1 {
            return set;
        }
        let place = parts.partition_point(|part| part.0.end <= store.top(set));
        self.through(store, place, set, if place == self.onto { ALL } else { parts[place].1 })
    }

    /// The part's states that are in `set` together with any states of the other parts.
    pub(super) fn surely(&mut self, store: &mut Store<'_>, set: States) -> States {
        let outside = store.minus(ALL, set);
        let escapes = self.possibly(store, outside);
        store.minus(ALL, escapes)
    }

    /// Goes down through one part's variables, keeping to the states in `within`.
    fn through(&mut self, store: &mut Store<'_>, place: usize, set: States, within: States) -> States {
        if within == NONE || !store.meter.spend(0) {
            return NONE;
        }
        if store.top(set) >= self.outline.parts[place].0.end {
            return self.possibly(store, set);
        }
        if let Some(&known) = self.known.get(&(set, within)) {
            return known;
        }
        let (var, is_kept) = (store.top(set).min(store.top(within)), place == self.onto);
        let mut below = |store: &mut Store<'_>, value| {
            self.through(store, place, store.child(set, var, value), store.child(within, var, value))
        };
        let mut result = if is_kept { store.branch(var, &mut below) } else { NONE };
        for value in (0..store.arity(var)).filter(|_| !is_kept) {
            let more = below(store, value);
            store.add(&mut result, more);
        }
        self.known.insert((set, within), result);
        result
    }
}
