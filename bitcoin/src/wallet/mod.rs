//! The agent's own money: a BIP 39 phrase, the keys that follow from it, and their coins.

pub(crate) mod building;
pub(crate) mod coins;
pub(crate) mod keys;
pub(crate) mod phrase;
