//! The way back from a final state to the start.

use earnest_core::{Call, ContractId, Party, Signers, Step};

use super::{
    diagram::{Var, values},
    explore::Reached,
    layout::{DUE, TAKEN, Value, can_be_made_from, is_path},
    tables::Model,
};
use crate::Landing;

/// The signers of a hashkey or vote in an order in which they could have signed. The search writes the
/// victim last, wherever it signed. `state` is the one that the call lands in.
fn true_signers(model: &Model<'_>, call: &Call, state: &[usize], step: Step) -> Option<Signers> {
    let victim = model.layout.question.victim?;
    let mut signers: Vec<Party> = call.signers.iter().collect();
    signers.pop_if(|&mut last| last == victim && !is_path(call.action))?;
    let sources = model.sent_in(state, step).filter(|(_, sent, _)| can_be_made_from(call, sent, victim));
    let shortest = sources.map(|(_, sent, _)| sent.signers.len()).min()?;
    signers.insert(shortest - 1, victim);
    Some(signers.into_iter().collect())
}

fn landing(
    model: &Model<'_>,
    (var, contract): (Var, ContractId),
    value: &Value,
    state: &[usize],
    step: Step,
) -> Option<Landing> {
    let (call, coalition) = (&value.fact.call, model.layout.question.coalition());
    let compliant =
        model.sent_in(state, step).find(|sent| (sent.0, sent.1) == (var, call)).map(|sent| sent.2);
    let sender = (value.sender.or(compliant))
        .or_else(|| call.signers.iter().rfind(|&signer| coalition.contains(signer)))
        .or_else(|| coalition.iter().next())?;
    // The victim signs last itself, unless all that it can see already has its signature.
    let has_source = model.layout.slots().any(|(other, _, variable)| {
        let seen = variable.fact(state[other]).filter(|fact| fact.call.action == call.action);
        seen.is_some_and(|fact| fact.call.signers.then(sender) == call.signers)
    });
    let reordered = true_signers(model, call, state, step).filter(|_| !has_source);
    let signers = reordered.unwrap_or_else(|| call.signers.clone());
    Some(Landing::new(step, contract, sender, &Call { signers, ..call.clone() }))
}

/// The calls of a play that ends in this state, in order, each as late as the play allows.
pub(super) fn trace(model: &Model<'_>, reached: &Reached, mut state: Vec<usize>) -> Option<Vec<Landing>> {
    let mut landings = Vec::new();
    for (index, (rules, &within)) in model.steps.iter().zip(&reached.within).enumerate().rev() {
        let step = index as u32 + 1;
        // No move can be undone by another, so going back ends, and at a state that began the step.
        while let Some((var, before)) = rules.moves.iter().rev().find_map(|back| {
            let mut earlier = state.clone();
            let before = values(back.from).find(|&before| {
                earlier[back.var] = before;
                model.store.contains(within, &earlier)
            });
            Some((back.var, before.filter(|_| model.store.contains(back.into, &state))?))
        }) {
            let variable = &model.layout.variables[var];
            let after = std::mem::replace(&mut state[var], before);
            if let (Some(contract), Some(value)) = (variable.contract, variable.value(after)) {
                landings.push(landing(model, (var, contract), value, &state, step)?);
            }
        }
        state.iter_mut().filter(|value| DUE >> **value & 1 == 1).for_each(|value| *value = 0);
    }
    landings.reverse();
    state.iter().all(|&value| value < TAKEN).then_some(landings)
}
