//! Earnest's hedged deals on any EVM chain, through standard JSON-RPC.
//!
//! A [`Leg`] is one chain's side of a two-party swap, as `contracts/HedgedSwap.vy` takes it, and a part is the same
//! for any other deal and `contracts/HedgedDeals.vy`. A [`Caller`] gets a
//! party's calls mined, and a [`Follower`] reads back those that the contract accepted. [`EvmChain`]
//! puts the two behind the trait that agents use.

mod address;
mod assets;
mod chain;
pub mod contract;
mod deployment;
mod error;
mod key;
mod leg;
mod part;
mod payments;
mod poller;
mod read;
mod recover;
mod rpc;
mod send;
mod settings;
mod support;

pub use address::{AddressError, parse_address};
pub use alloy_primitives::{Address, U256};
pub use chain::EvmChain;
pub use error::Error;
pub use key::wallet::{Wallet, read_password};
pub use leg::Leg;
#[doc(hidden)]
pub use part::{calls::Step, terms::Part};
pub use read::follower::Follower;
pub use rpc::client::Rpc;
pub use rpc::types::Message;
pub use send::account::{Account, Mined};
pub use send::caller::Caller;
pub use settings::Settings;
pub use support::check_supported;
