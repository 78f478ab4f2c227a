//! Compliant play.

use super::{BID_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER, Sale, ranking};
use crate::{
    Action, ContractId, Party, Set, Signers, StepName, mistake::mistake, protocol::Strategy, strategy::Agenda,
};

impl Sale {
    fn sell(&self, agenda: &mut Agenda<'_>) {
        agenda.owe(LOT, ESCROW_LOT, true);
        if self.hedged {
            agenda.owe(PAYMENT, Action::Deposit, true);
        }
        let ranked = ranking(agenda.state(PAYMENT));
        let Some(winner) = ranked.first() else { return };
        // Only the payment chain, confirmed through the deadline, shows that no higher bid came.
        let is_final = ranked.len() == self.bidders || agenda.closed(PAYMENT) >= BID_DEADLINE;
        for contract in [LOT, PAYMENT] {
            agenda.owe_signed(contract, Action::Reveal { key: winner - 1 }, &Signers::only(SELLER), is_final);
        }
    }

    fn bid(&self, agenda: &mut Agenda<'_>) {
        if agenda.view.bid.is_some_and(|bid| bid >= self.reserve) {
            let covered = !self.hedged || agenda.state(PAYMENT).has(Action::Deposit);
            let on_offer = agenda.state(LOT).has(ESCROW_LOT);
            agenda.owe(PAYMENT, Action::Bid { bidder: agenda.me() }, covered && on_offer);
        }
        if mistake!(self.flaw, BiddersDoNotRelay) {
            return;
        }
        for (from, to) in [(LOT, PAYMENT), (PAYMENT, LOT)] {
            for action in agenda.state(from).keys().map(|key| Action::Reveal { key }) {
                if let Some(signers) = agenda.relay(action, [from].into_iter()) {
                    agenda.owe_signed(to, action, &signers, true);
                }
            }
        }
    }
}

impl Strategy for Sale {
    fn duties(&self, agenda: &mut Agenda<'_>) {
        if agenda.me() == SELLER { self.sell(agenda) } else { self.bid(agenda) }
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
}
