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
mod error;
mod launch;
mod lockstep;
mod member;
mod network;
mod outside;
mod rehearsal;
mod sandbox;
mod session;

pub use coalition::{Coalition, Keys};
pub use error::RunError;
pub use member::Member;
pub use network::Network;
pub use outside::Outside;
pub use rehearsal::{Pace, rehearse, rehearse_against};
pub use sandbox::{Daemon, Sandbox, janitor};
pub use session::{Judgement, Session};
