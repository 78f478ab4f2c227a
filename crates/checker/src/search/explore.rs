//! The states that can be reached, step by step.
//!
//! A step begins by marking as due every call that a compliant party wants. Then any moves happen in
//! any order. The step can end in every state in which nothing is due.

use rustc_hash::FxHashMap;

use super::{
    Gap,
    diagram::{Move, NONE, States, Store, Var},
    layout::{ABSENT, DUE},
    tables::{Model, StepRules},
};

/// Closes a set under moves from the bottom of the diagram up. A move is tried only on the nodes at
/// the first variable that it concerns, so moves on different keys are never interleaved.
struct Saturation {
    moves_at: Vec<Vec<Move>>,
    closed: FxHashMap<(u32, States), States>,
}

impl Saturation {
    fn new(store: &Store<'_>, moves: &[Move]) -> Self {
        let mut moves_at = vec![Vec::new(); store.variables()];
        for &step in moves {
            moves_at[store.top(step.into).min(step.var)].push(step);
        }
        Self { moves_at, closed: FxHashMap::default() }
    }

    fn close_below(&mut self, store: &mut Store<'_>, var: Var, set: States) -> States {
        store.branch(var, |store, value| self.close(store, var + 1, store.child(set, var, value)))
    }

    fn close(&mut self, store: &mut Store<'_>, var: Var, start: States) -> States {
        if start == NONE || var == store.variables() || !store.meter.spend(0) {
            return start;
        }
        if let Some(&known) = self.closed.get(&(var as u32, start)) {
            return known;
        }
        let mut set = self.close_below(store, var, start);
        while !self.moves_at[var].is_empty() && store.meter.spend(0) {
            let grown = self.moves_at[var].iter().fold(set, |grown, &step| store.grow(grown, step));
            if grown == set {
                break;
            }
            set = self.close_below(store, var, grown);
        }
        store.meter.spend(32);
        self.closed.extend([((var as u32, start), set), ((var as u32, set), set)]);
        set
    }
}

/// All that a search reached.
pub(super) struct Reached {
    /// For each step from 1 on, the states within it.
    pub(super) within: Vec<States>,
    /// The states in which the last step can end.
    pub(super) last: States,
}

fn mark_due(store: &mut Store<'_>, rules: &StepRules, mut set: States) -> States {
    for &(var, owed) in rules.owed.iter().rev() {
        let bound = store.and(set, owed);
        if bound != NONE {
            let into = store.having(var, DUE);
            let marked = store.image(bound, Move { var, from: ABSENT, into });
            let free = store.minus(set, owed);
            set = store.or(marked, free);
        }
    }
    set
}

/// Every state that can be reached, and no other.
pub(super) fn explore(model: &mut Model<'_>) -> Result<Reached, Gap> {
    let store = &mut model.store;
    let nothing_due = store.cube((0..store.variables()).map(|var| (var, !DUE)));
    let mut set = store.cube((0..store.variables()).map(|var| (var, ABSENT)));
    let (mut within, mut before) = (Vec::new(), set);
    for rules in &model.steps {
        before = set;
        set = mark_due(store, rules, set);
        set = Saturation::new(store, &rules.moves).close(store, 0, set);
        within.push(set);
        set = store.and(set, nothing_due);
        store.meter.check()?;
    }
    // A soft contract never closes, so the search may stop only where one more step would change nothing.
    let rules = model.layout.rules;
    if let Some(soft) = (0..rules.sites().len()).find(|&contract| rules.is_soft(contract)) {
        if set != before {
            model.doubt.get_or_insert_with(|| Gap::NeverCloses(rules.contract_name(soft)));
        }
        // A play does not end where a compliant party has a call to make. The state after that call is among these.
        set = model
            .steps
            .last()
            .iter()
            .flat_map(|rules| &rules.owed)
            .fold(set, |set, owed| store.minus(set, owed.1));
    }
    Ok(Reached { within, last: set })
}
