//! A regtest node on loopback, with funded wallets.

mod faucet;
mod node;

pub use faucet::Wallet;
pub use node::Node;
