//! Compliant play.

use super::{contract::has_committed, terms::SealedSale};
use crate::{
    Action, ContractId, Party, Set, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
    protocols::auction::{LOT, PAYMENT, SELLER, Sale},
};

impl SealedSale {
    /// Lists a call that puts money in, for a bidder that has a bid that the contract would open.
    fn join(&self, agenda: &mut Agenda<'_>, action: Action, is_next: bool) {
        if agenda.bid().is_some_and(|bid| (self.sale.reserve..=self.ceiling).contains(&bid)) {
            agenda.owe(PAYMENT, action, is_next && self.sale.is_on_offer(agenda));
        }
    }

    /// Only the payment chain, confirmed through the deadline, shows that an absent commitment will not come.
    fn open(&self, agenda: &mut Agenda<'_>) {
        let (me, payment) = (agenda.me(), agenda.state(PAYMENT));
        if has_committed(payment, me) {
            let clock = if mistake!(self.sale.flaw, OpensByOtherClock) { LOT } else { PAYMENT };
            let is_sealed = self.bidders().all(|bidder| has_committed(payment, bidder))
                || agenda.is_closed(clock, self.commit_deadline());
            agenda.owe(
                PAYMENT,
                Action::Open { bidder: me },
                is_sealed || mistake!(self.sale.flaw, OpensTooSoon),
            );
        }
    }

    fn declare(&self, agenda: &mut Agenda<'_>) {
        let payment = agenda.state(PAYMENT);
        let opened = self.opened(payment);
        let Some(&(winner, _)) = opened.first() else { return };
        let is_done = |bidder| {
            let is_absent = || !has_committed(payment, bidder) || mistake!(self.sale.flaw, DeclaresTooSoon);
            // An opening is done with once it is ranked, which takes its commitment too.
            opened.iter().any(|&(ranked, _)| ranked == bidder)
                || (is_absent() && agenda.is_closed(PAYMENT, self.commit_deadline()))
        };
        let is_final = self.bidders().all(is_done) || agenda.is_closed(PAYMENT, self.open_deadline());
        Sale::name_winner(agenda, winner, is_final);
    }
}

impl Strategy for SealedSale {
    fn topics(&self, party: Party) -> Vec<Topic> {
        let mut topics = self.sale.topics(party);
        if party != SELLER {
            topics.extend(self.sale.hedged.then_some(Topic::Premium(party)));
            topics.push(Topic::Opening);
        }
        topics
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        match topic {
            Topic::Premium(SELLER) | Topic::Stake(SELLER) | Topic::Key(_) => self.sale.duties(agenda, topic),
            Topic::Premium(bidder) => self.join(agenda, Action::OpeningPremium { bidder }, true),
            Topic::Stake(bidder) => {
                let is_next =
                    !self.sale.hedged || agenda.state(PAYMENT).has(Action::OpeningPremium { bidder });
                self.join(agenda, Action::Commit { bidder }, is_next);
            }
            Topic::Opening => self.open(agenda),
            Topic::Declaration => self.declare(agenda),
            _ => {}
        }
    }

    fn step_name(&self, party: Party, action: Action) -> StepName {
        match action {
            Action::OpeningPremium { .. } => StepName::Premium,
            Action::Commit { .. } => StepName::Commit,
            Action::Open { .. } => StepName::Open,
            _ => self.sale.step_name(party, action),
        }
    }

    fn steps(&self, party: Party) -> Vec<StepName> {
        let bidders = [StepName::Premium, StepName::Commit, StepName::Open, StepName::Challenge];
        if party == SELLER {
            self.sale.steps(party)
        } else {
            bidders[usize::from(!self.sale.hedged)..].to_vec()
        }
    }

    fn counterparties(&self, party: Party, contract: ContractId, action: Action) -> Set {
        self.sale.counterparties(party, contract, action)
    }

    fn ranking(&self, agenda: &Agenda<'_>) -> Vec<Party> {
        self.opened(agenda.state(PAYMENT)).into_iter().map(|(bidder, _)| bidder).collect()
    }
}
