//! Searches and simulates the contracts and strategies of `earnest-core`. No rule is written here.
//!
//! - A [`Rehearsal`] plays one deal on a virtual clock.
//! - [`Soak`] plays seeded random deals against seeded random coalitions.

mod generate;
mod sim;
mod soak;

pub use sim::{Cue, Rehearsal};
pub use soak::{Failure, Soak, Tally};
