//! The live deals, and what each needs now. Nothing here waits or does I/O.
//!
//! A deal is looked at only when it is queued: by a call to one of its contracts, or by its timer on one
//! of its chains. So a block costs in proportion to its events, however many deals are idle.

use std::{
    collections::{BTreeMap, HashMap, VecDeque},
    sync::Arc,
    time::Instant,
};

use earnest_core::{Action, ContractId, DealId, Move, sha256};
use earnest_link::{Contract, Event, Replayed};
use earnest_proto::agent::v1::{Phase, Summary};
use tokio::sync::broadcast;

use crate::{
    Identity,
    chain_state::{ChainState, Queued},
    deal::{Deal, InFlight, Reading},
    record::RecordKey,
    store::Record,
};

pub(crate) struct Book {
    pub(crate) deals: HashMap<DealId, Box<Deal>>,
    pub(crate) chains: Vec<ChainState>,
    /// Stored deals that cannot be played, and why.
    pub(crate) flagged: BTreeMap<RecordKey, String>,
    queue: VecDeque<DealId>,
    /// Secrets seen in unconfirmed blocks, by deal and key.
    overheard: HashMap<(DealId, usize), [u8; 32]>,
    /// The offers that wait for the user, each with its proposer's key.
    pub(crate) offers: HashMap<DealId, [u8; 32]>,
    /// Likewise the deals that the policy has signed for strangers, until another party locks something.
    pub(crate) unbacked: HashMap<DealId, [u8; 32]>,
    /// Calls that have been chosen and whose sending has not ended.
    pub(crate) unsent: usize,
    /// Announces the deals whose phase has changed.
    pub(crate) changes: broadcast::Sender<Arc<Vec<Summary>>>,
    /// Those that have not yet been announced.
    changed: Vec<Summary>,
    pub(crate) missed_deadlines: u64,
    /// Whether to look at the queued deals without waiting for a chain's block.
    pub(crate) hurry: bool,
}

/// What looking at some deals has led to.
#[derive(Default)]
pub(crate) struct Round {
    /// Calls to send once `saves` are on disk, each with its chain's slot. Others are in the outboxes.
    pub(crate) after_save: Vec<(usize, Queued)>,
    pub(crate) saves: Vec<Record>,
    /// Deals that have ended, and the records of those that the agent signed or rejected.
    pub(crate) ended: Vec<DealId>,
    pub(crate) archive: Vec<Record>,
}

/// The time as a deal's own chains tell it: the latest of them, since a node can lag but not lead.
pub(crate) fn present_ms(deal: &Deal, chains: &[ChainState], now: Instant) -> u64 {
    deal.attachments.iter().map(|attachment| chains[attachment.slot].present_ms(now)).max().unwrap_or(0)
}

/// Each attachment's reading. A chain that is not in sync, or is not the one in the terms, shows nothing.
pub(crate) fn readings(deal: &Deal, chains: &[ChainState], now: Instant) -> Vec<Reading> {
    let (clock, present_ms) = (deal.agreement.clock(), present_ms(deal, chains, now));
    // Only another chain's time can show that a node lags, so none is relied on until all have told theirs.
    let has_heard_all = deal.attachments.iter().all(|attachment| chains[attachment.slot].head.is_some());
    let readings = deal.attachments.iter().map(|attachment| {
        let chain = &chains[attachment.slot];
        let is_same =
            chain.info.as_ref().is_some_and(|info| info.id == deal.agreement.chains[attachment.chain].id);
        let reading =
            if attachment.synced && is_same { chain.reading(clock, present_ms) } else { Reading::default() };
        Reading { reach: reading.reach.filter(|_| has_heard_all), ..reading }
    });
    readings.collect()
}

