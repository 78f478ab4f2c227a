//! The stream of an EVM chain's updates: asks for the head, as seldom as the live deals allow.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use earnest_core::{ContractId, DealId};
use earnest_link::Update;
use tokio::sync::{Mutex, watch};
use tokio::task::JoinHandle;
use tokio::time::Instant;

use crate::read::subject::Subject;
use crate::rpc::types::Header;
use crate::settings::millis;
use crate::{Caller, Error, Follower, Rpc, Settings};

/// How often in a row a node's answers may disagree before that is reported.
const UNSTEADY_LOOKS: u32 = 8;

/// The longest that an update waits for transactions to be sent again.
const TEND_PATIENCE: Duration = Duration::from_secs(5);

pub(crate) type Watched = BTreeMap<(DealId, ContractId), Subject>;

pub(crate) struct Poller {
    rpc: Rpc,
    settings: Arc<Settings>,
    follower: Follower,
    caller: Arc<Mutex<Caller>>,
    watched: watch::Receiver<Watched>,
    seen: Option<Header>,
    /// An agent trusts a chain only once it has seen the head move.
    has_moved: bool,
    /// Whether a head or a change of contracts still awaits its update.
    owes_update: bool,
    /// When the head was last asked for, unless it is to be asked for at once.
    polled: Option<Instant>,
    /// When the other endpoints' heads were last asked for, and those requests.
    compared: Option<(Instant, JoinHandle<()>)>,
    tending: Option<JoinHandle<()>>,
    /// The secrets that have been reported ahead of their updates.
    told: BTreeSet<(DealId, [u8; 32])>,
}

impl Poller {
    pub(crate) fn new(
        rpc: Rpc,
        settings: Arc<Settings>,
        follower: Follower,
        caller: Arc<Mutex<Caller>>,
        watched: watch::Receiver<Watched>,
    ) -> Self {
        Self {
            rpc,
            settings,
            follower,
            caller,
            watched,
            seen: None,
            has_moved: false,
            owes_update: true,
            polled: None,
            compared: None,
            tending: None,
            told: BTreeSet::new(),
        }
    }

    /// Waits for a new head, a newly watched contract, or a secret.
    pub(crate) async fn next(&mut self) -> Result<Update, Error> {
        let mut unsteady = 0;
        loop {
            self.rest().await;
            let tip = self.poll().await?;
            self.owes_update |= self.watched.has_changed().unwrap_or(false);
            if !self.owes_update {
                continue;
            }
            let contracts: Vec<Subject> = self.watched.borrow_and_update().values().cloned().collect();
            let trouble = match self.follower.glance(tip, &contracts).await {
                Ok(Some(update)) => return Ok(self.deliver(update, tip, &contracts).await),
                Ok(None) => {
                    self.polled = None;
                    None
                }
                Err(error) => Some(error),
            };
            // A secret is of use at once, however long the rest takes to find.
            let mut overheard = self.follower.secrets(&contracts);
            overheard.retain(|secret| self.told.insert(*secret));
            match trouble {
                _ if !overheard.is_empty() => return Ok(Update { overheard, ..Update::default() }),
                Some(Error::Unsteady) if unsteady < UNSTEADY_LOOKS => unsteady += 1,
                Some(Error::Unsteady) => {
                    self.rpc.leave_endpoint();
                    return Err(Error::Unsteady);
                }
                Some(error) => return Err(error),
                None => {}
            }
        }
    }

    fn is_idle(&self) -> bool {
        let has_sent = !self.caller.try_lock().is_ok_and(|caller| caller.is_idle());
        self.has_moved && !self.owes_update && !has_sent && self.watched.borrow().is_empty()
    }

    async fn rest(&mut self) {
        let Some(polled) = self.polled else { return };
        let pause = if self.is_idle() { self.settings.idle_poll() } else { self.settings.live_poll() };
        tokio::select! {
            () = tokio::time::sleep(pause.saturating_sub(polled.elapsed())) => {}
            Ok(()) = self.watched.changed() => self.owes_update = true,
        }
    }

    async fn poll(&mut self) -> Result<Header, Error> {
        let answer = self.rpc.head().await;
        self.polled = Some(Instant::now());
        let tip = answer?;
        let is_new = self.seen != Some(tip);
        if !is_new || !self.is_idle() {
            self.compare_endpoints(&tip);
        }
        if is_new {
            self.has_moved |= self.seen.replace(tip).is_some();
            self.owes_update = true;
            self.tend(tip);
        }
        Ok(tip)
    }

    /// Leaves an endpoint that has fallen behind another.
    fn compare_endpoints(&mut self, tip: &Header) {
        let period = self.settings.inclusion_bound / 4;
        if self.compared.as_ref().is_none_or(|(then, task)| then.elapsed() >= period && task.is_finished()) {
            let rpc = self.rpc.clone();
            let slack_ms = millis(self.settings.block_interval).max(1000).saturating_mul(2);
            let time_ms = tip.time_ms().saturating_add(slack_ms);
            let task = tokio::spawn(async move { rpc.seek_later_than(time_ms).await });
            self.compared = Some((Instant::now(), task));
        }
    }

    /// A task of its own, so that a stream that nobody reads never holds up a call.
    fn tend(&mut self, tip: Header) {
        if self.tending.as_ref().is_none_or(JoinHandle::is_finished) {
            let caller = self.caller.clone();
            self.tending = Some(tokio::spawn(async move {
                if let Err(error) = caller.lock().await.tend_at(&tip).await {
                    tracing::warn!(%error, "could not send a transaction again");
                }
            }));
        }
    }

    async fn deliver(&mut self, mut update: Update, tip: Header, contracts: &[Subject]) -> Update {
        self.owes_update = false;
        if !contracts.is_empty() {
            self.follower.prune(tip.time_ms());
        }
        let secrets = BTreeSet::from_iter(self.follower.secrets(contracts));
        let mut news = secrets.difference(&self.told).copied().collect::<Vec<_>>();
        let has_new_secret = !news.is_empty();
        // A confirmed secret is listed here too, for a reader that has to hold the events back.
        news.retain(|secret| !update.overheard.contains(secret));
        update.overheard.extend(news);
        self.told = secrets;
        update.unconfirmed = contracts.iter().flat_map(|leg| self.follower.unconfirmed(leg)).collect();
        // Whoever sees a head may take it that what the block called for has been sent.
        if let Some(task) = self.tending.as_mut().filter(|task| !has_new_secret && !task.is_finished()) {
            let _ = tokio::time::timeout(TEND_PATIENCE.min(self.settings.inclusion_bound / 8), task).await;
        }
        update
    }
}
