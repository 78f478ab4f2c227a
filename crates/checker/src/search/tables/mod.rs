//! Core's functions as tables, and the moves that follow from them.

mod acceptance;
mod learn;
mod model;
mod play;

pub(super) use learn::Case;
pub(super) use model::{Model, StepRules};