impl Book {
    pub(crate) fn new(chains: usize) -> Self {
        Self {
            deals: HashMap::new(),
            chains: (0..chains).map(|_| ChainState::default()).collect(),
            flagged: BTreeMap::new(),
            queue: VecDeque::new(),
            overheard: HashMap::new(),
            offers: HashMap::new(),
            unbacked: HashMap::new(),
            unsent: 0,
            changes: broadcast::Sender::new(1024),
            changed: Vec::new(),
            missed_deadlines: 0,
            hurry: false,
        }
    }

    /// Queues a deal for a look.
    pub(crate) fn touch(&mut self, id: DealId) {
        if let Some(deal) = self.deals.get_mut(&id).filter(|deal| !deal.queued) {
            deal.queued = true;
            self.queue.push_back(id);
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn set_phase(&mut self, id: DealId, phase: Phase) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        deal.phase = phase;
        tracing::info!(deal = %id, phase = phase.word(), problem = Some(&deal.problem).filter(|p| !p.is_empty()), "deal");
        if self.changes.receiver_count() > 0 {
            self.changed.push(deal.summary());
        }
        if phase != Phase::Offered {
            self.offers.remove(&id);
        }
        self.touch(id);
    }

    /// Takes a deal out of memory.
    pub(crate) fn remove(&mut self, id: DealId) -> Option<Box<Deal>> {
        let mut deal = self.deals.remove(&id)?;
        self.offers.remove(&id);
        self.unbacked.remove(&id);
        deal.release(&mut self.chains, |_| true);
        set_timers(&mut deal, &mut self.chains, |_, _, _| None);
        for key in deal.overheard.iter() {
            self.overheard.remove(&(id, key));
        }
        Some(deal)
    }

    /// Adds a chain's events to their deals, and returns the contracts whose earlier calls are missing.
    pub(crate) fn replay(&mut self, slot: usize, events: Vec<Event>) -> Vec<Contract> {
        let mut missing = Vec::new();
        for event in events {
            let id = event.deal;
            let Some(deal) = self.deals.get_mut(&id).filter(|deal| !deal.phase.is_final()) else { continue };
            let place =
                deal.attachment_of(event.contract).filter(|&place| deal.attachments[place].slot == slot);
            // Refused calls only add to the timeline, and a party can make any number of them.
            let is_noise =
                event.rejection.is_some() && deal.history.entries().len() > 64 * deal.history.states().len();
            let Some(place) = place.filter(|_| !is_noise) else { continue };
            match event.replay(&deal.agreement, &mut deal.history) {
                Ok(Replayed::Added) if deal.is_backed() => drop(self.unbacked.remove(&id)),
                Ok(Replayed::Added | Replayed::Known) => {}
                Ok(Replayed::Gap) if !deal.attachments[place].synced => {}
                Ok(Replayed::Gap) => {
                    deal.attachments[place].synced = false;
                    missing.extend(deal.contracts_on(slot));
                }
                Err(rejection) => {
                    tracing::error!(deal = %id, %rejection, "a node reports a call that the rules refuse");
                    deal.problem = format!("a node reports a call that the rules refuse: {rejection}");
                }
            }
            self.touch(id);
        }
        missing
    }

    /// Notes that these contracts' calls have all been replayed.
    pub(crate) fn synced(&mut self, slot: usize, contracts: &[Contract]) {
        for id in contracts.iter().map(|contract| contract.agreement.id()) {
            let Some(deal) = self.deals.get_mut(&id) else { continue };
            deal.attachments
                .iter_mut()
                .filter(|attachment| attachment.slot == slot)
                .for_each(|own| own.synced = true);
            if matches!(deal.phase, Phase::Signed | Phase::Active) {
                deal.reserve_as_promised(&mut self.chains);
            }
            self.touch(id);
        }
    }

    pub(crate) fn overhear(&mut self, id: DealId, secret: [u8; 32]) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        if let Some(key) = deal.agreement.hashlocks.iter().position(|hashlock| *hashlock == sha256(&secret)) {
            deal.overheard = deal.overheard.with(key);
            self.overheard.insert((id, key), secret);
            self.touch(id);
        }
    }

