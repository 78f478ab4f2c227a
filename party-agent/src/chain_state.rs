//! What the agent knows of one chain: its time, the deals that wait on it, and the calls bound for it.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::Instant,
};

use earnest_core::{Clock, DealId};
use earnest_link::{ChainError, ChainInfo, Head, Outgoing};

use crate::{deal::Reading, funds::Purse};

/// A call in the outbox.
pub(crate) struct Queued {
    pub(crate) call: Outgoing,
    pub(crate) then_crash: bool,
    /// See [`earnest_core::Duty::needs_reach`].
    pub(crate) needs_reach: bool,
}

#[derive(Default)]
pub(crate) struct ChainState {
    pub(crate) info: Option<ChainInfo>,
    pub(crate) head: Option<Head>,
    /// Why the stream is down, while it is.
    pub(crate) error: Option<ChainError>,
    /// Whether a new block has been seen to arrive. Until then the node may have stalled long ago.
    ticking: bool,
    /// A chain time, and when it was that time.
    anchor: Option<(u64, Instant)>,
    /// Requests for contracts' calls that are not yet answered.
    pub(crate) fetching: usize,
    /// Deals to look at once the next block is this late.
    pub(crate) timers: BTreeSet<(u64, DealId)>,
    /// Calls to send, by deadline and then in order of arrival.
    outbox: BTreeMap<(u64, u64), Queued>,
    arrivals: u64,
    pub(crate) purse: Purse,
}

impl ChainState {
    /// Takes a new head, and returns whether anything about the chain has changed.
    pub(crate) fn advance(&mut self, head: Head, now: Instant) -> bool {
        let (previous, was_down) = (self.head, self.error.take().is_some());
        // The head of a node that lags must not undo what was already seen.
        if previous.is_some_and(|previous| head.height <= previous.height && head.tip_ms <= previous.tip_ms) {
            return was_down;
        }
        self.ticking |= previous.is_some();
        self.anchor = Some((self.present_ms(now).max(head.tip_ms), now));
        self.head = Some(head);
        true
    }

    fn is_manual(&self) -> bool {
        self.info.as_ref().is_some_and(|info| info.manual)
    }

    /// The chain's time now: that of its latest block, carried on by the machine's monotonic clock.
    /// That clock is counted a little slow, so that the blocks correct its drift in either direction.
    pub(crate) fn present_ms(&self, now: Instant) -> u64 {
        let Some((time_ms, then)) = self.anchor else { return 0 };
        let elapsed =
            if self.is_manual() { 0 } else { now.saturating_duration_since(then).as_millis() as u64 };
        time_ms.saturating_add(elapsed - elapsed / 64)
    }

