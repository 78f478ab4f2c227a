//! Which offers the agent signs without asking.
//!
//! At the policy's own prices, no play of a deal that it signs leaves the agent poorer while it stays online, and
//! nobody holds a free option on the agent for longer than the policy states.

mod appraisal;
pub(crate) mod caps;
mod prices;
pub(crate) mod review;
pub(crate) mod settings;
pub(crate) mod terms;
#[cfg(test)]
mod tests;
pub(crate) mod timing;
pub(crate) mod worths;
