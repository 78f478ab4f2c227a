//! All of a chain's endpoints. Each question goes to every one, so that none can hold up or hide the answer.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use alloy_primitives::Bytes;
use earnest_link::Outside;
use earnest_service::lock;
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::rpc::heads::Now;
use crate::rpc::node_errors::{self, PoolRejection};
use crate::rpc::transport::Delivery;
use crate::rpc::types::Header;
use crate::settings::{Pace, millis};
use crate::{Error, Rpc};

/// How long the other endpoints are awaited once one has answered, at the least and at the most.
const GRACE: (Duration, Duration) = (Duration::from_millis(500), Duration::from_secs(5));

pub(crate) struct Endpoints {
    /// In the order of the settings.
    pub(crate) all: Vec<Rpc>,
    outside: Arc<dyn Outside>,
    pace: Pace,
    /// The last time that was believed, and when.
    believed: Mutex<Option<(u64, Instant)>>,
    /// Transactions on their way to the slower endpoints.
    broadcasts: Mutex<JoinSet<()>>,
}

/// The endpoints that are at the chain's present, with their heads. There is at least one.
pub(crate) struct Alive<'a> {
    endpoints: &'a Endpoints,
    pub(crate) heads: Vec<(usize, Header)>,
    pub(crate) latest: Header,
}

/// Whether an error is a node's judgement of the request, so that it counts as an answer.
fn is_verdict(error: &Error) -> bool {
    matches!(error, Error::Refused { message, .. }
        if node_errors::is_revert(message) || PoolRejection::of(message).is_some())
}

impl Endpoints {
    /// There must be one.
    pub(crate) fn new(all: Vec<Rpc>, outside: Arc<dyn Outside>, pace: Pace) -> Self {
        Self { all, outside, pace, believed: None.into(), broadcasts: Mutex::default() }
    }

    pub(crate) fn now(&self) -> Now {
        let carried = |(time_ms, then): (u64, Instant)| time_ms.saturating_add(millis(then.elapsed()));
        Now {
            wall_ms: millis(self.outside.wall_clock().duration_since(UNIX_EPOCH).unwrap_or_default()),
            expected_ms: lock(&self.believed).map(carried),
            endpoints: self.all.len(),
            block_interval_ms: millis(self.pace.block_interval),
            inclusion_bound_ms: millis(self.pace.inclusion_bound),
            confirming_ms: self.pace.confirming_ms,
        }
    }

    pub(crate) fn believe(&self, time_ms: u64) {
        let mut believed = lock(&self.believed);
        if believed.is_none_or(|(before_ms, _)| before_ms != time_ms) {
            *believed = Some((time_ms, Instant::now()));
        }
    }

    fn grace(&self) -> Duration {
        (self.pace.inclusion_bound / 16).clamp(GRACE.0, GRACE.1)
    }

    /// The answers of these endpoints, in their order, or an error if there is none. Once one has answered, the others
    /// have `grace` to do so, unless they are down.
    async fn gather<T, F: Future<Output = Result<T, Error>>>(
        &self,
        mut awaited: Vec<usize>,
        grace: Duration,
        ask: impl Fn(usize, Rpc) -> F,
    ) -> Result<Vec<(usize, T)>, Error> {
        let mut asking = FuturesUnordered::new();
        for &index in &awaited {
            let answer = ask(index, self.all[index].clone());
            asking.push(async move { (index, answer.await) });
        }
        let (mut answers, mut errors, mut until) = (Vec::new(), Vec::new(), None);
        loop {
            let next = match until {
                None => asking.next().await,
                Some(_) if awaited.iter().all(|&index| self.all[index].is_down()) => None,
                Some(until) => tokio::time::timeout_at(until, asking.next()).await.unwrap_or(None),
            };
            let Some((index, answer)) = next else { break };
            awaited.retain(|&other| other != index);
            if answer.as_ref().map_or_else(is_verdict, |_| true) {
                until.get_or_insert(Instant::now() + grace);
            }
            match answer {
                Ok(answer) => answers.push((index, answer)),
                Err(error) => errors.push((index, error)),
            }
        }
        answers.sort_by_key(|(index, _)| *index);
        if !answers.is_empty() {
            return Ok(answers);
        }
        let rank = |error: &Error| (!is_verdict(error), matches!(error, Error::Unreachable(_)));
        let telling = errors.into_iter().min_by_key(|(index, error)| (rank(error), *index));
        Err(telling.map_or(Error::Unsteady, |(_, error)| error))
    }

