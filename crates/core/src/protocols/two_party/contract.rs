//! The contract on each of the two chains.

use super::{
    soft,
    terms::{Swap, owner},
};
use crate::{
    Action, Cause, ContractId, Demand, Fact, Payout, Rejection, Signers, State, Step,
    contract::mistake::mistake, contract::protocol::Contract,
};

pub(super) fn is_locked(state: &State, level: usize) -> bool {
    state.has(Action::Lock { level })
}

impl Swap {
    /// Whether the premium that covers `level` is in force: the first deposit once it is locked, and an
    /// inner level once its secret is presented. The top level needs no cover.
    pub(super) fn is_covered(&self, state: &State, level: usize) -> bool {
        let above = level + 1;
        above > self.top || if above == self.top { is_locked(state, above) } else { state.has_key(above) }
    }

    /// Whether a level that is not locked could still come to be.
    fn can_be_locked(&self, contract: ContractId, state: &State, level: usize, step: Step) -> bool {
        let above = level + 1;
        let can_be_covered = || {
            (is_locked(state, above) || self.can_be_locked(contract, state, above, step))
                && (above == self.top || step <= self.secret_deadline(contract, above))
        };
        !is_locked(state, level)
            && step <= self.lock_deadline(contract, level)
            && (self.is_covered(state, level) || mistake!(self.flaw, LockWithoutPremium) || can_be_covered())
    }

    /// What becomes of the premium that covers `level`, once that is certain.
    fn premium_fate(&self, contract: ContractId, state: &State, level: usize, step: Step) -> Option<Cause> {
        if !is_locked(state, level) {
            return (!self.can_be_locked(contract, state, level, step)).then_some(Cause::Refunded);
        }
        // The follower of this round leads the next. Its premium is held over until it has locked there,
        // or it could put this level in force and walk away at no cost.
        let held_over = contract == 0 && level > 0 && !mistake!(self.flaw, NoHoldOver);
        let (kept_faith, still_can) = if held_over {
            (is_locked(state, level - 1), self.can_be_locked(contract, state, level - 1, step))
        } else {
            (state.has_key(level), step <= self.secret_deadline(contract, level))
        };
        if kept_faith { Some(Cause::Refunded) } else { (!still_can).then_some(Cause::Forfeited) }
    }

    fn payout(&self, contract: ContractId, state: &State, stake: &Fact, step: Step) -> Option<Payout> {
        let Action::Lock { level } = stake.call.action else { return None };
        let cause = match level {
            _ if self.soft[contract] => soft::fate(state, level)?,
            0 if state.has_key(0) => Cause::Redeemed,
            0 => (step > self.secret_deadline(contract, 0)).then_some(Cause::Refunded)?,
            _ => self.premium_fate(contract, state, level - 1, step)?,
        };
        let owner = owner(contract, level);
        Some(stake.pay(owner, if cause == Cause::Refunded { owner } else { 1 - owner }, cause))
    }
}

impl Contract for Swap {
    fn actions(&self, contract: ContractId) -> Vec<Action> {
        let locks = (0..=self.top).map(|level| Action::Lock { level });
        let timeouts = (0..=self.top).filter(|_| self.soft[contract]).map(|level| Action::Timeout { level });
        locks.chain((0..self.rounds()).map(|key| Action::Reveal { key })).chain(timeouts).collect()
    }

    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection> {
        let demand = match action {
            _ if self.soft[contract]
                && let Some(demand) = self.soft_demand(contract, action) =>
            {
                demand
            }
            Action::Lock { level } if level <= self.top => {
                let deadline = self.lock_deadline(contract, level);
                Demand::stake(owner(contract, level), self.amounts[level][contract], deadline)
            }
            Action::Reveal { key } if key < self.rounds() => {
                Demand::from_anyone(self.secret_deadline(contract, key))
            }
            _ => return Err(Rejection::NoSuchAction),
        };
        if signers.is_empty() { Ok(demand) } else { Err(Rejection::WrongSigners) }
    }

    fn admit(&self, contract: ContractId, state: &State, action: Action) -> Result<(), Rejection> {
        match action {
            Action::Lock { .. } if mistake!(self.flaw, LockWithoutPremium) => Ok(()),
            Action::Reveal { .. } if mistake!(self.flaw, SecretWithoutLock) => Ok(()),
            Action::Lock { level } if !self.is_covered(state, level) => Err(Rejection::PremiumNotInForce),
            Action::Reveal { key } if !is_locked(state, key) => Err(Rejection::NotLocked),
            _ if self.soft[contract] => soft::admit(state, action),
            _ => Ok(()),
        }
    }

    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>) {
        payouts.extend(self.payout(contract, state, stake, step));
    }

    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool {
        (0..=self.top).any(|level| self.can_be_locked(contract, state, level, step))
    }
}
