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

mod contract;
mod deal;
mod judge;
mod money;
mod play;
mod protocols;

pub use contract::call::{Action, Call, Cause, Funds, Payout, Rejection, Signers};
pub use contract::commitment::{Commitments, Envelope};
#[cfg(feature = "mutants")]
pub use contract::mistake::Mistake;
pub use contract::probe;
pub use contract::proof::{Proof, is_terms_signature, sha256, sign_terms};
pub use contract::protocol::{Demand, Leg, Site};
pub use contract::rules::Rules;
pub use contract::secp;
pub use contract::state::{Fact, State};
pub use deal::duration;
pub use deal::error::{DealError, Subject};
pub use deal::ids::{ContractId, DealId, Key, Party, Step};
pub use deal::limits;
pub use deal::look_alikes::check_look_alikes;
pub use deal::names::{check_name, fold_name};
pub use deal::outline::{Bidding, Outline};
pub use deal::set::Set;
pub use deal::shape::{
    Asset, Auction, Bootstrapped, Chain, Deal, Digraph, Kind, Pricing, Scheme, SealedAuction, SoftSwap,
    Transfer, TwoParty,
};
pub use deal::terms::{Agreement, ChainBinding, Clock, Terms, TermsError};
pub use judge::describe::duration_text;
pub use judge::history::{Entry, History, Miss, Stamp};
pub use judge::plan;
pub use judge::report;
pub use judge::standing::{Standing, Status};
pub use judge::statement;
pub use money::amount::{Amount, Decimal, NumberError};
pub use money::price::Premiums;
pub use money::quote;
pub use money::unit::{premium_change_text, premium_text};
pub use play::deviation::{Deviation, DeviationError};
pub use play::player::{Memory, Move, Player};
pub use play::step_name::StepName;
pub use play::strategy::Duty;
pub use play::view::{ContractView, Disclosed, View};
