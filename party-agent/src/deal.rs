//! One deal, as the agent holds it.

use std::sync::Arc;

use earnest_core::{
    Action, Agreement, Amount, ContractId, Deviation, Disclosed, History, Kind, Move, Party, Player, Proof,
    Set, Sight, Step, View, report::Outcome,
};
use earnest_link::{Contract, Outgoing};
use earnest_proto::{agent::v1::Phase, draft_hash};
use tokio::sync::watch;

use crate::{Identity, funds::Reservation};

/// After the start, how long the last signatures may take to go round, if Δ is no shorter.
const SIGNING_GRACE_MS: u64 = 60_000;

pub(crate) struct Deal {
    pub(crate) agreement: Arc<Agreement>,
    pub(crate) me: Party,
    pub(crate) proposer: Party,
    pub(crate) phase: Phase,
    pub(crate) signatures: Vec<Option<[u8; 64]>>,
    /// Each party's peer port, if this agent is the proposer. Otherwise empty.
    pub(crate) addresses: Vec<String>,
    pub(crate) player: Player,
    pub(crate) bid: Option<Amount>,
    pub(crate) problem: String,
    /// What the agent's own contracts have accepted.
    pub(crate) history: History,

    // The rest is not stored.
    pub(crate) attachments: Vec<Attachment>,
    pub(crate) in_flight: Vec<InFlight>,
    pub(crate) reservations: Vec<Reservation>,
    pub(crate) overheard: Set,
    /// Of what the player has chosen to disclose, that which may have left the process.
    pub(crate) given_out: Disclosed,
    /// Whether a change is on its way to disk, which no other may overtake.
    pub(crate) committing: bool,
    /// Whether it waits in the book's queue for a look.
    pub(crate) queued: bool,
    watchers: Option<watch::Sender<()>>,
}

/// A chain on which the agent has contracts in this deal.
pub(crate) struct Attachment {
    /// Its place in the deal, and among the agent's chains.
    pub(crate) chain: usize,
    pub(crate) slot: usize,
    /// Whether the history holds all that the chain has streamed.
    pub(crate) synced: bool,
    /// The deal's entry among the chain's timers.
    pub(crate) timer: Option<u64>,
}

/// A call that has been sent, and is not to be sent again until it should have landed.
pub(crate) struct InFlight {
    pub(crate) contract: ContractId,
    pub(crate) action: Action,
    /// Once the chain's next block is this late, the call counts as lost. `u64::MAX` in the outbox.
    pub(crate) lost_ms: u64,
}

/// One chain's time, in the deal's steps. The fields are those of [`Sight`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Reading {
    pub(crate) closed: Step,
    pub(crate) reach: Option<Step>,
    pub(crate) closing: bool,
}

impl Deal {
    pub(crate) fn new(agreement: Arc<Agreement>, me: Party, proposer: Party) -> Self {
        Self {
            phase: Phase::Offered,
            signatures: vec![None; agreement.keys.len()],
            history: History::new(agreement.rules.clone(), agreement.start_ms),
            addresses: Vec::new(),
            player: Player::default(),
            bid: None,
            problem: String::new(),
            attachments: Vec::new(),
            in_flight: Vec::new(),
            reservations: Vec::new(),
            overheard: Set::default(),
            given_out: Disclosed::default(),
            committing: false,
            queued: false,
            watchers: None,
            agreement,
            me,
            proposer,
        }
    }

    pub(crate) fn is_signed_by_all(&self) -> bool {
        self.signatures.iter().all(Option::is_some)
    }

    pub(crate) fn is_synced(&self) -> bool {
        self.attachments.iter().all(|attachment| attachment.synced)
    }

    /// Whether the agent would lock something before any other party has.
    pub(crate) fn deposits_first(&self) -> bool {
        let readings = vec![Reading { reach: Some(0), ..Reading::default() }; self.attachments.len()];
        self.with_view(&readings, |view| !self.agreement.rules.wanted(view).is_empty())
    }

    /// The chain time after which a deal that is not yet active never will be.
    pub(crate) fn expiry_ms(&self) -> u64 {
        let clock = self.agreement.clock();
        let grace = if self.signatures[self.me].is_some() { clock.delta_ms.min(SIGNING_GRACE_MS) } else { 0 };
        clock.start_ms.saturating_add(grace)
    }

    /// The place among the attachments of a contract's chain.
    pub(crate) fn attachment_of(&self, contract: ContractId) -> Option<usize> {
        let chain = self.agreement.rules.sites().get(contract)?.chain;
        self.attachments.iter().position(|attachment| attachment.chain == chain)
    }

    /// The agent's contracts on one of its chains.
    pub(crate) fn contracts_on(&self, slot: usize) -> impl Iterator<Item = Contract> {
        let own = self.agreement.rules.contracts_of(self.me).iter().copied();
        own.filter(move |&id| {
            self.attachment_of(id).is_some_and(|place| self.attachments[place].slot == slot)
        })
        .map(|id| Contract { agreement: self.agreement.clone(), id })
    }

