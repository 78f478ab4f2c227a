//! Limits on time and memory, and the other reasons for which a search stops short.

use std::{
    cell::Cell,
    num::NonZero,
    sync::atomic::{AtomicUsize, Ordering},
    time::{Duration, Instant},
};

/// What a check may use.
#[derive(Clone, Copy, Debug)]
pub struct Budget {
    /// Wall time, for the whole check.
    pub time: Duration,
    /// Bytes for the sets of states, summed over the searches that run at once.
    pub memory: usize,
    /// How many searches run at once.
    pub threads: NonZero<usize>,
}

impl Default for Budget {
    /// Ten minutes, 4 GiB and every core.
    fn default() -> Self {
        let threads = std::thread::available_parallelism().unwrap_or(NonZero::<usize>::MIN);
        Self {
            time: Duration::from_secs(600),
            memory: usize::try_from(4u64 << 30).unwrap_or(1 << 30),
            threads,
        }
    }
}

/// Why a check has no answer.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Gap {
    #[error("the time budget ran out")]
    Time,
    #[error("the memory budget ran out")]
    Memory,
    #[error("the deal is too large to search: it has too many actions, or too many ways to take one")]
    TooLarge,
    #[error("a rule reads what the search does not track")]
    Untracked,
    #[error("what {0} pays depends on when it is settled")]
    UnstablePayout(String),
    #[error("{0} was never reached, so a pass would prove little")]
    Unreached(String),
    #[error("the contracts do not confirm the counterexample that the search found")]
    Unconfirmed,
    #[error("{0} accepts an action that has been taken")]
    TakesTwice(String),
    #[error("{0} accepts a call after the last deadline")]
    NeverCloses(String),
    #[error("{0} accepts an action that it does not list")]
    Unlisted(String),
    #[error("compliant play may send a call to {0} past its deadline, or a secret that may land too late")]
    Untimely(String),
    #[error("what is due on {0} is not always collected")]
    Uncollected(String),
    #[error("the deposits are not sums of multiples of the premiums")]
    NotLinear,
    #[error(
        "only multi-party swaps and two-party swaps with one premium round can be proved for all amounts, and this is {0}"
    )]
    OutOfReach(&'static str),
    #[error("the others can keep the bid of {0} out of the auction")]
    ShutOut(String),
    #[error("other premiums were not tried, since a guarantee is broken with the deal's own")]
    OtherAmounts,
}

/// A budget as it is being spent.
pub(crate) struct Purse {
    budget: Budget,
    started: Instant,
    bytes: AtomicUsize,
}

impl Purse {
    pub(crate) fn new(budget: Budget) -> Self {
        Self { budget, started: Instant::now(), bytes: AtomicUsize::new(0) }
    }
}

/// One search's share of a purse, returned when it ends.
pub(crate) struct Meter<'a> {
    purse: &'a Purse,
    bytes: Cell<usize>,
    reported: Cell<usize>,
    until_audit: Cell<u32>,
    out_of_time: Cell<bool>,
    out_of_memory: Cell<bool>,
}

/// Diagrams number their nodes in 32 bits, which this many bytes cannot exhaust.
const MOST_BYTES: u64 = 16 << 30;

impl<'a> Meter<'a> {
    pub(super) fn new(purse: &'a Purse) -> Self {
        let (bytes, reported, until_audit) = Default::default();
        Self { purse, bytes, reported, until_audit, out_of_time: false.into(), out_of_memory: false.into() }
    }

    /// Counts a little work and some memory. False once the budget has run out.
    #[inline]
    pub(super) fn spend(&self, bytes: usize) -> bool {
        self.bytes.set(self.bytes.get().saturating_add(bytes));
        match self.until_audit.get().checked_sub(1) {
            Some(left) => {
                self.until_audit.set(left);
                true
            }
            None => self.check().is_ok(),
        }
    }

    /// Fails if the budget has run out, now or earlier. What was computed since may then be wrong.
    pub(super) fn check(&self) -> Result<(), Gap> {
        let (purse, more) = (self.purse, self.bytes.get() - self.reported.replace(self.bytes.get()));
        let total = purse.bytes.fetch_add(more, Ordering::Relaxed).saturating_add(more);
        let is_full = total > purse.budget.memory || self.bytes.get() as u64 > MOST_BYTES;
        self.out_of_memory.update(|out| out || is_full);
        self.out_of_time.update(|out| out || purse.started.elapsed() >= purse.budget.time);
        let gap =
            (self.out_of_memory.get().then_some(Gap::Memory)).or(self.out_of_time.get().then_some(Gap::Time));
        self.until_audit.set(if gap.is_none() { 4096 } else { 0 });
        gap.map_or(Ok(()), Err)
    }
}

impl Drop for Meter<'_> {
    fn drop(&mut self) {
        self.purse.bytes.fetch_sub(self.reported.get(), Ordering::Relaxed);
    }
}
