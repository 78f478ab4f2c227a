//! The commands that talk to the user's own agent.

pub(crate) mod client;
pub(crate) mod deal;
pub(crate) mod funds;
mod history;
mod owed;
mod show;
mod sign;
pub(crate) mod upkeep;
