//! Earnest's hedged deals on any EVM chain, through standard JSON-RPC.
//!
//! A [`Leg`] is one chain's side of a two-party swap, as `contracts/HedgedSwap.vy` takes it, and a part is the same
//! for any other deal and `contracts/HedgedDeals.vy`. [`EvmChain`] gets a party's calls mined, and
//! reads back those that the contracts accepted, behind the traits that agents use.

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
mod read;
mod recover;
mod rpc;
mod send;
mod settings;
mod support;
mod tokens;

pub use address::{AddressError, parse_address};
pub use alloy_primitives::{Address, U256};
pub use chain::EvmChain;
pub use error::Error;
pub use key::wallet::Wallet;
pub use leg::Leg;
#[doc(hidden)]
pub use part::{calls::Step, terms::Part};
pub use rpc::client::Rpc;
pub use rpc::types::Message;
pub use send::account::{Account, Mined};
pub use settings::Settings;
pub use support::check_supported;
