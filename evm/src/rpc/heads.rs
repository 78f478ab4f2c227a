//! Which endpoints are at the chain's present, when they tell different times.
//!
//! One that lags and one that runs ahead look alike from the other's side. So the wall clock breaks the tie, and
//! does nothing else: endpoints that agree are believed whatever it says.

/// How far a true block's time may be ahead of a clock that is right.
const LEAD_MS: u64 = 2000;

/// What is known of the time, apart from the heads.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Now {
    pub(crate) wall_ms: u64,
    /// The last time that was believed, carried on by the monotonic clock.
    pub(crate) expected_ms: Option<u64>,
    /// How many endpoints there are.
    pub(crate) endpoints: usize,
    pub(crate) block_interval_ms: u64,
    pub(crate) inclusion_bound_ms: u64,
    pub(crate) confirming_ms: u64,
}

impl Now {
    /// The latest of these heads' times that can be believed.
    pub(crate) fn latest(&self, times: &[u64]) -> Option<u64> {
        // A chain whose every head is far in the future keeps its own time, as a test chain does.
        let is_near = |time_ms: &u64| *time_ms <= self.wall_ms.saturating_add(self.inclusion_bound_ms);
        let expected_ms = self.expected_ms.filter(|time_ms| is_near(time_ms) && times.len() < self.endpoints);
        let is_credible = |time_ms: &u64| {
            let ahead_ms = time_ms.saturating_sub(self.wall_ms);
            let is_nearer = |other: &u64| is_near(other) && other.abs_diff(self.wall_ms) < ahead_ms;
            let is_a_leap =
                expected_ms.is_some_and(|due_ms| time_ms.saturating_sub(due_ms) > self.most_lag_ms());
            ahead_ms <= LEAD_MS || !(is_a_leap || times.iter().any(is_nearer))
        };
        times.iter().copied().filter(is_credible).max()
    }

    /// Whether a head is so near the latest that only the order of the answers may part them.
    pub(crate) fn is_fresh(&self, time_ms: u64, latest_ms: u64) -> bool {
        latest_ms.checked_sub(time_ms).is_some_and(|lag_ms| lag_ms <= self.usual_lag_ms())
    }

    /// Whether an endpoint with this head is still to be listened to.
    pub(crate) fn is_alive(&self, time_ms: u64, latest_ms: u64) -> bool {
        latest_ms.checked_sub(time_ms).is_some_and(|lag_ms| lag_ms <= self.most_lag_ms())
    }

    fn usual_lag_ms(&self) -> u64 {
        self.block_interval_ms.saturating_add(LEAD_MS)
    }

    fn most_lag_ms(&self) -> u64 {
        (self.inclusion_bound_ms / 2).max(self.usual_lag_ms().saturating_add(self.block_interval_ms))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const WALL_S: u64 = 1_000_000;
    const NOW: Now = Now {
        wall_ms: WALL_S * 1000,
        expected_ms: None,
        endpoints: 2,
        block_interval_ms: 12_000,
        inclusion_bound_ms: 600_000,
        confirming_ms: 144_000,
    };

    /// All in seconds from the wall clock.
    fn latest(now: Now, offsets: &[i64]) -> Option<i64> {
        let times = Vec::from_iter(offsets.iter().map(|&own| WALL_S.saturating_add_signed(own) * 1000));
        now.latest(&times).map(|time_ms| (time_ms / 1000) as i64 - WALL_S as i64)
    }

    #[test]
    fn neither_a_head_that_lags_nor_one_from_the_future_sets_the_time() {
        assert_eq!(latest(NOW, &[-500, -3]), Some(-3));
        assert_eq!(latest(NOW, &[-3, 20]), Some(-3));
        assert_eq!(latest(NOW, &[86_400, -40, -900]), Some(-40));
    }

    #[test]
    fn a_wrong_wall_clock_blinds_nobody() {
        assert_eq!(latest(NOW, &[90, -500]), Some(90));
        assert_eq!(latest(NOW, &[86_400, 80_000]), Some(86_400));
        assert_eq!(latest(NOW, &[-86_400, -80_000]), Some(-80_000));
    }

    #[test]
    fn a_leap_ahead_is_not_believed_while_another_endpoint_is_silent() {
        let now = Now { expected_ms: Some(NOW.wall_ms), ..NOW };
        assert_eq!([86_400, 30].map(|offset| latest(now, &[offset])), [None, Some(30)]);
        assert_eq!(latest(Now { endpoints: 1, ..now }, &[86_400]), Some(86_400));
    }
}
