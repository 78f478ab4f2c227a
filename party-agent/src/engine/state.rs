//! The live deals and the chains: the state that every decision reads.
//!
//! A deal is looked at only when it is queued: by a call to one of its contracts, or by its timer on one
//! of its chains. So a block costs in proportion to its events, however many deals are idle.

use std::collections::{BTreeMap, BTreeSet, HashMap, VecDeque};

use earnest_core::{Action, Amount, DealId, secp, sha256};
use earnest_link::{Contract, Event, Replayed, Tracked};
use earnest_proto::agent::v1::Phase;

use super::{
    chains::{ChainIndex, Chains},
    exposure::Exposure,
    funds,
    live_deal::{Link, LiveDeal},
    messages::{Effect, Purpose, Reply, Task, Ticket},
    workload::{Load, Workload},
};
use crate::{
    Config, Identity,
    refusal::Refusal,
    store::tables::{Change, RecordKey},
};

/// A chain is taken to serve this many batches of calls a second.
const BATCHES_PER_SECOND: usize = 2;

/// A deal that the policy has signed with a stranger, until another party locks something.
pub(crate) struct Unbacked {
    pub(crate) proposer: [u8; 32],
    /// Since when this process has held it, by the monotonic clock.
    pub(crate) since_ms: u64,
    /// The chain time of signing, unless an earlier process signed.
    pub(crate) signed_ms: Option<u64>,
    /// Whether the agent locks something without waiting for the others.
    pub(crate) deposits_first: bool,
}

pub(crate) struct AgentState {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    /// That of the identity.
    pub(crate) secp_address: [u8; 20],
    /// The monotonic clock, as of the input that is being handled.
    pub(crate) now_ms: u64,
    pub(crate) chains: Chains,
    pub(crate) deals: HashMap<DealId, Box<LiveDeal>>,
    /// Stored deals that cannot be read.
    pub(crate) damaged: BTreeSet<RecordKey>,
    /// The live deals that have a chain which the configuration lacks, each with that chain's name.
    pub(crate) lacking_chain: BTreeMap<DealId, String>,
    pub(crate) awaiting_deposit: BTreeMap<DealId, Unbacked>,
    pub(crate) exposure: Exposure,
    pub(crate) workload: Workload,
    /// Why writes are failing, while they are.
    pub(crate) disk_trouble: Option<String>,
    pub(crate) is_draining: bool,
    /// How many deals hold this key's money and are not in the agent's state, because their terms are lost.
    pub(crate) strays: usize,
    /// Whether a chain is being searched for such deals, and the chains whose search has failed or is much needed.
    pub(crate) is_surveying: bool,
    pub(crate) unsurveyed: Vec<ChainIndex>,
    /// Calls that have been chosen and whose sending has not ended.
    pub(crate) unsent: usize,
    pub(crate) missed_deadlines: u64,
    /// The deals with a call that is held back, because fees on this chain are more than the agent can pay.
    pub(crate) unaffordable: BTreeMap<DealId, ChainIndex>,
    pub(crate) effects: Vec<Effect>,
    /// The deals whose phase has changed since the input came.
    pub(crate) phase_changes: Vec<DealId>,
    /// The replies that wait for the disk, each with whether it is given even if the disk fails.
    held_replies: BTreeMap<Ticket, (Reply, bool)>,
    queue: VecDeque<DealId>,
}

impl AgentState {
    pub(crate) fn new(config: Config, identity: Identity, chains: Chains) -> Self {
        Self {
            config,
            secp_address: secp::address(identity.signing_key()),
            identity,
            chains,
            now_ms: 0,
            deals: HashMap::new(),
            damaged: BTreeSet::new(),
            lacking_chain: BTreeMap::new(),
            awaiting_deposit: BTreeMap::new(),
            exposure: Exposure::default(),
            workload: Workload::default(),
            disk_trouble: None,
            is_draining: false,
            strays: 0,
            is_surveying: false,
            unsurveyed: Vec::new(),
            unsent: 0,
            missed_deadlines: 0,
            unaffordable: BTreeMap::new(),
            effects: Vec::new(),
            phase_changes: Vec::new(),
            held_replies: BTreeMap::new(),
            queue: VecDeque::new(),
        }
    }

