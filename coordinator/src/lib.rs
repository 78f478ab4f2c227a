//! Starts deals, injects deviations, and judges the result from the chains alone.
//!
//! The coordinator is neither trusted nor needed: it sees no party's key or secret, and a deal that it has
//! started ends properly without it. Only in replaying a counterexample does it hold keys: the coalition's.
//!
//! - A [`Network`] is a set of running chains and agents. It starts a [`Session`] for each deal.
//! - A [`Sandbox`] starts daemons as child processes and leaves nothing behind.
//! - [`rehearse`] puts the two together for one deal.
//! - The [`daemon`] keeps a network, its history and its dashboard.

mod coalition;
pub mod daemon;
mod launch;
mod lockstep;
mod network;
mod outside;
mod rehearsal;
mod sandbox;
mod session;

pub use coalition::{Coalition, Keys};
pub use network::{Member, Network};
pub use outside::Outside;
pub use rehearsal::{Pace, rehearse, rehearse_against, rehearse_beside};
pub use sandbox::{Daemon, Sandbox, janitor};
pub use session::{Judgement, Session};

/// Why a deal could not be played to its end.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum RunError {
    #[error("the network has no {what} {name:?}")]
    Missing { what: &'static str, name: String },
    #[error("chain {name}: {error}")]
    Chain { name: String, error: earnest_link::ChainError },
    #[error("{name}'s agent: {}", earnest_service::status_text(.status))]
    Agent { name: String, status: Box<tonic::Status> },
    #[error("the deal was not agreed: {0}")]
    NotAgreed(String),
    #[error("the deal was not agreed: its start came before every party had signed")]
    Lapsed,
    #[error("{what} failed: {why}")]
    Daemon { what: String, why: String },
    #[error(
        "this machine overran Δ: a call due on {chain} in step {deadline} did not land in time. That is no \
         party's fault, so nothing is judged. Try `--clock lockstep`, or a longer `--delta`"
    )]
    Overrun { chain: String, deadline: u32 },
    #[error("the chains disagree with the rules: {0}")]
    Inconsistent(String),
    #[error("gave up waiting for {0}")]
    TimedOut(&'static str),
    #[error(transparent)]
    Service(#[from] earnest_service::ServiceError),
}

impl RunError {
    fn chain(name: &str) -> impl FnOnce(earnest_link::ChainError) -> Self {
        |error| Self::Chain { name: name.into(), error }
    }

    fn agent(name: &str) -> impl FnOnce(tonic::Status) -> Self {
        |status| Self::Agent { name: name.into(), status: Box::new(status) }
    }

    fn daemon<E: ToString>(what: &str) -> impl FnOnce(E) -> Self {
        |why| Self::Daemon { what: what.into(), why: why.to_string() }
    }
}