    /// Why the chain cannot be relied on when the time is `present_ms`, if it cannot.
    pub(crate) fn doubt(&self, present_ms: u64) -> Option<&'static str> {
        let Some((info, head)) = self.info.as_ref().zip(self.head).filter(|_| self.error.is_none()) else {
            return Some("it is not connected");
        };
        if !self.ticking && !info.manual {
            Some("it has not yet been seen to make a block")
        } else if present_ms.saturating_sub(head.tip_ms)
            > info.inclusion_bound_ms.saturating_add(info.known.block_interval_ms)
        {
            Some("its node is behind or stalled")
        } else {
            None
        }
    }

    /// As [`ChainState::doubt`], in full.
    pub(crate) fn problem(&self, present_ms: u64) -> Option<String> {
        self.error.as_ref().map(ChainError::to_string).or_else(|| self.doubt(present_ms).map(str::to_owned))
    }

    pub(crate) fn reading(&self, clock: Clock, present_ms: u64) -> Reading {
        let Some((info, head)) = self.info.as_ref().zip(self.head) else { return Reading::default() };
        let closed = clock.closed_before(head.next_ms);
        Reading {
            closed,
            reach: self
                .doubt(present_ms)
                .is_none()
                .then(|| clock.step_at(present_ms.saturating_add(info.inclusion_bound_ms))),
            closing: head.next_ms.saturating_add(info.known.block_interval_ms)
                > clock.end_of(closed.saturating_add(1)),
        }
    }

    /// The earliest time that the next block can have.
    pub(crate) fn next_ms(&self) -> u64 {
        self.head.map_or(0, |head| head.next_ms)
    }

    /// The [`ChainState::next_ms`] at which a call sent now is overdue. That counts from confirmed blocks,
    /// and the call is due in the newest, so the distance between them is taken off.
    pub(crate) fn lost_ms(&self, now: Instant) -> u64 {
        let bound_ms = self.info.as_ref().map_or(0, |info| info.inclusion_bound_ms);
        let unconfirmed_ms = self.head.map_or(0, |head| head.tip_ms.saturating_sub(head.next_ms));
        self.present_ms(now).saturating_add(bound_ms).saturating_add(1).saturating_sub(unconfirmed_ms)
    }

    /// Takes a deal whose timer has run out.
    pub(crate) fn pop_timer(&mut self) -> Option<DealId> {
        self.timers.first().filter(|(at_ms, _)| *at_ms <= self.next_ms())?;
        self.timers.pop_first().map(|(_, deal)| deal)
    }

    pub(crate) fn enqueue(&mut self, queued: Queued) {
        self.arrivals += 1;
        self.outbox.insert((queued.call.deadline_ms, self.arrivals), queued);
    }

    /// Takes the most urgent calls.
    pub(crate) fn dequeue(&mut self, most: usize) -> Vec<Queued> {
        std::iter::from_fn(|| self.outbox.pop_first()).take(most).map(|(_, queued)| queued).collect()
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use std::time::Duration;

    use earnest_link::KnownChain;

    use super::*;

    pub(crate) fn head(height: u64) -> Head {
        Head { height, hash: [0; 32], tip_ms: height * 1000, next_ms: height * 1000 + 1000 }
    }

    /// A chain with a block each second and an inclusion bound of two.
    pub(crate) fn connected(id: u8) -> ChainState {
        let known = KnownChain {
            name: "c".into(),
            block_interval_ms: 1000,
            least_delta_ms: 3000,
            assets: Vec::new(),
        };
        let (account, fee_reserve) = Default::default();
        let info = ChainInfo {
            known,
            id: vec![id],
            account,
            accounts_are_keys: true,
            inclusion_bound_ms: 2000,
            fee_reserve,
            manual: false,
        };
        ChainState { info: Some(info), ..ChainState::default() }
    }

    #[test]
    fn a_lost_call_does_not_wait_for_confirmations() {
        let (mut chain, now) = (connected(1), Instant::now());
        chain.advance(head(20), now);
        assert_eq!(chain.lost_ms(now) - chain.next_ms(), 1001);
        chain.advance(Head { tip_ms: 33_000, ..head(21) }, now);
        assert_eq!(chain.lost_ms(now) - chain.next_ms(), 2001);
    }

    #[test]
    fn a_chain_is_trusted_only_while_its_blocks_keep_pace() {
        let (mut chain, began) = (connected(1), Instant::now());
        let at = |seconds: u64| began + Duration::from_secs(seconds);
        let reach = |chain: &ChainState, seconds| {
            chain.reading(Clock { start_ms: 0, delta_ms: 4000 }, chain.present_ms(at(seconds))).reach
        };

        chain.advance(head(1), at(1));
        assert_eq!(reach(&chain, 1), None, "one head does not show that the node is live");
        chain.advance(head(2), at(2));
        assert_eq!((reach(&chain, 2), reach(&chain, 3)), (Some(1), Some(2)));
        assert_eq!(reach(&chain, 6), None, "it has stalled");
        chain.advance(head(3), at(60));
        assert_eq!(reach(&chain, 60), None, "it makes blocks again, but old ones");
        chain.advance(head(61), at(61));
        assert_eq!(reach(&chain, 61), Some(16));
    }
}
