//! What the agent says of itself unasked: its health, its metrics, and what is at stake when it stops.

use std::time::Duration;

use earnest_service::{CancellationToken, Health, NOTICE};
use metrics::{counter, gauge};

use super::handle::Handle;
use crate::{
    engine::{health, live_deal::LiveDeal, state::AgentState},
    machine::Machine,
    show::snapshot::time_text,
};

const PERIOD: Duration = Duration::from_millis(200);
/// How many deals are named when the agent stops.
const MOST_STAKES: usize = 20;
const PREMIUMS: [&str; 2] = ["earnest_agent_premiums_lost", "earnest_agent_premiums_won"];

/// Adds a finished deal to the metrics.
pub(crate) fn count_premiums(deal: &LiveDeal) {
    let net = deal.premium_net().approximate();
    if net != 0.0 {
        add_premium(PREMIUMS[usize::from(net > 0.0)], net.abs());
    }
}

/// A counter holds whole numbers alone.
fn add_premium(name: &'static str, units: f64) {
    gauge!(name).increment(units);
    counter!(format!("{name}_millionths_total")).increment((units * 1e6).round() as u64);
}

/// Keeps the health service and the gauges current, until the agent is told to stop.
pub(crate) async fn keep_current(handle: &Handle, health: &Health, shutdown: &CancellationToken) {
    let measure = |machine: &Machine| {
        let faults = machine.faults();
        set_gauges(&machine.agent, faults.len());
        faults.is_empty()
    };
    let (mut period, mut was_healthy) = (Duration::from_millis(10), None);
    while !shutdown.is_cancelled() {
        let is_healthy = handle.read(measure).await.unwrap_or(false);
        if was_healthy.replace(is_healthy) != Some(is_healthy) {
            health.set(is_healthy).await;
        }
        shutdown.run_until_cancelled(tokio::time::sleep(period)).await;
        period = (period * 2).min(PERIOD);
    }
}

fn set_gauges(agent: &AgentState, faults: usize) {
    gauge!("earnest_agent_healthy").set(u8::from(faults == 0));
    gauge!("earnest_agent_disk_writable").set(u8::from(agent.disk_trouble.is_none()));
    gauge!("earnest_agent_live_deals").set(agent.deals.len() as f64);
    gauge!("earnest_agent_unplayable_deals").set((agent.damaged.len() + agent.lacking_chain.len()) as f64);
    gauge!("earnest_agent_unsent_calls").set(agent.unsent as f64);
    counter!("earnest_agent_missed_deadlines_total").absolute(agent.missed_deadlines);
    PREMIUMS.into_iter().for_each(|total| add_premium(total, 0.0));
    let mut nearest = f64::INFINITY;
    for chain_index in agent.chains.indexes() {
        let (chain, present_ms) = (&agent.chains[chain_index], health::present_ms(agent, chain_index));
        let lag_ms = chain.head.map_or(0, |head| present_ms.saturating_sub(head.tip_ms));
        gauge!("earnest_agent_block_lag_seconds", "chain" => chain.name.clone()).set(lag_ms as f64 / 1e3);
        gauge!("earnest_agent_chain_usable", "chain" => chain.name.clone())
            .set(u8::from(health::chain_fault(agent, chain_index).is_none()));
        if let Some((at_ms, _)) = chain.timers.first() {
            nearest = nearest.min(at_ms.saturating_sub(present_ms) as f64 / 1e3);
        }
    }
    gauge!("earnest_agent_nearest_deadline_seconds").set(nearest);
}

pub(crate) async fn log_stakes(handle: &Handle) {
    let Ok((count, stakes)) = handle.read(|machine| health::stakes(&machine.agent, MOST_STAKES)).await else {
        return tracing::error!("stopping after a fault in the agent itself; start it again at once");
    };
    let unrecovered =
        handle.read(|machine| machine.agent.strays + machine.agent.damaged.len()).await.unwrap_or(0);
    if unrecovered > 0 {
        tracing::error!(
            deals = unrecovered,
            "stopping with money at stake in deals that the data folder lacks; start again at once"
        );
    }
    let when = |back_by_ms: Option<u64>| match back_by_ms {
        Some(time_ms) => format!("the agent must be running again by {}, chain time", time_text(time_ms)),
        None => "no deadline is left, and the agent collects what is due when it runs again".into(),
    };
    if count + unrecovered == 0 {
        tracing::info!("stopping, with no money at stake");
    }
    let Some(first) = stakes.first() else { return };
    for stake in &stakes {
        let locked = if stake.locked.is_empty() { "what others owe".into() } else { stake.locked.join(", ") };
        tracing::warn!(target: NOTICE, deal = %stake.deal, "at stake: {locked}; {}", when(stake.back_by_ms));
    }
    tracing::error!(deals = count, "stopping with money at stake: {}", when(first.back_by_ms));
}
