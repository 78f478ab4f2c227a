//! One life of the agent's process: the real machine and store, with a driver that runs on simulated time.

use std::collections::{BTreeMap, VecDeque};

use earnest_core::{Action, ContractId, DealId};
use earnest_link::{
    ChainError, Contract, FoundDeal, NotSent, Outgoing, Preparation, Present, Sent, Standing, Update, codec,
};
use earnest_proto::open_terms;
use rand::{Rng, rngs::SmallRng};

use super::{
    chain::{BLOCK_MS, CHAINS, SimChain},
    disk::SimDisk,
    soft,
    stream::{Flow, Stream},
    trace::Trace,
};
use crate::{
    Config, Identity,
    engine::{
        chains::ChainIndex,
        messages::{Effect, Errand, Input, News, PeerCall, Reply, Request, Task, Ticket},
    },
    machine::{Machine, Setup},
    refusal::Refusal,
    store::{database::Writer, record, tables},
};

/// The fixes that a run can go without, to show that the simulator notices.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flaw {
    TrustsDisk,
    TrustsStreams,
}

/// What is wrong with the link to one node.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Link {
    pub(super) flow: Flow,
    /// Sends vanish, and the agent may be told that they went.
    pub(super) loses_sends: bool,
    pub(super) tells_no_time: bool,
    pub(super) limits_rate: bool,
    pub(super) refuses_fees: bool,
    /// How long a send takes to reach the node.
    pub(super) delay_ms: u64,
    /// On a soft chain, how long what is sent waits in the pool.
    pub(super) stranding_ms: u64,
    /// On a soft chain, whether the calls that the agent has relied on are in no confirmed block.
    pub(super) is_reorganised: bool,
}

/// Transactions on their way to a node. They arrive whatever becomes of the process.
pub(super) struct Packet {
    pub(super) arrives_ms: u64,
    pub(super) chain: usize,
    pub(super) transactions: Vec<earnest_proto::ledger::v1::Transaction>,
    /// On a soft chain, the contract that it would lock.
    pub(super) lock: Option<(DealId, ContractId)>,
}

/// What a process reaches.
pub(super) struct Surroundings<'a> {
    pub(super) now_ms: u64,
    pub(super) chains: &'a [SimChain],
    pub(super) links: &'a [Link],
    /// Whether the nodes put a late call in a block all the same, as those of other chains do.
    pub(super) publishes_late_calls: bool,
    pub(super) packets: &'a mut Vec<Packet>,
    pub(super) sent: &'a mut Vec<Outgoing>,
    pub(super) peer_calls: &'a mut Vec<(Errand, PeerCall)>,
    pub(super) rng: &'a mut SmallRng,
    pub(super) trace: &'a mut Trace,
}

pub(super) struct Process {
    pub(super) machine: Machine,
    pub(super) writer: Writer,
    /// The monotonic clock, which stands still while the machine sleeps.
    pub(super) clock_ms: u64,
    streams: Vec<Stream>,
    /// The contracts that each chain's client looks after.
    pub(super) watched: [Vec<Contract>; 2],
    /// The deals that each chain's client has told of as hit by a reorg.
    reorged: [Vec<DealId>; 2],
    /// Inputs that are on their way, each with when it comes by that clock.
    arriving: VecDeque<(u64, Input)>,
    tickets: u64,
    pub(super) replies: BTreeMap<Ticket, Result<Reply, Refusal>>,
}

impl Process {
    pub(super) fn start(
        config: &Config,
        identity: &Identity,
        disk: &SimDisk,
        challenge: [u8; 32],
        flaw: Option<Flaw>,
        chains: &[SimChain],
    ) -> Self {
        let state = |chain: &SimChain| {
            let mut state = crate::samples::chain(&chain.info.known.name, identity);
            state.habits.has_soft_deadlines = chain.is_soft;
            state
        };
        let (writer, stored) = Writer::open(Box::new(disk.clone())).expect("the store opens after any fault");
        let setup = Setup {
            config: config.clone(),
            identity: identity.clone(),
            chains: chains.iter().map(state).collect(),
            deals: record::decode_all(&stored.live, &identity.public_key()),
            checkpoints: stored.checkpoints,
            disk_trouble: writer.trouble().map(str::to_owned),
            allow_deviations: false,
            forget_chains: Vec::new(),
            challenge,
        };
        let mut machine = Machine::new(setup, 0);
        machine.inbox.trusts_disk = flaw == Some(Flaw::TrustsDisk);
        machine.dispatch.trusts_streams = flaw == Some(Flaw::TrustsStreams);
        let streams = CHAINS.map(|_| Stream::default()).into();
        Self {
            machine,
            writer,
            clock_ms: 0,
            streams,
            watched: Default::default(),
            reorged: Default::default(),
            arriving: VecDeque::new(),
            tickets: 0,
            replies: BTreeMap::new(),
        }
    }

