//! One run, and how its time passes.
//!
//! While any agent awaits an answer, all run in step, a slice at a time. Then the world leaps, by about as long as it
//! has been quiet, and to no later than the next thing that is planned. To the agents that is a short sleep.

use std::sync::{Arc, Mutex};

use earnest_party_agent::simulation::disk::Image;
use earnest_proto::agent::v1::{
    agent_service_client::AgentServiceClient, trader_service_client::TraderServiceClient,
};
use fastrand::Rng;
use futures::FutureExt;
use tonic::{Response, Status, service::Routes};

use crate::{
    chains::Chain,
    judge::{Failure, Terms},
    mishaps::Mishaps,
    plan::{HOUR, MINUTE, Network, Plan, SECOND, SUBJECT},
    process::{Process, State},
    story,
    themes::Theme,
    user::{Affair, Payment},
    world::{Shared, Site, World},
};

const START_MS: u64 = 1_800_000_000_000;
const SLICE_MS: u64 = 250;
/// Agents that are never done with their nodes are leapt over after so long.
const LONGEST_BUSY_MS: u64 = 60 * SECOND;
const SHORTEST_LEAP_MS: u64 = 12 * SECOND;

/// An agent's control port.
pub struct Control {
    pub agent: AgentServiceClient<Routes>,
    pub trader: TraderServiceClient<Routes>,
}

pub struct Run {
    pub rng: Rng,
    pub plan: Plan,
    /// By party. One that is not running has none.
    pub processes: Vec<Option<Process>>,
    pub world: Shared,
    pub mishaps: Mishaps,
    /// The deals that have been proposed.
    pub affairs: Vec<Affair>,
    pub payments: Vec<Payment>,
    /// What the subject is held to, after all that has befallen it.
    pub terms: Terms,
    /// Copies of the subject's database: from just before and after each signing.
    pub backups: Vec<Image>,
    /// Until then the agents see every block.
    pub leapless_until_ms: u64,
    /// How many of the longest leaps there have been in a row. Rivals sleep through most.
    idle_leaps: u32,
    /// How many transactions waited on each chain at the last look.
    waiting: [usize; 2],
}

impl Run {
    pub fn new(seed: u64) -> Self {
        let mut rng = Rng::with_seed(seed);
        let theme = Theme::of(seed);
        let fits = |plan: &Plan| theme.is_none_or(|theme| theme.fits(plan));
        let plan = std::iter::repeat_with(|| Plan::new(&mut rng))
            .take(1 << 20)
            .find(fits)
            .expect("no plan fits the theme");
        let mishaps = Mishaps::new(&mut rng, &plan, theme);
        theme.inspect(|theme| story::note("theme", format_args!("{}", theme.name)));
        story::note("plan", format_args!("{plan:?}"));
        let world = World {
            chains: [0, 1].map(|place| Chain::new(&mut rng, &plan, place, START_MS)),
            sites: (0..plan.parties()).map(|_| Site { latency_ms: [2; 2], ..Site::default() }).collect(),
            now_ms: START_MS,
            stirred_ms: START_MS,
            unspoken: Vec::new(),
        };
        Self {
            processes: (0..plan.parties()).map(|_| None).collect(),
            world: Shared(Arc::new(Mutex::new(world))),
            affairs: Vec::new(),
            payments: Vec::new(),
            terms: Terms::default(),
            backups: Vec::new(),
            leapless_until_ms: 0,
            idle_leaps: 0,
            waiting: [0; 2],
            rng,
            plan,
            mishaps,
        }
    }

    pub fn play(&mut self) -> Result<(), Failure> {
        let before = self.balances();
        self.start(SUBJECT)?;
        let mut unfair = self.flood()?;
        for number in 0..self.plan.deals.len() {
            self.pass(if number == 0 { 0 } else { self.plan.deals[number].after_ms })?;
            self.negotiate(number)?;
        }
        self.affairs.append(&mut unfair);
        let unfinished = self.play_out()?;
        self.judge(&before)?;
        unfinished.map_or(Ok(()), |what| Err(Failure::Other(format!("after all had healed, {what}"))))
    }

    pub fn now_ms(&self) -> u64 {
        self.world.get().now_ms
    }

    pub fn start(&mut self, party: usize) -> Result<(), Failure> {
        self.processes[party] = None;
        story::note("start", format_args!("agent {party}"));
        let started = Process::start(&self.world, &self.plan, party, self.rng.u64(..));
        let failed = |error| Failure::Other(format!("agent {party} does not start: {error}"));
        self.processes[party] = Some(started.map_err(failed)?);
        self.stir();
        Ok(())
    }

    pub fn is_running(&self, party: usize) -> bool {
        self.processes[party].as_ref().is_some_and(|process| process.state == State::Running)
    }

    pub fn set_state(&mut self, party: usize, state: State) {
        self.processes[party].iter_mut().for_each(|process| process.state = state);
    }

