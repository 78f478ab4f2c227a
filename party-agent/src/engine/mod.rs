//! What each live deal needs now. Nothing here waits, reads a clock or does I/O.

pub(crate) mod chains;
pub(crate) mod dispatch;
pub(crate) mod exposure;
pub(crate) mod fees;
pub(crate) mod funds;
pub(crate) mod health;
pub(crate) mod live_deal;
pub(crate) mod messages;
pub(crate) mod outbox;
mod outcome;
pub(crate) mod play;
pub(crate) mod preparations;
pub(crate) mod purse;
pub(crate) mod recovery;
pub(crate) mod standing;
pub(crate) mod state;
pub(crate) mod strays;
pub(crate) mod streak;
pub(crate) mod survey;
pub(crate) mod unconfirmed;
pub(crate) mod workload;
