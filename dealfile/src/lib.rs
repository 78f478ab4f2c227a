//! Reads deal files. Amounts are read exactly, and every refusal names the line, the cause and the fix.

mod builder;
mod fields;
mod kinds;
mod source;

use std::sync::Arc;

use earnest_core::{Amount, Decimal, Rules, Scheme};
pub use source::{FileError, MAX_FILE_BYTES, Source};

/// The bundled deal files, by name.
pub const EXAMPLES: &[(&str, &str)] = &[
    ("two-party", include_str!("../../examples/two-party.toml")),
    ("bootstrap", include_str!("../../examples/bootstrap.toml")),
    ("ring", include_str!("../../examples/ring.toml")),
    ("two-cycles", include_str!("../../examples/two-cycles.toml")),
    ("broker", include_str!("../../examples/broker.toml")),
    ("two-brokers", include_str!("../../examples/two-brokers.toml")),
    ("auction", include_str!("../../examples/auction.toml")),
];

/// A deal file, read and checked.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DealFile {
    /// The deal, with its scheme, leaders and premium rounds chosen.
    pub rules: Arc<Rules>,
    /// For each party, what it bids in a rehearsal.
    pub bids: Vec<Option<Amount>>,
    /// For each chain, the time between its blocks in a rehearsal.
    pub block_intervals_ms: Vec<u64>,
    /// For each of [`Rules::legs`], its worth in premium units.
    pub values: Vec<Decimal>,
}

/// What overrides the file.
#[derive(Clone, Debug, Default)]
pub struct Options {
    /// Play the base protocol.
    pub unhedged: bool,
    /// The scheme of a digraph deal: `Some(None)` lets the planner choose, whatever the file says.
    pub scheme: Option<Option<Scheme>>,
    /// Δ.
    pub delta_ms: Option<u64>,
    /// The premium of transfers for which the file gives none.
    pub default_premium: Option<Decimal>,
    /// The chains that exist. `None` is a rehearsal, which makes whatever chains the file names.
    pub network: Option<Vec<KnownChain>>,
}

/// A chain that exists, as its node describes it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownChain {
    /// The name that deal files use.
    pub name: String,
    /// The time between its blocks.
    pub block_interval_ms: u64,
    /// The shortest Δ that is safe on it.
    pub least_delta_ms: u64,
    /// Its native coin, and then its tokens.
    pub assets: Vec<KnownAsset>,
}

/// A coin or token that exists.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct KnownAsset {
    /// Its symbol.
    pub symbol: String,
    /// Its decimals.
    pub decimals: u8,
    /// What identifies it where symbols do not. Otherwise empty.
    pub id: Vec<u8>,
}

impl DealFile {
    /// Reads a deal.
    pub fn parse(source: &Source, options: &Options) -> Result<Self, FileError> {
        let document = source.document()?;
        kinds::read(&document, options).map_err(|fault| source.error(fault))
    }
}
