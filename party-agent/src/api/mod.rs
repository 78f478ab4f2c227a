//! The control and peer ports. They turn calls into the machine's requests, and read its state for the answers.

pub(crate) mod backup;
pub(crate) mod control;
pub(crate) mod lookup;
pub(crate) mod payment;
pub(crate) mod peer;
pub(crate) mod reload;
pub(crate) mod source;
pub(crate) mod trader;
