//! Models of the nodes that an agent talks to. They share no code with the clients.
//!
//! A model is synchronous, is told the time by its caller, and does the same for the same seed. Its `handle`
//! takes the bytes of a JSON-RPC request, and gives what a real node would. Its other methods are the harness's:
//! they move the world, set faults, and tell the truth whatever the nodes say.

pub mod bitcoin;
pub mod evm;
mod market;
mod wire;

use std::sync::LazyLock;

use ::bitcoin::secp256k1::{All, Secp256k1};
pub use wire::{Failure, Outage, Refusal, Reply, Request};

static SECP: LazyLock<Secp256k1<All>> = LazyLock::new(Secp256k1::new);