    pub(super) fn ask(&mut self, request: Request) -> Ticket {
        self.tickets += 1;
        self.tell(Input::Request(Ticket(self.tickets), request), 0);
        Ticket(self.tickets)
    }

    pub(super) fn tell(&mut self, input: Input, delay_ms: u64) {
        self.arriving.push_back((self.clock_ms + delay_ms, input));
    }

    /// Commits what is queued. If the power fails meanwhile, the process never hears of it.
    pub(super) fn flush(&mut self) {
        if self.writer.queued() > 0 || self.writer.trouble().is_some() {
            self.writer.flush().into_iter().for_each(|input| self.tell(input, 0));
        }
    }

    fn next_input(&mut self, around: &mut Surroundings<'_>) -> Option<Input> {
        let is_due = self.machine.next_wake_ms().is_some_and(|at_ms| at_ms <= self.clock_ms);
        // The real driver wakes the machine between inputs at moments of no significance.
        if is_due && around.rng.random_bool(0.5) {
            return Some(Input::Wake);
        }
        if let Some(place) = self.arriving.iter().position(|(at_ms, _)| *at_ms <= self.clock_ms) {
            return self.arriving.remove(place).map(|(_, input)| input);
        }
        let first = around.rng.random_range(0..CHAINS.len());
        for place in (first..CHAINS.len()).chain(0..first) {
            if let Some(news) =
                self.streams[place].next(&around.chains[place], around.links[place].flow, self.clock_ms)
            {
                return Some(Input::Chain(ChainIndex(place), news));
            }
        }
        is_due.then_some(Input::Wake)
    }

    /// Runs until there is nothing to do before time moves on.
    pub(super) fn run(&mut self, around: &mut Surroundings<'_>) {
        (0..CHAINS.len()).for_each(|place| self.tell_of_reorg(place, around));
        for _ in 0..10_000 {
            for effect in self.machine.take_effects() {
                self.perform(effect, around);
            }
            let Some(input) = self.next_input(around) else { return };
            self.machine.handle(self.clock_ms, input);
        }
        panic!("the machine spins while time stands still");
    }

    /// A client reads up to the tip before it tells the time, so the agent hears of a reorg before it sends anything.
    fn tell_of_reorg(&mut self, place: usize, around: &Surroundings<'_>) {
        let is_hit = around.links[place].is_reorganised && around.chains[place].is_soft;
        let watched = self.watched[place].iter().filter(|_| is_hit);
        let deals: Vec<DealId> = watched.map(|contract| contract.agreement.id()).collect();
        if deals != self.reorged[place] {
            let standing = Some(Standing { reorged: deals.clone(), ..Standing::default() });
            let news = News::Update(Update { standing, ..Update::default() });
            self.machine.handle(self.clock_ms, Input::Chain(ChainIndex(place), news));
            self.reorged[place] = deals;
        }
    }

    fn perform(&mut self, effect: Effect, around: &mut Surroundings<'_>) {
        match effect {
            Effect::Reply(ticket, reply) => {
                if let Err(refusal) = &reply {
                    around.trace.note("refusal", format_args!("{refusal}"));
                }
                self.replies.insert(ticket, reply);
            }
            Effect::Write(change, purpose) => self.writer.push(change, purpose),
            Effect::Chain(chain_index, task) => self.ask_node(chain_index, task, around),
            Effect::Peer { errand, call, .. } => around.peer_calls.push((errand, call)),
            Effect::Prepare(id, contracts) => {
                let prepared = contracts.iter().map(|(_, contract)| (contract.id, Preparation::default()));
                let is_built = contracts.iter().any(|(chain_index, _)| around.chains[chain_index.0].is_soft);
                let delay_ms = if is_built { around.rng.random_range(0..3) * 100 } else { 0 };
                self.tell(Input::Prepared(id, Ok(prepared.collect())), delay_ms);
            }
            Effect::LookUpHashlocks(ticket, hashlocks) => {
                let is_used = self.writer.reader().read(|read| tables::is_any_used(read, &hashlocks));
                self.tell(Input::HashlocksUsed(ticket, is_used), 0);
            }
            Effect::ReadTerms(ticket, bytes) => {
                self.tell(Input::TermsRead(ticket, open_terms(&bytes).map_err(Refusal::bad)), 0)
            }
            Effect::Changed(_) => {}
            Effect::ReadFees(..) => panic!("these chains have no fees"),
            Effect::PhaseChanged(id, phase) => {
                if self.machine.agent.deal(id).is_ok_and(|deal| deal.is_recovered && !phase.is_final()) {
                    around.trace.note("recover", format_args!("{id:.6}"));
                }
                around.trace.note(phase.as_str_name(), format_args!("{id:.6}"))
            }
        }
    }

    fn forget(&mut self, chain_index: ChainIndex, gone: &Contract) {
        self.watched[chain_index.0]
            .retain(|own| (own.agreement.id(), own.id) != (gone.agreement.id(), gone.id));
    }

