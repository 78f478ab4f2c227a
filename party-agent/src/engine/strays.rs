//! Deals that hold money, in which the agent's key has played, and which its disk lacks.
//!
//! One whose terms turn up is taken up, and played as any other. Until then every chain is asked in turn to collect
//! what it can, with all that the others have shown.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use earnest_core::{Agreement, Amount, DealId, sign_terms};
use earnest_link::{ChainError, Clues, FoundDeal, Salvage, Work};
use earnest_proto::agent::v1::Phase;

use super::{
    chains::ChainIndex,
    live_deal::{LiveDeal, Secrets},
    messages::{Purpose, Recovered, Task},
    recovery::insert_resumed,
    state::AgentState,
};
use crate::{
    offers::secrets,
    store::{
        record,
        tables::{Change, key_of},
    },
};

/// A chain is asked once a block, within these bounds. A pool can show a secret between blocks.
const SHORTEST_PAUSE_MS: u64 = 250;
const LONGEST_PAUSE_MS: u64 = 15_000;
/// With no terms to tell its calls by, a stray sets fees aside as for so many plain payments.
const PAYMENTS_WORTH: u64 = 10;

/// What the chains have said of one deal that the agent's state lacks.
#[derive(Default)]
struct Sighting {
    has_played: bool,
    holds_money: bool,
    terms: Option<Arc<Agreement>>,
    start_ms: Option<u64>,
    clues: Clues,
}

/// One stray on one chain.
#[derive(Default)]
struct Watch {
    /// When to ask next, by the monotonic clock. `None` while an answer is awaited.
    due_ms: Option<u64>,
    /// Whether the chain has said that it lacks the terms.
    lacks_terms: bool,
    /// Whether the awaited answer was asked for with all the clues that there now are.
    is_current: bool,
    last: Option<Result<Salvage, ChainError>>,
    /// The coin that is set aside for its fees.
    reserved: Amount,
}

#[derive(Default)]
pub(crate) struct Strays {
    sightings: BTreeMap<DealId, Sighting>,
    /// For each stray, by [`ChainIndex`].
    watches: BTreeMap<DealId, Vec<Watch>>,
    /// What the user has not been told yet.
    taken_up: BTreeSet<DealId>,
    collected: Vec<String>,
}

impl Strays {
    pub(crate) fn count(&self) -> usize {
        self.watches.len()
    }

    pub(crate) fn has(&self, id: DealId) -> bool {
        self.watches.keys().any(|&stray| FoundDeal::may_be(stray, id))
    }

    pub(crate) fn has_played(&self, id: DealId) -> bool {
        let played = |id| self.sightings.get(&id).is_some_and(|own| own.has_played);
        played(id) || played(FoundDeal::short_id(id))
    }

    pub(crate) fn note_ended(&mut self, id: DealId) {
        self.sightings.remove(&id);
        self.taken_up.remove(&id);
    }

    fn all_watches(&self) -> impl Iterator<Item = (DealId, ChainIndex, &Watch)> {
        let of_stray = |(&id, watches)| {
            (0..).map(ChainIndex).zip(watches).map(move |(chain_index, watch)| (id, chain_index, watch))
        };
        self.watches.iter().flat_map(of_stray)
    }

    /// Whether a chain's first answer is awaited, which may bring terms.
    pub(crate) fn awaits_terms(&self) -> bool {
        self.all_watches().any(|(_, _, watch)| watch.due_ms.is_none() && watch.last.is_none())
    }

    pub(crate) fn has_reported(&self, is_reachable: impl Fn(ChainIndex) -> bool) -> bool {
        self.all_watches().all(|(_, chain_index, watch)| watch.last.is_some() || !is_reachable(chain_index))
    }

    pub(crate) fn trouble(&self, chain_index: ChainIndex) -> Option<String> {
        self.watches.iter().find_map(|(id, watches)| {
            let error = watches[chain_index.0].last.as_ref()?.as_ref().err()?;
            Some(format!("deal {id:.12}, which the data folder lacks, cannot be followed: {error}"))
        })
    }

    pub(crate) fn next_wake_ms(&self, is_reachable: impl Fn(ChainIndex) -> bool) -> Option<u64> {
        self.all_watches()
            .filter(|(_, chain_index, _)| is_reachable(*chain_index))
            .filter_map(|(_, _, watch)| watch.due_ms)
            .min()
    }

