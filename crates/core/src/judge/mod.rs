//! What a deal promises before it is played, and what came of it after.

pub(crate) mod audit;
pub(crate) mod balance;
pub(crate) mod describe;
pub(crate) mod fault;
pub(crate) mod history;
pub(crate) mod notes;
pub mod plan;
pub mod report;
pub(crate) mod standing;
pub mod statement;
