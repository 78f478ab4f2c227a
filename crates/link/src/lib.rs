//! The seam through which agents and the coordinator reach a chain.
//!
//! A [`Chain`] sends calls and reports the calls that its contracts have accepted. It reports no state:
//! the reader replays the calls through the core's rules, so every kind of chain looks the same.
//! [`Ledger`] is the client of the bundled development chain, and [`follow`] keeps any chain's stream
//! alive across faults.
//!
//! A client reaches its disk through a [`Journal`] and its nodes through an [`Outside`], so the simulator can run
//! all of it.

mod chain;
pub mod fees;
mod follower;
mod journal;
mod ledger;
mod messages;
mod outside;
mod recovery;
mod wallet;

pub use chain::{Chain, ChainRules, Development, Habits, NamedChain, Receipts, Undelivered};
pub use earnest_dealfile::{KnownAsset, KnownChain};
pub use fees::{Fees, Work};
pub use follower::{Checkpoint, Follower, Watcher, follow};
pub use journal::{Changes, IMPORTED, Journal, Notes};
pub use ledger::client::Ledger;
#[cfg(feature = "simulation")]
#[doc(hidden)]
pub use ledger::{codec, search};
pub use messages::{
    ChainError, ChainInfo, Contract, Event, Head, NotSent, Outgoing, Preparation, Present, Replayed, Sent,
    Standing, Tracked, UnconfirmedCall, Update,
};
pub use outside::{Answer, Endpoint, Internet, Outside, Proxies, Unanswered};
pub use recovery::{Clues, FoundDeal, Recovery, Salvage};
pub use wallet::{Balance, Payment, Stage, Sum, Wallet};
