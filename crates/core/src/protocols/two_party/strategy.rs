//! Compliant play.

use super::{
    contract::is_locked,
    terms::{Swap, owner},
};
use crate::{
    Action, ContractId, Party, Set, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
};

impl Strategy for Swap {
    fn topics(&self, _: Party) -> Vec<Topic> {
        let rounds = (0..self.rounds()).flat_map(|level| [Topic::Stake(level), Topic::Key(level)]);
        (self.top > 0).then_some(Topic::Premium(self.top)).into_iter().chain(rounds).collect()
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        let (me, zero, one) = (agenda.me(), agenda.state(0), agenda.state(1));
        let leads = |level| owner(0, level) == me;
        match topic {
            Topic::Premium(level) => {
                // The second depositor waits for the first.
                let contract = (me + level) % 2;
                agenda.owe(contract, Action::Lock { level }, contract == 1 || is_locked(one, level));
            }
            Topic::Stake(level) if leads(level) => {
                let covered = self.is_covered(zero, level) && self.is_covered(one, level);
                agenda.owe(0, Action::Lock { level }, covered);
            }
            Topic::Stake(level) => {
                agenda.owe(1, Action::Lock { level }, is_locked(zero, level) && self.is_covered(one, level));
            }
            Topic::Key(key) if leads(key) => {
                // Even a leader that has locked nothing presents its secret: its premium hangs on it.
                let gives_up = mistake!(self.flaw, LeaderGivesUp if !is_locked(zero, key));
                agenda.owe(1, Action::Reveal { key }, is_locked(one, key) && !gives_up);
            }
            Topic::Key(key) if one.has_key(key) || agenda.has_overheard(key) => {
                agenda.owe(0, Action::Reveal { key }, is_locked(zero, key));
            }
            _ => {}
        }
    }

    fn step_name(&self, _: Party, action: Action) -> StepName {
        match action {
            Action::Lock { level: 0 } => StepName::Escrow,
            Action::Lock { level } if level == self.top => StepName::Premium,
            Action::Lock { level } => StepName::InnerPremium(level),
            Action::Reveal { key } if key > 0 => StepName::Activate(key),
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
