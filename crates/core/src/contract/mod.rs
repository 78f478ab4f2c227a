//! Calls, states, and the rules that turn them into payouts.

pub(crate) mod blueprint;
pub(crate) mod call;
pub(crate) mod commitment;
pub(crate) mod mistake;
pub mod probe;
pub(crate) mod proof;
pub(crate) mod protocol;
pub(crate) mod rules;
pub mod secp;
pub(crate) mod state;
mod timeouts;
pub(crate) mod watch;
