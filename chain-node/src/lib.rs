//! Earnest's development chain: one node that keeps a ledger of a native coin, tokens and deal contracts.
//!
//! `Submit` checks signatures and queues transactions. One thread takes the queue at each block time,
//! runs it through the ledger, commits the block to disk, and only then publishes it.

mod admission;
mod api;
mod block;
mod contracts;
#[cfg(feature = "simulation")]
mod embedded;
mod error;
mod genesis;
mod head_mark;
mod ledger;
mod node;
mod producer;
mod published;
mod store;

#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use embedded::Embedded;
pub use error::NodeError;
pub use genesis::{AssetEntry, BalanceEntry, GenesisFile};
pub use node::{Config, Node};
