//! What a chain is like, and what can be wrong with an endpoint.

use crate::Outage;

/// What a chain is like. Prices are in wei.
#[derive(Clone, Debug)]
pub struct Config {
    /// All chance comes from this.
    pub seed: u64,
    /// Its EIP-155 id.
    pub chain_id: u64,
    /// The time at the start.
    pub now_ms: u64,
    /// How many empty blocks there are at the start, after the first.
    pub history: u64,
    /// The gap between blocks. Under a second, several share a timestamp. With 0, they are made only by hand.
    pub block_ms: u64,
    /// A transaction that pays enough still misses up to so many blocks.
    pub most_blocks_missed: u64,
    /// The base fee.
    pub base_fee: u128,
    /// The tip that the next block asks.
    pub tip: u128,
    /// What a byte of a signed transaction costs apart from gas, as on an OP chain. With 0, this is no rollup.
    pub l1_fee_per_byte: u128,
    /// How often prices that wander take a step.
    pub wander_ms: u64,
    /// How far the `safe` block is behind the head.
    pub safe_depth: u64,
    /// The same for the `finalized` one.
    pub finalized_depth: u64,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 0,
            chain_id: 1337,
            now_ms: 1_800_000_000_000,
            history: 100,
            block_ms: 12_000,
            most_blocks_missed: 0,
            base_fee: 2_000_000_000,
            tip: 100_000_000,
            l1_fee_per_byte: 0,
            wander_ms: 300_000,
            safe_depth: 32,
            finalized_depth: 64,
        }
    }
}

/// How one endpoint differs from a good one.
#[derive(Clone, Debug)]
pub struct Faults {
    /// Requests that fail.
    pub outages: Vec<Outage>,
    /// Methods that it does not have.
    pub lacks: Vec<String>,
    /// It is so many blocks behind.
    pub lag_blocks: u64,
    /// It has no block after this one.
    pub stuck_at: Option<u64>,
    /// It makes up empty blocks after the last that it has, until it is so many ahead of the chain, less its lag.
    pub claims_ahead: u64,
    /// It reports each price as so many hundredths of the truth.
    pub fee_percent: u128,
    /// `eth_getLogs` finds nothing.
    pub withholds_logs: bool,
    /// It takes transactions and passes none on.
    pub swallows: bool,
    /// `eth_getLogs` covers at most so many blocks.
    pub log_range: Option<u64>,
    /// It has the state of only so many blocks. A geth that is no archive has 128.
    pub keeps_states: Option<u64>,
    /// It has the logs and transactions of only so many blocks.
    pub keeps_blocks: Option<u64>,
    /// It refuses a transaction whose gas could cost more wei than this. geth's default is one ether.
    pub fee_cap: Option<u128>,
}

impl Default for Faults {
    fn default() -> Self {
        Self {
            outages: Vec::new(),
            lacks: Vec::new(),
            lag_blocks: 0,
            stuck_at: None,
            claims_ahead: 0,
            fee_percent: 100,
            withholds_logs: false,
            swallows: false,
            log_range: None,
            keeps_states: None,
            keeps_blocks: None,
            fee_cap: Some(10_u128.pow(18)),
        }
    }
}
