//! Local EVM chains for Earnest's tests and demo.

pub mod deals;
pub mod fixtures;
mod logs;
mod network;
mod node;

pub use network::{ETHER, Network};
pub use node::{Faults, Node};
