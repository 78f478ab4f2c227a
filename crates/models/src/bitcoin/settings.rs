//! What a chain is like, and what can be wrong with a node.

use bitcoin::Network;

use crate::Outage;

/// What a chain is like.
#[derive(Clone, Debug)]
pub struct Config {
    /// All chance comes from this.
    pub seed: u64,
    /// It gives the first block and the chain's name.
    pub network: Network,
    /// The time at the start.
    pub now_ms: u64,
    /// How many blocks there are at the start, ten minutes apart, after the first.
    pub history: u32,
    /// The mean of the gaps between blocks, which are exponential. With 0, blocks are made only by hand.
    pub mean_gap_ms: u64,
    /// No gap is longer.
    pub longest_gap_ms: u64,
    /// How far a block's time may be from the true time, either way.
    pub clock_error_s: u32,
    /// How many blocks in a thousand take no transaction, whatever it pays.
    pub empty_per_mille: u32,
    /// What the next block asks, in satoshis for a virtual byte.
    pub fee_rate: u64,
    /// The miners' version of Core, and each node's at first, as `getnetworkinfo` gives it.
    pub version: u32,
}

impl Default for Config {
    fn default() -> Self {
        Self {
            seed: 0,
            network: Network::Regtest,
            now_ms: 1_800_000_000_000,
            history: 12,
            mean_gap_ms: 600_000,
            longest_gap_ms: 7_200_000,
            clock_error_s: 0,
            empty_per_mille: 0,
            fee_rate: 2,
            version: 280_100,
        }
    }
}

/// What `estimatesmartfee` says.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Estimator {
    /// What the next block asks.
    #[default]
    Current,
    /// What was asked so many blocks ago.
    Lagging(u32),
    /// That it has too little data.
    Empty,
    /// This many satoshis for a virtual byte.
    Fixed(u64),
}

/// How one node differs from a good one.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Requests that fail.
    pub outages: Vec<Outage>,
    /// Methods that it does not have.
    pub lacks: Vec<String>,
    /// It prunes all but so many blocks.
    pub keeps_blocks: Option<u32>,
    /// Its index of spenders is being built, so `gettxspendingprevout` fails unless the pool has the answer.
    pub index_building: bool,
    /// It says that it is still catching up.
    pub syncing: bool,
    /// Its fee estimates.
    pub estimator: Estimator,
    /// Its pool is full, and keeps nothing under this many satoshis for a virtual byte.
    pub least_fee_rate: u64,
    /// It hears of no transaction before it is mined.
    pub blocks_only: bool,
    /// It takes transactions and passes none on.
    pub swallows: bool,
    /// Its version of Core, such as 280100. The pool's rules follow it.
    pub version: u32,
}
