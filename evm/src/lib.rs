//! Earnest's two-party hedged swap on any EVM chain, through standard JSON-RPC.
//!
//! A [`Leg`] is one chain's side of a deal, as the contract in `contracts/` takes it. A [`Caller`] gets a
//! party's calls mined, and a [`Follower`] reads back those that the contract accepted. [`EvmChain`]
//! puts the two behind the trait that agents use.

mod account;
mod caller;
mod chain;
mod config;
pub mod contract;
mod error;
mod fees;
mod follower;
mod history;
mod leg;
mod outbox;
mod rpc;
mod wallet;

pub use account::{Account, Mined};
pub use alloy_primitives::Address;
pub use caller::Caller;
pub use chain::EvmChain;
pub use config::Config;
pub use error::Error;
pub use follower::Follower;
pub use leg::{Leg, check_supported};
pub use rpc::{Message, Rpc};
pub use wallet::{Wallet, read_password};
