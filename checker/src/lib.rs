//! Searches and simulates the contracts and strategies of `earnest-core`. No rule is written here.
//!
//! - [`check`] covers every play of a deal, and gives a shortest [`Counterexample`] to what fails.
//! - A [`Rehearsal`] plays one deal on a virtual clock, or sweeps over every [`WalkAway`].
//! - [`Soak`] plays seeded random deals against seeded random coalitions.

mod check;
mod counterexample;
mod digraphs;
mod generate;
mod search;
mod sim;
mod soak;
mod sweep;
mod threads;

pub use check::{Findings, Verdict, check};
pub use counterexample::{Counterexample, Guarantee, Landing, Misfit};
pub use digraphs::Shape;
pub use search::{Budget, Gap};
pub use sim::{Cue, Rehearsal};
pub use soak::{Failure, Soak, Tally};
pub use sweep::{Aftermath, Idle, WalkAway};
