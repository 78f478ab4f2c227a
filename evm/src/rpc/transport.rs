//! Gets one request answered: tries it again, and at the other endpoints, so that callers keep their progress.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use alloy_primitives::U64;
use earnest_core::Rejection;
use serde::de::DeserializeOwned;
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::Error;
use crate::rpc::delivery::{Delivery, Stage};
use crate::rpc::endpoint::{Endpoint, Fault};
use crate::rpc::types::Header;
use crate::rpc::{pace, wording};

/// No attempt at a request begins later than this after the first.
const PATIENCE: Duration = Duration::from_secs(15);
const FIRST_PAUSE: Duration = Duration::from_millis(100);

pub(super) struct Request<'a> {
    pub(super) method: &'static str,
    pub(super) params: Value,
    /// Whether it goes ahead of the requests that wait for a rate limit.
    pub(super) is_urgent: bool,
    pub(super) delivery: Option<&'a mut Delivery>,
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
    endpoints: Vec<Endpoint>,
    /// The one that answered last.
    in_use: AtomicUsize,
    /// What a fallback must say before it is believed, and which endpoints have said it.
    chain_id: u64,
    is_vetted: Vec<AtomicBool>,
    /// The latest time that any head has shown.
    latest_ms: AtomicU64,
}

/// How often in all to try a request at an endpoint that has this fault.
fn most_attempts(fault: &Fault) -> u32 {
    match fault {
        Fault::Limited => u32::MAX,
        Fault::Lagging => 6,
        Fault::Shut(_) | Fault::Lost(_) | Fault::Malformed(_) => 3,
        Fault::Refused(_) | Fault::OtherChain { .. } | Fault::Late => 1,
    }
}

fn explain(method: &'static str, fault: Fault) -> Error {
    match fault {
        Fault::Limited => Error::Unreachable("its rate limit or its quota is used up".into()),
        Fault::Lagging => Error::Unsteady,
        Fault::Shut(reason) | Fault::Lost(reason) => Error::Unreachable(reason),
        Fault::Malformed(reason) => Error::Malformed { method, reason },
        Fault::Refused(message) => Error::Refused { method, message },
        Fault::OtherChain { expected, found } => Error::WrongChain { expected, found },
        Fault::Late => Rejection::PastDeadline.into(),
    }
}

/// Asks what must be known before a request is made. A fault here says nothing about that request.
async fn ask_first<T: DeserializeOwned>(endpoint: &Endpoint, request: Request<'_>) -> Result<T, Fault> {
    match endpoint.exchange(request.method, &request.params).await {
        Ok(answer) => serde_json::from_value(answer).map_err(|error| Fault::Shut(error.to_string())),
        Err(Fault::Refused(reason)) => Err(Fault::Shut(reason)),
        Err(fault) => Err(fault),
    }
}

impl Transport {
    /// There must be an endpoint. With only one, `chain_id` is left for the caller to check.
    pub(super) fn new(endpoints: Vec<Endpoint>, chain_id: u64) -> Self {
        let is_vetted = endpoints.iter().map(|_| AtomicBool::new(endpoints.len() == 1)).collect();
        Self { endpoints, in_use: 0.into(), chain_id, is_vetted, latest_ms: 0.into() }
    }

    /// The chain's time, given a head that has just come. A server that lags cannot turn it back.
    pub(super) fn present_ms(&self, head: &Header) -> u64 {
        self.latest_ms.fetch_max(head.time_ms(), Relaxed).max(head.time_ms())
    }

