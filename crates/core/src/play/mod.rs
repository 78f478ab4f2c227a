//! Compliant play, and the ways of departing from it.

pub(crate) mod deviation;
pub(crate) mod player;
pub(crate) mod step_name;
pub(crate) mod strategy;
pub(crate) mod view;
