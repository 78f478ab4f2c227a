//! The narrow trait through which agents and the coordinator reach a chain.
//!
//! A [`Chain`] sends calls and reports the calls that its contracts have accepted. It reports no state:
//! the reader replays the calls through the core's rules, so every kind of chain looks the same.
//! [`Ledger`] is the client of the bundled development chain, and [`follow`] keeps any chain's stream
//! alive across faults.

mod chain;
mod follower;
mod ledger;
mod messages;

pub use chain::{Chain, NamedChain};
pub use earnest_dealfile::{KnownAsset, KnownChain};
pub use follower::{Checkpoint, Follower, Watcher, follow};
pub use ledger::client::Ledger;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use ledger::{codec, search};
pub use messages::{
    ChainError, ChainInfo, Contract, Event, Glimpse, Head, Outgoing, Preparation, Remnant, Replayed,
    Undelivered, Update,
};
