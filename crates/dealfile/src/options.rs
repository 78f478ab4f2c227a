//! What a deal file is read against.

use earnest_core::{Decimal, Scheme};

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
    /// Count one of anything that has no price as one premium unit, and refuse nothing for want of a price.
    pub assume_prices: bool,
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
    /// The Δ that the manual advises for it. A chain that holds only play money has none.
    pub advised_delta_ms: Option<u64>,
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
