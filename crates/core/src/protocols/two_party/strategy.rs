//! Compliant play.

use super::{
    contract::is_locked,
    soft::{is_timed_out, is_waiting},
    terms::{Swap, owner},
};
use crate::{
    Action, ContractId, Key, Party, Set, Step, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
};

impl Swap {
    /// No soft contract turns a late lock away, so there the party must not be late with it.
    fn lock(&self, agenda: &mut Agenda<'_>, contract: ContractId, level: usize, ready: bool) {
        let action = Action::Lock { level };
        if !self.soft[contract] {
            agenda.owe(contract, action, ready);
        } else if mistake!(self.flaw, LateDeposit if level > 0) {
            agenda.owe_however_late(contract, action, ready);
        } else {
            agenda.owe_within_reach(contract, action, ready);
        }
    }

    /// `is_public` says whether the secret has been seen anywhere. It then has nothing more to give away.
    fn reveal(
        &self,
        agenda: &mut Agenda<'_>,
        (contract, key): (ContractId, Key),
        ready: bool,
        is_public: impl Fn(&Agenda<'_>) -> bool,
    ) {
        let ready = ready && !(self.soft[contract] && is_timed_out(agenda.state(contract), 0));
        if self.soft[contract] && is_public(agenda) {
            agenda.owe_however_late(contract, Action::Reveal { key }, ready);
        } else {
            agenda.owe(contract, Action::Reveal { key }, ready);
        }
    }

    /// A timeout goes at once, since until it lands the overdue move still can.
    fn time_out(&self, agenda: &mut Agenda<'_>, contract: ContractId) {
        let level = (contract + agenda.me()) % 2;
        let wait = Step::from(mistake!(self.flaw, SlowTimeout));
        if level <= self.top
            && is_waiting(agenda.state(contract), level)
            && agenda.is_closed(contract, self.awaited_deadline(contract, level) + wait)
        {
            agenda.owe_however_late(contract, Action::Timeout { level }, true);
        }
    }
}

impl Strategy for Swap {
    fn topics(&self, _: Party) -> Vec<Topic> {
        let rounds = (0..self.rounds()).flat_map(|level| [Topic::Stake(level), Topic::Key(level)]);
        let timeouts = (0..2).filter(|&contract| self.soft[contract]).map(Topic::Timeout);
        (self.top > 0).then_some(Topic::Premium(self.top)).into_iter().chain(rounds).chain(timeouts).collect()
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        let (me, zero, one) = (agenda.me(), agenda.state(0), agenda.state(1));
        let leads = |level| owner(0, level) == me;
        match topic {
            Topic::Premium(level) => {
                // The second depositor waits for the first.
                let contract = (me + level) % 2;
                self.lock(agenda, contract, level, contract == 1 || is_locked(one, level));
            }
            Topic::Stake(level) if leads(level) => {
                let covered = self.is_covered(zero, level) && self.is_covered(one, level);
                self.lock(agenda, 0, level, covered);
            }
            Topic::Stake(level) => {
                self.lock(agenda, 1, level, is_locked(zero, level) && self.is_covered(one, level));
            }
            Topic::Key(key) if leads(key) => {
                // Even a leader that has locked nothing presents its secret: its premium hangs on it.
                let gives_up = mistake!(self.flaw, LeaderGivesUp if !is_locked(zero, key));
                let is_public = |agenda: &Agenda<'_>| {
                    zero.has_key(key) || (agenda.has_overheard(key) && agenda.is_out(Action::Reveal { key }))
                };
                self.reveal(agenda, (1, key), is_locked(one, key) && !gives_up, is_public);
            }
            Topic::Key(key) if one.has_key(key) || agenda.has_overheard(key) => {
                self.reveal(agenda, (0, key), is_locked(zero, key), |_| true);
            }
            Topic::Timeout(contract) => self.time_out(agenda, contract),
            _ => {}
        }
    }

    fn step_name(&self, _: Party, action: Action) -> StepName {
        match action {
            Action::Lock { level: 0 } => StepName::Escrow,
            Action::Lock { level } if level == self.top => StepName::Premium,
            Action::Lock { level } => StepName::InnerPremium(level),
            Action::Reveal { key } if key > 0 => StepName::Activate(key),
            Action::Timeout { .. } => StepName::Settle,
            _ => StepName::Redeem,
        }
    }

    fn steps(&self, _: Party) -> Vec<StepName> {
        let first = (self.top > 0).then_some(StepName::Premium);
        let inner = (1..self.top).rev().flat_map(|k| [StepName::InnerPremium(k), StepName::Activate(k)]);
        first.into_iter().chain(inner).chain([StepName::Escrow, StepName::Redeem]).collect()
    }

    fn counterparties(&self, party: Party, _: ContractId, _: Action) -> Set {
        Set::below(2).without(party)
    }

    fn ranking(&self, _: &Agenda<'_>) -> Vec<Party> {
        Vec::new()
    }
}
