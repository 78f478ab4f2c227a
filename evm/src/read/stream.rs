//! The stream of an EVM chain's updates: polls every endpoint, as seldom as the live deals allow.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use earnest_link::Update;
use earnest_service::lock;
use futures::StreamExt;
use futures::stream::{BoxStream, SelectAll};
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::Instant;

use crate::Error;
use crate::read::memory::Memory;
use crate::read::monitor::{Monitor, Polled};
use crate::read::reader::{Look, Reader};
use crate::read::relied::Relied;
use crate::read::watched::Watched;
use crate::rpc::types::Header;
use crate::send::sender::Sender;
use crate::settings::{Pace, millis};

/// How often in a row a node's answers may disagree before that counts as its failure.
const UNSTEADY_LOOKS: u32 = 8;

/// The longest that an update waits for transactions to be sent again.
const REBROADCAST_PATIENCE: Duration = Duration::from_secs(5);

/// One endpoint's polling.
struct Poller {
    reader: Reader,
    sender: Arc<Sender>,
    pace: Pace,
    watched: watch::Receiver<Watched>,
    /// Pollers wait for a change in turn. A `watch` wakes its receivers in a random order, which no seed could repeat.
    turn: Arc<tokio::sync::Mutex<()>>,
    /// The head of its last whole view, unless that is to be made again.
    seen: Option<Header>,
    /// The confirmed height of that view. A server behind a balancer may be further back.
    through: u64,
    /// An agent trusts a chain only once it has seen the head move.
    views: u32,
    unsteady: u32,
    /// When the head was last asked for, unless it is to be asked for at once.
    polled: Option<Instant>,
    is_failing: bool,
}

impl Poller {
    async fn next(&mut self) -> (Polled, Option<Error>) {
        self.rest().await;
        let answer = self.reader.logs.rpc.head().await;
        self.polled = Some(Instant::now());
        let tip = answer.as_ref().ok().copied();
        let Look { found, view } = match answer {
            Err(error) => Look { found: Vec::new(), view: Err(error) },
            Ok(_) if self.seen == tip && !self.watched.has_changed().unwrap_or(false) => {
                return (Polled::Nothing, None);
            }
            Ok(tip) if tip.height() < self.through => Look { found: Vec::new(), view: Err(Error::Unsteady) },
            Ok(tip) => {
                let contracts = Vec::from_iter(self.watched.borrow_and_update().values().cloned());
                self.reader.look(tip, &contracts).await
            }
        };
        let before = self.seen.take();
        match (tip, view) {
            (Some(tip), Ok(None)) => {
                self.polled = None;
                (Polled::Found(tip, found, None), None)
            }
            (Some(tip), Ok(Some(view))) => {
                self.views = self.views.saturating_add((before != Some(tip)).into());
                (self.seen, self.through) = (Some(tip), view.confirmed.height());
                (self.unsteady, self.is_failing) = (0, false);
                (Polled::Found(tip, found, Some(view.into())), None)
            }
            (Some(tip), Err(Error::Unsteady)) if self.unsteady < UNSTEADY_LOOKS => {
                self.unsteady += 1;
                (Polled::Found(tip, found, None), None)
            }
            (_, outcome) => {
                let error = outcome.err().unwrap_or(Error::Unsteady);
                if !std::mem::replace(&mut self.is_failing, true) && self.sender.endpoints.all.len() > 1 {
                    tracing::warn!(endpoint = self.reader.endpoint, %error, "an endpoint is failing");
                }
                self.through = 0;
                (Polled::Failed(tip, found), Some(error))
            }
        }
    }

    async fn rest(&mut self) {
        let Some(polled) = self.polled else { return };
        let is_settled = self.is_failing || (self.views > 1 && self.seen.is_some());
        let is_idle = is_settled && self.sender.is_idle() && self.watched.borrow().is_empty();
        let pause = if is_idle { self.pace.idle_poll() } else { self.pace.live_poll };
        let changed = async {
            let has_changed = self.watched.has_changed().unwrap_or(false);
            let _turn = if has_changed { None } else { Some(self.turn.lock().await) };
            self.watched.changed().await
        };
        tokio::select! {
            biased;
            Ok(()) = changed => self.seen = None,
            () = tokio::time::sleep(pause.saturating_sub(polled.elapsed())) => {}
        }
    }
}

/// What a poll has brought, from which endpoint, and its error if it failed.
type Polls = BoxStream<'static, (usize, Polled, Option<Error>)>;

pub(crate) struct Updates {
    polls: SelectAll<Polls>,
    monitor: Monitor,
    sender: Arc<Sender>,
    memory: Memory,
    pace: Pace,
    watched: watch::Receiver<Watched>,
    relied: Arc<Mutex<Relied>>,
    began: Instant,
    /// The error to give next.
    failure: Option<Error>,
    /// The head at which transactions were last sent again. That and reading the fees are tasks of their own, so that
    /// neither holds up or fails a poll.
    rebroadcast_at: Option<Header>,
    rebroadcasting: JoinSet<()>,
    pricing: JoinSet<()>,
}

