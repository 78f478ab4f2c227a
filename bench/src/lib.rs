//! Measures real daemons over loopback gRPC, with durable storage on and every signature checked, beside
//! the machine's own signature speed in the same run. It reads /proc, so it needs Linux.

mod market;
mod meter;
mod scale;
mod throughput;

use std::time::Duration;

use earnest_coordinator::{Pace, RunError, Sandbox, rehearse};
use earnest_dealfile::{DealFile, Options, Source};
pub use meter::Signatures;
pub use scale::{Scale, Work};
use serde::Serialize;
pub use throughput::{ChainRate, DealRate};

/// How much to do.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// How long to go on proposing deals.
    pub duration: Duration,
    /// The most of those deals to have in play at once. Set high, it leaves the agents to bound their own load.
    pub in_play: usize,
    /// How many deals to have live at once in the test of scale.
    pub live_deals: usize,
}

/// What was measured.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Figures {
    /// The limit.
    pub signatures: Signatures,
    /// The nodes, under the load of `deals`.
    pub chain: ChainRate,
    /// Honest two-party deals, from proposal to settlement.
    pub deals: DealRate,
    /// The blocks that honest deals take.
    pub blocks: Vec<Blocks>,
    /// Many deals live at once.
    pub scale: Scale,
}

/// The blocks that one honest example took, on chains that tick together.
#[derive(Clone, Debug, Serialize)]
#[non_exhaustive]
pub struct Blocks {
    /// The example.
    pub deal: &'static str,
    /// With the default Δ.
    pub short_delta: u64,
    /// With a Δ of twelve hours.
    pub long_delta: u64,
}

/// Why the benchmark stopped.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum BenchError {
    #[error("cannot read {0}; the benchmark needs Linux's /proc")]
    Meter(String),
    #[error("{0}")]
    Failed(String),
    #[error("a daemon answered: {}", earnest_service::status_text(.0))]
    Call(#[from] tonic::Status),
    #[error(transparent)]
    Run(#[from] RunError),
    #[error(transparent)]
    Service(#[from] earnest_service::ServiceError),
}

fn example(name: &str, delta_ms: Option<u64>) -> Result<DealFile, BenchError> {
    let source =
        Source::example(name).ok_or_else(|| BenchError::Failed(format!("there is no example {name}")))?;
    DealFile::parse(&source, &Options { delta_ms, ..Options::default() })
        .map_err(|error| BenchError::Failed(error.to_string()))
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
pub async fn measure(
    program: &std::path::Path,
    load: Load,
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
                Ok(rehearse(sandbox, &file, &[], Pace::Lockstep, |_| ()).await?.blocks)
            })
            .await
        };
        blocks.push(Blocks {
            deal,
            short_delta: count(None).await?,
            long_delta: count(Some(12 * 3_600_000)).await?,
        });
    }
    tell("scale");
    let scale = part(program, limit, async |sandbox| scale::measure(sandbox, load.live_deals).await).await?;
    deals.missed_deadlines += scale.missed_deadlines;
    Ok(Figures { signatures, chain, deals, blocks, scale })
}
