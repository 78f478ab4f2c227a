//! Bitcoin: one chain, its miners' pool, and nodes that answer as Bitcoin Core does from version 28 on.
//!
//! Other people's transactions are a single figure, the rate that the next block asks. Scripts are run by the
//! miniscript interpreter, so one that is not miniscript cannot be spent. There are no packages and no carve-out,
//! and version 31's fee rate diagram is taken to be better just if the new rate beats each direct conflict's.

mod acceptance;
mod chain;
mod entry;
mod pool;
mod purse;
mod rpc;
mod scan;
mod settings;
mod world;

pub use chain::{Coin, Mined};
pub use entry::Entry;
pub use purse::Purse;
pub use settings::{Config, Estimator, Faults};
pub use world::{Reach, World};

use crate::SECP;

/// Core's `RPC_VERIFY_REJECTED`.
fn rejected(reason: impl Into<String>) -> crate::Refusal {
    crate::Refusal::new(-26, reason)
}
