//! A deal as its user reads it. All of this works from a copy, so that a large deal holds up no other.

pub(crate) mod details;
mod fees;
pub(crate) mod history;
pub(crate) mod snapshot;
pub(crate) mod statement;
pub(crate) mod terms;
