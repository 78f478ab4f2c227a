//! Local EVM chains for Earnest's tests and demo.

pub mod deals;
pub mod fixtures;
mod logs;
mod network;
mod node;
pub mod parts;
mod pool;
mod proxy;

pub use network::{Config, ETHER, Network};
pub use node::{Faults, Node};
pub use pool::Market;
pub use proxy::{Mishap, Proxy, Service};
