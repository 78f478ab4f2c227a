//! The task that owns the machine: it feeds it inputs and the time, and carries out its effects.
//!
//! It waits for nothing but its next input. Whatever can be slow runs elsewhere, and comes back as an input.

use std::{
    collections::{BTreeMap, HashMap},
    sync::Arc,
    time::Duration,
};

use earnest_core::DealId;
use earnest_link::{Chain, Contract};
use earnest_proto::agent::v1::{Phase, Summary};
use earnest_service::{CancellationToken, elsewhere};
use futures::FutureExt;
use tokio::{
    sync::{broadcast, mpsc, oneshot, watch},
    time::Instant,
};

use super::{
    crash::CrashPoints,
    disk::{self, Job},
    handle::{Handle, Message},
    nodes::{Node, references},
    peers::Peers,
    report,
};
use crate::{
    AgentError,
    engine::{
        chains::ChainIndex,
        messages::{Effect, Input, Reply, Ticket},
    },
    machine::{Machine, Setup},
    offers::vet,
    refusal::Refusal,
    store::{
        database::{Reader, Writer},
        tables,
    },
};

/// How many inputs are taken before the machine is woken and other tasks get a turn. Requests get fewer, so that
/// no flood of them keeps the live deals waiting.
const NEWS_AT_ONCE: usize = 256;
const MESSAGES_AT_ONCE: usize = 32;
/// How often the requests whose callers have gone are cleared away.
const SWEEP_MS: u64 = 10_000;

/// What the driver reaches, apart from its disk.
pub(crate) struct Outside {
    pub(crate) chains: Vec<Arc<dyn Chain>>,
    pub(crate) peers: Arc<Peers>,
    pub(crate) crash_points: Arc<CrashPoints>,
}

struct Driver {
    machine: Machine,
    began: Instant,
    nodes: Vec<Node>,
    peers: Arc<Peers>,
    crash_points: Arc<CrashPoints>,
    reader: Reader,
    disk: mpsc::UnboundedSender<Job>,
    news: mpsc::UnboundedSender<Input>,
    callers: BTreeMap<Ticket, oneshot::Sender<Result<Reply, Refusal>>>,
    tickets: u64,
    swept_ms: u64,
    watchers: HashMap<DealId, watch::Sender<()>>,
    phase_changes: broadcast::Sender<Arc<Vec<Summary>>>,
    unannounced: Vec<Summary>,
}

pub(crate) fn start(
    setup: Setup,
    (writer, jobs, inbox): (Writer, mpsc::UnboundedSender<Job>, mpsc::UnboundedReceiver<Job>),
    outside: Outside,
    shutdown: CancellationToken,
) -> Result<Handle, AgentError> {
    let Outside { chains, peers, crash_points } = outside;
    let (news, news_inbox) = mpsc::unbounded_channel();
    let (messages, message_inbox) = mpsc::unbounded_channel();
    let node = |(place, chain)| Node::new(ChainIndex(place), chain, news.clone(), crash_points.clone());
    let phase_changes = broadcast::Sender::new(1024);
    let reader = writer.reader().clone();
    disk::start(writer, inbox, crash_points.clone(), news.clone()).map_err(redb::Error::from)?;
    let driver = Driver {
        machine: Machine::new(setup, 0),
        began: Instant::now(),
        nodes: chains.into_iter().enumerate().map(node).collect(),
        reader,
        disk: jobs,
        callers: BTreeMap::new(),
        tickets: 0,
        swept_ms: 0,
        watchers: HashMap::new(),
        phase_changes: phase_changes.clone(),
        unannounced: Vec::new(),
        peers,
        crash_points,
        news,
    };
    // Should the machine ever fail, the process stops and says so, and does not stay up without it.
    let stop_serving = shutdown.clone().drop_guard();
    tokio::spawn(async move {
        driver.run(news_inbox, message_inbox).await;
        stop_serving.disarm();
    });
    Ok(Handle { messages, phase_changes, shutdown })
}

impl Driver {
    fn now_ms(&self) -> u64 {
        u64::try_from(self.began.elapsed().as_millis()).unwrap_or(u64::MAX)
    }

    async fn run(
        mut self,
        mut news: mpsc::UnboundedReceiver<Input>,
        mut messages: mpsc::UnboundedReceiver<Message>,
    ) {
        let (mut inputs, mut asked) = (Vec::new(), Vec::new());
        self.perform_effects();
        loop {
            let wait_ms =
                self.machine.next_wake_ms().map_or(SWEEP_MS, |at_ms| at_ms.saturating_sub(self.now_ms()));
            if wait_ms == 0 {
                tokio::task::yield_now().await;
            } else {
                tokio::select! {
                    biased;
                    Some(input) = news.recv() => inputs.push(input),
                    message = messages.recv() => match message {
                        Some(message) => asked.push(message),
                        None => return,
                    },
                    () = tokio::time::sleep(Duration::from_millis(wait_ms.min(SWEEP_MS))) => {}
                }
            }
            inputs.extend(std::iter::from_fn(|| news.try_recv().ok()).take(NEWS_AT_ONCE));
            inputs.drain(..).for_each(|input| self.handle(input));
            asked.extend(std::iter::from_fn(|| messages.try_recv().ok()).take(MESSAGES_AT_ONCE));
            for message in asked.drain(..) {
                if let Some(stopped) = self.take(message) {
                    // The news channel stays open until the disk has had its last try.
                    let (done, flushed) = oneshot::channel();
                    let _ = self.disk.send(Job::Stop(done));
                    let _ = flushed.await;
                    drop(self);
                    return drop(stopped);
                }
            }
            if self.machine.next_wake_ms().is_some_and(|at_ms| at_ms <= self.now_ms()) {
                self.handle(Input::Wake);
            }
            self.tidy();
            if !news.is_empty() || !messages.is_empty() {
                tokio::task::yield_now().await;
            }
        }
    }

