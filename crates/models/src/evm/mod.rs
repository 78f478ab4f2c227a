//! An EVM chain: real bytecode on revm's interpreter, one pool, and endpoints that answer as geth does.
//!
//! Other people's transactions are two figures, the base fee and the tip that the next block asks. Gas is Osaka's.
//! A contract cannot create or destroy one, access lists are ignored, and the only precompiles are `ecrecover`,
//! `sha256` and the identity: the rest of revm would take longer to compile than the whole of this crate.

mod chain;
mod contracts;
mod execution;
mod host;
mod pool;
mod rollup;
mod rpc;
mod settings;
mod transaction;
mod view;
mod world;

pub use alloy_primitives::{Address, B256, Bytes, Log, U256};
pub use chain::Mined;
pub use contracts::{Contract, Token};
pub use settings::{Config, Faults};
pub use transaction::Transaction;
pub use world::World;

/// The most gas that a transaction may have, by EIP-7825.
const MOST_GAS: u64 = 1 << 24;

/// geth gives nearly every refusal this code.
fn refused(reason: impl Into<String>) -> crate::Refusal {
    crate::Refusal::new(-32000, reason)
}
