//! Many deals live at once in one agent.
//!
//! The chains make blocks on request, so that time can stand still while the deals are made. They idle
//! while their taker is down. Then the taker is restarted and blocks follow the wall clock, so all the
//! deals fall due in the same blocks, which is the worst case.

use std::{
    cell::Cell,
    time::{Duration, Instant},
};

use earnest_coordinator::{Pace, Sandbox};
use earnest_proto::{agent::v1::Play, ledger::v1::MakeBlocksRequest};
use futures::{StreamExt, TryStreamExt, future::try_join_all};
use serde::Serialize;

use crate::{
    BenchError,
    market::{MAKER, Market, Tally, Timing},
    meter::{CpuMeter, peak_mib, round},
};

/// The taker of the many deals, and that of the few which probe the cost of a block.
const TAKER: usize = 1;
const PROBER: usize = 2;
const TIMING: Timing = Timing { block_ms: 250, inclusion_blocks: 4, pace: Pace::Lockstep };
const DELTA_MS: u64 = 2000;
const STEPS: u64 = 6;
/// The many deals all start at this block, well after the probes.
const START_HEIGHT: u64 = 400;
const PROBE_DEALS: usize = 100;
const PROBE_BLOCKS: u64 = 30;

/// What happened with many deals live at once.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Scale {
    /// How many the maker had.
    pub live_deals: usize,
    /// How many of them completed. The maker abandons every tenth.
    pub completed: usize,
    /// Deals in which an agent missed a deadline.
    pub missed_deadlines: u64,
    /// The most resident memory of either node, and of either agent.
    pub node_peak_mib: f64,
    /// See `node_peak_mib`.
    pub agent_peak_mib: f64,
    /// From starting a killed agent until it has sent the next call of every live deal.
    pub restart_seconds: f64,
    /// The cost of the same blocks as idle deals and history grow.
    pub work: Vec<Work>,
}

/// The CPU time of 30 blocks in which 100 deals are played.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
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
    stored_deals: usize,
    /// The deals with [`TAKER`] so far.
    many: usize,
}

impl Trial<'_> {
    async fn make_blocks(&self, count: u64, as_if_late: bool) -> Result<(), BenchError> {
        let made =
            self.market.ledgers.iter().map(async |ledger| {
                ledger.clone().make_blocks(MakeBlocksRequest { count, as_if_late }).await
            });
        Ok(try_join_all(made).await.map(drop)?)
    }

    /// Makes a block whenever these agents have acted, so many times.
    async fn tick(&self, parties: &[usize], count: u64) -> Result<(), BenchError> {
        for _ in 0..count {
            try_join_all(parties.iter().map(|&party| self.market.sync(party))).await?;
            self.make_blocks(1, false).await?;
        }
        self.market.sync(MAKER).await
    }

    /// Makes deals, and waits until the maker is playing them all.
    async fn add_deals(&mut self, taker: usize, count: usize) -> Result<(), BenchError> {
        let start_in_ms = START_HEIGHT.saturating_sub(self.market.head(0).await?.height) * TIMING.block_ms;
        let honest = self.market.proposal(taker, DELTA_MS, start_in_ms)?;
        let mut abandoned = honest.clone();
        abandoned.play = Some(Play { deviations: vec!["halt@redeem".into()], ..Play::default() });
        let mut tally = Tally::open(&self.market.agents[MAKER].1).await?;
        let requests = futures::stream::iter(self.many..self.many + count)
            .map(|index| if taker == TAKER && index % 10 == 9 { &abandoned } else { &honest });
        let proposing = requests
            .map(|request| self.market.propose(request))
            .buffer_unordered(256)
            .try_for_each(async |_| Ok(()));
        let waiting = async {
            while tally.active < count {
                tally.hear().await?;
            }
            Ok(())
        };
        tokio::try_join!(proposing, waiting)?;
        self.stored_deals += count;
        self.many += if taker == TAKER { count } else { 0 };
        Ok(())
    }

    async fn probe(&mut self, idle_deals: usize) -> Result<Work, BenchError> {
        self.tick(&[MAKER], 3).await?;
        let stored_deals = self.stored_deals;
        self.add_deals(PROBER, PROBE_DEALS).await?;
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

    /// Plays the many deals to their ends, and returns how many completed.
    async fn play_out(&self) -> Result<usize, BenchError> {
        let mut tally = Tally::open(&self.market.agents[TAKER].1).await?;
        // Straight to the last block of step 1, so that no deal has time in hand.
        let step_one_ends = START_HEIGHT + DELTA_MS / TIMING.block_ms;
        self.make_blocks(step_one_ends - self.market.head(0).await?.height, true).await?;
        let is_over = Cell::new(false);
        let pacing = async {
            let (began, mut made) = (tokio::time::Instant::now(), 0);
            while !is_over.get() {
                tokio::time::sleep_until(began + Duration::from_millis((made + 1) * TIMING.block_ms)).await;
                let due = (began.elapsed().as_millis() as u64 / TIMING.block_ms).max(made + 1);
                self.make_blocks(due - made, true).await?;
                made = due;
            }
            Ok::<_, BenchError>(())
        };
        let counting = async {
            while tally.completed < self.many - self.many / 10 && tally.ended < self.many {
                tally.hear().await?;
            }
            is_over.set(true);
            Ok(())
        };
        tokio::try_join!(pacing, counting)?;
        // What is left is to settle the abandoned deals, which has no deadline, so the idle steps are skipped.
        self.tick(&[MAKER, TAKER], 1).await?;
        self.make_blocks(STEPS * DELTA_MS / TIMING.block_ms, true).await?;
        self.tick(&[MAKER, TAKER], 2).await?;
        while tally.ended < self.many {
            tally.hear().await?;
        }
        Ok(tally.completed)
    }
}

pub(crate) async fn measure(sandbox: &Sandbox, deals: usize) -> Result<Scale, BenchError> {
    let mut trial = Trial { market: Market::open(sandbox, TIMING, 2).await?, stored_deals: 0, many: 0 };
    let (mut work, mut peaks, mut restart) = (Vec::new(), Vec::new(), Duration::ZERO);
    for (more, live) in [(deals / 10, deals / 10), (deals - deals / 10, deals)] {
        trial.add_deals(TAKER, more).await?;
        peaks.push(peak_mib(&trial.market.agents[TAKER].0)?);
        trial.market.agents[TAKER].0.kill().await;
        work.push(trial.probe(live).await?);
        let began = Instant::now();
        trial.market.restart(TAKER).await?;
        restart = began.elapsed();
    }
    let completed = trial.play_out().await?;
    work.push(trial.probe(0).await?);

    let (market, highest) = (&trial.market, |peaks: Vec<f64>| peaks.into_iter().fold(0.0, f64::max));
    peaks.extend([peak_mib(&market.agents[MAKER].0)?, peak_mib(&market.agents[TAKER].0)?]);
    Ok(Scale {
        live_deals: deals,
        completed,
        missed_deadlines: market.status(MAKER).await?.missed_deadlines
            + market.status(TAKER).await?.missed_deadlines,
        node_peak_mib: highest(market.nodes.iter().map(peak_mib).collect::<Result<_, _>>()?),
        agent_peak_mib: highest(peaks),
        restart_seconds: round(restart.as_secs_f64(), 2),
        work,
    })
}