    /// Asks every endpoint a question of a request or two.
    pub(crate) async fn ask<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Rpc) -> F,
    ) -> Result<Vec<(usize, T)>, Error> {
        self.gather((0..self.all.len()).collect(), self.grace(), |_, rpc| ask(rpc)).await
    }

    /// The answer of the first endpoint that has one.
    pub(crate) async fn first<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Rpc) -> F,
    ) -> Result<T, Error> {
        self.ask(ask).await?.into_iter().next().map(|(_, answer)| answer).ok_or(Error::Unsteady)
    }

    /// Has every endpoint search. One that hides things is done first, so the others get longer.
    pub(crate) async fn search<T, F: Future<Output = Result<T, Error>>>(
        &self,
        search: impl Fn(usize) -> F,
    ) -> Result<Vec<(usize, T)>, Error> {
        let grace = self.pace.search_patience().max(self.grace());
        self.gather((0..self.all.len()).collect(), grace, |index, _| search(index)).await
    }

    /// Asks for the heads, with requests that wait for no other.
    pub(crate) async fn alive(&self) -> Result<Alive<'_>, Error> {
        let mut heads = self.ask(|rpc| async move { rpc.urgent_head().await }).await?;
        let (now, times) = (self.now(), Vec::from_iter(heads.iter().map(|(_, head)| head.time_ms())));
        let latest_ms = now.latest(&times).ok_or(Error::Unsteady)?;
        heads.retain(|(_, head)| now.is_alive(head.time_ms(), latest_ms));
        let latest = heads.iter().rev().map(|(_, head)| *head).max_by_key(Header::place);
        Ok(Alive { endpoints: self, latest: latest.ok_or(Error::Unsteady)?, heads })
    }

    /// Gives a transaction to every endpoint, and succeeds if any takes it. The slow ones get it in their own time.
    /// The result tells whether another has found its fee too high.
    pub(crate) async fn broadcast(&self, signed: &Bytes, delivery: &Arc<Delivery>) -> Result<bool, Error> {
        let is_too_dear = &AtomicBool::new(false);
        let send = |rpc: Rpc| {
            let (signed, delivery, (answer, answered)) =
                (signed.clone(), delivery.clone(), oneshot::channel());
            let mut broadcasts = lock(&self.broadcasts);
            while broadcasts.try_join_next().is_some() {}
            broadcasts.spawn(async move { drop(answer.send(rpc.broadcast(&signed, &delivery).await)) });
            async move {
                answered.await.unwrap_or(Err(Error::Unsteady)).inspect_err(|error| {
                    let rejection = if let Error::Refused { message, .. } = error {
                        PoolRejection::of(message)
                    } else {
                        None
                    };
                    is_too_dear.fetch_or(
                        matches!(rejection, Some(PoolRejection::OverCap | PoolRejection::Unaffordable)),
                        Relaxed,
                    );
                })
            }
        };
        self.ask(send).await.map(|_| is_too_dear.load(Relaxed))
    }
}

impl Alive<'_> {
    /// Their answers. There is at least one.
    pub(crate) async fn ask<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Rpc) -> F,
    ) -> Result<Vec<T>, Error> {
        Ok(self.ask_with_heads(ask).await?.into_iter().map(|(_, answer)| answer).collect())
    }

    /// The same, but only from those that have got the furthest. Any can claim that, so this is only for what is shown.
    pub(crate) async fn ask_newest<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Rpc) -> F,
    ) -> Result<Vec<T>, Error> {
        let answers = self.ask_with_heads(ask).await?;
        let newest = answers.iter().map(|(place, _)| *place).max().flatten();
        Ok(answers.into_iter().filter(|(place, _)| *place == newest).map(|(_, answer)| answer).collect())
    }

    async fn ask_with_heads<T, F: Future<Output = Result<T, Error>>>(
        &self,
        ask: impl Fn(Rpc) -> F,
    ) -> Result<Vec<(Option<(u64, u64)>, T)>, Error> {
        let among = self.heads.iter().map(|(index, _)| *index).collect();
        let answers = self.endpoints.gather(among, self.endpoints.grace(), |_, rpc| ask(rpc)).await?;
        let place = |index| self.heads.iter().find(|(own, _)| *own == index).map(|(_, head)| head.place());
        Ok(answers.into_iter().map(|(index, answer)| (place(index), answer)).collect())
    }

    /// A search that begins here misses nothing, whichever endpoint is right.
    pub(crate) fn lowest_height(&self) -> u64 {
        self.heads.iter().map(|(_, head)| head.height()).min().unwrap_or(0)
    }

    pub(crate) fn headers(&self) -> Vec<Header> {
        self.heads.iter().map(|(_, head)| *head).collect()
    }

    /// The time of the one that lags the most. A call is given up only once this has passed its deadline.
    pub(crate) fn earliest_ms(&self) -> u64 {
        self.heads.iter().map(|(_, head)| head.time_ms()).min().unwrap_or(0)
    }
}
