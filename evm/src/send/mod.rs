//! Getting transactions mined.

pub(crate) mod account;
mod approval;
pub(crate) mod batch;
pub(crate) mod caller;
pub(crate) mod fees;
pub(crate) mod gas;
pub(crate) mod intent;
pub(crate) mod outbox;
mod pending;
pub(crate) mod sender;
