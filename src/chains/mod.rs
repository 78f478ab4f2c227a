//! The commands that look after keys and contracts on real chains.

pub(crate) mod bitcoin;
pub(crate) mod evm;
mod password;
