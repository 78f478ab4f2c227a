//! Whether a connection is in use, and since when it has not been.

use std::{
    sync::{
        Arc, Mutex,
        atomic::{AtomicU8, Ordering},
    },
    time::Duration,
};

use axum::{body::Body, extract::Request, response::Response};
use http_body_util::BodyExt;
use tokio::time::{Instant, sleep_until};

use super::request_memory::{CALL_BYTES, RequestMemory, Share};
use crate::lock;

/// How long a new connection has for its handshakes and the beginning of its first call.
const FIRST_CALL: Duration = Duration::from_secs(10);
/// How long a connection may go without a call after that.
const IDLE: Duration = Duration::from_secs(60);

/// One connection's calls.
#[derive(Debug)]
pub(super) struct Activity {
    state: Mutex<State>,
    pub(super) burden: Arc<RequestMemory>,
}

#[derive(Debug)]
struct State {
    /// When it was accepted, or a call last began or ended.
    since: Instant,
    patience: Duration,
    /// Calls that are being answered.
    calls: usize,
    /// Those of them that only watch the daemon's health. Anyone can hold one open, at no cost.
    watches: usize,
}

impl Activity {
    pub(super) fn new(burden: Arc<RequestMemory>) -> Arc<Self> {
        let state = State { since: Instant::now(), patience: FIRST_CALL, calls: 0, watches: 0 };
        Arc::new(Self { state: Mutex::new(state), burden })
    }

    /// Since when the connection has done no work, unless it is doing some.
    pub(super) fn idle_since(&self) -> Option<Instant> {
        let state = lock(&self.state);
        (state.calls == state.watches).then_some(state.since)
    }

    /// Returns once the connection has gone too long without a call.
    pub(super) async fn expired(&self) {
        while let Some(next_look) = self.next_look(Instant::now()) {
            sleep_until(next_look).await;
        }
    }

    fn next_look(&self, now: Instant) -> Option<Instant> {
        let state = lock(&self.state);
        let deadline = if state.calls > 0 { now + IDLE } else { state.since + state.patience };
        (deadline > now).then_some(deadline)
    }

    /// Counts a call from when its request has been read until its response has been sent. A client that
    /// never finishes a request is thus idle.
    pub(super) async fn track<F, E>(
        self: Arc<Self>,
        request: Request,
        answer: impl FnOnce(Request) -> F,
    ) -> Result<Response, E>
    where
        F: Future<Output = Result<Response, E>>,
    {
        self.update(|state| state.patience = IDLE);
        let is_watch = request.uri().path() == "/grpc.health.v1.Health/Watch";
        let (gathered, _share) = (self.burden.share(0), self.burden.share(CALL_BYTES));
        let call = Arc::new(Call { activity: self, is_watch, stage: AtomicU8::new(READING), _share });
        let reading = OnDrop(call.clone(), Call::begin);
        let answering = OnDrop(call, Call::end);
        let response = answer(request.map(|body| holding(counted(body, gathered), reading))).await?;
        Ok(response.map(|body| holding(body, answering)))
    }

    fn update(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        state.since = Instant::now();
        change(&mut state);
    }
}

const READING: u8 = 0;
const ANSWERING: u8 = 1;
const ENDED: u8 = 2;

struct Call {
    activity: Arc<Activity>,
    is_watch: bool,
    /// It only rises, since a response may end before its request does.
    stage: AtomicU8,
    _share: Share,
}

impl Call {
    fn begin(&self) {
        self.activity.update(|state| {
            if self.stage.fetch_max(ANSWERING, Ordering::Relaxed) == READING {
                state.calls += 1;
                state.watches += usize::from(self.is_watch);
            }
        });
    }

    fn end(&self) {
        self.activity.update(|state| {
            if self.stage.fetch_max(ENDED, Ordering::Relaxed) == ANSWERING {
                state.calls -= 1;
                state.watches -= usize::from(self.is_watch);
            }
        });
    }
}

struct OnDrop(Arc<Call>, fn(&Call));

impl Drop for OnDrop {
    fn drop(&mut self) {
        (self.1)(&self.0);
    }
}

/// The same body, whose bytes count for as long as it lasts.
fn counted(body: Body, mut share: Share) -> Body {
    Body::new(body.map_frame(move |frame| {
        share.grow(frame.data_ref().map_or(0, |data| data.len()));
        frame
    }))
}

/// The same body, which keeps `guard` for as long as it lasts.
fn holding(body: Body, guard: OnDrop) -> Body {
    Body::new(body.map_err(move |error| {
        let _held = &guard;
        error
    }))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn connection() -> Arc<Activity> {
        Activity::new(RequestMemory::new(Arc::default()))
    }

    /// Answers a request. Its body comes back too, unread.
    async fn call(activity: &Arc<Activity>, path: &str) -> (Request, Response) {
        let (mut unread, request) = (None, Request::builder().uri(path).body(Body::empty()).unwrap());
        let answered = activity.clone().track(request, |request| {
            unread = Some(request);
            async { Ok::<_, ()>(Response::default()) }
        });
        let response = answered.await.unwrap();
        (unread.unwrap(), response)
    }

    /// How long it would last from its latest change, unless for good.
    fn lasts(activity: &Activity) -> Option<Duration> {
        let since = lock(&activity.state).since;
        (0..600).map(Duration::from_secs).find(|&wait| activity.next_look(since + wait).is_none())
    }

    #[tokio::test]
    async fn only_a_call_that_is_being_answered_keeps_a_connection() {
        assert_eq!(lasts(&connection()), Some(FIRST_CALL));

        let activity = connection();
        let (request, response) = call(&activity, "/stream").await;
        assert_eq!(lasts(&activity), Some(IDLE), "the request never ended");
        drop(request);
        assert_eq!((lasts(&activity), activity.idle_since()), (None, None));
        drop(response);
        assert_eq!(lasts(&activity), Some(IDLE));

        let (request, response) = call(&activity, "/refused").await;
        drop(response);
        drop(request);
        assert_eq!(lasts(&activity), Some(IDLE));
    }

    #[tokio::test]
    async fn a_watcher_of_health_is_kept_but_may_be_displaced() {
        let activity = connection();
        let (request, _response) = call(&activity, "/grpc.health.v1.Health/Watch").await;
        drop(request);
        assert_eq!(lasts(&activity), None);
        assert!(activity.idle_since().is_some());
    }
}