    pub(crate) fn deal(&self, id: DealId) -> Result<&LiveDeal, Refusal> {
        self.deals.get(&id).map(Box::as_ref).ok_or_else(|| Refusal::no_deal(id))
    }

    pub(crate) fn deal_mut(&mut self, id: DealId) -> Result<&mut LiveDeal, Refusal> {
        self.deals.get_mut(&id).map(Box::as_mut).ok_or_else(|| Refusal::no_deal(id))
    }

    /// The ids of the deals that pass `wanted`, in an order that does not depend on the hash table.
    pub(crate) fn ids(&self, wanted: impl Fn(&LiveDeal) -> bool) -> Vec<DealId> {
        let mut ids: Vec<DealId> =
            self.deals.iter().filter(|(_, deal)| wanted(deal)).map(|(id, _)| *id).collect();
        ids.sort_unstable();
        ids
    }

    /// Whether the agent has signed a deal, and is still looking after it.
    pub(crate) fn is_playing(&self, id: DealId) -> bool {
        self.deals.get(&id).is_some_and(|deal| deal.has_signed() && !deal.phase.is_final())
    }

    pub(crate) fn reply(&mut self, ticket: Ticket, reply: Result<Reply, Refusal>) {
        self.effects.push(Effect::Reply(ticket, reply));
    }

    pub(crate) fn summary(&self, id: DealId) -> Result<Reply, Refusal> {
        Ok(Reply::Summary(Box::new(self.deal(id)?.summary())))
    }

    pub(crate) fn write(&mut self, change: Change, purpose: Purpose) {
        self.effects.push(Effect::Write(change, purpose));
    }

    /// Replies once a change is on disk, or once the disk fails. The change stands either way, until a restart.
    /// `is_safe_unwritten` says that the user loses nothing by not being told of that.
    pub(crate) fn write_and_reply(
        &mut self,
        change: Change,
        ticket: Ticket,
        reply: Reply,
        is_safe_unwritten: bool,
    ) {
        self.write(change, Purpose::Reply(ticket));
        self.held_replies.insert(ticket, (reply, is_safe_unwritten));
        if self.disk_trouble.is_some() {
            self.set_disk_trouble(self.disk_trouble.clone());
        }
    }

    pub(crate) fn release_reply(&mut self, ticket: Ticket) {
        if let Some((reply, _)) = self.held_replies.remove(&ticket) {
            self.reply(ticket, Ok(reply));
        }
    }

    pub(crate) fn set_disk_trouble(&mut self, trouble: Option<String>) {
        if trouble.is_some() {
            for (ticket, (reply, is_safe_unwritten)) in std::mem::take(&mut self.held_replies) {
                self.reply(ticket, if is_safe_unwritten { Ok(reply) } else { Err(Refusal::Unwritten) });
            }
        }
        self.disk_trouble = trouble;
    }

    pub(crate) fn ask(&mut self, chain_index: ChainIndex, task: Task) {
        self.effects.push(Effect::Chain(chain_index, task));
    }

    /// Queues a deal for a look.
    pub(crate) fn touch(&mut self, id: DealId) {
        if let Some(deal) = self.deals.get_mut(&id).filter(|deal| !deal.is_queued) {
            deal.is_queued = true;
            self.queue.push_back(id);
        }
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn next_queued(&mut self) -> Option<DealId> {
        let id = self.queue.pop_front()?;
        if let Some(deal) = self.deals.get_mut(&id) {
            deal.is_queued = false;
        }
        Some(id)
    }

    pub(crate) fn set_phase(&mut self, id: DealId, phase: Phase) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        deal.phase = phase;
        let problem = Some(&deal.problem).filter(|problem| !problem.is_empty());
        tracing::info!(deal = %id, phase = phase.word(), problem, "deal");
        self.effects.push(Effect::PhaseChanged(id, phase));
        self.phase_changes.push(id);
        self.touch(id);
    }

