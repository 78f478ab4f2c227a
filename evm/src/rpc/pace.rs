//! Keeps requests within an endpoint's rate limit, which it learns from refusals.

use std::collections::VecDeque;
use std::sync::Mutex;
use std::time::Duration;

use earnest_service::lock;
use tokio::time::Instant;

/// Providers count by the second. The rest is for requests that overtake each other.
const WINDOW: Duration = Duration::from_millis(1050);
/// One stray refusal must not slow a call by more than a few seconds.
const LEAST_LIMIT: u32 = 4;
/// The limit rises by one in this time, in case it was set too low.
const RECOVERY: Duration = Duration::from_secs(10);
const FIRST_PAUSE: Duration = Duration::from_millis(250);
const LONGEST_PAUSE: Duration = Duration::from_secs(8);
/// A deadline may be near, so an endpoint is tried this often whatever it asks.
const LONGEST_RETRY_AFTER: Duration = Duration::from_secs(60);

/// What a request costs, in ordinary requests, at providers that count credits.
pub(super) fn weight(method: &str) -> u32 {
    match method {
        "eth_estimateGas" => 4,
        "eth_getLogs" => 3,
        _ => 1,
    }
}

#[derive(Default)]
pub(super) struct Pace {
    /// Served in order of arrival, so that light requests cannot starve a heavy one.
    queue: tokio::sync::Mutex<()>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The time and weight of each request in the window.
    recent: VecDeque<(Instant, u32)>,
    /// The weight that a window may hold, and when that was learnt.
    limit: Option<(u32, Instant)>,
    closed_until: Option<Instant>,
    refusals_in_a_row: u32,
}

impl State {
    fn load(&mut self, now: Instant) -> u32 {
        while self.recent.pop_front_if(|(sent, _)| *sent + WINDOW <= now).is_some() {}
        self.recent.iter().map(|(_, weight)| weight).sum()
    }

    fn limit(&self, now: Instant) -> u32 {
        let Some((limit, learnt)) = self.limit else { return u32::MAX };
        let regained = (now - learnt).as_secs() / RECOVERY.as_secs();
        limit.saturating_add(regained.try_into().unwrap_or(u32::MAX))
    }

    fn is_closed(&self, now: Instant) -> bool {
        self.closed_until.is_some_and(|until| now < until)
    }
}

impl Pace {
    /// Waits until a request fits the limit. `false` if the endpoint has asked for a pause.
    ///
    /// An urgent request waits for no other: those leave room for it.
    pub(super) async fn admit(&self, weight: u32, is_urgent: bool) -> bool {
        let _turn = if is_urgent { None } else { Some(self.queue.lock().await) };
        loop {
            let oldest = {
                let now = Instant::now();
                let mut state = lock(&self.state);
                if state.is_closed(now) {
                    return false;
                }
                let fits = is_urgent || state.load(now) + weight < state.limit(now);
                match state.recent.front() {
                    Some(&(oldest, _)) if !fits => oldest,
                    _ => {
                        state.recent.push_back((now, weight));
                        return true;
                    }
                }
            };
            tokio::time::sleep_until(oldest + WINDOW).await;
        }
    }

    /// When the pause that the endpoint asked for ends.
    pub(super) fn closed_until(&self) -> Option<Instant> {
        lock(&self.state).closed_until
    }

    pub(super) fn answered(&self) {
        let mut state = lock(&self.state);
        state.refusals_in_a_row = 0;
        state.load(Instant::now());
    }

    /// Takes note that a request of this weight was one too many.
    pub(super) fn refused(&self, weight: u32, retry_after: Option<Duration>) {
        let now = Instant::now();
        let mut state = lock(&self.state);
        // Requests that were on their way together tell nothing new.
        if !state.is_closed(now) {
            let borne = state.load(now).saturating_sub(weight);
            let limit = borne.min(state.limit(now) - 1).max(LEAST_LIMIT);
            let pause = FIRST_PAUSE.saturating_mul(2_u32.saturating_pow(state.refusals_in_a_row));
            state.limit = Some((limit, now));
            state.closed_until = Some(now + pause.min(LONGEST_PAUSE));
            state.refusals_in_a_row = state.refusals_in_a_row.saturating_add(1);
        }
        let asked = retry_after.map(|pause| now + pause.min(LONGEST_RETRY_AFTER));
        state.closed_until = state.closed_until.max(asked);
    }
}
