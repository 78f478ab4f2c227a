//! Earnest's two-party swaps on Bitcoin, through the user's own node.
//!
//! A contract is a *leg*: one output that holds the premium, and then one that holds the asset too. `leg` has those
//! scripts, the transactions that spend them, and what the blocks show of them. `wallet` has the keys and the coins.
//! `client` keeps both up with the node and gets transactions mined, and [`BitcoinChain`] puts it behind the trait
//! that agents use.

mod chain;
mod client;
mod error;
mod fees;
mod leg;
mod node;
mod observer;
mod settings;
mod wallet;

pub use chain::BitcoinChain;
pub use error::Error;
pub use settings::Settings;
pub use wallet::phrase::Phrase;

/// For the tests that play legs under Bitcoin Core's script engine. It is no part of the public interface.
#[doc(hidden)]
pub mod probe {
    pub use crate::{
        leg::{
            handover::Handover,
            scripts::Leg,
            trail::{Spot, Trail},
        },
        wallet::keys::Keys,
    };
}
