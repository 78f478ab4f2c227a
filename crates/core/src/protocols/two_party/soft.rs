//! A contract on a chain whose deadlines are soft.
//!
//! Bitcoin's scripts can say "not before" and never "not after". So nothing falls due by time alone. A late move
//! is accepted until the other party's timeout is, and only a timeout or the secret makes the contract pay.

use super::terms::{Swap, owner};
use crate::{Action, Cause, ContractId, Demand, Rejection, State, Step};

const SECRET: Action = Action::Reveal { key: 0 };

/// The move that is awaited once a level is locked.
fn awaited(level: usize) -> Action {
    level.checked_sub(1).map_or(SECRET, |level| Action::Lock { level })
}

/// Whether a level is locked, and the move that should follow it has not come.
pub(super) fn is_waiting(state: &State, level: usize) -> bool {
    state.has(Action::Lock { level }) && !state.has(awaited(level))
}

pub(super) fn is_timed_out(state: &State, level: usize) -> bool {
    state.has(Action::Timeout { level })
}

/// Refuses the loser of a race between a move and its timeout.
pub(super) fn admit(state: &State, action: Action) -> Result<(), Rejection> {
    let has_ended = fate(state, 1).is_some();
    match action {
        Action::Timeout { level } if has_ended || !is_waiting(state, level) => Err(Rejection::NothingDue),
        _ if has_ended => Err(Rejection::PastDeadline),
        _ => Ok(()),
    }
}

/// Why a level's stake leaves the contract, once it does.
pub(super) fn fate(state: &State, level: usize) -> Option<Cause> {
    let [of_asset, of_premium] = if state.has(SECRET) {
        [Cause::Redeemed, Cause::Refunded]
    } else if is_timed_out(state, 0) {
        [Cause::Refunded, Cause::Forfeited]
    } else {
        return (level == 1 && is_timed_out(state, 1)).then_some(Cause::Refunded);
    };
    Some(if level == 0 { of_asset } else { of_premium })
}

impl Swap {
    /// The deadline of the move that should follow a level's lock.
    pub(super) fn awaited_deadline(&self, contract: ContractId, level: usize) -> Step {
        if level == 0 { self.secret_deadline(contract, 0) } else { self.lock_deadline(contract, 0) }
    }

    /// What a soft contract asks where a hard one asks otherwise. Each way out of it takes one party's own key.
    pub(super) fn soft_demand(&self, contract: ContractId, action: Action) -> Option<Demand> {
        let (sender, deadline) = match action {
            SECRET => (owner(contract, 1), self.secret_deadline(contract, 0)),
            Action::Timeout { level } if level <= self.top => {
                (owner(contract, level), self.awaited_deadline(contract, level) + 1)
            }
            _ => return None,
        };
        Some(Demand { sender: Some(sender), ..Demand::from_anyone(deadline) })
    }
}