    fn ask_node(&mut self, chain_index: ChainIndex, task: Task, around: &mut Surroundings<'_>) {
        let chain = &around.chains[chain_index.0];
        // An answer can wait in a buffer through a sleep. Only a node that turns late calls away makes up for that.
        let delay_ms = if around.publishes_late_calls { 0 } else { around.rng.random_range(0..2) * 100 };
        let link = around.links[chain_index.0];
        let limited = (link.limits_rate && around.rng.random_bool(0.7))
            .then(|| ChainError::Unreachable("HTTP 429".into()));
        let delay_ms = if limited.is_some() { BLOCK_MS } else { delay_ms };
        let admitted = limited.map_or(Ok(()), Err);
        let news = match task {
            Task::Follow(checkpoint) => {
                self.streams[chain_index.0] =
                    Stream::new(checkpoint.and_then(|seen| seen.block).map(|(height, _)| height));
                return;
            }
            Task::Fetch(contracts) => return self.streams[chain_index.0].wanted.extend(contracts),
            Task::Track(tracked) => {
                self.forget(chain_index, &tracked.contract);
                return self.watched[chain_index.0].push(tracked.contract);
            }
            Task::Forget(gone) => return self.forget(chain_index, &gone),
            Task::AskPresent(question) if link.tells_no_time => {
                News::Present { question, present: Err(ChainError::Silent) }
            }
            Task::AskPresent(question) => News::Present {
                question,
                present: admitted
                    .and(chain.shown_height())
                    .map(|height| Present { time_ms: height * BLOCK_MS, ..Present::default() }),
            },
            Task::ReadBalances { .. } => News::Balances(
                admitted.and_then(|()| chain.balances()).map(|all| all.into_iter().map(Into::into).collect()),
            ),
            Task::Survey { after, known } => {
                // On a chain that keeps no terms, a rival can leave what looks like the agent's play under any deal's id.
                let is_forged = around.rng.random_bool(0.5);
                let forge =
                    |found: FoundDeal| FoundDeal { has_played: found.has_played || is_forged, ..found };
                let found = admitted.and_then(|()| chain.deals(after, &known));
                News::Surveyed(found.map(|found| found.into_iter().map(forge).collect()))
            }
            Task::Salvage { deal, .. } => panic!("these chains keep the terms of {deal}"),
            Task::Send { lane, calls, .. } if link.refuses_fees => {
                News::Sent { answers: Ok(vec![Err(NotSent::FeeTooHigh); calls.len()]), lane, calls }
            }
            Task::Send { lane, calls, .. } => News::Sent {
                answers: admitted.and_then(|()| self.send(chain_index, &calls, around)),
                lane,
                calls,
            },
        };
        self.tell(Input::Chain(chain_index, news), delay_ms);
    }

    fn send(
        &self,
        chain_index: ChainIndex,
        calls: &[Outgoing],
        around: &mut Surroundings<'_>,
    ) -> Result<Vec<Sent>, ChainError> {
        let (chain, link, key) = (
            &around.chains[chain_index.0],
            around.links[chain_index.0],
            self.machine.agent.identity.signing_key(),
        );
        let mut transactions = Vec::new();
        around.sent.extend_from_slice(calls);
        for call in calls {
            around.trace.note(
                "send",
                format_args!(
                    "{:.6} {:?} on {}",
                    call.contract.agreement.id(),
                    call.call.action,
                    call.contract.id
                ),
            );
            let expires_ms =
                if around.publishes_late_calls || chain.is_soft { u64::MAX } else { call.deadline_ms };
            transactions
                .push(codec::call_body(&chain.info.account, call, expires_ms, around.rng.random()).sign(key));
        }
        if chain.is_soft {
            chain.shown_height()?;
            let pool = |(call, transaction): (&Outgoing, _)| {
                if soft::is_too_late(call, chain) {
                    return Err(NotSent::TooLate);
                }
                // The inclusion bound is the promise that a first reveal is not stranded.
                let is_first_reveal =
                    matches!(call.call.action, Action::Reveal { .. }) && call.deadline_ms < u64::MAX;
                around.packets.push(Packet {
                    arrives_ms: around.now_ms + if is_first_reveal { 0 } else { link.stranding_ms },
                    chain: chain_index.0,
                    transactions: vec![transaction],
                    lock: call.call.action.funds().map(|_| (call.contract.agreement.id(), call.contract.id)),
                });
                Ok(())
            };
            return Ok(calls.iter().zip(transactions).map(pool).collect());
        }
        if !link.loses_sends && link.delay_ms == 0 {
            return chain.submit(transactions, around.now_ms);
        }
        if !link.loses_sends {
            around.packets.push(Packet {
                arrives_ms: around.now_ms + link.delay_ms,
                chain: chain_index.0,
                transactions,
                lock: None,
            });
        }
        if around.rng.random_bool(0.5) { Err(ChainError::Silent) } else { Ok(vec![Ok(()); calls.len()]) }
    }
}