    /// Refuses any new deal while it could endanger the live ones.
    pub(crate) fn check_capacity(&self) -> Result<(), Refusal> {
        if let Some(why) = &self.disk_trouble {
            Err(Refusal::Disk(why.clone()))
        } else if self.is_draining {
            Err(Refusal::Draining)
        } else if self.deals.len() > self.config.max_live_deals {
            Err(Refusal::Overloaded("it has as many live deals as max_live_deals allows"))
        } else if self.unsent + self.queued() > self.config.max_backlog {
            Err(Refusal::Overloaded("its live deals have a backlog"))
        } else {
            Ok(())
        }
    }

    /// Refuses to promise money while deals that are not in the agent's state may need it.
    pub(crate) fn check_recovered(&self) -> Result<(), Refusal> {
        match self.unsurveyed.first().copied() {
            Some(_) if !self.damaged.is_empty() => Err(Refusal::Unrecovered),
            Some(chain_index) => {
                Err(self.chains[chain_index].unavailable("it could not be searched for this key's deals"))
            }
            None => Ok(()),
        }
    }

    /// The same for a payment. A chain that can never be searched must not hold the user's money on all the others.
    pub(crate) fn check_searched(&self, chain_index: ChainIndex) -> Result<(), Refusal> {
        if self.unsurveyed.contains(&chain_index) { self.check_recovered() } else { Ok(()) }
    }

    /// A deal's claim on the agent's time. A call to a chain that takes few at once counts for more.
    pub(crate) fn load_of(&self, deal: &LiveDeal) -> Load {
        let bound_ms = deal
            .chain_indexes()
            .map(|chain_index| self.chains[chain_index].inclusion_bound_ms())
            .max()
            .unwrap_or(0);
        let cost = |contract| {
            let batch_size = deal
                .link_of(contract)
                .map_or(usize::MAX, |link| self.chains[link.chain_index].habits.batch_size);
            let per_second = batch_size.max(1).saturating_mul(BATCHES_PER_SECOND) as u64;
            u64::from(self.config.max_calls_per_second).div_ceil(per_second)
        };
        Load::of(&deal.agreement, deal.me, deal.agreement.clock().delta_ms.saturating_sub(bound_ms), cost)
    }

    pub(crate) fn is_stranger(&self, key: &[u8]) -> bool {
        self.config.peer_name(key).is_none()
    }

    pub(crate) fn has_stranger(&self, deal: &LiveDeal) -> bool {
        deal.others().any(|party| self.is_stranger(&deal.agreement.keys[party]))
    }

    /// Counts what a deal may lock, from when the agent means to sign it until it is released.
    pub(crate) fn count_exposure(&mut self, id: DealId) {
        let Some(deal) = self.deals.get_mut(&id).filter(|deal| !deal.is_winding_down()) else { return };
        let is_peer = |&party: &usize| self.config.peer_name(&deal.agreement.keys[party]).is_some();
        let peers = deal.others().filter(is_peer).collect();
        self.exposure.count(deal, peers);
    }

    /// Sorts the counted deals anew among peers and strangers.
    pub(crate) fn recount_exposure(&mut self) {
        self.ids(|deal| deal.counted.is_some()).into_iter().for_each(|id| self.count_exposure(id));
    }

    /// Notes that a deal waits for a first deposit, if it is the policy's and has a stranger.
    pub(crate) fn await_deposit(&mut self, id: DealId) {
        let Some(deal) = self.deal(id).ok().filter(|deal| deal.is_unattended && self.has_stranger(deal))
        else {
            return;
        };
        let unbacked = Unbacked {
            proposer: deal.agreement.keys[deal.proposer],
            since_ms: self.now_ms,
            signed_ms: (!deal.is_resumed).then(|| deal.present_ms(&self.chains, self.now_ms)),
            deposits_first: deal.deposits_first(),
        };
        self.awaiting_deposit.insert(id, unbacked);
    }

