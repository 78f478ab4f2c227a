//! Compliant play.

use super::{contract::vote, terms::Stack};
use crate::{
    Action, ContractId, Party, Set, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
};

impl Stack {
    fn deposit(&self, agenda: &mut Agenda<'_>, contract: ContractId, level: usize, action: Action) {
        agenda.owe(contract, action, self.is_covered(contract, agenda.state(contract), level));
    }

    /// Every vote goes to all the party's contracts, so that a level is activated on all of them or on none.
    fn vote(&self, agenda: &mut Agenda<'_>, level: usize, voter: Party) {
        let all = agenda.contracts();
        agenda.pass_on((vote(level, voter), voter), (all, all), |agenda| {
            let is_paid =
                |&contract: &ContractId| self.has_both_deposits(contract, agenda.state(contract), level);
            mistake!(self.flaw, VoteWithoutDeposits) || all.iter().all(is_paid)
        });
    }
}

impl Strategy for Stack {
    fn topics(&self, party: Party) -> Vec<Topic> {
        let votes = |level| (0..self.parties).map(move |voter| Topic::LevelVote(level, voter));
        let upper =
            self.upper_levels().flat_map(|level| [Topic::Level(level)].into_iter().chain(votes(level)));
        upper.chain(self.base.topics(party)).collect()
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        let (me, contracts) = (agenda.me(), agenda.contracts().iter().copied());
        match topic {
            Topic::Level(level) => {
                contracts.for_each(|own| {
                    self.deposit(agenda, own, level, Action::LevelPremium { level, payer: me })
                });
            }
            Topic::LevelVote(level, voter) => self.vote(agenda, level, voter),
            Topic::Premium(transfer) => self.deposit(agenda, transfer, 1, Action::EscrowPremium { transfer }),
            Topic::Redemption(key) => {
                for transfer in
                    contracts.filter(|&own| self.seat_of(own, me).is_some_and(|seat| seat.side == 1))
                {
                    self.deposit(agenda, transfer, 1, Action::RedemptionPremium { transfer, key });
                }
            }
            _ => self.base.duties(agenda, topic),
        }
    }

    fn step_name(&self, party: Party, action: Action) -> StepName {
        match action {
            Action::LevelPremium { level, .. } => StepName::InnerPremium(level),
            Action::LevelVote { level, .. } => StepName::LevelVote(level),
            _ => self.base.step_name(party, action),
        }
    }

    fn steps(&self, party: Party) -> Vec<StepName> {
        let upper =
            self.upper_levels().flat_map(|level| [StepName::InnerPremium(level), StepName::LevelVote(level)]);
        upper.chain(self.base.steps(party)).collect()
    }

    fn counterparties(&self, party: Party, contract: ContractId, action: Action) -> Set {
        self.base.counterparties(party, contract, action)
    }

    fn ranking(&self, _: &Agenda<'_>) -> Vec<Party> {
        Vec::new()
    }
}
