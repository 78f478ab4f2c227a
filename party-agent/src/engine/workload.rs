//! Counts the calls that could fall due in each stretch of time, so that no more are promised than can be made.
//!
//! The other parties choose when the agent's calls become possible, and can leave that to the last block of the
//! step before. A step's calls must then all leave within Δ less the inclusion bound. That is the deal's *rate*.
//! While the rates of the deals that overlap stay within the limit, nearest deadline first meets every deadline.

use std::collections::BTreeMap;

use earnest_core::{ContractId, Party, Signers, Terms};

/// One deal's claim on the agent's time.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Load {
    from_ms: u64,
    until_ms: u64,
    calls_per_hour: i64,
}

pub(crate) const HOUR_MS: u64 = 3_600_000;

impl Load {
    /// `cost` is what a call to a contract counts for, and `window_ms` the time that a step leaves for sending.
    pub(crate) fn of(terms: &Terms, me: Party, window_ms: u64, cost: impl Fn(ContractId) -> u64) -> Self {
        let (rules, clock) = (&terms.rules, terms.clock());
        let mut due_together = BTreeMap::new();
        for &contract in rules.contracts_of(me) {
            for action in rules.actions(contract) {
                // A signed call's deadline depends on its signers, so all those of one step may fall together.
                let demand = rules.demand(contract, action, &Signers::none()).ok();
                if demand.and_then(|demand| demand.sender).is_none_or(|sender| sender == me) {
                    let group = (rules.step_name(me, action), demand.map(|demand| demand.deadline));
                    let calls: &mut u64 = due_together.entry(group).or_default();
                    *calls = calls.saturating_add(cost(contract));
                }
            }
        }
        let most = due_together.into_values().max().unwrap_or(0);
        let calls_per_hour = most.saturating_mul(HOUR_MS).div_ceil(window_ms.max(1));
        // Ends that are rounded outward let many deals share a few entries.
        let grain_ms = (clock.delta_ms / 4).max(1).next_power_of_two();
        let end_ms = clock.end_of(rules.last_step());
        Self {
            from_ms: clock.start_ms - clock.start_ms % grain_ms,
            until_ms: end_ms.checked_next_multiple_of(grain_ms).unwrap_or(u64::MAX),
            calls_per_hour: calls_per_hour.min(1 << 40) as i64,
        }
    }
}

/// The loads of all the signed deals.
#[derive(Debug, Default)]
pub(crate) struct Workload {
    /// By how much the rate changes at each time.
    changes: BTreeMap<u64, i64>,
    total: i64,
}

impl Workload {
    /// Whether this load too can be served. A deal that overlaps no other is never refused.
    pub(crate) fn has_room(&self, load: Load, calls_per_second: u32) -> bool {
        let room = (i64::from(calls_per_second) * 3600 - load.calls_per_hour).max(0);
        if self.total <= room {
            return true;
        }
        let mut rate: i64 = self.changes.range(..=load.from_ms).map(|(_, change)| change).sum();
        let mut later = self.changes.range(load.from_ms..).take_while(|(at_ms, _)| **at_ms < load.until_ms);
        rate <= room
            && later.all(|(&at_ms, change)| {
                rate += if at_ms > load.from_ms { *change } else { 0 };
                rate <= room
            })
    }

    #[cfg(test)]
    pub(crate) fn is_empty(&self) -> bool {
        self.total == 0 && self.changes.is_empty()
    }

    pub(crate) fn add(&mut self, load: Load) {
        self.shift(load, load.calls_per_hour);
    }

    pub(crate) fn remove(&mut self, load: Load) {
        self.shift(load, -load.calls_per_hour);
    }

    fn shift(&mut self, load: Load, by: i64) {
        self.total += by;
        for (at_ms, by) in [(load.from_ms, by), (load.until_ms, -by)] {
            let change = self.changes.entry(at_ms).or_default();
            *change += by;
            if *change == 0 {
                self.changes.remove(&at_ms);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::{prelude::*, test_runner::RngSeed};

    use super::*;
    use crate::samples::agreement;

    #[test]
    fn a_swap_asks_for_one_call_in_a_step() {
        for me in 0..2 {
            assert_eq!(Load::of(&agreement("two-party"), me, 1000, |_| 1).calls_per_hour, 3600);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), failure_persistence: None, ..ProptestConfig::default() })]

        #[test]
        fn a_deal_is_refused_exactly_when_it_would_overfill_some_moment(
            asked in prop::collection::vec((0..30u64, 1..10u64, 1..6i64, any::<bool>()), 1..40),
        ) {
            let (mut workload, mut taken) = (Workload::default(), Vec::<Load>::new());
            for (from_ms, length_ms, rate, ends_one) in asked {
                let load = Load { from_ms, until_ms: from_ms + length_ms, calls_per_hour: rate * 3600 };
                let rate_at = |at_ms: u64| -> i64 {
                    let live = taken.iter().filter(|own| (own.from_ms..own.until_ms).contains(&at_ms));
                    live.map(|own| own.calls_per_hour).sum()
                };
                let fits = (from_ms..load.until_ms).all(|at_ms| rate_at(at_ms) + load.calls_per_hour <= 8 * 3600);
                prop_assert_eq!(workload.has_room(load, 8), fits);
                if fits {
                    workload.add(load);
                    taken.push(load);
                } else if ends_one {
                    workload.remove(taken.remove(0));
                }
            }
        }
    }
}