    /// Takes what a search has found.
    pub(crate) fn add(&mut self, agent: &mut AgentState, found: impl Iterator<Item = FoundDeal>) {
        for found in found.filter(|found| !agent.is_playing(found.deal)) {
            let own = self.sightings.entry(found.deal).or_default();
            own.has_played |= found.has_played;
            own.holds_money |= found.holds_money;
            own.terms = own.terms.take().or(found.terms);
            own.start_ms = own.start_ms.or(found.start_ms);
            self.share(found.deal, found.clues);
        }
        let is_stray = |(&id, own): (&DealId, &Sighting)| {
            let holds_money = own.holds_money
                || self.sightings.get(&FoundDeal::short_id(id)).is_some_and(|short| short.holds_money);
            (holds_money && self.has_played(id)).then_some(id)
        };
        let mut taken = Vec::new();
        for id in self.sightings.iter().filter_map(is_stray).collect::<Vec<_>>() {
            if let Some(deal) = self.take_up(agent, id) {
                taken.push(deal);
            } else if !self.watches.contains_key(&id) && !agent.is_playing(id) {
                tracing::warn!(deal = %id, "this key has money in a deal that the data folder lacks; collecting it");
                let watches = agent.chains.indexes().map(|_| Watch { due_ms: Some(0), ..Watch::default() });
                self.watches.insert(id, watches.collect());
            }
        }
        self.store(agent, taken);
    }

    /// Gives clues to a deal, and to any that it may be.
    fn share(&mut self, id: DealId, clues: Clues) {
        let alike = self.sightings.range_mut(FoundDeal::short_id(id)..);
        let alike = alike.take_while(|(other, _)| FoundDeal::short_id(**other) == FoundDeal::short_id(id));
        for (other, own) in alike.filter(|(other, _)| FoundDeal::may_be(**other, id)) {
            if own.clues.add(clues.clone()) {
                self.watches.get_mut(other).into_iter().flatten().for_each(Watch::hurry);
            }
        }
    }

    /// The deal, if its terms are known. It is played in full only once its own contracts show a lock of the
    /// agent's, since a chain that keeps no terms can be given any id.
    fn take_up(&mut self, agent: &AgentState, id: DealId) -> Option<LiveDeal> {
        let terms = self.sightings.get_mut(&id)?.terms.take().filter(|_| !agent.is_playing(id))?;
        let me = terms.party_with_key(&agent.identity.public_key())?;
        let mut deal = LiveDeal::new(terms, me, me);
        (deal.phase, deal.is_recovered) = (Phase::Active, true);
        deal.signatures[me] = Some(sign_terms(agent.identity.signing_key(), id));
        if !secrets::opens_own_hashlocks(&agent.identity, &deal.agreement, me, Secrets::FromDraft) {
            deal.secrets = Secrets::Lost;
            deal.problem =
                "its secret was lost with the database; the agent only collects what is due".into();
        }
        Some(deal)
    }

    fn store(&mut self, agent: &mut AgentState, deals: Vec<LiveDeal>) {
        let (mut records, mut ids) = (Vec::new(), Vec::new());
        for deal in deals {
            let id = deal.agreement.id();
            tracing::warn!(deal = %id, "took up a deal that the data folder lacked");
            records.push((record::encode(&deal), deal.agreement.hashlocks.clone()));
            agent.damaged.remove(&key_of(&deal.agreement));
            agent.remove(id);
            insert_resumed(agent, deal, &[]);
            agent.set_phase(id, Phase::Active);
            self.drop_watch(agent, id);
            self.taken_up.insert(id);
            ids.push(id);
        }
        if !ids.is_empty() {
            agent.fetch(&ids);
            agent.write(Change::TakeUp { records, retired: Vec::new() }, Purpose::Nothing);
        }
    }

    fn drop_watch(&mut self, agent: &mut AgentState, id: DealId) {
        for (chain_index, mut watch) in
            agent.chains.indexes().zip(self.watches.remove(&id).unwrap_or_default())
        {
            watch.reserve(agent, chain_index, false);
        }
        if let Some(own) = self.sightings.get_mut(&id) {
            own.holds_money = false;
            std::mem::take(&mut own.clues.secrets).into_iter().for_each(|secret| agent.overhear(id, secret));
        }
    }

