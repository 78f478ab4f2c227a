//! Relays hashkeys and votes from blocks that are not yet confirmed.
//!
//! Such a block may be replaced. A vote must then still be on all the agent's contracts or on none, and an auction's
//! key on both. So the relay is owed to the contract that showed it too, until that contract is confirmed to have it.

use earnest_core::{Action, Call, ContractId, ContractView, Duty, Fact, Proof, State, View};
use earnest_link::UnconfirmedCall;

use super::{chains::Timing, live_deal::LiveDeal, state::AgentState};

/// Keeps the calls that are new and good.
pub(crate) fn hear(agent: &mut AgentState, calls: Vec<UnconfirmedCall>) {
    for seen in calls {
        let (id, UnconfirmedCall { contract, call, proof, .. }) = (seen.deal, &seen);
        let Some(deal) = agent.deals.get_mut(&id).filter(|deal| deal.link_of(*contract).is_some()) else {
            continue;
        };
        let is_known = deal.history.states()[*contract].has(call.action)
            || deal.unconfirmed.iter().any(|known| {
                (known.contract, known.call.action) == (*contract, call.action)
                    && known.call.signers.len() >= call.signers.len()
            });
        if !is_known && deal.agreement.verify(*contract, call, proof).is_ok() {
            deal.unconfirmed.push(seen);
            agent.touch(id);
        }
    }
}

/// The calls that carry on what such blocks have shown. A player that deviates waits for confirmation.
pub(crate) fn relays(deal: &mut LiveDeal, timings: &[Timing]) -> Vec<Duty> {
    deal.unconfirmed.retain(|seen| !deal.history.states()[seen.contract].has(seen.call.action));
    if !deal.player.deviations().is_empty() {
        return Vec::new();
    }
    let mut duties = Vec::new();
    for UnconfirmedCall { contract, call, .. } in &deal.unconfirmed {
        for onward in wanted_if(deal, timings, *contract, call) {
            let back = wanted_if(deal, timings, onward.contract, &onward.call);
            duties.push(onward);
            duties.extend(back);
        }
    }
    // Of two calls for one action, the first is made, and more signatures give it more time.
    duties.sort_by_key(|duty| std::cmp::Reverse(duty.deadline));
    duties
}

/// The calls for the same action that would be wanted if a contract had accepted this one.
fn wanted_if(deal: &LiveDeal, timings: &[Timing], contract: ContractId, call: &Call) -> Vec<Duty> {
    let mut state: State = deal.history.states()[contract].clone();
    state.put(call.action, Some(Fact { call: call.clone(), ties_before: 0, paid: Vec::new() }));
    let mut duties = deal.with_view(timings, |view| {
        let mut sights = view.sights.to_vec();
        sights[contract] = ContractView { state: &state, ..sights[contract] };
        deal.agreement.rules.wanted(&View { sights: &sights, ..*view })
    });
    duties.retain(|duty| duty.call.action == call.action && !duty.discloses);
    duties
}

/// The proof of an unconfirmed call whose signers begin those of this call, the longest if there are several.
pub(crate) fn proof_for<'a>(deal: &'a LiveDeal, call: &Call) -> Option<&'a Proof> {
    let begins = |seen: &Call| seen.signers.iter().eq(call.signers.iter().take(seen.signers.len()));
    let fitting =
        deal.unconfirmed.iter().filter(|seen| seen.call.action == call.action && begins(&seen.call));
    fitting.map(|seen| &seen.proof).max_by_key(|proof| proof.signatures.len())
}

/// Whether any chain has shown this action, confirmed or not.
pub(crate) fn is_shown(deal: &LiveDeal, action: Action) -> bool {
    deal.history.states().iter().any(|state| state.has(action))
        || deal.unconfirmed.iter().any(|seen| seen.call.action == action)
}
