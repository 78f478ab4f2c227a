//! A chain whose deadlines are soft, as its client presents it to the agent.
//!
//! Nothing that is sent there expires. It waits in the pool for as long as a fee spike lasts, and is then mined
//! however late, unless the agent is there to cancel it.

use earnest_core::{Action, ContractId, DealId, Signers};
use earnest_link::{Contract, Outgoing};
use rand::{Rng, rngs::SmallRng};

use super::{
    chain::{BLOCK_MS, SimChain},
    process::Packet,
    trace::Trace,
};

/// The seeds from this one on have a soft chain, or two.
pub(super) const FIRST_SEED: u64 = 1_000_000_000;

/// Whether the client refuses a call: a lock that is overdue, or a first reveal that is not sure to be mined in time.
pub(super) fn is_too_late(call: &Outgoing, chain: &SimChain) -> bool {
    let margin_ms = match call.call.action {
        Action::Reveal { .. } => chain.info.inclusion_bound_ms,
        _ => 0,
    };
    (chain.height() * BLOCK_MS).saturating_add(margin_ms) > call.deadline_ms
}

/// Whether the agent has a lock in this contract that has missed its deadline.
fn is_overdue(contract: &Contract, chain: &SimChain) -> bool {
    let (terms, id) = (&contract.agreement, contract.id);
    let is_missed = |action: Action| {
        let Ok(demand) = terms.rules.demand(id, action, &Signers::none()) else { return false };
        let is_made = |event: earnest_link::Event| {
            (event.deal, event.contract, event.call.action) == (terms.id(), id, action)
        };
        demand.sender.is_some_and(|sender| terms.keys[sender][..] == chain.info.account)
            && chain.height() * BLOCK_MS > terms.clock().end_of(demand.deadline)
            && !chain.accepted_through(chain.height()).any(is_made)
    };
    [0, 1].into_iter().any(|level| is_missed(Action::Lock { level }))
}

/// Cancels the overdue locks just after a block, and returns the contracts that none can reach any more. A lock
/// that wins the race with its cancellation is mined next.
pub(super) fn cancel_overdue(
    watched: &[Contract],
    chain: &SimChain,
    packets: &mut Vec<Packet>,
    rng: &mut SmallRng,
    trace: &mut Trace,
) -> Vec<(DealId, ContractId)> {
    let mut voided = Vec::new();
    for contract in watched.iter().filter(|contract| is_overdue(contract, chain)) {
        let id = (contract.agreement.id(), contract.id);
        let pooled: Vec<Packet> = packets.extract_if(.., |packet| packet.lock == Some(id)).collect();
        match pooled.into_iter().next() {
            None => voided.push(id),
            Some(_) if rng.random_bool(0.5) => trace.note("cancelled lock", format_args!("{id:?}")),
            Some(lock) => {
                trace.note("late lock", format_args!("{id:?}"));
                chain.submit(lock.transactions, trace.now_ms).unwrap();
            }
        }
    }
    voided
}
