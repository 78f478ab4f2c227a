//! That what is due can be collected, and that compliant play collects it.
//!
//! The tables say what is due on each stake in every state. What adds the stakes up reads the whole state,
//! and has no small table. So it is run for real, on the emptiest and the fullest state of every row.

use std::collections::BTreeSet;

use earnest_core::{Action, Call, ContractId, Fact, Payout, Rules, State, Step};

use crate::{
    search::{Gap, layout::Layout},
    views::wants_to_settle,
};

/// One contract in one step, with the value of each of its variables.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Sample {
    contract: ContractId,
    step: Step,
    values: Vec<usize>,
}

impl Sample {
    pub(super) fn new(layout: &Layout<'_>, contract: ContractId, step: Step, state: &[usize]) -> Self {
        let own = layout.slots().filter(|slot| slot.1 == contract);
        Self { contract, step, values: own.map(|slot| state[slot.0]).collect() }
    }

    fn facts<'a>(&self, layout: &'a Layout<'_>) -> Vec<&'a Fact> {
        let own = layout.slots().filter(|slot| slot.1 == self.contract);
        own.zip(&self.values).filter_map(|(slot, &value)| slot.2.fact(value)).collect()
    }
}

fn state_of(facts: &[&Fact]) -> State {
    let mut state = State::default();
    facts.iter().for_each(|&fact| state.put(fact.call.action, Some(fact.clone())));
    state
}

fn sorted(mut payouts: Vec<Payout>) -> Vec<Payout> {
    payouts.sort_unstable();
    payouts
}

/// What the tables say is due on these stakes, of a state that has paid nothing.
fn due(rules: &Rules, contract: ContractId, state: &State, stakes: &[Action], step: Step) -> Vec<Payout> {
    sorted(stakes.iter().flat_map(|&stake| rules.due_on(contract, state, stake, step)).collect())
}

fn stakes(facts: &[&Fact]) -> Vec<Action> {
    facts.iter().map(|fact| fact.call.action).filter(|action| action.funds().is_some()).collect()
}

/// Whether a call that the contract accepts is recorded, and pays just what is then due.
fn pays_on_arrival(layout: &Layout<'_>, sample: &Sample, facts: &[&Fact]) -> bool {
    let (rules, contract, step) = (layout.rules, sample.contract, sample.step);
    let Some((Fact { call, .. }, earlier)) = facts.split_last() else { return true };
    let mut state = state_of(earlier);
    let sender = rules.demand(contract, call.action, &call.signers).ok().and_then(|demand| demand.sender);
    let Ok(fact) = rules.accept(contract, &state, step, sender, call) else { return true };
    let expected = due(rules, contract, &state_of(&[earlier, &[&fact]].concat()), &stakes(facts), step);
    rules.apply(contract, &mut state, step, sender, call).map(sorted) == Ok(expected)
        && state.has(call.action)
}

/// A party stops watching a contract that is finished, so that must be empty and stay so.
fn is_rightly_finished(
    layout: &Layout<'_>,
    contract: ContractId,
    state: &State,
    step: Step,
    is_empty: bool,
) -> bool {
    let rules = layout.rules;
    if !rules.is_finished(contract, state, step - 1) {
        return !is_empty || step <= rules.last_step();
    }
    // The search lets a late first lock onto a soft contract, and shows that the party need not answer it.
    let is_open_to_locks = rules.is_soft(contract) && state.facts().is_empty();
    let slots = layout.slots().filter(|slot| slot.1 == contract && !is_open_to_locks);
    let mut offers = slots.flat_map(|slot| &slot.2.offers);
    is_empty
        && rules.is_finished(contract, state, step)
        && offers.all(|offer| {
            rules.check(contract, state, step, offer.sender, &offer.call).is_err() || {
                let mut after = state.clone();
                rules.apply(contract, &mut after, step, offer.sender, &offer.call).is_ok()
                    && rules.is_finished(contract, &after, step - 1)
            }
        })
}

/// Settles in the sample's step and again after the last. Each time, the compliant parties must want to
/// just if anything is due, and the contract must pay just that.
fn is_collected(layout: &Layout<'_>, sample: &Sample, facts: &[&Fact]) -> bool {
    let (rules, contract) = (layout.rules, sample.contract);
    let watchers =
        rules.sites()[contract].parties.iter().filter(|&p| layout.question.compliant().contains(p));
    let watchers: Vec<_> = watchers.collect();
    let unpaid = state_of(facts);
    let mut held = stakes(facts);
    let mut states = vec![State::default(); rules.sites().len()];
    states[contract] = unpaid.clone();
    [sample.step, rules.last_step() + 1].into_iter().all(|step| {
        let due = due(rules, contract, &unpaid, &held, step);
        let is_wanted =
            |&party: &usize| wants_to_settle(layout.question.deal, party, &states, step).contains(&contract);
        let is_asked_for = watchers.iter().all(|party| is_wanted(party) != due.is_empty());
        let paid =
            rules.apply(contract, &mut states[contract], step, watchers.first().copied(), &Call::settle());
        held.retain(|&stake| !due.iter().any(|payout| payout.stake == stake));
        is_asked_for
            && sorted(paid.unwrap_or_default()) == due
            && is_rightly_finished(layout, contract, &states[contract], step, held.is_empty())
    })
}

/// Names a contract that fails on one of these samples, or on being left empty.
pub(super) fn doubt(layout: &Layout<'_>, mut samples: BTreeSet<Sample>) -> Option<Gap> {
    let contracts: BTreeSet<ContractId> = samples.iter().map(|sample| sample.contract).collect();
    for contract in contracts {
        samples.extend((1..=layout.rules.last_step()).map(|step| Sample {
            contract,
            step,
            values: Vec::new(),
        }));
    }
    let failed = samples.into_iter().find(|sample| {
        let facts = sample.facts(layout);
        !pays_on_arrival(layout, sample, &facts) || !is_collected(layout, sample, &facts)
    });
    failed.map(|sample| Gap::Uncollected(layout.rules.contract_name(sample.contract)))
}
