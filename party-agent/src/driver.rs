//! The tasks that connect the book to the chains and the disk.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use earnest_core::DealId;
use earnest_link::{ChainError, ChainInfo, Checkpoint, Contract, Event, Update, Watcher, follow};
use earnest_proto::agent::v1::Phase;
use earnest_service::Health;
use metrics::gauge;

use crate::{
    Shared,
    book::{Book, Round},
    chain_state::Queued,
    faults, record,
    store::{Change, Stored},
};

/// How many deals are looked at before other tasks get a turn.
const BATCH: usize = 512;

struct ChainWatcher {
    agent: Arc<Shared>,
    slot: usize,
}

impl ChainWatcher {
    fn replay(&self, book: &mut Book, events: Vec<Event>) {
        let missing = book.replay(self.slot, events);
        self.agent.fetch(book, self.slot, missing);
    }

    fn wake(&self) {
        self.agent.work.notify_one();
        self.agent.progress.notify_waiters();
    }
}

impl Watcher for ChainWatcher {
    fn connected(&self, info: ChainInfo) {
        self.agent.book().chains[self.slot].info = Some(info);
    }

    fn update(&self, update: Update) {
        let (mut book, name) = (self.agent.book(), &self.agent.links[self.slot].name);
        // A node that later lacks this block has lost something that the agent relies on.
        let chain = &book.chains[self.slot];
        let is_notable =
            (!update.events.is_empty() || chain.head.is_none()) && self.agent.store.trouble().is_none();
        if let Some((info, block)) = chain.info.as_ref().zip(update.landmark).filter(|_| is_notable) {
            let seen = Checkpoint { chain_id: info.id.clone(), block: Some(block) };
            drop(self.agent.store.write(Change::Checkpoint(name.clone(), seen)));
        }
        self.replay(&mut book, update.events);
        update.overheard.into_iter().for_each(|(deal, secret)| book.overhear(deal, secret));
        if let Some(head) = update.head {
            let chain = &mut book.chains[self.slot];
            if chain.error.is_some() {
                tracing::info!(chain = name, height = head.height, "the chain is back");
            }
            if chain.advance(head, Instant::now()) {
                book.ring_timers(self.slot);
            }
        }
        self.wake();
    }

    fn fetched(&self, contracts: &[Contract], events: Vec<Event>) {
        let mut book = self.agent.book();
        book.chains[self.slot].fetching -= contracts.len();
        self.replay(&mut book, events);
        book.synced(self.slot, contracts);
        self.wake();
    }

    fn failed(&self, error: ChainError) {
        let chain = &mut self.agent.book().chains[self.slot];
        if chain.error.as_ref() != Some(&error) {
            tracing::warn!(chain = self.agent.links[self.slot].name, %error, "the chain cannot be used");
        }
        chain.error = Some(error);
        self.wake();
    }
}

impl Book {
    /// If some chain's block is due and has not come, how long to wait for it. Chains that tick together
    /// are then seen together, and calls that fall due together are chosen together.
    fn patience(&self) -> Option<Duration> {
        let live = || self.chains.iter().filter(|chain| chain.error.is_none());
        let latest_ms =
            live().filter_map(|chain| chain.head).map(|head| head.tip_ms).max().filter(|_| !self.hurry)?;
        let waits = live().filter(|chain| chain.next_ms() <= latest_ms).filter_map(|chain| {
            match chain.info.as_ref()? {
                info if info.manual => Some(2000),
                info => chain.doubt(latest_ms).is_none().then(|| (info.known.block_interval_ms / 4).min(100)),
            }
        });
        waits.max().map(Duration::from_millis)
    }
}

impl Shared {
    /// Loads the stored deals, and starts every task.
    pub(crate) fn start(self: &Arc<Self>, mut stored: Stored, forget_chains: &[String]) {
        // Held throughout, so that no chain is heard from before its deals are known.
        let mut book = self.book();
        let deals = record::decode_all(&stored.live, &self.identity.public_key());
        for ((key, _), deal) in stored.live.into_iter().zip(deals) {
            let added = deal.ok_or_else(|| "its stored record is damaged".to_owned()).and_then(|deal| {
                let resumes_offer =
                    deal.proposer == deal.me && (deal.phase == Phase::Signed || deal.signatures.len() > 2);
                self.add(&mut book, deal, false)
                    .map(|()| resumes_offer)
                    .map_err(|refusal| refusal.to_string())
            });
            match added {
                Ok(true) => drop(tokio::spawn(self.clone().offer_to_all(record::id_in(&key)))),
                Ok(false) => {}
                Err(why) => {
                    tracing::error!(deal = %record::id_in(&key), "cannot play this deal: {why}");
                    book.flagged.insert(key, why);
                }
            }
        }
        for (slot, link) in self.links.iter().enumerate() {
            let forget = forget_chains.iter().any(|name| self.slot(name) == Some(slot));
            let checkpoint = stored.checkpoints.remove(&link.name).filter(|_| !forget);
            link.follower.get_or_init(|| {
                follow(link.chain.clone(), checkpoint, ChainWatcher { agent: self.clone(), slot })
            });
            let contracts = book.deals.values().flat_map(|deal| deal.contracts_on(slot)).collect();
            self.fetch(&mut book, slot, contracts);
            tokio::spawn(self.clone().send_calls(slot));
        }
        tokio::spawn(self.clone().drive());
    }

    fn fetch(&self, book: &mut Book, slot: usize, contracts: Vec<Contract>) {
        if let Some(follower) = self.links[slot].follower.get().filter(|_| !contracts.is_empty()) {
            book.chains[slot].fetching += contracts.len();
            follower.fetch(contracts);
        }
    }