    pub(super) async fn request(&self, mut request: Request<'_>) -> Result<Value, Error> {
        let give_up = Instant::now() + PATIENCE;
        let mut candidates: Vec<(usize, u32)> = self.in_order().map(|index| (index, 0)).collect();
        let mut pause = FIRST_PAUSE;
        loop {
            let mut faults = Vec::new();
            for (index, attempts) in std::mem::take(&mut candidates) {
                match self.attempt(index, &mut request).await {
                    Ok(answer) => {
                        self.switch_to(index);
                        return Ok(answer);
                    }
                    Err(Fault::Late) => return Err(explain(request.method, Fault::Late)),
                    Err(Fault::Refused(message)) if wording::is_verdict(&message) => {
                        return Err(Error::Refused { method: request.method, message });
                    }
                    Err(fault) => {
                        let attempts = attempts + u32::from(!matches!(fault, Fault::Limited));
                        candidates.extend((attempts < most_attempts(&fault)).then_some((index, attempts)));
                        faults.push(fault);
                    }
                }
            }
            if let Some(refusal) = faults.iter().find(|fault| matches!(fault, Fault::Refused(_))) {
                return Err(explain(request.method, refusal.clone()));
            }
            let soonest = Instant::now() + pause;
            let opens =
                |index: usize| self.endpoints[index].pace.closed_until().unwrap_or(soonest).max(soonest);
            match candidates.iter().map(|&(index, _)| opens(index)).min() {
                Some(next) if next <= give_up => tokio::time::sleep_until(next).await,
                _ => {
                    return Err(explain(request.method, faults.into_iter().next().unwrap_or(Fault::Limited)));
                }
            }
            pause = (pause * 2).min(PATIENCE / 8);
        }
    }

    /// Moves to an endpoint whose head is later than `time_ms`, if there is one. A node that has stalled or
    /// fallen behind still answers, so no request would fail over by itself.
    pub(super) async fn seek_later_than(&self, time_ms: u64) {
        for index in self.in_order().skip(1).collect::<Vec<_>>() {
            let request = &mut Request::head();
            match self.attempt(index, request).await.map(serde_json::from_value::<Header>) {
                Ok(Ok(head)) if head.time_ms() > time_ms => return self.switch_to(index),
                Ok(_) => {}
                Err(fault) => {
                    let error = explain(request.method, fault);
                    tracing::warn!(endpoint = index, %error, "an endpoint could not take over");
                }
            }
        }
    }

    /// Moves to the next endpoint, if there is another.
    pub(super) fn leave_endpoint(&self) {
        self.in_order().nth(1).into_iter().for_each(|next| self.switch_to(next));
    }

    /// The endpoints' places, from the one in use.
    fn in_order(&self) -> impl Iterator<Item = usize> + use<> {
        let in_use = self.in_use.load(Relaxed);
        (in_use..self.endpoints.len()).chain(0..in_use)
    }

    fn switch_to(&self, index: usize) {
        if self.in_use.swap(index, Relaxed) != index {
            tracing::warn!(endpoint = index, chain_id = self.chain_id, "changed to another endpoint");
        }
    }

    async fn vet(&self, index: usize) -> Result<(), Fault> {
        if !self.is_vetted[index].load(Relaxed) {
            let request = Request::new("eth_chainId", json!([]));
            let found = ask_first::<U64>(&self.endpoints[index], request).await?.to();
            if found != self.chain_id {
                return Err(Fault::OtherChain { expected: self.chain_id, found });
            }
            self.is_vetted[index].store(true, Relaxed);
        }
        Ok(())
    }

    async fn attempt(&self, index: usize, request: &mut Request<'_>) -> Result<Value, Fault> {
        let endpoint = &self.endpoints[index];
        let send_by_ms = request.delivery.as_ref().and_then(|delivery| delivery.send_by_ms());
        let weight = pace::weight(request.method) + u32::from(send_by_ms.is_some());
        if !endpoint.pace.admit(weight, request.is_urgent).await {
            return Err(Fault::Limited);
        }
        self.vet(index).await?;

        // Nothing waits between this look at the time and the request.
        if let Some(send_by_ms) = send_by_ms {
            let asked = Instant::now();
            let head = ask_first(endpoint, Request::head()).await?;
            if u128::from(self.present_ms(&head)) + asked.elapsed().as_millis() > u128::from(send_by_ms) {
                return Err(Fault::Late);
            }
        }
        let Some(delivery) = &mut request.delivery else {
            return endpoint.exchange(request.method, &request.params).await;
        };
        // Noted first, in case this future is dropped.
        let before = delivery.stage;
        delivery.stage = before.max(Stage::Unsure);
        let answer = endpoint.exchange(request.method, &request.params).await.map_err(|fault| match fault {
            Fault::Refused(message) if wording::is_lost(&message) => Fault::Lost(message),
            other => other,
        });
        match answer {
            Ok(_) => delivery.stage = Stage::Pooled,
            Err(Fault::Lost(_) | Fault::Malformed(_)) => {}
            Err(_) => delivery.stage = before,
        }
        answer
    }
}
