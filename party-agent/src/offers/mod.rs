//! Drafting, vetting and signing deals. Nothing here waits, reads a clock or does I/O.

pub(crate) mod cancel;
pub(crate) mod drafting;
pub(crate) mod handshake;
pub(crate) mod inbox;
pub(crate) mod offering;
pub(crate) mod policy;
pub(crate) mod secrets;
mod share;
pub(crate) mod signing;
pub(crate) mod unbacked;
pub(crate) mod vet;
mod waiting;
