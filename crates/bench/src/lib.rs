//! Measures real daemons over loopback gRPC, with durable storage on and every signature checked, beside
//! the machine's own signature speed in the same run. It reads /proc, so it needs Linux.

mod error;
mod keys;
mod load;
mod market;
mod meter;
mod restart;
mod scale;
mod stall;
mod throughput;
mod witness;

use std::time::Duration;

use earnest_coordinator::{Pace, Sandbox, rehearse};
pub use error::BenchError;
pub use keys::KeyRate;
pub use load::Load;
use market::example;
pub use meter::Signatures;
pub use scale::{Scale, Work};
use serde::Serialize;
pub use throughput::{ChainRate, DealRate};

/// What was measured.
#[derive(Clone, Debug, Serialize)]
pub struct Figures {
    /// The limit.
    pub signatures: Signatures,
    /// The nodes, under the load of `deals`.
    pub chain: ChainRate,
    /// A node, under payments from many keys.
    pub keys: KeyRate,
    /// Honest two-party deals, from proposal to settlement.
    pub deals: DealRate,
    /// The blocks that honest deals take.
    pub blocks: Vec<Blocks>,
    /// Many deals live at once.
    pub scale: Scale,
}

/// The blocks that one honest example took, on chains that tick together.
#[derive(Clone, Debug, Serialize)]
pub struct Blocks {
    /// The example.
    pub deal: &'static str,
    /// With the default Δ.
    pub short_delta: u64,
    /// With a Δ of twelve hours.
    pub long_delta: u64,
}

/// Runs one part in a folder of its own, for a bounded time.
async fn part<T>(
    program: &std::path::Path,
    limit: Duration,
    work: impl AsyncFnOnce(&Sandbox) -> Result<T, BenchError>,
) -> Result<T, BenchError> {
    let sandbox = Sandbox::new(program).await?;
    let result = tokio::time::timeout(limit, work(&sandbox)).await;
    sandbox.close().await;
    result.map_err(|_| {
        BenchError::Failed(format!("a part of the benchmark took more than {} s", limit.as_secs()))
    })?
}

/// Takes every measure. `program` is the `earnest` binary, and `tell` hears of each part as it begins.
/// `live_delta` is the Δ of the deals that are live at once. It is rounded up to a quarter of a second, and kept
/// between 2 seconds and an hour.
pub async fn measure(
    program: &std::path::Path,
    load: Load,
    live_delta: Duration,
    tell: impl Fn(&str),
) -> Result<Figures, BenchError> {
    let limit = load.duration + Duration::from_secs(120) + Duration::from_millis(10) * load.live_deals as u32;
    tell("deals");
    let (signatures, chain, mut deals) =
        part(program, limit, async |sandbox| throughput::measure(sandbox, load).await).await?;
    tell("blocks");
    let mut blocks = Vec::new();
    for deal in ["two-party", "ring", "broker"] {
        let count = async |delta_ms| {
            let file = example(deal, delta_ms)?;
            part(program, limit, async |sandbox| {
                Ok(rehearse(sandbox, &file, &[], Pace::Lockstep, &[], |_| ()).await?.blocks)
            })
            .await
        };
        blocks.push(Blocks {
            deal,
            short_delta: count(None).await?,
            long_delta: count(Some(12 * 3_600_000)).await?,
        });
    }
    tell("keys");
    let keys = part(program, limit, async |sandbox| keys::measure(sandbox, load.live_deals).await).await?;
    tell("restart");
    let restart =
        part(program, limit, async |sandbox| restart::measure(sandbox, load.live_deals).await).await?;
    tell("scale");
    let delta = live_delta.min(Duration::from_secs(3600));
    let scale = async |sandbox: &Sandbox| scale::measure(sandbox, load.live_deals, delta, restart).await;
    let scale = part(program, limit, scale).await?;
    deals.missed_deadlines += scale.missed_deadlines;
    Ok(Figures { signatures, chain, keys, deals, blocks, scale })
}
