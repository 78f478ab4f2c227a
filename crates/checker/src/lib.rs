//! Searches and simulates the contracts and strategies of `earnest-core`. No rule is written here.
//!
//! - [`check`] covers every play of a deal, and gives a shortest [`Counterexample`] to what fails.
//!   [`check_all_amounts`] does so for every choice of premiums.
//! - A [`Rehearsal`] plays one deal on a virtual clock, or sweeps over every [`WalkAway`].
//! - [`Soak`] plays seeded random deals against seeded random coalitions.

mod check;
mod counterexample;
mod digraphs;
mod disclosures;
mod findings;
mod generate;
mod landing;
mod search;
mod sim;
mod soak;
mod sweep;
mod threads;
mod views;

pub use check::{check, check_all_amounts};
pub use counterexample::{Counterexample, Guarantee, Misfit};
pub use digraphs::Shape;
pub use findings::{Findings, Verdict};
pub use landing::Landing;
pub use search::{Budget, Gap};
pub use sim::{Cue, Rehearsal};
pub use soak::{Failure, Soak, Tally};
pub use sweep::{Aftermath, Idle, WalkAway};
