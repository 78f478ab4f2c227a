//! The client of the bundled development chain.

#![cfg_attr(not(feature = "simulation"), allow(unreachable_pub, reason = "the agent's simulator uses these"))]

pub(crate) mod client;
pub mod codec;
mod finding;
mod payments;
mod rules;
pub mod search;
