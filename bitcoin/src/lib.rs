//! Earnest's two-party swaps on Bitcoin, through the user's own node.
//!
//! A contract is a *leg*: one output that holds the premium, and then one that holds the asset too.
//!
//! | Module | Job | I/O |
//! |---|---|---|
//! | `leg` | Those scripts, the transactions that spend them, and what blocks show of them | None |
//! | `wallet` | The keys and the coins | The wallet's file |
//! | `monitor` | All that is known, and every decision to send, bid or cancel | None |
//! | `client` | Fetches for the monitor, sends what it decides, and saves its notes | The node and the journal |
//! | `chain` | [`BitcoinChain`], which puts the client behind the traits that agents use | |

mod chain;
mod client;
mod error;
mod fees;
mod leg;
mod monitor;
mod node;
mod observer;
mod settings;
mod wallet;

pub use chain::BitcoinChain;
pub use error::Error;
pub use settings::Settings;
pub use wallet::phrase::Phrase;

/// For the tests that play a leg's other party, or play it under Bitcoin Core's script engine. It is no part of the
/// public interface.
#[doc(hidden)]
pub mod probe {
    pub use crate::{
        leg::{
            handover::Handover,
            scripts::Leg,
            trail::{BlockPosition, Trail},
        },
        wallet::keys::{DealKey, Keys},
    };
}
