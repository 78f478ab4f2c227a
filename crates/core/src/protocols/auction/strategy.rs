//! Compliant play.

use super::{BID_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER, Sale};
use crate::{
    Action, ContractId, Key, Party, Set, Signers, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
};

impl Sale {
    /// Lists the seller's calls that name a winner. They wait until no other bid can come to count.
    pub(crate) fn name_winner(agenda: &mut Agenda<'_>, winner: Party, is_final: bool) {
        for contract in [LOT, PAYMENT] {
            agenda.owe_signed(contract, Action::Reveal { key: winner - 1 }, &Signers::only(SELLER), is_final);
        }
    }

    fn declare(&self, agenda: &mut Agenda<'_>) {
        let ranked = self.ranking(agenda);
        let Some(&winner) = ranked.first() else { return };
        // Only the payment chain, confirmed through the deadline, shows that no higher bid came.
        let is_final = ranked.len() == self.bidders || agenda.is_closed(PAYMENT, BID_DEADLINE);
        Self::name_winner(agenda, winner, is_final);
    }

    /// Whether a bidder sees the lot, and the deposit that covers its bid.
    pub(crate) fn is_on_offer(&self, agenda: &Agenda<'_>) -> bool {
        let covered = !self.hedged || agenda.state(PAYMENT).has(Action::Deposit);
        covered && agenda.state(LOT).has(ESCROW_LOT)
    }

    fn bid(&self, agenda: &mut Agenda<'_>) {
        if agenda.bid().is_some_and(|bid| bid >= self.reserve) {
            agenda.owe(PAYMENT, Action::Bid { bidder: agenda.me() }, self.is_on_offer(agenda));
        }
    }

    fn challenge(&self, agenda: &mut Agenda<'_>, key: Key) {
        let action = Action::Reveal { key };
        for (from, to) in [(LOT, PAYMENT), (PAYMENT, LOT)] {
            if let Some(signers) = agenda.relay(action, &[from]) {
                agenda.owe_signed(to, action, &signers, true);
            }
        }
    }
}

impl Strategy for Sale {
    fn topics(&self, party: Party) -> Vec<Topic> {
        let mut topics = vec![Topic::Stake(party)];
        if party == SELLER {
            topics.extend(self.hedged.then_some(Topic::Premium(party)));
            topics.push(Topic::Declaration);
        } else if !mistake!(self.flaw, BiddersDoNotRelay) {
            topics.extend((0..self.bidders).map(Topic::Key));
        }
        topics
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        match topic {
            Topic::Stake(SELLER) => agenda.owe(LOT, ESCROW_LOT, true),
            Topic::Stake(_) => self.bid(agenda),
            Topic::Premium(_) => agenda.owe(PAYMENT, Action::Deposit, true),
            Topic::Key(key) => self.challenge(agenda, key),
            _ => self.declare(agenda),
        }
    }

    fn step_name(&self, party: Party, action: Action) -> StepName {
        match action {
            Action::Bid { .. } => StepName::Bid,
            Action::Reveal { .. } if party == SELLER => StepName::Declare,
            Action::Reveal { .. } => StepName::Challenge,
            _ => StepName::Escrow,
        }
    }

    fn steps(&self, party: Party) -> Vec<StepName> {
        match party {
            SELLER => vec![StepName::Escrow, StepName::Declare],
            _ => vec![StepName::Bid, StepName::Challenge],
        }
    }

    fn counterparties(&self, party: Party, _: ContractId, action: Action) -> Set {
        match (party, action) {
            (SELLER, Action::Reveal { key }) => Set::default().with(key + 1),
            (SELLER, _) => Set::below(self.bidders + 1).without(SELLER),
            _ => Set::default().with(SELLER),
        }
    }

    fn ranking(&self, agenda: &Agenda<'_>) -> Vec<Party> {
        self.ranked(agenda.state(PAYMENT).bids()).into_iter().map(|(bidder, _)| bidder).collect()
    }
}