    /// Queues the deals whose timers on this chain have run out.
    pub(crate) fn ring_timers(&mut self, slot: usize) {
        while let Some(id) = self.chains[slot].pop_timer() {
            let attachments = self.deals.get_mut(&id).into_iter().flat_map(|deal| &mut deal.attachments);
            attachments.filter(|attachment| attachment.slot == slot).for_each(|own| own.timer = None);
            self.touch(id);
        }
    }

    /// Notes that sending a call has ended, and when to give it up for lost.
    pub(crate) fn sent(&mut self, slot: usize, id: DealId, call: (ContractId, Action), lost_ms: u64) {
        self.unsent -= 1;
        let Some(deal) = self.deals.get_mut(&id) else { return };
        let Some(flight) = deal.in_flight.iter_mut().find(|flight| (flight.contract, flight.action) == call)
        else {
            return;
        };
        flight.lost_ms = lost_ms;
        set_timers(deal, &mut self.chains, |deal, place, _| {
            let own = &deal.attachments[place];
            if own.slot == slot {
                Some(own.timer.map_or(lost_ms, |timer| timer.min(lost_ms)))
            } else {
                own.timer
            }
        });
    }

    /// Looks at up to `most` queued deals.
    pub(crate) fn play(&mut self, identity: &Identity, most: usize, now: Instant) -> Round {
        let mut round = Round::default();
        for _ in 0..most {
            let Some(id) = self.queue.pop_front() else { break };
            self.look_at(id, identity, now, &mut round);
        }
        if !self.changed.is_empty() {
            // The listener may have gone since.
            let _ = self.changes.send(Arc::new(std::mem::take(&mut self.changed)));
        }
        round
    }

    fn look_at(&mut self, id: DealId, identity: &Identity, now: Instant, round: &mut Round) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        deal.queued = false;
        deal.tell_watchers();
        if deal.committing {
            return;
        }
        let readings = readings(deal, &self.chains, now);
        let has_expired = deal.is_synced()
            && deal
                .attachments
                .iter()
                .any(|own| self.chains[own.slot].head.is_some_and(|head| head.tip_ms > deal.expiry_ms()));
        match deal.phase {
            Phase::Signed if deal.has_played() => return self.set_phase(id, Phase::Active),
            Phase::Offered | Phase::Signed if has_expired => return self.set_phase(id, Phase::Expired),
            Phase::Active if deal.is_over(&readings) => {
                if let Some(missed) = deal.missed_deadline() {
                    tracing::warn!(deal = %id, "{missed}");
                    (deal.problem, self.missed_deadlines) = (missed, self.missed_deadlines + 1);
                }
                deal.count_premiums();
                return self.set_phase(id, Phase::Finished);
            }
            // A declined offer stays until its start, so that the proposer hears the answer.
            Phase::Rejected if deal.proposer != deal.me && !has_expired => {}
            Phase::Finished | Phase::Expired | Phase::Rejected => {
                // An offer that lapsed unanswered leaves no record, or strangers could fill the disk.
                if deal.phase != Phase::Expired || deal.signatures[deal.me].is_some() {
                    round.archive.push(deal.encode());
                }
                deal.committing = true;
                deal.release(&mut self.chains, |_| true);
                return round.ended.push(id);
            }
            Phase::Active => self.act(id, identity, &readings, round),
            _ => {}
        }
        if let Some(deal) = self.deals.get_mut(&id) {
            set_timers(deal, &mut self.chains, |deal, place, chain| {
                next_timer(deal, place, readings[place], chain)
            });
        }
    }

    fn act(&mut self, id: DealId, identity: &Identity, readings: &[Reading], round: &mut Round) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        deal.release(&mut self.chains, |_| false);
        let mut in_flight = std::mem::take(&mut deal.in_flight);
        in_flight.retain(|flight| {
            let next_ms = deal
                .attachment_of(flight.contract)
                .map_or(0, |place| self.chains[deal.attachments[place].slot].next_ms());
            !deal.history.states()[flight.contract].has(flight.action) && next_ms < flight.lost_ms
        });
        deal.in_flight = in_flight;

        let mut player = std::mem::take(&mut deal.player);
        deal.player.memory = player.memory;
        let moves = deal.with_view(readings, |view| player.moves(&deal.agreement.rules, view));
        let must_save = player.memory != deal.player.memory;
        deal.player = player;
        if must_save {
            round.saves.push(deal.encode());
        }
        for chosen in moves {
            let waits = must_save && (chosen.duty.discloses || chosen.then_crash);
            match self.launch(id, identity, chosen) {
                Some(call) if waits => round.after_save.push(call),
                Some((slot, queued)) => self.chains[slot].enqueue(queued),
                None => {}
            }
        }
    }

    /// Makes a move ready for its chain's outbox, unless it is in flight already.
    pub(crate) fn launch(
        &mut self,
        id: DealId,
        identity: &Identity,
        chosen: Move,
    ) -> Option<(usize, Queued)> {
        let (deal, contract, action) =
            (self.deals.get_mut(&id)?, chosen.duty.contract, chosen.duty.call.action);
        if deal.in_flight.iter().any(|flight| (flight.contract, flight.action) == (contract, action)) {
            return None;
        }
        let slot = deal.attachments[deal.attachment_of(contract)?].slot;
        tracing::debug!(deal = %id, step = %chosen.duty.step, chain = deal.agreement.rules.chain_name(contract), "sending");
        deal.in_flight.push(InFlight { contract, action, lost_ms: u64::MAX });
        self.unsent += 1;
        let overheard =
            if let Action::Reveal { key } = action { self.overheard.get(&(id, key)) } else { None };
        let (then_crash, needs_reach) = (chosen.then_crash, chosen.duty.needs_reach());
        if chosen.duty.discloses && !needs_reach {
            deal.given_out = deal.player.memory.disclosed;
        }
        Some((slot, Queued { then_crash, needs_reach, call: deal.prepare(identity, chosen, overheard) }))
    }
}

