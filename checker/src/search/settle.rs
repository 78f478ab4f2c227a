//! What becomes of each stake, and the proof that it does not matter when anyone settles.

use std::collections::BTreeMap;

use earnest_core::{Cause, Fact, Funds, Payout, State, Step};

use super::{
    Gap,
    diagram::{ALL, Mask, NONE, States, Store, Var, values},
    layout::{ABSENT, DUE, Layout, TAKEN},
    learn::Case,
    model::Model,
};

/// The final states, told apart by what each stake pays.
pub(super) struct Fates<'a> {
    /// The layout, in which the facts of stakes carry their payouts.
    pub(super) layout: Layout<'a>,
    /// For each variable, the values that some final state has, and where it has each.
    pub(super) states: Vec<BTreeMap<usize, States>>,
}

/// For each fact of a stake and what is due on it in this step, the states in which that is so.
fn dues(
    store: &mut Store<'_>,
    case: &mut Case<'_>,
    stake: Var,
    step: Step,
) -> Result<BTreeMap<Fact, States>, Gap> {
    let (rules, variable, mut dues) = (case.layout.rules, &case.layout.variables[stake], BTreeMap::new());
    let Some(contract) = variable.contract else { return Ok(dues) };
    let due = |case: &Case<'_>| rules.due_on(contract, &case.states[contract], variable.action, step);
    case.tabulate(store.meter, &due, &mut |case, paid: Vec<Payout>| {
        let cube = case.cube();
        let own = cube.iter().find(|limit| limit.0 == stake).and_then(|limit| values(limit.1).last());
        if let Some(fact) = own.and_then(|value| variable.fact(value)) {
            let states = store.cube(cube.into_iter());
            store.add(dues.entry(Fact { paid, ..fact.clone() }).or_default(), states);
        }
    })?;
    Ok(dues)
}

impl<'a> Model<'a> {
    /// For each stake, what it pays in the end. Fails unless a payout, once due, stays due and the same
    /// whatever call or time comes next. The search leaves settling out, and this is what allows that.
    pub(super) fn final_dues(&mut self) -> Result<Vec<BTreeMap<Fact, States>>, Gap> {
        let (layout, store, mut case) = (&self.layout, &mut self.store, Case::new(&self.layout));
        let mut all = vec![BTreeMap::new(); layout.variables.len()];
        for (stake, contract, _) in layout.slots().filter(|slot| slot.2.action.funds().is_some()) {
            let mut now = dues(store, &mut case, stake, 1)?;
            for (rules, next_step) in self.steps.iter().zip(2..) {
                let next = dues(store, &mut case, stake, next_step)?;
                for (fact, &states) in now.iter().filter(|(fact, _)| !fact.paid.is_empty()) {
                    let mut is_stable = store.minus(states, next.get(fact).copied().unwrap_or(NONE)) == NONE;
                    let here = rules
                        .accepted
                        .iter()
                        .filter(|call| layout.variables[call.var].contract == Some(contract));
                    for &call in here {
                        let after = store.image(states, call);
                        is_stable &= store.minus(after, states) == NONE;
                    }
                    if !is_stable {
                        store.meter.check()?;
                        return Err(Gap::UnstablePayout(layout.rules.contract_name(contract)));
                    }
                }
                now = next;
            }
            all[stake] = now;
        }
        Ok(all)
    }

    /// Keeps the fates that some state of `last` has.
    pub(super) fn fates(&mut self, dues: &[BTreeMap<Fact, States>], last: States) -> Result<Fates<'a>, Gap> {
        let mut fates = Fates { layout: self.layout.clone(), states: vec![BTreeMap::new(); dues.len()] };
        for (var, variable) in fates.layout.variables.iter_mut().enumerate() {
            let states = &mut fates.states[var];
            if variable.action.funds().is_none() {
                states.extend(
                    values(ABSENT | variable.taken())
                        .map(|value| (value, self.store.having(var, 1 << value))),
                );
                continue;
            }
            variable.facts.clear();
            let absent = self.store.having(var, ABSENT | DUE);
            if self.store.overlaps(last, absent) {
                states.insert(0, absent);
            }
            for (fact, &set) in dues[var].iter().filter(|(_, set)| self.store.overlaps(last, **set)) {
                states.insert(TAKEN + variable.facts.len(), set);
                variable.add_fact(fact.clone())?;
            }
        }
        self.store.meter.check().map(|()| fates)
    }
}

impl Fates<'_> {
    /// Each settled stake, with its contract and the states in which it ends so.
    pub(super) fn stakes(&self) -> impl Iterator<Item = (usize, &Fact, States)> {
        let stakes = self.layout.slots().filter(|slot| slot.2.action.funds().is_some());
        stakes.flat_map(|(var, contract, variable)| {
            self.states[var]
                .iter()
                .filter_map(move |(&value, &set)| Some((contract, variable.fact(value)?, set)))
        })
    }

    /// Whether each asset has one fate, and each premium only that of a refund. Only then can an outline
    /// be live, and judging one that is not takes long.
    pub(super) fn are_plain(&self) -> bool {
        self.layout.slots().all(|(var, _, variable)| match variable.action.funds() {
            Some(Funds::Asset) => self.states[var].len() == 1,
            Some(Funds::Premium) => variable.facts.iter().all(|stake| stake.fate() == Some(Cause::Refunded)),
            None => true,
        })
    }

    /// The states in which some stake ends in a way that passes this test.
    pub(super) fn any(&self, store: &mut Store<'_>, test: impl Fn(&Fact) -> bool) -> States {
        self.stakes().filter(|stake| test(stake.1)).fold(NONE, |sum, stake| store.or(sum, stake.2))
    }

    /// Sorts the final states by what a function says of the settled contracts.
    pub(super) fn classify<T: Ord>(
        &self,
        store: &mut Store<'_>,
        judge: impl Fn(&[&State]) -> T,
    ) -> Result<BTreeMap<T, States>, Gap> {
        let mask =
            |states: &BTreeMap<usize, States>| states.keys().fold(0, |mask: Mask, value| mask | 1 << value);
        let mut case = Case::settled(&self.layout, self.states.iter().map(mask).enumerate());
        let (judge, mut classes) =
            (|case: &Case<'_>| judge(&case.states.iter().collect::<Vec<_>>()), BTreeMap::new());
        case.tabulate(store.meter, &judge, &mut |case, class| {
            let states = case.limits().into_iter().fold(ALL, |all, (var, mask)| {
                let ways = values(mask).filter_map(|value| self.states[var].get(&value));
                let any = ways.fold(NONE, |sum, &set| store.or(sum, set));
                store.and(all, any)
            });
            store.add(classes.entry(class).or_default(), states);
        })?;
        Ok(classes)
    }
}
