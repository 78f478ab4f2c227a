//! Compliant play.

use super::{
    contract::is_locked,
    terms::{Swap, owner},
};
use crate::{
    Action, ContractId, Party, Set, StepName, mistake::mistake, protocol::Strategy, strategy::Agenda,
};

impl Strategy for Swap {
    fn duties(&self, agenda: &mut Agenda<'_>) {
        let (me, zero, one) = (agenda.me(), agenda.state(0), agenda.state(1));
        if self.top > 0 {
            // The second depositor waits for the first.
            let contract = (me + self.top) % 2;
            agenda.owe(contract, Action::Lock { level: self.top }, contract == 1 || is_locked(one, self.top));
        }
        for level in 0..self.rounds() {
            let (lock, reveal) = (Action::Lock { level }, Action::Reveal { key: level });
            if owner(0, level) == me {
                agenda.owe(0, lock, self.is_covered(zero, level) && self.is_covered(one, level));
                // Even a leader that has locked nothing presents its secret: its premium hangs on it.
                let gives_up = mistake!(self.flaw, LeaderGivesUp) && !is_locked(zero, level);
                agenda.owe(1, reveal, is_locked(one, level) && !gives_up);
            } else {
                agenda.owe(1, lock, is_locked(zero, level) && self.is_covered(one, level));
                if one.has_key(level) || agenda.view.overheard.contains(level) {
                    agenda.owe(0, reveal, is_locked(zero, level));
                }
            }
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
}
