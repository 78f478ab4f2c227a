//! Earnest's protocols as pure functions: no I/O, clock, randomness or async.
//!
//! A [`Deal`] says who gives what to whom. [`Rules`] compiles it into contracts and strategies:
//!
//! - [`Rules::apply`] is the contract. It takes a [`State`], a step, a sender and a [`Call`], and
//!   returns payouts or a [`Rejection`]. Nodes, the simulator and the checker all call it.
//! - [`Rules::wanted`] is the compliant strategy. It maps a [`View`] to the calls that a party wants
//!   on chain now. A [`Player`] wraps it with [`Deviation`]s.
//! - [`Terms`] binds a deal to keys, chains, hashlocks and a start. An [`Agreement`] adds the deal
//!   id, and checks secrets and signatures before the rules see a call.
//! - A [`History`] replays what the chains accepted and judges it.

mod amount;
mod auction;
mod call;
mod deal;
mod describe;
mod deviation;
mod digraph;
pub mod duration;
mod error;
mod history;
mod mistake;
mod names;
pub mod plan;
mod player;
pub mod probe;
mod proof;
mod protocol;
pub mod quote;
pub mod report;
mod rules;
mod set;
mod state;
mod step_name;
mod strategy;
mod terms;
mod two_party;
mod unit;

pub use amount::{Amount, Decimal, NumberError};
pub use call::{Action, Call, Cause, Funds, Payout, Rejection, Signers};
pub use deal::{Asset, Auction, Chain, Deal, Digraph, Kind, Scheme, Transfer, TwoParty, limits};
pub use describe::duration_text;
pub use deviation::{Deviation, DeviationError};
pub use error::{DealError, Subject};
pub use history::{Entry, History, Miss, Stamp};
#[cfg(feature = "mutants")]
pub use mistake::Mistake;
pub use names::{check_name, fold_name};
pub use player::{Memory, Move, Player};
pub use proof::{Proof, is_terms_signature, sha256, sign_terms};
pub use protocol::{Demand, Leg, Site};
pub use rules::{Rules, Standing, Status};
pub use set::Set;
pub use state::{Fact, State};
pub use step_name::StepName;
pub use strategy::{Disclosed, Duty, Sight, View};
pub use terms::{Agreement, ChainBinding, Clock, DealId, Terms, TermsError};

/// A party's place in [`Deal::parties`].
pub type Party = usize;

/// A secret's place in [`Terms::hashlocks`].
pub type Key = usize;

/// A contract's place in [`Rules::sites`].
pub type ContractId = usize;

/// Time in units of Δ. Step `s` holds the blocks after `start + (s - 1)·Δ`, up to and including
/// `start + s·Δ`. Blocks up to the start are in step 0.
pub type Step = u32;