    /// Frees all that a deal holds: its money and its share of the agent's time.
    pub(crate) fn release(&mut self, id: DealId) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        funds::release_all(deal, &mut self.chains);
        if !deal.has_signed() {
            deal.fee_reserves.clear();
        }
        self.exposure.release(deal);
        deal.load.take().into_iter().for_each(|load| self.workload.remove(load));
        self.awaiting_deposit.remove(&id);
        self.unaffordable.remove(&id);
    }

    /// Takes a deal out of memory, and out of the chains' sight.
    pub(crate) fn remove(&mut self, id: DealId) {
        self.release(id);
        self.set_timers(id, |_, _, _| None);
        let Some(deal) = self.deals.remove(&id) else { return };
        self.lacking_chain.remove(&id);
        self.effects.extend(
            deal.contracts()
                .map(|(chain_index, contract)| Effect::Chain(chain_index, Task::Forget(contract))),
        );
        self.effects.push(Effect::Changed(id));
        self.phase_changes.push(id);
    }

    /// Tells the chains what is wanted for a deal. This waits until the agent signs, since it can cost them a search.
    pub(crate) fn track(&mut self, id: DealId) {
        let Some(deal) = self.deals.get(&id) else { return };
        for (chain_index, contract) in deal.contracts() {
            let preparation = deal.preparations.iter().find(|(own, _)| *own == contract.id);
            let tracked = Tracked {
                preparation: preparation.map(|(_, own)| own.clone()),
                is_lock_wanted: deal.wanted_locks.contains(contract.id),
                contract,
            };
            self.effects.push(Effect::Chain(chain_index, Task::Track(tracked)));
        }
    }

    /// Asks for every call to these deals' contracts. Until they are in, the deals' chains show them nothing.
    pub(crate) fn fetch(&mut self, ids: &[DealId]) {
        self.fetch_on(ids, |_| true);
    }

    /// The same on some chains only.
    pub(crate) fn fetch_on(&mut self, ids: &[DealId], is_meant: impl Fn(ChainIndex) -> bool) {
        let mut wanted: Vec<Vec<Contract>> = self.chains.indexes().map(|_| Vec::new()).collect();
        for id in ids {
            let Some(deal) = self.deals.get_mut(id) else { continue };
            deal.links
                .iter_mut()
                .filter(|link| is_meant(link.chain_index))
                .for_each(|link| link.is_synced = false);
            deal.contracts()
                .filter(|(chain_index, _)| is_meant(*chain_index))
                .for_each(|(chain_index, contract)| wanted[chain_index.0].push(contract));
        }
        for (chain_index, contracts) in
            self.chains.indexes().zip(wanted).filter(|(_, contracts)| !contracts.is_empty())
        {
            self.chains[chain_index].fetching += contracts.len();
            self.ask(chain_index, Task::Fetch(contracts));
        }
    }

    /// Takes the answer to [`AgentState::fetch`].
    pub(crate) fn fetched(&mut self, chain_index: ChainIndex, contracts: &[Contract], events: Vec<Event>) {
        self.chains[chain_index].fetching = self.chains[chain_index].fetching.saturating_sub(contracts.len());
        self.replay(chain_index, events);
        for id in contracts.iter().map(|contract| contract.agreement.id()) {
            let Some(deal) = self.deals.get_mut(&id) else { continue };
            deal.links
                .iter_mut()
                .filter(|link| link.chain_index == chain_index)
                .for_each(|link| link.is_synced = true);
            if matches!(deal.phase, Phase::Signed | Phase::Active) {
                funds::reserve_as_promised(deal, &mut self.chains);
                self.count_load(id);
                self.count_exposure(id);
            }
            self.touch(id);
        }
    }

    /// Adds a resumed deal to the workload, once its chains have told their inclusion bounds.
    fn count_load(&mut self, id: DealId) {
        let uncounted = self.deals.get(&id).filter(|deal| deal.load.is_none() && deal.is_synced());
        if let Some(load) = uncounted.map(|deal| self.load_of(deal)) {
            self.workload.add(load);
            self.deals.entry(id).and_modify(|deal| deal.load = Some(load));
        }
    }

    /// Adds a chain's events to their deals. Returns whether the agent's own account has locked money in a deal
    /// that the agent does not have.
    pub(crate) fn replay(&mut self, chain_index: ChainIndex, events: Vec<Event>) -> bool {
        let (mut gaps, mut is_any_stray) = (Vec::new(), false);
        for event in events {
            let id = event.deal;
            let deal = self.deals.get_mut(&id).filter(|deal| !deal.phase.is_final());
            if deal.as_ref().is_none_or(|deal| deal.phase == Phase::Offered) {
                let is_own =
                    self.chains[chain_index].info.as_ref().is_some_and(|info| info.account == event.sender);
                is_any_stray |= is_own && event.rejection.is_none() && event.call.amount > Amount::ZERO;
            }
            let Some(deal) = deal else { continue };
            // Refused calls only add to the timeline, and a party can make any number of them.
            let is_noise =
                event.rejection.is_some() && deal.history.entries().len() > 64 * deal.history.states().len();
            let link =
                deal.link_of(event.contract).filter(|link| link.chain_index == chain_index && !is_noise);
            let Some(is_synced) = link.map(|link| link.is_synced) else { continue };
            deal.mined_ms
                .extend(event.mined_ms.map(|time_ms| ((event.contract, event.stamp.height), time_ms)));
            match event.replay(&deal.agreement, &mut deal.history) {
                Ok(Replayed::Added) if deal.has_others_money() => drop(self.awaiting_deposit.remove(&id)),
                Ok(Replayed::Gap) if is_synced => gaps.push(id),
                Ok(_) => {}
                Err(rejection) => {
                    tracing::error!(deal = %id, %rejection, "a node reports a call that the rules refuse");
                    deal.problem = format!("a node reports a call that the rules refuse: {rejection}");
                }
            }
            self.touch(id);
        }
        if !gaps.is_empty() {
            gaps.sort_unstable();
            gaps.dedup();
            self.fetch(&gaps);
        }
        is_any_stray
    }

    pub(crate) fn overhear(&mut self, id: DealId, secret: [u8; 32]) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        let key = deal.agreement.hashlocks.iter().position(|hashlock| *hashlock == sha256(&secret));
        if let Some(key) = key.filter(|&key| !deal.overheard.contains(&(key, secret))) {
            deal.overheard.push((key, secret));
            if deal.agreement.rules.key_owners()[key] == deal.me {
                deal.sent_out.add(Action::Reveal { key });
            }
            self.touch(id);
        }
    }

    /// Queues the deals whose timers on this chain have run out.
    pub(crate) fn ring_timers(&mut self, chain_index: ChainIndex) {
        while let Some(id) = self.chains[chain_index].pop_timer() {
            let links = self.deals.get_mut(&id).into_iter().flat_map(|deal| &mut deal.links);
            links.filter(|link| link.chain_index == chain_index).for_each(|link| link.timer_ms = None);
            self.touch(id);
        }
    }

    /// Sets a deal's timer on each of its chains. `when` is also given the link's place.
    pub(crate) fn set_timers(&mut self, id: DealId, when: impl Fn(&LiveDeal, usize, &Chains) -> Option<u64>) {
        let Some(deal) = self.deals.get_mut(&id) else { return };
        for place in 0..deal.links.len() {
            let new = when(deal, place, &self.chains);
            let Link { chain_index, timer_ms, .. } = &mut deal.links[place];
            let old = std::mem::replace(timer_ms, new);
            if old != new {
                let timers = &mut self.chains[*chain_index].timers;
                old.map(|at_ms| timers.remove(&(at_ms, id)));
                timers.extend(new.map(|at_ms| (at_ms, id)));
            }
        }
    }
}