    /// Makes the next leaps short.
    pub fn stir(&mut self) {
        self.idle_leaps = 0;
        let mut world = self.world.get();
        world.stirred_ms = world.now_ms;
    }

    fn advance_world(&mut self, span_ms: u64) {
        let world = &mut *self.world.get();
        world.now_ms += span_ms;
        story::set_time(world.now_ms - START_MS);
        for (chain, waiting) in world.chains.iter_mut().zip(&mut self.waiting) {
            let before = chain.waiting();
            chain.advance(world.now_ms);
            if before != std::mem::replace(waiting, chain.waiting()) || before != *waiting {
                (world.stirred_ms, self.idle_leaps) = (world.now_ms, 0);
            }
        }
    }

    /// Runs every agent for a slice, and returns whether any was busy with a node or a peer.
    pub fn slice(&mut self) -> bool {
        let mut is_busy = self.now_ms() < self.leapless_until_ms;
        self.release_kept_calls();
        for party in 0..self.processes.len() {
            let Some(process) = &mut self.processes[party] else { continue };
            if party != SUBJECT && !self.idle_leaps.is_multiple_of(3) {
                process.skip(SLICE_MS);
                continue;
            }
            let requests = self.world.get().sites[party].requests;
            process.run(SLICE_MS);
            if process.has_lost_power() {
                story::note("power cut", format_args!("agent {party}"));
                self.processes[party] = None;
            } else if process.state == State::Running {
                let site = &self.world.get().sites[party];
                is_busy |= site.awaited > 0 || site.requests > requests;
            }
        }
        self.advance_world(SLICE_MS);
        is_busy
    }

    /// Lets the agents do what they have to now. The user, the rivals and the mishaps then have their turn.
    fn settle(&mut self) -> Result<(), Failure> {
        loop {
            for _ in 0..LONGEST_BUSY_MS / SLICE_MS {
                if !self.slice() || self.is_mishap_cued() {
                    break;
                }
            }
            self.read_statements();
            if !(self.rivals_act() | self.turn_mishaps()?) {
                return Ok(());
            }
            self.stir();
        }
    }

    /// Leaps to no later than a time, and settles.
    pub fn step(&mut self, until_ms: u64) -> Result<(), Failure> {
        let now_ms = self.now_ms();
        let quiet_ms = now_ms - self.world.get().stirred_ms;
        let longest_ms =
            self.plan.deals.iter().map(|deal| deal.delta_ms / 4).fold(30 * MINUTE, u64::max).min(3 * HOUR);
        let mut next_ms = now_ms + quiet_ms.clamp(SHORTEST_LEAP_MS, longest_ms);
        // A client that bids must see the blocks that pass it over.
        for chain in self.world.get().chains.iter().filter(|chain| chain.waiting() > 0) {
            next_ms = next_ms.min(match chain.network {
                Network::Bitcoin => chain.next_block_ms(),
                _ => now_ms + (quiet_ms / 8).max(SHORTEST_LEAP_MS),
            });
        }
        let planned = [self.mishaps.next_ms(), self.next_release_ms(), Some(until_ms)];
        let span_ms = planned.into_iter().flatten().fold(next_ms, u64::min).saturating_sub(now_ms);
        self.processes.iter_mut().flatten().for_each(|process| process.skip(span_ms));
        self.idle_leaps = if span_ms == longest_ms { self.idle_leaps + 1 } else { 0 };
        self.advance_world(span_ms);
        self.settle()
    }

    pub fn pass(&mut self, span_ms: u64) -> Result<(), Failure> {
        let until_ms = self.now_ms() + span_ms;
        while self.now_ms() < until_ms {
            self.step(until_ms)?;
        }
        Ok(())
    }

    /// Makes a call to a party's control port, and runs the agents until it is answered or `patience_ms` is over.
    pub fn ask_within<T: Send + 'static, F: Future<Output = Result<Response<T>, Status>> + Send + 'static>(
        &mut self,
        party: usize,
        patience_ms: u64,
        call: impl FnOnce(Control) -> F,
    ) -> Result<T, Status> {
        let process = self.processes[party].as_ref().filter(|_| self.is_running(party));
        let process = process.ok_or_else(|| Status::aborted("the agent is not running"))?;
        let (agent, trader) = (process.control.clone(), process.control.clone());
        let control =
            Control { agent: AgentServiceClient::new(agent), trader: TraderServiceClient::new(trader) };
        let mut answer = process.runtime.spawn(call(control));
        for _ in 0..patience_ms / SLICE_MS {
            self.slice();
            if let Some(answer) = (&mut answer).now_or_never() {
                return answer.map_err(|_| Status::aborted("the agent died"))?.map(Response::into_inner);
            }
        }
        Err(Status::aborted("no answer came"))
    }

    pub fn ask<T: Send + 'static, F: Future<Output = Result<Response<T>, Status>> + Send + 'static>(
        &mut self,
        party: usize,
        call: impl FnOnce(Control) -> F,
    ) -> Result<T, Status> {
        self.ask_within(party, 2 * MINUTE, call)
    }
}
