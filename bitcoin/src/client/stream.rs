//! Polls the node, and turns what is new into the updates that agents take.

use std::{collections::VecDeque, sync::Arc, time::UNIX_EPOCH};

use bitcoin::{BlockHash, hashes::Hash};
use earnest_link::{Head, Standing, Update};

use super::Client;
use crate::{
    Error,
    monitor::{Job, Moment, Told},
};

pub(crate) struct Poller {
    client: Arc<Client>,
    told: Told,
    /// The tip whose head was told last.
    tip: Option<BlockHash>,
    standing: Option<Standing>,
    ready: VecDeque<Result<Update, Error>>,
}

impl Poller {
    pub(crate) fn new(client: Arc<Client>) -> Self {
        Self { client, told: Told::default(), tip: None, standing: None, ready: VecDeque::new() }
    }

    pub(crate) async fn next(&mut self) -> Result<Update, Error> {
        loop {
            if let Some(update) = self.ready.pop_front() {
                return update;
            }
            if self.tip.is_some() {
                tokio::time::sleep(self.client.settings.poll()).await;
            }
            self.poll().await;
        }
    }

    /// The head that a tip at this height gives. It is of the chain that was read, whatever the node has by now.
    async fn head(&self, tip_height: u32, tip_ms: u64) -> Result<Head, Error> {
        let (node, height) = (&self.client.node, self.client.settings.confirmed_under(tip_height));
        let read = self.client.monitor().blocks().find(|(own, _)| *own == height);
        let header = match read {
            Some((_, hash)) => node.header(hash).await?,
            None => node.header_at(height).await?,
        };
        let next_ms = u64::from(header.median_time_s) * 1000;
        Ok(Head { height: height.into(), hash: header.hash.to_byte_array(), next_ms, tip_ms })
    }

    /// An agent relies on a chain once it has seen it move, and here that can take an hour. A tip that was mined
    /// lately by the wall clock shows as much, so the head before it is told first.
    async fn head_before(&self, tip: Moment) -> Result<Option<Head>, Error> {
        let now_s =
            self.client.outside.wall_clock().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs());
        let age_s = now_s.saturating_sub(self.client.node.header(tip.hash).await?.time_s.into());
        let is_recent = age_s <= self.client.settings.inclusion_bound_ms() / 2000;
        let Some(height) = tip.height.checked_sub(1).filter(|_| is_recent) else { return Ok(None) };
        let tip_ms = u64::from(self.client.node.header_at(height).await?.median_time_s) * 1000;
        self.head(height, tip_ms).await.map(Some)
    }

    /// The heads that are new.
    async fn heads(&self) -> Result<Vec<Head>, Error> {
        self.client.catch_up().await?;
        let tip = self.client.monitor().now();
        if self.tip == Some(tip.hash) {
            return Ok(Vec::new());
        }
        self.client.read_estimate().await;
        let before = if self.tip.is_none() { self.head_before(tip).await.unwrap_or_default() } else { None };
        Ok(before.into_iter().chain([self.head(tip.height, tip.time_ms).await?]).collect())
    }

    /// Secrets are told, and claims are sent, even while the blocks cannot be read.
    async fn poll(&mut self) {
        let client = self.client.clone();
        let _turn = client.turn.lock().await;
        let heads = self.heads().await;
        if !matches!(heads, Err(Error::OtherNetwork { .. })) {
            client.read_pool().await;
            client.rebroadcast(|job: Job| heads.is_ok() || job.is_rescue()).await;
        }
        let mut monitor = client.monitor();
        let mut heads = match heads {
            Ok(heads) => heads.into_iter(),
            Err(error) => {
                let overheard = monitor.overheard(&mut self.told);
                self.ready
                    .extend((!overheard.is_empty()).then(|| Ok(Update { overheard, ..Update::default() })));
                return self.ready.push_back(Err(error));
            }
        };
        let news = Update { head: heads.next(), ..monitor.news(&mut self.told) };
        self.tip = Some(monitor.now().hash);
        drop(monitor);
        if news.head.is_some()
            || !news.events.is_empty()
            || !news.overheard.is_empty()
            || news.standing != self.standing
        {
            client.save();
            self.standing.clone_from(&news.standing);
            self.ready.push_back(Ok(news));
            self.ready.extend(heads.map(|head| Ok(Update { head: Some(head), ..Update::default() })));
        }
    }
}
