//! What becomes of each stake, and the proof that it does not matter when anyone settles.

use std::collections::{BTreeMap, BTreeSet};

use earnest_core::{
    ContractId, Payout, Step,
    probe::{Opening, Stake},
};

use super::collect::{self, Sample};
use crate::search::{
    Gap,
    diagram::{NONE, States, Store, Var, values},
    layout::{ABSENT, DUE, Layout},
    tables::{Case, Model, StepRules},
};

/// For each value of a stake and what is due on it, the states in which that is so.
type Dues = BTreeMap<(usize, Vec<Payout>), States>;

/// One way in which a stake ends in some final state.
pub(super) struct Fate {
    /// The value of the stake's variable.
    pub(super) value: usize,
    pub(super) stake: Stake,
    pub(super) states: States,
}

/// All the ways in which one stake ends.
pub(super) struct Fates {
    pub(super) var: Var,
    /// The states in which it was never put in.
    pub(super) absent: States,
    pub(super) ways: Vec<Fate>,
}

fn dues(
    store: &mut Store<'_>,
    case: &mut Case<'_>,
    contract: ContractId,
    stake: Var,
    step: Step,
) -> Result<Dues, Gap> {
    let (rules, variable) = (case.layout.rules, &case.layout.variables[stake]);
    let mut dues = Dues::new();
    let due = |case: &Case<'_>| rules.due_on(contract, &case.states[contract], variable.action, step);
    case.tabulate(store.meter, &due, &mut |case, paid: Vec<Payout>| {
        let cube = case.cube();
        let own = cube.iter().find(|limit| limit.0 == stake).map_or(variable.taken(), |limit| limit.1);
        for value in values(own & variable.taken()) {
            let states = store.cube(cube.iter().copied());
            store.add(dues.entry((value, paid.clone())).or_default(), states);
        }
    })?;
    Ok(dues)
}

/// Whether each payout that is due stays due and the same, after any call of this step and in the next.
fn is_stable(
    store: &mut Store<'_>,
    now: &Dues,
    next: &Dues,
    rules: &StepRules,
    is_here: impl Fn(Var) -> bool,
) -> bool {
    now.iter().filter(|((_, paid), _)| !paid.is_empty()).all(|(due, &states)| {
        let mut calls = rules.accepted.iter().filter(|call| is_here(call.var));
        store.minus(states, next.get(due).copied().unwrap_or(NONE)) == NONE
            && calls.all(|&call| store.grow(states, call) == states)
    })
}

/// Divides the ways in which a sealed bid ends by what its opening showed.
fn with_openings(store: &mut Store<'_>, layout: &Layout<'_>, ways: Vec<Fate>, last: States) -> Vec<Fate> {
    let opening = |fate: &Fate| layout.find(Some(fate.stake.contract), fate.stake.action.opening()?);
    let Some(var) = ways.first().and_then(opening) else { return ways };
    let variable = &layout.variables[var];
    let mut openings = vec![(ABSENT | DUE, None)];
    openings.extend(values(variable.taken()).filter_map(|number| {
        let value = variable.value(number)?;
        let is_counted = value.sender.is_some_and(|sender| layout.question.compliant().contains(sender));
        Some((1 << number, Some(Opening::new(value.fact.call.amount, is_counted.then_some(value.place)))))
    }));
    let mut divided = Vec::new();
    for (fate, &(mask, opening)) in ways.iter().flat_map(|fate| openings.iter().map(move |one| (fate, one))) {
        let opened = store.having(var, mask);
        let (states, mut stake) = (store.and(fate.states, opened), fate.stake.clone());
        stake.opening = opening;
        divided.extend(store.overlaps(states, last).then_some(Fate { value: fate.value, stake, states }));
    }
    divided
}

/// How each stake ends in the states of `last`, if it is settled after the last step. The search leaves
/// settling out, so the model gets a doubt unless that is how the stake ends whenever anyone settles.
pub(super) fn fates(model: &mut Model<'_>, last: States) -> Result<Vec<Fates>, Gap> {
    let (layout, store) = (&model.layout, &mut model.store);
    let mut case = Case::new(layout);
    let mut samples = BTreeSet::new();
    let mut all = Vec::new();
    for (var, contract, variable) in layout.slots().filter(|slot| slot.2.action.funds().is_some()) {
        let mut sample = |store: &Store<'_>, dues: &Dues, step: Step| {
            let ends = dues.values().flat_map(|&states| store.ends(states));
            samples.extend(ends.map(|state| Sample::new(layout, contract, step, &state)));
        };
        let mut now = dues(store, &mut case, contract, var, 1)?;
        sample(store, &now, 1);
        for (rules, next_step) in model.steps.iter().zip(2..) {
            let next = dues(store, &mut case, contract, var, next_step)?;
            if !is_stable(store, &now, &next, rules, |other| {
                layout.variables[other].contract == Some(contract)
            }) {
                model.doubt.get_or_insert_with(|| Gap::UnstablePayout(layout.rules.contract_name(contract)));
            }
            if next != now {
                sample(store, &next, next_step);
            }
            now = next;
        }
        now.retain(|_, states| store.overlaps(last, *states));
        let fate = |((value, paid), states): ((usize, Vec<Payout>), States)| {
            let taken = variable.value(value)?;
            let payer = taken.sender.filter(|&sender| sender != layout.question.outsider());
            let mut stake = Stake::new(contract, variable.action, payer, taken.fact.call.amount);
            (stake.place, stake.paid) = (taken.place, paid);
            Some(Fate { value, stake, states })
        };
        let ways = with_openings(store, layout, now.into_iter().filter_map(fate).collect(), last);
        all.push(Fates { var, absent: store.having(var, ABSENT | DUE), ways });
    }
    store.meter.check()?;
    model.doubt = model.doubt.take().or_else(|| collect::doubt(layout, samples));
    Ok(all)
}
