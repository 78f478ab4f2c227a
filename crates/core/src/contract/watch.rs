//! The record of what a rule reads.

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use crate::{Action, Call, Key, Party, Step};

/// One question that a rule asked about a contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// Whether this action has been taken.
    Taken(Action),
    /// How many signatures this action's call would have with the party's, if it has been taken.
    Signatures(Action, Party),
    /// The call that took this action.
    Call(Action),
    /// That call, and what has been paid out of its stake.
    Payouts(Action),
    /// Which keys have been presented.
    Keys,
    /// Every bid.
    Bids,
    /// The whole state.
    Everything,
    /// Whether the party has seen the contract's chain through this step.
    Closed(Step),
    /// Whether a call sent now could land as late as this step.
    Reach(Step),
    /// Whether the party has sent out its own key or vote.
    Disclosed(Action),
    /// Whether the party has seen this secret in an unconfirmed block.
    Overheard(Key),
}

/// Is told of every [`Read`] of one contract.
pub type Watcher = Arc<dyn Fn(Read) + Send + Sync>;

/// Is told of every yes-or-no question about the call that took an action, with the test itself. It can
/// try the test on other calls, and so learn that one answer covers many of them.
pub type Examiner = Arc<dyn Fn(Action, &dyn Fn(&Call) -> bool) + Send + Sync>;

/// Who watches a state, if anyone does. It takes no part in comparing states.
#[derive(Clone, Default)]
pub(crate) struct Watch(pub(crate) Option<Arc<(Watcher, Option<Examiner>)>>);

impl fmt::Debug for Watch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.is_some().fmt(out)
    }
}

impl PartialEq for Watch {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Watch {}

impl Ord for Watch {
    fn cmp(&self, _: &Self) -> Ordering {
        Ordering::Equal
    }
}

impl PartialOrd for Watch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Watch {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}
