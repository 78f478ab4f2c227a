//! How long an offer binds the agent, and how long it lets the agent be down.

use earnest_core::duration_text;

use super::settings::Policy;
use crate::engine::{live_deal::LiveDeal, state::AgentState};

/// With no `longest_free_option`: how long a stranger's free option may be, and how far off a peer's start.
const DEFAULT_WAIT_MS: u64 = 3_600_000;

/// The chain time by which the other parties' premiums are due.
pub(crate) fn backing_due_ms(deal: &LiveDeal) -> u64 {
    deal.agreement.clock().end_of(deal.agreement.rules.backing_step(deal.me))
}

pub(super) fn check(policy: &Policy, agent: &AgentState, deal: &LiveDeal) -> Result<(), String> {
    let (rules, clock) = (&deal.agreement.rules, deal.agreement.clock());
    let present_ms = deal.present_ms(&agent.chains, agent.now_ms);
    let advised = deal
        .chain_indexes()
        .filter_map(|chain_index| agent.chains[chain_index].info.as_ref()?.known.advised_delta_ms)
        .max();
    let least_ms = policy.least_delta.map(|least| least.ms).or(advised);
    if let Some(least_ms) = least_ms.filter(|&least_ms| clock.delta_ms < least_ms) {
        let (delta, least) = (duration_text(clock.delta_ms), duration_text(least_ms));
        return Err(format!("Δ is {delta}, and least_delta is {least}"));
    }
    if clock.end_of(rules.last_step()).saturating_sub(present_ms) > policy.longest_lock.ms {
        return Err(format!("it could lock assets for more than {}", duration_text(policy.longest_lock.ms)));
    }
    let free_ms = clock.end_of(rules.binding_step(deal.me)).saturating_sub(present_ms);
    let limit = match (policy.longest_free_option, rules.deal().outline().premium_rounds) {
        (Some(longest), _) if free_ms <= longest.ms => return Ok(()),
        (Some(longest), _) => format!("longest_free_option is {}", duration_text(longest.ms)),
        (None, _) if agent.has_stranger(deal) && free_ms > DEFAULT_WAIT_MS => {
            "without longest_free_option a stranger gets an hour".into()
        }
        (None, _) if clock.start_ms.saturating_sub(present_ms) > DEFAULT_WAIT_MS => {
            "without longest_free_option a deal must start within an hour".into()
        }
        (None, _) if !rules.deal().hedged && free_ms > DEFAULT_WAIT_MS => {
            "without longest_free_option a deal with no premiums must end within an hour".into()
        }
        (None, Some(2..)) => "without longest_free_option a deal must have one premium round".into(),
        (None, _) => return Ok(()),
    };
    Err(format!("it gives a free option for {}, and {limit}", duration_text(free_ms)))
}
