//! The search of one deal for one question: all plays at once, as sets of states.
//!
//! 1. [`layout`] names the variables and the calls that a coalition can form.
//! 2. [`tables`] runs core's functions, tabulates them, and turns the tables into moves.
//! 3. [`explore`] finds every state that the moves reach, as a [`diagram`].
//! 4. [`verdict`] judges the final states, and [`trace`] walks back from a bad one.
//!
//! `docs/checker.md` says what is assumed of time, and why each shortcut loses no play.

mod budget;
mod diagram;
mod explore;
mod layout;
mod question;
mod tables;
mod trace;
mod verdict;

pub(crate) use budget::Purse;
pub use budget::{Budget, Gap};
pub(crate) use question::{Answer, Question};

/// Searches every play that the question allows.
pub(crate) fn answer(question: Question<'_>, purse: &Purse) -> Result<Answer, Gap> {
    let meter = budget::Meter::new(purse);
    meter.check()?;
    let mut model = tables::Model::learn(question, &meter)?;
    let reached = explore::explore(&mut model)?;
    let answer = verdict::judge(&mut model, &reached);
    meter.check().and(answer)
}

#[cfg(test)]
mod tests;
