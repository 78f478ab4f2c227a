//! Models of the nodes that an agent talks to. They share no code with the clients.
//!
//! A model is synchronous, is told the time by its caller, and does the same for the same seed. Its `handle`
//! takes the bytes of a JSON-RPC request, and gives what a real node would. Its other methods are the harness's:
//! they move the world, set faults, and tell the truth whatever the nodes say.

pub mod bitcoin;
mod market;
mod wire;

pub use wire::{Failure, Outage, Refusal, Reply, Request};