    /// Asks the chains whose turn has come.
    pub(crate) fn go_on(
        &mut self,
        agent: &mut AgentState,
        is_reachable: fn(&AgentState, ChainIndex) -> bool,
    ) {
        for id in self
            .watches
            .keys()
            .copied()
            .filter(|id| agent.is_playing(*id) || !self.sightings.contains_key(id))
            .collect::<Vec<_>>()
        {
            self.drop_watch(agent, id);
        }
        for (&id, watches) in &mut self.watches {
            let Some(own) = self.sightings.get(&id) else { continue };
            for (chain_index, watch) in agent.chains.indexes().zip(watches) {
                if watch.due_ms.is_some_and(|due_ms| due_ms <= agent.now_ms)
                    && is_reachable(agent, chain_index)
                {
                    (watch.due_ms, watch.is_current) = (None, true);
                    let start_ms = own.start_ms.filter(|_| !watch.lacks_terms);
                    let key = Box::new(agent.identity.clone());
                    agent.ask(
                        chain_index,
                        Task::Salvage { deal: id, start_ms, clues: own.clues.clone(), key },
                    );
                }
            }
        }
    }

    pub(crate) fn heard_terms(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        terms: Arc<Agreement>,
    ) {
        let id = terms.id();
        self.sightings.entry(id).and_modify(|own| own.terms = Some(terms));
        match self.take_up(agent, id) {
            Some(deal) => self.store(agent, vec![deal]),
            // They do not name the agent.
            None => self.heard(agent, chain_index, (id, true), Ok(Salvage::default())),
        }
    }

    /// Takes a chain's answer. `lacks_terms` says that it was asked for the terms, in vain.
    pub(crate) fn heard(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        (id, lacks_terms): (DealId, bool),
        answer: Result<Salvage, ChainError>,
    ) {
        let Some(watch) = self.watches.get_mut(&id).map(|watches| &mut watches[chain_index.0]) else {
            return;
        };
        let pause_ms =
            agent.chains[chain_index].block_interval_ms().clamp(SHORTEST_PAUSE_MS, LONGEST_PAUSE_MS);
        watch.due_ms = Some(if watch.is_current { agent.now_ms.saturating_add(pause_ms) } else { 0 });
        watch.lacks_terms |= lacks_terms;
        let before = watch.last.replace(answer.clone()).and_then(Result::ok).unwrap_or_default();
        let Ok(done) = answer else { return };
        // Anyone can make up deals that share a short id.
        watch.reserve(
            agent,
            chain_index,
            done.holds_money && self.sightings.get(&id).is_some_and(|own| own.has_played),
        );
        for line in done.report.iter().filter(|line| !before.report.contains(line)) {
            tracing::info!(deal = %id, chain = agent.chains[chain_index].name, "{line}");
        }
        self.share(id, done.clues);
        let is_empty = |watch: &Watch| matches!(&watch.last, Some(Ok(done)) if !done.holds_money);
        if self.watches.get(&id).is_some_and(|watches| watches.iter().all(is_empty)) {
            self.collected.push(format!("deal {id:.12}: nothing of yours is left in it"));
            self.drop_watch(agent, id);
        }
    }

    /// What has been taken up or collected since the last report, and how the rest stand.
    pub(crate) fn report(&mut self, agent: &AgentState) -> Recovered {
        let taken_up = std::mem::take(&mut self.taken_up).into_iter().filter_map(|id| agent.deal(id).ok());
        let mut salvaged = std::mem::take(&mut self.collected);
        for (id, chain_index, watch) in self.all_watches() {
            let lines = watch.last.iter().flatten().flat_map(|done| &done.report);
            salvaged.extend(
                lines.map(|line| format!("deal {id:.12} on {}: {line}", agent.chains[chain_index].name)),
            );
        }
        Recovered { taken_up: taken_up.map(LiveDeal::summary).collect(), salvaged, problems: Vec::new() }
    }
}

impl Watch {
    fn hurry(&mut self) {
        (self.due_ms, self.is_current) = (self.due_ms.map(|_| 0), false);
    }

    /// Keeps the user's payments and new deals from taking what its calls need.
    fn reserve(&mut self, agent: &mut AgentState, chain_index: ChainIndex, is_needed: bool) {
        let chain = &mut agent.chains[chain_index];
        let Some((fees, coin)) = chain.fees().zip(chain.coin().map(|coin| coin.symbol.clone())) else {
            return;
        };
        let work =
            Work { most: fees.payment_units.saturating_mul(PAYMENTS_WORTH), calls: 2, ..Work::default() };
        chain.purse.release(&coin, self.reserved, Amount::ZERO);
        let before =
            std::mem::replace(&mut self.reserved, if is_needed { fees.reserve(work) } else { Amount::ZERO });
        chain.purse.reserve(&coin, self.reserved);
        chain.purse.for_fees =
            chain.purse.for_fees.saturating_sub(before.units()).saturating_add(self.reserved.units());
    }
}