    /// Calls `look` with the agent's view. `readings` has one entry for each attachment.
    pub(crate) fn with_view<T>(&self, readings: &[Reading], look: impl FnOnce(&View<'_>) -> T) -> T {
        let sight = |(contract, state)| {
            let Reading { closed, reach, closing } =
                self.attachment_of(contract).map(|place| readings[place]).unwrap_or_default();
            Sight { state, closed, reach, closing }
        };
        let sights: Vec<Sight<'_>> = self.history.states().iter().enumerate().map(sight).collect();
        let (me, disclosed, overheard, bid) =
            (self.me, self.player.memory.disclosed, self.overheard, self.bid);
        look(&View { me, sights: &sights, disclosed, overheard, bid })
    }

    /// Whether all the agent's contracts are empty for good.
    pub(crate) fn is_over(&self, readings: &[Reading]) -> bool {
        let rules = &self.agreement.rules;
        rules.contracts_of(self.me).iter().all(|&contract| {
            let closed = self.attachment_of(contract).map_or(0, |place| readings[place].closed);
            rules.is_finished(contract, &self.history.states()[contract], closed)
        })
    }

    /// Whether a chain shows that the agent has played, which it does only once all have signed.
    /// After a restore from a backup, this may be the only sign of it.
    pub(crate) fn has_played(&self) -> bool {
        self.history.entries().iter().any(|entry| entry.sender == Some(self.me))
    }

    /// Whether another party has locked something.
    pub(crate) fn is_backed(&self) -> bool {
        let mut accepted = self.history.entries().iter().filter(|entry| entry.result.is_ok());
        accepted.any(|entry| entry.sender != Some(self.me) && entry.call.action.funds().is_some())
    }

    /// A move with its secret and signatures. `overheard` is a secret that no confirmed call shows yet.
    pub(crate) fn prepare(
        &self,
        identity: &Identity,
        chosen: Move,
        overheard: Option<&[u8; 32]>,
    ) -> Outgoing {
        let (agreement, duty) = (&self.agreement, chosen.duty);
        let has_proof = !duty.call.signers.is_empty() || matches!(duty.call.action, Action::Reveal { .. });
        let mut proof = if has_proof { self.history.known_proof(&duty.call) } else { Proof::default() };
        match duty.call.action {
            Action::Reveal { key } if agreement.rules.key_owners()[key] == self.me => {
                proof.secret = identity.secret(&draft_hash(agreement), key).to_vec();
            }
            Action::Reveal { .. } if proof.secret.is_empty() => {
                proof.secret.extend(overheard.into_iter().flatten())
            }
            _ => {}
        }
        if proof.signatures.len() < duty.call.signers.len() {
            agreement.countersign(identity.signing_key(), duty.call.action, &mut proof);
        }
        if chosen.forge_proof {
            proof.forge();
        }
        Outgoing {
            contract: Contract { agreement: agreement.clone(), id: duty.contract },
            deadline_ms: agreement.clock().end_of(duty.deadline),
            is_open: self.history.accepted(duty.contract) > 0,
            call: duty.call,
            proof,
        }
    }

    /// How much of the agent's own part went through.
    pub(crate) fn outcome(&self) -> Outcome {
        let rules = &self.agreement.rules;
        if matches!(rules.deal().kind, Kind::Auction(_)) {
            return self.history.outcome();
        }
        let states: Vec<_> = self.history.states().iter().collect();
        let own = || rules.legs().iter().filter(|leg| leg.from == self.me || leg.to == Some(self.me));
        match own().filter(|leg| rules.status(leg, &states) == earnest_core::Status::Redeemed).count() {
            0 => Outcome::Aborted,
            redeemed if redeemed == own().count() => Outcome::Completed,
            _ => Outcome::Partial,
        }
    }

    /// In a deal that is over, the first call that the agent meant to make and that did not land in time.
    pub(crate) fn missed_deadline(&self) -> Option<String> {
        if self.outcome() == Outcome::Completed
            || !self.player.deviations().iter().all(Deviation::is_compliant)
        {
            return None;
        }
        let (rules, bids) = (&self.agreement.rules, vec![self.bid; self.me + 1]);
        let miss = self.history.first_misses(rules.last_step(), &bids)[self.me]?;
        let chain = rules.chain_name(miss.contract);
        Some(format!(
            "this agent missed its deadline for {} on {chain}, in step {}",
            miss.step, miss.deadline
        ))
    }

    /// A receiver that wakes when the deal may have changed, and closes when it leaves memory.
    pub(crate) fn watch(&mut self) -> watch::Receiver<()> {
        self.watchers.get_or_insert_default().subscribe()
    }

    pub(crate) fn tell_watchers(&self) {
        if let Some(watchers) = &self.watchers {
            watchers.send_replace(());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::record::tests::sample;

    #[test]
    fn in_a_swap_only_the_first_party_deposits_first() {
        let deposits_first = |me| {
            let mut deal = Deal::new(sample().agreement, me, 0);
            deal.attachments =
                [0, 1].map(|slot| Attachment { chain: slot, slot, synced: true, timer: None }).into();
            deal.deposits_first()
        };
        assert_eq!([0, 1].map(deposits_first), [true, false]);
    }
}
