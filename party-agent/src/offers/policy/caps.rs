//! The caps on all that is locked at once.

use earnest_core::Decimal;

use super::{
    prices::{Price, sum},
    settings::Policy,
};
use crate::engine::{exposure::Totals, live_deal::LiveDeal, state::AgentState};

/// Whether these together are worth more than `most`. An asset with no price, which only the user can have put in
/// a deal, counts for nothing.
fn exceed(policy: &Policy, agent: &AgentState, totals: &[&Totals], most: Decimal) -> bool {
    let worth = totals.iter().flat_map(|totals| totals.iter()).filter_map(|held| {
        let price = Price::of(policy, &agent.chains[held.chain_index], &held.symbol)?;
        Some(price.cost(held.units, held.decimals))
    });
    sum(worth).is_none_or(|worth| worth > most)
}

/// Which cap a new deal would go over, if any.
pub(crate) fn excess(agent: &AgentState, deal: &LiveDeal) -> Option<String> {
    excess_without(agent, deal, &[])
}

/// The same if these deals, each of which has a stranger, were gone.
pub(crate) fn excess_without(agent: &AgentState, deal: &LiveDeal, gone: &[&LiveDeal]) -> Option<String> {
    let policy = agent.config.policy.as_ref()?;
    policy.largest_exposure.or(policy.largest_exposure_per_peer)?;
    let new = Totals::of(deal, deal.bid);
    let is_over = |held: &Totals, peer: Option<[u8; 32]>, most| {
        let mut freed = Totals::default();
        let counted = gone.iter().filter(|other| peer.is_none_or(|key| other.agreement.keys.contains(&key)));
        counted.for_each(|other| freed.add(&Totals::of(other, other.bid), -1));
        exceed(policy, agent, &[held, &new, &freed], most)
    };
    if let Some(most) = policy.largest_exposure.filter(|&most| is_over(&agent.exposure.all, None, most)) {
        return Some(format!("all deals together could lock more than the largest_exposure of {most}"));
    }
    let Some(most) = policy.largest_exposure_per_peer else {
        // Strangers get half of the cap, though one deal alone may take more.
        let (most, mut held) = (policy.largest_exposure?, Totals::default());
        held.add(agent.exposure.with(None), 1);
        gone.iter().for_each(|other| held.add(&Totals::of(other, other.bid), -1));
        let is_over = agent.has_stranger(deal)
            && agent.exposure.with_strangers > gone.len()
            && exceed(policy, agent, &[&held, &new, &held, &new], most);
        return is_over.then(|| {
            format!("the deals with strangers could lock more than half the largest_exposure of {most}")
        });
    };
    let name = deal.others().find_map(|party| {
        let key = &deal.agreement.keys[party];
        let name = agent.config.peer_name(key);
        let peer = name.map(|_| *key);
        is_over(agent.exposure.with(peer), peer, most).then(|| name.unwrap_or("strangers"))
    })?;
    Some(format!("the deals with {name} could lock more than the largest_exposure_per_peer of {most}"))
}

/// Whether these totals are worth more than half of the policy's tighter cap.
pub(crate) fn exceed_half(agent: &AgentState, totals: &Totals) -> bool {
    agent.config.policy.as_ref().is_some_and(|policy| {
        let most = policy.largest_exposure_per_peer.or(policy.largest_exposure);
        most.is_some_and(|most| exceed(policy, agent, &[totals, totals], most))
    })
}
