//! The commands that test the guarantees against deviators.

pub(crate) mod check;
pub(crate) mod soak;
pub(crate) mod sweep;
