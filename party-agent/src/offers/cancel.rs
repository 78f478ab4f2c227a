//! Takes back a signature.
//!
//! No contract can take the agent's money without a call of its own. So until it has locked something, a signature
//! binds it only because it goes on playing, and it can stop.

use earnest_core::DealId;
use earnest_proto::agent::v1::Phase;

use crate::{
    engine::{live_deal::Writing, play::may_have_lock_under_way, state::AgentState},
    refusal::Refusal,
};

/// Ends a signed deal in which the agent has locked nothing. `why` becomes the deal's problem.
pub(crate) fn cancel(agent: &mut AgentState, id: DealId, why: &str) -> Result<(), Refusal> {
    let deal = agent.deal(id)?;
    let wrong = |why: &str| Err(Refusal::WrongPhase(why.into()));
    let timings = deal.timings(&agent.chains, agent.now_ms);
    match deal.phase {
        Phase::Offered if deal.writing.is_none() => {
            return wrong("you have not signed it; `earnest deal reject` declines an offer");
        }
        Phase::Offered => return Err(Refusal::Overloaded("it is signing this deal")),
        Phase::Signed | Phase::Active if deal.writing != Some(Writing::Fees) => {}
        Phase::Active => return Err(Refusal::wrong_phase(Phase::Finished, "cancelled")),
        phase => return Err(Refusal::wrong_phase(phase, "cancelled")),
    }
    if deal.has_chosen_lock && !deal.has_played() {
        return wrong("the agent's first deposit may be on its way, so the deal cannot be cancelled");
    } else if deal.lacks_chain {
        return wrong(
            "one of the deal's chains is not configured, so the agent cannot tell whether it has locked anything",
        );
    } else if deal.has_played() {
        return wrong("the agent has put money in, so the deal cannot be cancelled; it plays on to the end");
    }
    // What the chains show now may be old, and a lock of an earlier process may be in a block that is yet to come.
    let present_ms = deal.present_ms(&agent.chains, agent.now_ms);
    if let Some(chain_index) = deal
        .chain_indexes()
        .find(|&chain_index| deal.is_resumed && agent.chains[chain_index].doubt(present_ms).is_some())
    {
        return Err(agent.chains[chain_index]
            .unavailable("without it, the agent cannot tell whether it has locked anything"));
    }
    if !deal.is_synced() || may_have_lock_under_way(deal, &agent.chains, &timings) {
        return Err(Refusal::TooSoon);
    }
    if let Some(why) = &agent.disk_trouble {
        return Err(Refusal::Disk(why.clone()));
    }
    agent.deal_mut(id)?.problem = why.into();
    agent.set_phase(id, Phase::Rejected);
    agent.release(id);
    Ok(())
}
