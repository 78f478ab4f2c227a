//! The fixed share of the agent that strangers together can get from its policy, whatever they deposit.
//!
//! Keys cost nothing and a deposit comes back, so without this enough small deals could take all that the owner's own
//! deals, and those of its peers, need.

use ethnum::I256;

use crate::engine::{exposure::Totals, live_deal::LiveDeal, state::AgentState};

fn is_bounded(agent: &AgentState, deal: &LiveDeal) -> bool {
    deal.is_unattended && agent.has_stranger(deal)
}

/// Whether strangers have less than their third of `max_live_deals`.
pub(super) fn has_place(agent: &AgentState) -> bool {
    agent.exposure.with_strangers < (agent.config.max_live_deals / 3).max(1)
}

/// Whether the agent could make a deal's calls in time. A stranger's must leave half of the rate unpromised.
pub(super) fn has_time(agent: &AgentState, deal: &LiveDeal) -> bool {
    let share = if is_bounded(agent, deal) { 2 } else { 1 };
    agent.workload.has_room(agent.load_of(deal), agent.config.max_calls_per_second / share)
}

/// Whether, with a deal that is counted and has nothing set aside yet, strangers would hold more of some balance than
/// stays free. One deal alone may, and so may all if the policy gives them a cap of their own.
pub(super) fn takes_too_much(agent: &AgentState, deal: &LiveDeal) -> bool {
    if !is_bounded(agent, deal) || agent.config.policy.as_ref().is_none_or(|policy| policy.caps_each_peer()) {
        return false;
    }
    Totals::of(deal, None).iter().any(|own| {
        let alike = agent
            .exposure
            .with(None)
            .iter()
            .filter(|held| (held.chain_index, &held.symbol) == (own.chain_index, &own.symbol));
        let held: I256 = alike.map(|held| held.units).sum();
        let free = I256::from(agent.chains[own.chain_index].purse.free(&own.symbol).units());
        held > own.units && held > free - own.units
    })
}