/// When next to look at a deal on account of one chain.
fn next_timer(deal: &Deal, place: usize, reading: Reading, chain: &ChainState) -> Option<u64> {
    let interval_ms = chain.info.as_ref().map_or(0, |info| info.known.block_interval_ms);
    if deal.phase != Phase::Active {
        return Some(deal.expiry_ms().saturating_add(1));
    }
    if reading.reach.is_none() {
        // Something may be held back until the chain is trusted again, which any block may bring about.
        return Some(0);
    }
    let step_over_ms = deal.agreement.clock().end_of(reading.closed.saturating_add(1)).saturating_add(1);
    let may_stall = !deal.player.deviations().is_empty() && !reading.closing;
    let boundary = (reading.closed < deal.agreement.rules.last_step())
        .then(|| step_over_ms.saturating_sub(if may_stall { interval_ms } else { 0 }));
    let flights = deal.in_flight.iter().filter(|flight| deal.attachment_of(flight.contract) == Some(place));
    flights.map(|flight| flight.lost_ms).filter(|&lost_ms| lost_ms < u64::MAX).chain(boundary).min()
}

fn set_timers(
    deal: &mut Deal,
    chains: &mut [ChainState],
    when: impl Fn(&Deal, usize, &ChainState) -> Option<u64>,
) {
    for place in 0..deal.attachments.len() {
        let (id, chain) = (deal.agreement.id(), &mut chains[deal.attachments[place].slot]);
        let new = when(deal, place, chain);
        let old = std::mem::replace(&mut deal.attachments[place].timer, new);
        if old != new {
            old.map(|at_ms| chain.timers.remove(&(at_ms, id)));
            chain.timers.extend(new.map(|at_ms| (at_ms, id)));
        }
    }
}
