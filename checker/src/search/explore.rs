//! The states that can be reached, step by step.
//!
//! A step begins by marking as due every call that a compliant party wants. Then any moves happen in
//! any order. The step can end in every state in which nothing is due.

use rustc_hash::FxHashMap;

use super::{
    Gap,
    diagram::{ALL, Mask, Move, NONE, States, Store, Var, values},
    layout::{ABSENT, DUE},
    model::Model,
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
        let (mut set, count) = (self.close_below(store, var, start), self.moves_at[var].len());
        let (mut next, mut idle) = (0, 0);
        while idle < count && store.meter.spend(0) {
            let image = store.image(set, self.moves_at[var][next]);
            let grown = store.or(set, image);
            (next, idle) = ((next + 1) % count, if grown == set { idle + 1 } else { 0 });
            if grown != set {
                set = self.close_below(store, var, grown);
            }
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

impl Model<'_> {
    fn everywhere(&mut self, mask: Mask) -> States {
        self.store.cube((0..self.store.variables()).map(|var| (var, mask)))
    }

    /// Exactly the states that can be reached.
    pub(super) fn explore(&mut self) -> Result<Reached, Gap> {
        let (mut set, nothing_due) = (self.everywhere(ABSENT), self.everywhere(!DUE));
        let (store, mut within) = (&mut self.store, Vec::new());
        for rules in &self.steps {
            for &(var, owed) in rules.owed.iter().rev() {
                let (bound, into) = (store.and(set, owed), store.having(var, DUE));
                let (marked, free) =
                    (store.image(bound, Move { var, from: ABSENT, into }), store.minus(set, owed));
                set = store.or(marked, free);
            }
            set = Saturation::new(store, &rules.moves).close(store, 0, set);
            within.push(set);
            set = store.and(set, nothing_due);
            store.meter.check()?;
        }
        Ok(Reached { within, last: set })
    }

    /// A superset of the final states that keeps only each variable's own values, and forgets how they
    /// go together. What holds on all of it holds in every play.
    pub(super) fn outline(&mut self) -> States {
        let (store, mut masks) = (&mut self.store, vec![ABSENT; self.layout.variables.len()]);
        let allows = |store: &Store<'_>, masks: &mut [Mask], var: Var, value: Mask, set: States| {
            let before = std::mem::replace(&mut masks[var], value);
            let meets = store.meets(set, masks);
            masks[var] = before;
            meets
        };
        for rules in &self.steps {
            for &(var, owed) in &rules.owed {
                let free = store.minus(ALL, owed);
                if masks[var] & ABSENT != 0 {
                    let may_stay = allows(store, &mut masks, var, ABSENT, free);
                    masks[var] = (masks[var] | DUE) & if may_stay { Mask::MAX } else { !ABSENT };
                }
            }
            let mut before = Vec::new();
            while before != masks {
                before.clone_from(&masks);
                for step in &rules.moves {
                    let is_open = masks[step.var] & step.from != 0;
                    let missing = if is_open { !masks[step.var] } else { 0 };
                    for value in values(missing).take_while(|&value| value < store.arity(step.var)) {
                        if allows(store, &mut masks, step.var, 1 << value, step.into) {
                            masks[step.var] |= 1 << value;
                        }
                    }
                }
            }
            masks.iter_mut().for_each(|mask| *mask &= !DUE);
        }
        store.cube(masks.into_iter().enumerate())
    }
}
