//! The commands that say what a deal costs before it is played.

mod market;
pub(crate) mod plan;
pub(crate) mod quote;
