//! Many deals live at once in one agent.
//!
//! The chains make blocks on request, so that time can stand still while the deals are made. They all have one
//! start, and idle until then. Then the maker stalls, so all the taker's calls fall due in the same blocks.

use std::{ops::Range, time::Duration};

use earnest_coordinator::{Pace, Sandbox};
use futures::future::try_join_all;
use serde::Serialize;

use crate::{
    BenchError,
    market::{MAKER, Market, Offers, Timing},
    meter::{CpuMeter, peak_mib, round},
    stall::{self, Schedule},
    witness::STEPS,
};

/// The taker of the many deals, and that of the few which probe the cost of a block.
const TAKER: usize = 1;
const PROBER: usize = 2;
const TIMING: Timing = Timing { block_ms: 250, inclusion_blocks: 4, pace: Pace::Lockstep };
/// The many deals all start at this block, well after the probes.
const START_HEIGHT: u64 = 400;
const LEAST_DELTA_MS: u64 = 2000;
const PROBE_DEALS: usize = 100;
const PROBE_BLOCKS: u64 = 30;

/// What happened with many deals live at once.
#[derive(Clone, Debug, Serialize)]
pub struct Scale {
    /// How many the maker had.
    pub live_deals: usize,
    /// How many more were refused, because their calls could not have been made in time.
    pub refused: usize,
    /// Their Δ.
    pub delta_ms: u64,
    /// How many of them completed. The maker abandons every tenth.
    pub completed: usize,
    /// The maker's calls that landed, each in the last block that allowed it: at most three in a deal.
    pub stalled_calls: usize,
    /// The longest that the taker took to land its answer to one, in chain time.
    pub slowest_answer_seconds: f64,
    /// Deals in which the taker, who is compliant, missed a deadline.
    pub missed_deadlines: u64,
    /// The most resident memory of either node, and of either agent.
    pub node_peak_mib: f64,
    /// See `node_peak_mib`.
    pub agent_peak_mib: f64,
    /// From starting a killed agent until blocks hold its next call in each of as many deals as were offered.
    pub restart_seconds: f64,
    /// The cost of the same blocks as idle deals and history grow.
    pub work: Vec<Work>,
}

/// The CPU time of 30 blocks in which 100 deals are played.
#[derive(Clone, Debug, Serialize)]
pub struct Work {
    /// Other deals that were live in the maker.
    pub idle_deals: usize,
    /// Deals, live or ended, that the maker and the nodes had stored.
    pub stored_deals: usize,
    /// For each block, in the two nodes.
    pub node_micros_per_block: f64,
    /// For each block, in the maker.
    pub agent_micros_per_block: f64,
}

struct Trial<'a> {
    market: Market<'a>,
    schedule: Schedule,
    stored_deals: usize,
    /// The deals with [`TAKER`] so far.
    many: usize,
}

fn stalls(number: usize) -> Vec<String> {
    let last = if number % 10 == 9 { "halt@redeem" } else { "stall@redeem" };
    ["stall@premium", "stall@escrow", last].map(String::from).into()
}

impl Trial<'_> {
    /// Makes a block whenever these agents have acted, so many times.
    async fn tick(&self, parties: &[usize], count: u64) -> Result<(), BenchError> {
        for _ in 0..count {
            try_join_all(parties.iter().map(|&party| self.market.sync(party))).await?;
            self.market.make_blocks(1, false).await?;
        }
        self.market.sync(MAKER).await
    }

    async fn wait_ms(&self, height: u64) -> Result<u64, BenchError> {
        Ok(height.saturating_sub(self.market.head(0).await?.height) * TIMING.block_ms)
    }

    async fn add_deals(&mut self, numbers: Range<usize>) -> Result<(), BenchError> {
        let (delta_ms, start_in_ms) =
            (self.schedule.step_blocks * TIMING.block_ms, self.wait_ms(START_HEIGHT).await?);
        let offers = Offers { taker: TAKER, delta_ms, start_in_ms, deviations: stalls };
        let signed = self.market.offer(&offers, numbers).await?;
        self.stored_deals += signed;
        self.many += signed;
        Ok(())
    }

    async fn probe(&mut self, idle_deals: usize) -> Result<Work, BenchError> {
        self.tick(&[MAKER, TAKER, PROBER], 3).await?;
        let stored_deals = self.stored_deals;
        // They are played at once. Their deadlines come after the many deals', which may leave room for no others.
        let start_in_ms = self.wait_ms(self.schedule.last_block(2 * STEPS)).await?;
        let offers =
            Offers { taker: PROBER, delta_ms: LEAST_DELTA_MS, start_in_ms, deviations: |_| Vec::new() };
        self.stored_deals += self.market.offer(&offers, 0..PROBE_DEALS).await?;
        let nodes = CpuMeter::start(self.market.nodes.iter().map(|node| node.pid()))?;
        let agent = CpuMeter::start([self.market.agents[MAKER].0.pid()])?;
        self.tick(&[MAKER, PROBER], PROBE_BLOCKS).await?;
        let per_block =
            |meter: CpuMeter| meter.seconds().map(|seconds| (seconds * 1e6 / PROBE_BLOCKS as f64).round());
        Ok(Work {
            idle_deals,
            stored_deals,
            node_micros_per_block: per_block(nodes)?,
            agent_micros_per_block: per_block(agent)?,
        })
    }

    /// Lets the taker settle the abandoned deals, which has no deadline.
    async fn settle(&self) -> Result<(), BenchError> {
        self.market.make_blocks(self.schedule.step_blocks, false).await?;
        while self.market.status(TAKER).await?.live_deals > 0 {
            self.tick(&[MAKER, TAKER], 1).await?;
        }
        Ok(())
    }
}

/// `restart` was measured on other chains, and is reported with the rest.
pub(crate) async fn measure(
    sandbox: &Sandbox,
    deals: usize,
    delta: Duration,
    restart: Duration,
) -> Result<Scale, BenchError> {
    let step_blocks = (delta.as_millis() as u64).max(LEAST_DELTA_MS).div_ceil(TIMING.block_ms);
    let schedule = Schedule { block_ms: TIMING.block_ms, start_height: START_HEIGHT, step_blocks };
    let market = Market::open(sandbox, TIMING, 2).await?;
    let (mut trial, mut work) = (Trial { market, schedule, stored_deals: 0, many: 0 }, Vec::new());
    for numbers in [0..deals / 10, deals / 10..deals] {
        trial.add_deals(numbers).await?;
        work.push(trial.probe(trial.many).await?);
    }
    let played = stall::play(&trial.market, TAKER, schedule).await?;
    trial.settle().await?;
    work.push(trial.probe(0).await?);

    let market = &trial.market;
    let highest = |peaks: Vec<f64>| peaks.into_iter().fold(0.0, f64::max);
    Ok(Scale {
        live_deals: trial.many,
        refused: deals - trial.many,
        delta_ms: step_blocks * TIMING.block_ms,
        completed: played.completed,
        stalled_calls: played.stalled_calls,
        slowest_answer_seconds: played.slowest_answer_ms as f64 / 1e3,
        missed_deadlines: market.status(TAKER).await?.missed_deadlines.max(played.unanswered as u64),
        node_peak_mib: highest(market.nodes.iter().map(peak_mib).collect::<Result<_, _>>()?),
        agent_peak_mib: highest(
            market.agents.iter().map(|(agent, _)| peak_mib(agent)).collect::<Result<_, _>>()?,
        ),
        restart_seconds: round(restart.as_secs_f64(), 2),
        work,
    })
}