    /// Takes deals out of memory, and out of the chains' sight.
    pub(crate) fn discard(&self, ids: &[DealId]) {
        let mut book = self.book();
        for deal in ids.iter().filter_map(|&id| book.remove(id)) {
            for slot in deal.attachments.iter().map(|attachment| attachment.slot) {
                deal.contracts_on(slot).for_each(|contract| self.links[slot].chain.forget(&contract));
            }
        }
    }

    async fn drive(self: Arc<Self>) {
        loop {
            self.work.notified().await;
            let patience = self.book().patience();
            if let Some(until) = patience.map(|patience| tokio::time::Instant::now() + patience) {
                while tokio::time::timeout_at(until, self.work.notified()).await.is_ok()
                    && self.book().patience().is_some()
                {}
            }
            while self.play_some() {
                tokio::task::yield_now().await;
            }
            self.progress.notify_waiters();
        }
    }

    /// Looks at a batch of deals, and returns whether more are queued.
    fn play_some(self: &Arc<Self>) -> bool {
        let mut book = self.book();
        let Round { after_save, saves, ended, archive } = book.play(&self.identity, BATCH, Instant::now());
        // Writes are queued while the book is held, so that they reach the disk in the order of events.
        if !saves.is_empty() {
            let bounds = after_save
                .iter()
                .filter_map(|(slot, _)| book.chains[*slot].info.as_ref().filter(|info| !info.manual));
            let limit =
                Duration::from_millis(bounds.map(|info| info.inclusion_bound_ms / 2).min().unwrap_or(10_000));
            let (agent, saved) = (self.clone(), self.store.try_write(Change::Save(saves)));
            tokio::spawn(async move {
                let _ = tokio::time::timeout(limit, saved).await;
                let mut book = agent.book();
                for (slot, queued) in after_save {
                    book.chains[slot].enqueue(queued);
                    agent.links[slot].outbox.notify_one();
                }
            });
        }
        if !ended.is_empty() {
            let (agent, archived) = (self.clone(), self.store.write(Change::End(archive)));
            tokio::spawn(async move { archived.await.map(|()| agent.discard(&ended)) });
        }
        self.links.iter().for_each(|link| link.outbox.notify_one());
        book.hurry &= book.queued() > 0;
        book.queued() > 0
    }

    /// The next calls to send on a chain, if there are any.
    fn take_calls(&self, slot: usize) -> Option<Vec<Queued>> {
        let mut book = self.book();
        loop {
            let (calls, saves) = book.take_calls(slot, self.links[slot].chain.batch_size(), Instant::now());
            if saves.is_empty() {
                return Some(calls).filter(|calls| !calls.is_empty());
            }
            drop(self.store.write(Change::Save(saves)));
            self.work.notify_one();
            if !calls.is_empty() {
                return Some(calls);
            }
        }
    }

    async fn send_calls(self: Arc<Self>, slot: usize) {
        let link = &self.links[slot];
        loop {
            let Some(batch) = self.take_calls(slot) else {
                link.outbox.notified().await;
                continue;
            };
            let then_crash = batch.iter().any(|queued| queued.then_crash);
            let calls: Vec<_> = batch.into_iter().map(|queued| queued.call).collect();
            self.faults.point();
            let result = link.chain.submit(&calls).await;
            self.faults.point();
            if then_crash {
                faults::crash();
            }
            let mut book = self.book();
            let lost_ms = book.chains[slot].lost_ms(Instant::now());
            for (place, call) in calls.iter().enumerate() {
                let (deal, refusal) =
                    (call.contract.agreement.id(), result.as_ref().map(|refusals| refusals.get(place)));
                // Whatever the error, the call may have arrived. The next block tells.
                let failure = refusal
                    .map_or_else(|error| Some(error.to_string()), |refusal| refusal.cloned().flatten());
                if let Some(error) = failure.as_ref().filter(|_| place < 8) {
                    tracing::warn!(%deal, chain = link.name, error, "a call may not have been sent");
                }
                book.sent(
                    slot,
                    deal,
                    (call.contract.id, call.call.action),
                    if failure.is_some() { 0 } else { lost_ms },
                );
            }
            self.progress.notify_waiters();
        }
    }

    /// Keeps the health service and the gauges current.
    pub(crate) async fn report_health(self: Arc<Self>, health: Health) {
        let mut trouble = self.store.watch_trouble();
        loop {
            let is_well = trouble.borrow_and_update().is_none();
            health.set(is_well).await;
            self.set_gauges(is_well);
            let _ = tokio::time::timeout(Duration::from_secs(1), trouble.changed()).await;
        }
    }

    fn set_gauges(&self, is_well: bool) {
        let (book, now) = (self.book(), Instant::now());
        gauge!("earnest_agent_disk_writable").set(u8::from(is_well));
        gauge!("earnest_agent_live_deals").set(book.deals.len() as f64);
        gauge!("earnest_agent_unsent_calls").set(book.unsent as f64);
        metrics::counter!("earnest_agent_missed_deadlines_total").absolute(book.missed_deadlines);
        for total in ["earnest_agent_premiums_won", "earnest_agent_premiums_lost"] {
            gauge!(total).increment(0);
        }
        let mut nearest = f64::INFINITY;
        for (link, chain) in self.links.iter().zip(&book.chains) {
            let present_ms = chain.present_ms(now);
            let lag_ms = chain.head.map_or(0, |head| present_ms.saturating_sub(head.tip_ms));
            gauge!("earnest_agent_block_lag_seconds", "chain" => link.name.clone()).set(lag_ms as f64 / 1e3);
            if let Some((at_ms, _)) = chain.timers.first() {
                nearest = nearest.min(at_ms.saturating_sub(present_ms) as f64 / 1e3);
            }
        }
        gauge!("earnest_agent_nearest_deadline_seconds").set(nearest);
    }
}
