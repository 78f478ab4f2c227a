//! Takes what a chain's client says of its contracts, beyond their calls.

use earnest_core::{DealId, History, Set};
use earnest_link::Standing;

use super::{
    chains::{ChainIndex, Timing},
    state::AgentState,
};

pub(crate) fn hear(agent: &mut AgentState, chain_index: ChainIndex, standing: Standing) {
    let chain = &mut agent.chains[chain_index];
    chain.underfunded = standing.underfunded;
    if let Some(info) = &mut chain.info {
        info.fees = standing.fees.or(info.fees);
    }
    let before = std::mem::replace(&mut chain.voided, standing.voided.into_iter().collect());
    for (id, _) in before.symmetric_difference(&chain.voided).copied().collect::<Vec<_>>() {
        agent.touch(id);
    }
    standing.reorged.into_iter().for_each(|id| read_again(agent, chain_index, id));
}

/// Drops what a chain has told of a deal, since a reorg has undone some of it, and plays on from the chain as it now
/// is. Until that is read, the agent locks nothing and does not end the deal. A secret stays known.
fn read_again(agent: &mut AgentState, chain_index: ChainIndex, id: DealId) {
    let Some(deal) = agent.deals.get_mut(&id).filter(|deal| !deal.phase.is_final()) else { return };
    if !deal.links.iter().any(|link| link.chain_index == chain_index && link.is_synced) {
        return;
    }
    let chain = &agent.chains[chain_index].name;
    tracing::error!(deal = %id, chain, "a reorg has undone a confirmed call");
    deal.problem =
        format!("a reorg on {chain} undid a confirmed call; the agent plays on from the chain as it now is");
    deal.reorgs = deal.reorgs.wrapping_add(1);
    deal.has_chosen_lock |= deal.has_played();
    let fresh = History::new(deal.agreement.rules.clone(), deal.agreement.start_ms);
    let mut secrets = Vec::new();
    for entry in std::mem::replace(&mut deal.history, fresh).entries().iter().cloned() {
        match entry.result {
            _ if deal.link_of(entry.contract).is_some_and(|link| link.chain_index == chain_index) => {
                secrets.extend(<[u8; 32]>::try_from(entry.proof.secret));
            }
            // The same calls were accepted in the same order before.
            Ok(_) => deal
                .history
                .accept(entry.contract, entry.stamp, entry.sender, entry.call, entry.proof)
                .unwrap_or_default(),
            Err(why) => deal.history.refuse(entry.contract, entry.stamp, entry.sender, entry.call, why),
        }
    }
    secrets.into_iter().for_each(|secret| agent.overhear(id, secret));
    agent.fetch_on(&[id], |own| own == chain_index);
}

/// Tells the soft chains' clients which of a deal's locks are still worth a higher bid. What a lock answered may
/// have been undone, before a restart too.
pub(crate) fn review_locks(agent: &mut AgentState, id: DealId, timings: &[Timing]) {
    let Some(deal) = agent.deals.get_mut(&id).filter(|deal| deal.links.iter().any(|link| link.is_soft))
    else {
        return;
    };
    let wanted: Set = deal.locks_wanted(timings).into_iter().filter(|_| deal.is_synced()).collect();
    if std::mem::replace(&mut deal.wanted_locks, wanted) != wanted {
        agent.track(id);
    }
}
