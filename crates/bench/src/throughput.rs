//! Honest two-party deals, as fast as they will go, on chains that run by the wall clock.

use std::{cell::Cell, time::Instant};

use earnest_coordinator::{Pace, Sandbox};
use futures::future::try_join_all;
use serde::Serialize;
use tokio::sync::Semaphore;

use crate::{
    BenchError, Load, Signatures,
    market::{MAKER, Market, PAUSE, Tally, Timing, example},
    meter::{CpuMeter, SignatureSamples, round},
};

const TAKER: usize = 1;
const TIMING: Timing = Timing { block_ms: 100, inclusion_blocks: 10, pace: Pace::Real };
const DELTA_MS: u64 = 5000;
/// A tenth of the deals in play may be proposals that await an answer, up to what one connection carries.
const MOST_PROPOSERS: usize = 2000;
/// A completed two-party deal is exactly this many accepted transactions. Any that were sent twice cost
/// the nodes time and are not counted.
const TRANSACTIONS_PER_DEAL: usize = 6;

/// The nodes' work.
#[derive(Clone, Debug, Serialize)]
pub struct ChainRate {
    /// Transactions committed for each CPU-second of the two nodes.
    pub tx_per_cpu_second: f64,
    /// The same over one-at-a-time verifications a second.
    pub ratio_to_limit: f64,
}

/// The whole system's work.
#[derive(Clone, Debug, Serialize)]
pub struct DealRate {
    /// Deals completed, over the time from the first proposal to the last settlement.
    pub per_second: f64,
    /// The same over [`Signatures::deals_limit`].
    pub ratio_to_limit: f64,
    /// Deals in which an agent missed a deadline, in any part of the benchmark.
    pub missed_deadlines: u64,
    /// Deals proposed.
    pub proposed: usize,
    /// Deals completed.
    pub completed: usize,
    /// Proposals that the maker put off because it was busy.
    pub put_off: u64,
    /// CPU-microseconds for each completed deal: in the two nodes, the maker, the taker and the load generator.
    pub cpu_micros: [f64; 4],
}

pub(crate) async fn measure(
    sandbox: &Sandbox,
    load: Load,
) -> Result<(Signatures, ChainRate, DealRate), BenchError> {
    // A shared machine's speed drifts, so the limit is sampled on both sides of the run.
    let mut samples = SignatureSamples::default();
    samples.take()?;
    let market = Market::open(sandbox, TIMING, 1).await?;
    let request = market.proposal(TAKER, example("two-party", Some(DELTA_MS))?.rules.deal(), DELTA_MS);
    // The maker hears of every deal's end. The taker makes a deal's last call.
    let (mut maker, mut taker) =
        (Tally::open(&market.agents[MAKER].1).await?, Tally::open(&market.agents[TAKER].1).await?);
    let pids = [
        market.nodes.iter().map(|node| node.pid()).collect(),
        vec![market.agents[MAKER].0.pid()],
        vec![market.agents[TAKER].0.pid()],
        vec![Some(std::process::id())],
    ];
    let meters = pids.into_iter().map(CpuMeter::start).collect::<Result<Vec<_>, _>>()?;

    let (window, proposed, put_off, began) =
        (Semaphore::new(load.in_play), Cell::new(0), Cell::new(0), Instant::now());
    let proposers = load.in_play.div_ceil(10).min(MOST_PROPOSERS);
    let mut proposing = std::pin::pin!(try_join_all((0..proposers).map(|_| async {
        while let Some(place) = window.acquire().await.ok().filter(|_| began.elapsed() < load.duration) {
            let answer = market.propose(&request).await?;
            put_off.set(put_off.get() + answer.put_off + u64::from(!answer.is_signed));
            if answer.is_signed {
                place.forget();
                proposed.set(proposed.get() + 1);
            } else {
                tokio::time::sleep(PAUSE).await;
            }
        }
        Ok::<_, BenchError>(())
    })));
    let mut is_proposing = true;
    while is_proposing || maker.ended < proposed.get() || taker.ended < taker.active {
        tokio::select! {
            done = &mut proposing, if is_proposing => is_proposing = done.map(|_| false)?,
            ended = maker.hear() => window.add_permits(ended?),
            ended = taker.hear() => ended.map(drop)?,
        }
    }
    let seconds = began.elapsed().as_secs_f64();
    let cpu = meters.iter().map(CpuMeter::seconds).collect::<Result<Vec<_>, _>>()?;
    samples.take()?;

    let limit = samples.rates();
    let completed = taker.completed.min(maker.completed);
    let (tx_rate, deal_rate) =
        ((completed * TRANSACTIONS_PER_DEAL) as f64 / cpu[0], completed as f64 / seconds);
    let chain = ChainRate {
        tx_per_cpu_second: tx_rate.round(),
        ratio_to_limit: round(tx_rate / limit.verify_per_second, 3),
    };
    let deals = DealRate {
        per_second: deal_rate.round(),
        ratio_to_limit: round(deal_rate / limit.deals_limit, 3),
        missed_deadlines: market.status(MAKER).await?.missed_deadlines
            + market.status(TAKER).await?.missed_deadlines,
        proposed: proposed.get(),
        completed,
        put_off: put_off.get(),
        cpu_micros: std::array::from_fn(|process| (cpu[process] * 1e6 / completed.max(1) as f64).round()),
    };
    Ok((limit, chain, deals))
}
