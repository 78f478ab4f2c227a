//! What compliant parties want on states that are given outright, with no clock and no delay.

use earnest_core::{Action, ContractId, ContractView, Disclosed, Duty, Party, Set, State, Step, View};

use crate::{Landing, Rehearsal};

/// What a party wants during a step, when it sees these states and its calls land within the step.
pub(crate) fn wanted(deal: &Rehearsal, me: Party, states: &[State], step: Step) -> Vec<Duty> {
    let sight = |state| ContractView { state, closed: step - 1, lands_by: Some(step), closing: false };
    let sights: Vec<ContractView<'_>> = states.iter().map(sight).collect();
    let (disclosed, overheard) = (Disclosed::default(), Set::default());
    deal.rules.wanted(&View { me, sights: &sights, disclosed, overheard, bid: deal.bid(me) })
}

/// The contracts that it then settles.
pub(crate) fn wants_to_settle(deal: &Rehearsal, me: Party, states: &[State], step: Step) -> Vec<ContractId> {
    let settlements =
        wanted(deal, me, states, step).into_iter().filter(|duty| duty.call.action == Action::Settle);
    settlements.map(|duty| duty.contract).collect()
}

/// The play in which all comply and every call takes a whole step.
pub(crate) fn slowest_play(deal: &Rehearsal) -> Vec<Landing> {
    let mut states = vec![State::default(); deal.rules.sites().len()];
    let mut play = Vec::new();
    for step in 1..=deal.rules.last_step() {
        let seen = states.clone();
        for party in 0..deal.rules.deal().parties.len() {
            for Duty { contract, call, .. } in wanted(deal, party, &seen, step) {
                let lands =
                    deal.rules.apply(contract, &mut states[contract], step, Some(party), &call).is_ok();
                if lands && call.action != Action::Settle {
                    play.push(Landing::new(step, contract, party, &call));
                }
            }
        }
    }
    play
}