impl Updates {
    pub(crate) fn new(
        readers: &[Reader],
        sender: Arc<Sender>,
        (memory, pace): (Memory, Pace),
        watched: watch::Receiver<Watched>,
        relied: Arc<Mutex<Relied>>,
    ) -> Self {
        let turn = Arc::new(tokio::sync::Mutex::new(()));
        let poll = |reader: &Reader| {
            let poller = Poller {
                reader: reader.clone(),
                sender: sender.clone(),
                pace,
                watched: watched.clone(),
                turn: turn.clone(),
                seen: None,
                through: 0,
                views: 0,
                unsteady: 0,
                polled: None,
                is_failing: false,
            };
            let next = |mut poller: Poller| async move {
                let (polled, error) = poller.next().await;
                Some(((poller.reader.endpoint, polled, error), poller))
            };
            futures::stream::unfold(poller, next).boxed()
        };
        Self {
            polls: readers.iter().map(poll).collect(),
            monitor: Monitor::new(readers.len(), millis(pace.search_patience())),
            sender,
            memory,
            pace,
            watched,
            relied,
            began: Instant::now(),
            failure: None,
            rebroadcast_at: None,
            rebroadcasting: JoinSet::new(),
            pricing: JoinSet::new(),
        }
    }

    /// Waits for a new head, a newly watched contract, or a secret. It fails only if every endpoint does.
    pub(crate) async fn next(&mut self) -> Result<Update, Error> {
        let mut update = loop {
            if let Some(error) = self.failure.take() {
                return Err(error);
            }
            let poll = self.polls.next().await.ok_or(Error::Unsteady)?;
            if let Some(update) = self.apply(poll) {
                break update;
            }
        };
        // Whoever sees a head may take it that what the block called for has been sent. A secret does not wait.
        let until = Instant::now() + REBROADCAST_PATIENCE.min(self.pace.inclusion_bound / 8);
        while !self.rebroadcasting.is_empty() && !self.monitor.has_new_proof() && self.failure.is_none() {
            tokio::select! {
                biased;
                _ = self.rebroadcasting.join_next() => self.start_tasks(),
                () = tokio::time::sleep_until(until) => break,
                Some(poll) = self.polls.next() => {
                    if let Some(later) = self.apply(poll) {
                        let (events, overheard) = ([update.events, later.events].concat(), [update.overheard, later.overheard].concat());
                        update = Update { events, overheard, head: later.head.or(update.head), standing: later.standing.or(update.standing), ..later };
                    }
                }
            }
        }
        if let Some(standing) = &mut update.standing {
            standing.fees = self.sender.fees(&self.monitor.heads(self.sender.endpoints.now()));
            standing.underfunded = self.sender.underfunded();
        }
        Ok(update)
    }

    fn apply(&mut self, (endpoint, polled, error): (usize, Polled, Option<Error>)) -> Option<Update> {
        let times = (self.sender.endpoints.now(), millis(self.began.elapsed()));
        let watched = self.watched.borrow();
        let update = self.monitor.step((endpoint, polled), &watched, &mut lock(&self.relied), times);
        if let Some(head) = update.as_ref().and_then(|update| update.head) {
            self.sender.endpoints.believe(head.tip_ms);
            // Right after a start, the contracts that matter are not yet watched.
            if !watched.is_empty() {
                self.memory.prune(head.tip_ms, |id| watched.values().any(|contract| contract.id() == *id));
            }
        }
        drop(watched);
        self.failure = error.filter(|_| self.monitor.has_all_failed());
        self.start_tasks();
        update
    }

    fn start_tasks(&mut self) {
        for tasks in [&mut self.rebroadcasting, &mut self.pricing] {
            while tasks.try_join_next().is_some() {}
        }
        let latest = self.monitor.heads(self.sender.endpoints.now()).into_iter().max_by_key(Header::place);
        if latest.is_none() || !self.rebroadcasting.is_empty() || latest == self.rebroadcast_at {
            return;
        }
        self.rebroadcast_at = latest;
        if !self.sender.is_idle() {
            let sender = self.sender.clone();
            self.rebroadcasting.spawn(async move {
                if let Err(error) = sender.rebroadcast().await {
                    tracing::warn!(%error, "could not send a transaction again");
                }
            });
        }
        if self.pricing.is_empty() && self.sender.are_prices_stale() {
            let sender = self.sender.clone();
            self.pricing.spawn(async move { sender.read_prices().await });
        }
    }
}

/// A bid that is under way when an endpoint's fault ends the stream must still go out.
impl Drop for Updates {
    fn drop(&mut self) {
        if self.monitor.has_all_failed() {
            self.rebroadcasting.detach_all();
        }
    }
}