    /// Takes a message from a port, and returns it if it says to stop.
    fn take(&mut self, message: Message) -> Option<oneshot::Sender<()>> {
        match message {
            Message::Request(request, reply) => {
                self.tickets += 1;
                self.callers.insert(Ticket(self.tickets), reply);
                self.handle(Input::Request(Ticket(self.tickets), request));
            }
            Message::Read(look) => look(self.machine.at(self.now_ms())),
            Message::Watch(id, reply) => {
                let is_live = self.machine.agent.deals.contains_key(&id);
                let _ = reply.send(is_live.then(|| self.watchers.entry(id).or_default().subscribe()));
            }
            Message::Stop(stopped) => return Some(stopped),
        }
        None
    }

    fn tidy(&mut self) {
        if !self.unannounced.is_empty() {
            // The listener may have gone since.
            let _ = self.phase_changes.send(Arc::new(std::mem::take(&mut self.unannounced)));
        }
        if self.now_ms() >= self.swept_ms + SWEEP_MS {
            self.swept_ms = self.now_ms();
            let gone: Vec<Ticket> =
                self.callers.extract_if(.., |_, reply| reply.is_closed()).map(|(ticket, _)| ticket).collect();
            gone.into_iter().for_each(|ticket| self.handle(Input::CallerGone(ticket)));
        }
    }

    fn handle(&mut self, input: Input) {
        self.machine.handle(self.now_ms(), input);
        self.perform_effects();
    }

    fn perform_effects(&mut self) {
        self.machine.take_effects().into_iter().for_each(|effect| self.perform(effect));
    }

    fn spawn(&self, work: impl Future<Output = Input> + Send + 'static) {
        let news = self.news.clone();
        tokio::spawn(async move { drop(news.send(work.await)) });
    }

    fn spawn_blocking(&self, work: impl FnOnce() -> Input + Send + 'static) {
        let news = self.news.clone();
        drop(elsewhere(move || drop(news.send(work()))));
    }

    fn perform(&mut self, effect: Effect) {
        match effect {
            Effect::Reply(ticket, reply) => {
                if let Some(caller) = self.callers.remove(&ticket) {
                    let _ = caller.send(reply);
                }
            }
            Effect::Write(change, purpose) => drop(self.disk.send(Job::Write(change, purpose))),
            Effect::Chain(chain_index, task) => self.nodes[chain_index.0].perform(task),
            Effect::Peer { errand, address, call } => {
                let (peers, crash_points) = (self.peers.clone(), self.crash_points.clone());
                self.spawn(async move {
                    crash_points.point();
                    let reply = peers.call(&address, call).await;
                    crash_points.point();
                    Input::Peer(errand, reply)
                });
            }
            Effect::Prepare(id, contracts) => self.prepare(id, contracts),
            Effect::ReadFees(id, contracts) => {
                let named = contracts.iter().flat_map(|(chain_index, contract, _)| {
                    references(&*self.nodes[chain_index.0].chain, contract)
                });
                let named = named.collect();
                let read = |(chain_index, contract, heights): (ChainIndex, Contract, Vec<u64>)| {
                    let chain = self.nodes[chain_index.0].chain.clone();
                    async move { (contract.id, chain.fees_paid(&contract, &heights).await.ok()) }
                };
                let reading = futures::future::join_all(contracts.into_iter().map(read));
                self.spawn(async move { Input::Fees(id, reading.await, named) });
            }
            Effect::LookUpHashlocks(ticket, hashlocks) => {
                let reader = self.reader.clone();
                self.spawn_blocking(move || {
                    Input::HashlocksUsed(ticket, reader.read(|read| tables::is_any_used(read, &hashlocks)))
                });
            }
            Effect::ReadTerms(ticket, bytes) => {
                self.spawn_blocking(move || Input::TermsRead(ticket, vet::read_terms(&bytes)));
            }
            Effect::Changed(id) => self.tell_watchers(id),
            Effect::PhaseChanged(id, phase) => self.announce(id, phase),
        }
    }

    fn prepare(&self, id: DealId, contracts: Vec<(ChainIndex, Contract)>) {
        let with_client = |(chain_index, contract): (ChainIndex, Contract)| {
            (chain_index, self.nodes[chain_index.0].chain.clone(), contract)
        };
        let contracts: Vec<_> = contracts.into_iter().map(with_client).collect();
        let mut preparing = Box::pin(async move {
            let mut prepared = Vec::new();
            for (chain_index, chain, contract) in contracts {
                match chain.prepare(&contract).await {
                    Ok(preparation) => prepared.push((contract.id, preparation)),
                    Err(error) => return Input::Prepared(id, Err((chain_index, error))),
                }
            }
            Input::Prepared(id, Ok(prepared))
        });
        // A development chain answers without asking its node, and then no task is needed.
        match (&mut preparing).now_or_never() {
            Some(input) => drop(self.news.send(input)),
            None => self.spawn(preparing),
        }
    }

    fn tell_watchers(&mut self, id: DealId) {
        let Some(watchers) = self.watchers.get(&id) else { return };
        if watchers.send(()).is_err() || !self.machine.agent.deals.contains_key(&id) {
            self.watchers.remove(&id);
        }
    }

    fn announce(&mut self, id: DealId, phase: Phase) {
        let Ok(deal) = self.machine.agent.deal(id) else { return };
        if phase == Phase::Finished {
            report::count_premiums(deal);
        }
        if self.phase_changes.receiver_count() > 0 {
            self.unannounced.push(Summary { phase: phase.into(), ..deal.summary() });
        }
    }
}
