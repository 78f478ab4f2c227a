//! The way back from a final state to the start.

use super::{
    diagram::values,
    explore::Reached,
    layout::{DUE, TAKEN},
    model::Model,
};
use crate::counterexample::Landing;

impl Model<'_> {
    /// The calls of a play that ends in this state, in order, each as late as the play allows.
    pub(super) fn trace(&self, reached: &Reached, mut state: Vec<usize>) -> Option<Vec<Landing>> {
        let mut landings = Vec::new();
        for (index, (rules, &within)) in self.steps.iter().zip(&reached.within).enumerate().rev() {
            let step = index as u32 + 1;
            // No move can be undone by another, so going back ends, and at a state that began the step.
            while let Some((var, before)) = rules.moves.iter().rev().find_map(|back| {
                let mut earlier = state.clone();
                let before = values(back.from).find(|&before| {
                    earlier[back.var] = before;
                    self.store.contains(within, &earlier)
                });
                Some((back.var, before.filter(|_| self.store.contains(back.into, &state))?))
            }) {
                let (variable, after) =
                    (&self.layout.variables[var], std::mem::replace(&mut state[var], before));
                let (Some(contract), Some(fact)) = (variable.contract, variable.fact(after)) else {
                    continue;
                };
                let (call, coalition) = (&fact.call, self.layout.coalition());
                let sender = (self.layout.terms(contract, call).0)
                    .or_else(|| self.compliant_sender(var, call, step, &state))
                    .or_else(|| call.signers.iter().rfind(|&p| coalition.contains(p)))
                    .or_else(|| coalition.iter().next())?;
                landings.push(Landing::new(step, contract, sender, call));
            }
            state.iter_mut().filter(|value| DUE >> **value & 1 == 1).for_each(|value| *value = 0);
        }
        landings.reverse();
        state.iter().all(|&value| value < TAKEN).then_some(landings)
    }
}
