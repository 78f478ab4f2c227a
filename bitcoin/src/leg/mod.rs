//! One chain's side of a swap, as outputs and the transactions between them. Nothing here does I/O.

pub(crate) mod handover;
pub(crate) mod hint;
pub(crate) mod scripts;
pub(crate) mod spending;
pub(crate) mod trail;
