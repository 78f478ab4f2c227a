//! The states that can be reached, step by step.
//!
//! A step begins by marking as due every call that a compliant party wants. Then any moves happen in
//! any order. The step can end in every state in which nothing is due.

use std::ops::Range;

use earnest_core::Action;
use rustc_hash::FxHashMap;

use super::{
    Gap,
    diagram::{Mask, Move, NONE, States, Store, Var},
    layout::{ABSENT, DUE},
    model::{Model, StepRules},
    outline::Outline,
};

/// Closes a set under moves from the bottom of the diagram up. A move is tried only on the nodes at
/// the first variable that it concerns, so moves on different keys are never interleaved.
struct Saturation {
    vars: Range<Var>,
    moves_at: Vec<Vec<Move>>,
    closed: FxHashMap<(u32, States), States>,
}

impl Saturation {
    /// The moves concern these variables only.
    fn new(store: &Store<'_>, vars: Range<Var>, moves: Vec<Move>) -> Self {
        let mut moves_at = vec![Vec::new(); vars.len()];
        for step in moves {
            moves_at[store.top(step.into).min(step.var) - vars.start].push(step);
        }
        Self { vars, moves_at, closed: FxHashMap::default() }
    }

    fn close_below(&mut self, store: &mut Store<'_>, var: Var, set: States) -> States {
        store.branch(var, |store, value| self.close(store, var + 1, store.child(set, var, value)))
    }

    fn close(&mut self, store: &mut Store<'_>, var: Var, start: States) -> States {
        if start == NONE || var == self.vars.end || !store.meter.spend(0) {
            return start;
        }
        if let Some(&known) = self.closed.get(&(var as u32, start)) {
            return known;
        }
        let (mut set, count) =
            (self.close_below(store, var, start), self.moves_at[var - self.vars.start].len());
        let (mut next, mut idle) = (0, 0);
        while idle < count && store.meter.spend(0) {
            let image = store.image(set, self.moves_at[var - self.vars.start][next]);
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

/// Which variables' values a search keeps together.
#[derive(Clone, Copy)]
pub(super) enum Detail {
    /// None.
    Values,
    /// The redemption premiums for one key, since a path's signers tell who has deposited before.
    Paths,
    /// All, so that every state found can be reached.
    Exact,
}

impl Outline {
    fn mark_due(&mut self, store: &mut Store<'_>, rules: &StepRules) {
        for place in 0..self.parts.len() {
            let ((vars, mut set), mut shadow) = (self.parts[place].clone(), self.shadow(place));
            for &(var, owed) in rules.owed.iter().rev().filter(|owed| vars.contains(&owed.0)) {
                let owed = shadow.surely(store, owed);
                let (bound, into) = (store.and(set, owed), store.having(var, DUE));
                let (marked, free) =
                    (store.image(bound, Move { var, from: ABSENT, into }), store.minus(set, owed));
                set = store.or(marked, free);
            }
            self.parts[place].1 = set;
        }
    }

    /// Closes each part under its moves. True if one grew.
    fn spread(&mut self, store: &mut Store<'_>, rules: &StepRules) -> bool {
        let mut grew = false;
        for place in 0..self.parts.len() {
            let ((vars, set), mut shadow) = (self.parts[place].clone(), self.shadow(place));
            let own = rules.moves.iter().filter(|step| vars.contains(&step.var));
            let moves = own.map(|&step| Move { into: shadow.possibly(store, step.into), ..step }).collect();
            self.parts[place].1 = Saturation::new(store, vars.clone(), moves).close(store, vars.start, set);
            grew |= self.parts[place].1 != set;
        }
        grew
    }
}

impl Model<'_> {
    fn runs(&self, detail: Detail) -> Vec<Range<Var>> {
        let runs = self.layout.variables.chunk_by(|one, next| match (detail, one.action) {
            (Detail::Paths, action @ Action::RedemptionPremium { .. }) => {
                action.shares_signatures(next.action)
            }
            _ => matches!(detail, Detail::Exact),
        });
        runs.scan(0, |start, run| Some(std::mem::replace(start, *start + run.len())..*start)).collect()
    }

    /// Every state that can be reached, and no other if the detail is exact.
    pub(super) fn explore(&mut self, detail: Detail) -> Result<Reached, Gap> {
        let (runs, store, mut within) = (self.runs(detail), &mut self.store, Vec::new());
        let all = |store: &mut Store<'_>, vars: &Range<Var>, mask: Mask| {
            store.cube(vars.clone().map(|var| (var, mask)))
        };
        let mut outline =
            Outline { parts: runs.iter().map(|vars| (vars.clone(), all(store, vars, ABSENT))).collect() };
        for rules in &self.steps {
            outline.mark_due(store, rules);
            while outline.spread(store, rules) && outline.parts.len() > 1 {
                store.meter.check()?;
            }
            within.push(outline.whole(store));
            for (vars, set) in &mut outline.parts {
                let nothing_due = all(store, vars, !DUE);
                *set = store.and(*set, nothing_due);
            }
            store.meter.check()?;
        }
        Ok(Reached { within, last: outline.whole(store) })
    }
}
