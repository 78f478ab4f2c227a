//! Earnest's party agent: one party's key, its deals, and the machine that plays them.
//!
//! Every decision is a function of the agent's state and one input, with the time passed in. `machine` is that
//! function: `engine` plays the live deals, and `offers` makes new ones. `driver` joins it to sockets, disk and
//! clock, and the simulator among the tests to faulty ones of its own. The agent never reads the wall clock: all
//! time is chain time.
//!
//! # What is on disk before what
//!
//! - A deal and its hashlocks, before the agent's signature on it leaves the process.
//! - All parties' signatures, before anything is locked.
//! - That a secret or a vote is out, before it is sent. If the disk fails here the call goes anyway,
//!   because holding it back costs more than forgetting it.
//! - A payment, and a lock that could be mined however late, before it is sent. A chain's client writes these in its
//!   notes, which are in the same database.
//!
//! Nothing else needs to be. Secrets are derived from the key, and what the contracts hold is read back
//! from the chains.

mod agent;
mod api;
mod config;
mod driver;
mod engine;
mod error;
mod machine;
mod offers;
mod refusal;
#[cfg(test)]
mod samples;
mod show;
#[cfg(test)]
mod sim;
#[cfg(any(test, feature = "simulation"))]
pub mod simulation;
mod store;

pub use agent::{Agent, Switches};
pub use api::reload::ConfigFile;
pub use config::{Config, Peer, Port};
pub use error::AgentError;
pub use offers::policy::settings::Policy;
pub use store::{home::Home, identity::Identity};
