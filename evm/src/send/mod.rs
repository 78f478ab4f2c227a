//! Getting transactions mined.
//!
//! The [`outbox::Outbox`] decides what to send and what to bid, from its state and a [`fees::Quote`]. The
//! [`sender::Sender`] fetches that, signs, broadcasts and saves.

pub(crate) mod account;
mod approval;
pub(crate) mod calls;
pub(crate) mod fees;
pub(crate) mod gas;
pub(crate) mod order;
pub(crate) mod outbox;
pub(crate) mod plan;
pub(crate) mod sender;
