//! The nodes' rate when a batch of signatures shares no key, beside their rate when it has only one.

use earnest_coordinator::{Pace, Sandbox};
use earnest_core::sha256;
use earnest_proto::ledger::v1::{self as wire, transaction_body::Kind};
use ed25519_dalek::SigningKey;
use serde::Serialize;

use crate::{
    BenchError,
    market::{Market, Timing},
    meter::CpuMeter,
};

const TIMING: Timing = Timing { block_ms: 100, inclusion_blocks: 10, pace: Pace::Lockstep };
const MOST_KEYS: usize = 10_000;
/// As many as an agent puts in one request.
const REQUEST_TRANSACTIONS: usize = 256;
const BLOCK_TRANSACTIONS: usize = 4 * REQUEST_TRANSACTIONS;

/// A node's work on payments, each signed by the account that it pays.
#[derive(Clone, Debug, Serialize)]
pub struct KeyRate {
    /// How many keys signed one payment each.
    pub keys: usize,
    /// Those payments committed for each CPU-second of the node.
    pub tx_per_cpu_second: f64,
    /// The same for as many payments that one key signed.
    pub one_key_tx_per_cpu_second: f64,
}

/// Has a node commit one draw from its faucet for each seed, signed by the key that follows from that seed.
async fn rate(market: &Market<'_>, seeds: impl Iterator<Item = usize>) -> Result<f64, BenchError> {
    let mut ledger = market.ledgers[0].clone();
    let chain = ledger.get_chain(wire::GetChainRequest {}).await?.into_inner();
    let coin = chain.genesis.and_then(|genesis| genesis.assets.into_iter().next()).unwrap_or_default().symbol;
    // Each run has an expiry of its own, so that none repeats a transaction of another.
    let expires_ms = chain.head.unwrap_or_default().time_ms + 3_600_000;
    let draw = |(seed, nonce): (usize, u64)| {
        let key = SigningKey::from_bytes(&sha256(&seed.to_be_bytes()));
        let sender = key.verifying_key().to_bytes().to_vec();
        let kind =
            Some(Kind::Draw(wire::Payment { to: sender.clone(), asset: coin.clone(), amount: "1".into() }));
        wire::TransactionBody { chain_id: chain.chain_id.clone(), sender, expires_ms, nonce, kind }.sign(&key)
    };
    let draws: Vec<_> = seeds.zip(0..).map(draw).collect();

    let faucet = async || {
        let answer = market.ledgers[0].clone().get_balances(wire::GetBalancesRequest::default()).await?;
        let stock = answer.into_inner().balances.first().and_then(|coin| coin.amount.parse::<usize>().ok());
        stock.ok_or_else(|| BenchError::Failed("a node has no faucet".into()))
    };
    let (stock, meter) = (faucet().await?, CpuMeter::start([market.nodes[0].pid()])?);
    for block in draws.chunks(BLOCK_TRANSACTIONS) {
        for request in block.chunks(REQUEST_TRANSACTIONS) {
            ledger.submit(wire::SubmitRequest { transactions: request.to_vec() }).await?;
        }
        ledger.make_blocks(wire::MakeBlocksRequest { count: 1, as_if_late: false }).await?;
    }
    let seconds = meter.seconds()?;
    let paid = stock.saturating_sub(faucet().await?);
    if paid != draws.len() {
        return Err(BenchError::Failed(format!("a node made {paid} of {} payments", draws.len())));
    }
    Ok((paid as f64 / seconds).round())
}

pub(crate) async fn measure(sandbox: &Sandbox, keys: usize) -> Result<KeyRate, BenchError> {
    let (market, keys) = (Market::open(sandbox, TIMING, 0).await?, keys.clamp(1, MOST_KEYS));
    Ok(KeyRate {
        keys,
        one_key_tx_per_cpu_second: rate(&market, std::iter::repeat_n(0, keys)).await?,
        tx_per_cpu_second: rate(&market, 0..keys).await?,
    })
}
