//! The check on a call as it leaves its outbox.
//!
//! A secret or a vote is chosen only if it is sure to land in time, but may then wait for the disk and for
//! other calls. One that lands late is given away for nothing, so time is looked at once more.

use std::time::Instant;

use crate::{
    book::{Book, readings},
    chain_state::Queued,
    store::Record,
};

impl Book {
    /// Takes a chain's most urgent calls, less those that are too late now. The records are of the deals
    /// whose memory of what is out has changed.
    pub(crate) fn take_calls(
        &mut self,
        slot: usize,
        most: usize,
        now: Instant,
    ) -> (Vec<Queued>, Vec<Record>) {
        let (mut calls, mut saves) = (self.chains[slot].dequeue(most), Vec::new());
        calls.retain(|queued| !queued.needs_reach || self.may_go(queued, now, &mut saves));
        (calls, saves)
    }

    fn may_go(&mut self, queued: &Queued, now: Instant, saves: &mut Vec<Record>) -> bool {
        let (id, contract, action) =
            (queued.call.contract.agreement.id(), queued.call.contract.id, queued.call.call.action);
        // In a deal that has ended, nothing is left for a secret to unlock.
        let Some(deal) = self.deals.get_mut(&id).filter(|deal| !deal.phase.is_final()) else { return true };
        let (remembered, mut with_this) = (deal.player.memory.disclosed, deal.given_out);
        with_this.add(action);
        let reach =
            deal.attachment_of(contract).and_then(|place| readings(deal, &self.chains, now)[place].reach);
        let goes = with_this == deal.given_out
            || reach.is_some_and(|step| deal.agreement.clock().end_of(step) <= queued.call.deadline_ms);
        if goes {
            deal.given_out = with_this;
            deal.player.memory.disclosed.add(action);
        } else {
            tracing::warn!(deal = %id, "holding back a secret or vote that might now land late");
            deal.player.memory.disclosed = deal.given_out;
            deal.in_flight.retain(|flight| (flight.contract, flight.action) != (contract, action));
        }
        if !goes || deal.player.memory.disclosed != remembered {
            saves.push(deal.encode());
        }
        if !goes {
            self.unsent -= 1;
            self.touch(id);
        }
        goes
    }
}

#[cfg(test)]
mod tests {
    use earnest_core::{Action, Amount, Call, Disclosed, Proof, Signers};
    use earnest_link::{Contract, Outgoing};
    use earnest_proto::agent::v1::Phase;

    use super::*;
    use crate::{
        chain_state::tests::{connected, head},
        deal::{Attachment, Deal},
        record::tests::sample,
    };

    /// Alice's secret, due by 7,009 ms, leaves its outbox at this height.
    fn leave_at(height: u64, is_out: bool) -> (usize, Vec<Disclosed>) {
        let (mut book, mut deal, now) = (Book::new(0), sample(), Instant::now());
        deal.phase = Phase::Active;
        deal.given_out = if is_out { deal.player.memory.disclosed } else { Disclosed::default() };
        for slot in 0..2 {
            deal.attachments.push(Attachment { chain: slot, slot, synced: true, timer: None });
            book.chains.push(connected(slot as u8 + 1));
            book.chains[slot].advance(head(height - 1), now);
            book.chains[slot].advance(head(height), now);
        }
        let call = Outgoing {
            contract: Contract { agreement: deal.agreement.clone(), id: 1 },
            call: Call { action: Action::Reveal { key: 0 }, amount: Amount::ZERO, signers: Signers::none() },
            proof: Proof::default(),
            deadline_ms: deal.agreement.clock().end_of(5),
            is_open: true,
        };
        book.chains[1].enqueue(Queued { call, then_crash: false, needs_reach: true });
        book.deals.insert(deal.agreement.id(), Box::new(deal));
        book.unsent = 1;
        let (calls, saves) = book.take_calls(1, 10, now);
        assert_eq!(book.unsent, calls.len());
        let stored = saves.iter().map(|(key, bytes)| Deal::decode(key, bytes, &[1; 32]).unwrap());
        (calls.len(), stored.map(|deal| deal.player.memory.disclosed).collect())
    }

    #[test]
    fn a_secret_that_has_waited_too_long_stays_in_unless_it_is_out_already() {
        assert_eq!(leave_at(5, false), (1, vec![]));
        assert_eq!(leave_at(6, false), (0, vec![Disclosed::default()]));
        assert_eq!(leave_at(6, true), (1, vec![]));
    }
}
