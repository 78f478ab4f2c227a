//! A killed agent comes back to many deals that each wait for its call, on chains that follow the wall clock.

use std::time::{Duration, Instant};

use earnest_coordinator::{Pace, Sandbox};

use crate::{
    BenchError,
    market::{MAKER, Market, Offers, Timing},
    witness::Witness,
};

const TAKER: usize = 1;
const TIMING: Timing = Timing { block_ms: 250, inclusion_blocks: 4, pace: Pace::Lockstep };
/// So long that no deal is refused, and no deadline comes while the deals are made.
const DELTA_MS: u64 = 3_600_000;

/// The time from the agent's start until blocks hold its next call in every deal.
pub(crate) async fn measure(sandbox: &Sandbox, deals: usize) -> Result<Duration, BenchError> {
    // No block is made until the taker is down, or it would answer the maker's premiums at once.
    let mut market = Market::open(sandbox, TIMING, 1).await?;
    let offers =
        Offers { taker: TAKER, delta_ms: DELTA_MS, start_in_ms: DELTA_MS, deviations: |_| Vec::new() };
    market.offer(&offers, 0..deals).await?;
    market.sync(MAKER).await?;
    market.agents[TAKER].0.kill().await;
    let mut witness = Witness::open(&market).await?;
    // More than one block is needed only if a send has failed, and is to be made again.
    while witness.landed(1).calls < deals {
        market.make_blocks(1, false).await?;
        let height = market.head(0).await?.height;
        while witness.height() < height {
            witness.hear().await?;
        }
        market.sync(MAKER).await?;
    }
    market.agents[MAKER].0.kill().await;
    market.start_nodes(Timing { pace: Pace::Real, ..TIMING }).await?;

    let mut witness = Witness::open(&market).await?;
    let began = Instant::now();
    market.restart(TAKER).await?;
    while witness.landed(2).calls < deals {
        witness.hear().await?;
    }
    Ok(began.elapsed())
}
