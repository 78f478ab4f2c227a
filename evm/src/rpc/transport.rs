//! Gets one request answered by one endpoint: tries it again, so that callers keep their progress.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU32};
use std::time::Duration;

use alloy_primitives::U64;
use earnest_core::Rejection;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::Error;
use crate::rpc::endpoint::{Endpoint, Fault};
use crate::rpc::types::Header;
use crate::rpc::{node_errors, pace};

/// No attempt at a request begins later than this after the first.
const PATIENCE: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(100);

/// The last moment at which a secret may leave for the first time, by the chain's clock and by the machine's.
/// An endpoint that lags cannot stretch the second, and a machine that has slept cannot stretch the first.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Cutoff {
    pub(crate) time_ms: u64,
    pub(crate) instant: Instant,
}

/// One transaction's way to all the endpoints.
#[derive(Debug, Default)]
pub(crate) struct Delivery {
    cutoff: Option<Cutoff>,
    requests: AtomicU32,
    is_unsure: AtomicBool,
}

impl Delivery {
    pub(crate) fn new(cutoff: Option<Cutoff>) -> Self {
        Self { cutoff, ..Self::default() }
    }

    /// Whether a request went unanswered, so that a later refusal says nothing of it.
    pub(crate) fn is_unsure(&self) -> bool {
        self.is_unsure.load(Relaxed)
    }

    /// Whether any server may have it. One that refuses it has read it too.
    pub(crate) fn has_left(&self) -> bool {
        self.requests.load(Relaxed) > 0
    }
}

pub(super) struct Request<'a> {
    pub(super) method: &'static str,
    pub(super) params: Value,
    /// Whether it goes ahead of the requests that wait for a rate limit.
    pub(super) is_urgent: bool,
    pub(super) delivery: Option<&'a Delivery>,
}

impl Request<'_> {
    pub(super) fn new(method: &'static str, params: Value) -> Self {
        Self { method, params, is_urgent: false, delivery: None }
    }

    pub(super) fn head() -> Self {
        Self::new("eth_getBlockByNumber", json!(["latest", false]))
    }
}

pub(super) struct Transport {
    endpoint: Endpoint,
    /// What the endpoint must say before it is believed, and whether it has.
    chain_id: Option<u64>,
    is_vetted: AtomicBool,
    /// Whether the last request went unanswered.
    pub(super) is_down: AtomicBool,
}

/// How often in all to try a request that meets this fault.
fn most_attempts(fault: &Fault) -> u32 {
    match fault {
        Fault::Limited => u32::MAX,
        Fault::Lagging => 6,
        Fault::Shut(_) | Fault::Barred(_) | Fault::Lost(_) | Fault::Malformed(_) => 3,
        Fault::Refused(_) | Fault::OtherChain { .. } | Fault::Late => 1,
    }
}

fn explain(method: &'static str, fault: Fault) -> Error {
    match fault {
        Fault::Limited => Error::Unreachable("its rate limit or its quota is used up".into()),
        Fault::Lagging => Error::Unsteady,
        Fault::Shut(reason) | Fault::Barred(reason) | Fault::Lost(reason) => Error::Unreachable(reason),
        Fault::Malformed(reason) => Error::Malformed { method, reason },
        Fault::Refused(message) => Error::Refused { method, message },
        Fault::OtherChain { expected, found } => Error::WrongChain { expected, found },
        Fault::Late => Rejection::PastDeadline.into(),
    }
}

impl Transport {
    pub(super) fn new(endpoint: Endpoint, chain_id: Option<u64>) -> Self {
        Self { endpoint, chain_id, is_vetted: false.into(), is_down: false.into() }
    }

    pub(super) async fn request(&self, request: Request<'_>) -> Result<Value, Error> {
        let give_up = Instant::now() + PATIENCE;
        let (mut attempts, mut pause) = (0, FIRST_PAUSE);
        loop {
            let fault = match self.attempt(&request).await {
                Ok(answer) => {
                    self.is_down.store(false, Relaxed);
                    return Ok(answer);
                }
                Err(fault) => fault,
            };
            attempts += u32::from(!matches!(fault, Fault::Limited));
            let soonest = Instant::now() + pause;
            let next = self.endpoint.pace.closed_until().unwrap_or(soonest).max(soonest);
            if attempts >= most_attempts(&fault) || next > give_up {
                let error = explain(request.method, fault);
                self.is_down.store(matches!(error, Error::Unreachable(_)), Relaxed);
                // Another node may be there when it is back.
                self.is_vetted.fetch_and(!matches!(error, Error::Unreachable(_)), Relaxed);
                return Err(error);
            }
            tokio::time::sleep_until(next).await;
            pause = (pause * 2).min(PATIENCE / 8);
        }
    }

    /// Asks what must be known before a request is made. A fault here says nothing about that request.
    async fn ask_first<T: DeserializeOwned>(&self, request: Request<'_>) -> Result<T, Fault> {
        match self.endpoint.exchange(request.method, &request.params).await {
            Ok(answer) => serde_json::from_value(answer).map_err(|error| Fault::Shut(error.to_string())),
            Err(Fault::Refused(reason)) => Err(Fault::Shut(reason)),
            Err(fault) => Err(fault),
        }
    }

    async fn vet(&self) -> Result<(), Fault> {
        if let Some(expected) = self.chain_id.filter(|_| !self.is_vetted.load(Relaxed)) {
            let found = self.ask_first::<U64>(Request::new("eth_chainId", json!([]))).await?.to();
            if found != expected {
                return Err(Fault::OtherChain { expected, found });
            }
            self.is_vetted.store(true, Relaxed);
        }
        Ok(())
    }

    async fn attempt(&self, request: &Request<'_>) -> Result<Value, Fault> {
        let cutoff = request.delivery.and_then(|delivery| delivery.cutoff.filter(|_| !delivery.has_left()));
        let weight = pace::weight(request.method) + u32::from(cutoff.is_some());
        if !self.endpoint.pace.admit(weight, request.is_urgent).await {
            return Err(Fault::Limited);
        }
        self.vet().await?;

        // Nothing waits between this look at the time and the request.
        if let Some(cutoff) = cutoff {
            let asked = Instant::now();
            let head: Header = self.ask_first(Request::head()).await?;
            let time_ms = u128::from(head.time_ms()) + asked.elapsed().as_millis();
            if time_ms > u128::from(cutoff.time_ms) || Instant::now() > cutoff.instant {
                return Err(Fault::Late);
            }
        }
        let Some(delivery) = request.delivery else {
            return self.endpoint.exchange(request.method, &request.params).await;
        };
        // Counted first, in case this future is dropped.
        delivery.requests.fetch_add(1, Relaxed);
        match self.endpoint.exchange(request.method, &request.params).await {
            Err(Fault::Refused(message)) if !node_errors::is_lost(&message) => Err(Fault::Refused(message)),
            Err(Fault::Refused(reason) | Fault::Lost(reason)) => {
                delivery.is_unsure.store(true, Relaxed);
                Err(Fault::Lost(reason))
            }
            Err(Fault::Shut(reason)) => {
                delivery.requests.fetch_sub(1, Relaxed);
                Err(Fault::Shut(reason))
            }
            answer => answer,
        }
    }
}
