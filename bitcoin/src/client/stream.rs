//! Polls the node, and turns what is new into the updates that agents take.

use std::{
    collections::{BTreeMap, BTreeSet, VecDeque},
    sync::Arc,
    time::UNIX_EPOCH,
};

use bitcoin::{BlockHash, hashes::Hash};
use earnest_link::{Head, Update};

use super::{legs::Moment, memory::LegId, shared::Client};
use crate::{Error, node::calls::Tip};

/// What one stream has told of a leg.
#[derive(Default)]
struct Told {
    calls: usize,
    secret: bool,
    cancellation: bool,
}

pub(crate) struct Poller {
    client: Arc<Client>,
    told: BTreeMap<LegId, Told>,
    /// The tip at which the legs and payments were last tended, and those legs.
    tended: Option<(BlockHash, BTreeSet<LegId>)>,
    ready: VecDeque<Update>,
}

impl Poller {
    pub(crate) fn new(client: Arc<Client>) -> Self {
        Self { client, told: BTreeMap::new(), tended: None, ready: VecDeque::new() }
    }

    pub(crate) async fn next(&mut self) -> Result<Update, Error> {
        loop {
            if let Some(update) = self.ready.pop_front() {
                return Ok(update);
            }
            if self.tended.is_some() {
                tokio::time::sleep(self.client.settings.poll()).await;
            }
            self.poll().await?;
        }
    }

    /// The head that a tip at this height gives.
    async fn head(&self, tip_height: u32, tip_ms: u64) -> Result<Head, Error> {
        let height = self.client.confirmed_under(tip_height);
        let header = self.client.node.header_at(height).await?;
        let next_ms = u64::from(header.median_time_s) * 1000;
        Ok(Head { height: height.into(), hash: header.hash.to_byte_array(), next_ms, tip_ms })
    }

    /// An agent relies on a chain once it has seen it move, and here that can take an hour. A tip that was mined
    /// lately by the wall clock shows as much, so the head before it is told first.
    async fn head_before(&self, tip: &Tip) -> Result<Option<Head>, Error> {
        let now_s =
            self.client.outside.wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let age_s = now_s.saturating_sub(self.client.node.header(tip.hash).await?.time_s.into());
        let Some(height) =
            tip.height.checked_sub(1).filter(|_| age_s <= self.client.settings.inclusion_bound_ms() / 2000)
        else {
            return Ok(None);
        };
        let tip_ms = u64::from(self.client.node.header_at(height).await?.median_time_s) * 1000;
        self.head(height, tip_ms).await.map(Some)
    }

    async fn poll(&mut self) -> Result<(), Error> {
        let client = self.client.clone();
        let _turn = client.turn.lock().await;
        let tip = client.catch_up().await?;
        client.listen_to_pool().await?;
        let legs: BTreeSet<LegId> = client
            .memory()
            .legs
            .iter()
            .filter(|(_, dossier)| dossier.notes.is_read)
            .map(|(id, _)| *id)
            .collect();
        let is_new =
            self.tended.as_ref().is_none_or(|(hash, tended)| *hash != tip.hash || !legs.is_subset(tended));
        let mut heads = Vec::new();
        if is_new {
            if self.tended.is_none() {
                heads.extend(self.head_before(&tip).await?);
            }
            heads.push(self.head(tip.height, tip.time_ms()).await?);
            // A head that was read from another chain than the memory's would tell of absences that are not so.
            if client.node.hash_if_any(tip.height).await? != Some(tip.hash) {
                return Ok(());
            }
            let now = Moment { tip: &tip, going: client.going_rate().await? };
            client.tend_legs(now).await?;
            client.tend_payments(now).await?;
            self.tended = Some((tip.hash, legs));
        }
        let news = self.news(client.confirmed(&tip));
        let news = Update { standing: Some(client.standing(client.fees().await.ok())), ..news };
        if !news.events.is_empty() || !news.overheard.is_empty() || !heads.is_empty() {
            let mut heads = heads.into_iter();
            self.ready.push_back(Update { head: heads.next(), ..news });
            self.ready.extend(heads.map(|head| Update { head: Some(head), ..Update::default() }));
        }
        Ok(())
    }

    /// The calls and secrets that this stream has not told of yet.
    fn news(&mut self, confirmed: u32) -> Update {
        let (mut memory, mut update) = (self.client.memory(), Update::default());
        self.told.retain(|id, _| memory.legs.get(id).is_some_and(|dossier| dossier.is_wanted));
        for (id, dossier) in
            memory.legs.iter_mut().filter(|(_, dossier)| dossier.is_wanted && dossier.notes.is_read)
        {
            let (told, events) = (self.told.entry(*id).or_default(), dossier.events(confirmed));
            let known = std::mem::replace(&mut told.calls, events.len());
            update.events.extend(events.into_iter().skip(known));
            if let Some(event) = dossier.cancellation_event().filter(|_| !told.cancellation) {
                told.cancellation = true;
                update.events.push(event);
            }
            if let Some(secret) = dossier.notes.trail.secret.filter(|_| !told.secret) {
                told.secret = true;
                update.overheard.push((id.0, secret));
            }
        }
        update
    }
}
