//! What both models do with a request before they look at its method.

use std::sync::Arc;

use fastrand::Rng;
use rustc_hash::FxHashMap;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

/// So many different requests are kept in their parsed form.
const MOST_KNOWN: usize = 4096;

/// An HTTP response.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Reply {
    /// Its status.
    pub status: u16,
    /// Its body.
    pub body: Vec<u8>,
}

/// A JSON-RPC error, in the node's own words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{message} ({code})")]
pub struct Refusal {
    /// Its code.
    pub code: i64,
    /// Its text.
    pub message: String,
    /// What a reverted call returned, in hex.
    pub data: Option<String>,
}

impl Refusal {
    pub(crate) fn new(code: i64, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), data: None }
    }

    pub(crate) fn to_json(&self) -> Value {
        let mut error = json!({ "code": self.code, "message": self.message });
        if let Some(data) = &self.data {
            error["data"] = json!(data);
        }
        error
    }
}

/// How a request fails.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Failure {
    /// Nothing is done, and no answer comes.
    Silent,
    /// The work is done, and no answer comes.
    AnswerLost,
    /// A gateway answers with this status, such as 502 or 429.
    Status(u16),
    /// The node answers with this code and text.
    Error(i64, String),
}

/// A share of requests that fail.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outage {
    /// The method that fails, or `None` for all.
    pub method: Option<String>,
    /// How many requests in a thousand.
    pub per_mille: u32,
    /// How they fail.
    pub failure: Failure,
}

impl Outage {
    /// Every request fails.
    pub fn total(failure: Failure) -> Self {
        Self { method: None, per_mille: 1000, failure }
    }

    /// Every request for one method fails.
    pub fn of(method: &str, failure: Failure) -> Self {
        Self { method: Some(method.into()), ..Self::total(failure) }
    }
}

/// A request as its endpoint's operator saw it, whether or not it was answered.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Request {
    /// The node or endpoint that it came to.
    pub endpoint: usize,
    /// Its method.
    pub method: String,
    /// Its whole body.
    pub text: String,
}

#[derive(Debug, Default, Deserialize)]
pub(crate) struct Call {
    pub(crate) method: String,
    #[serde(default)]
    pub(crate) id: Value,
    #[serde(default)]
    params: Vec<Value>,
}

impl Call {
    /// The parameter at a place. One that is left out reads as `null`.
    pub(crate) fn raw_param(&self, place: usize) -> &Value {
        self.params.get(place).unwrap_or(&Value::Null)
    }

    pub(crate) fn param<T: DeserializeOwned>(&self, place: usize) -> Result<T, serde_json::Error> {
        T::deserialize(self.raw_param(place))
    }
}

#[derive(Clone)]
struct Known {
    call: Arc<Call>,
    /// Each endpoint's last answer, and the revision at the time.
    answers: Vec<(usize, u64, Reply)>,
}

/// Most requests are polls that have been seen before, of a world that has not changed. They cost one look-up.
#[derive(Clone)]
pub(crate) struct Desk {
    known: FxHashMap<Box<[u8]>, Known>,
    revision: u64,
    /// Apart from the world's, so that the blocks of a seed do not depend on how often a client polls.
    rng: Rng,
    heard: Option<Vec<Request>>,
}

impl Desk {
    pub(crate) fn new(seed: u64) -> Self {
        Self { known: FxHashMap::default(), revision: 0, rng: Rng::with_seed(!seed), heard: None }
    }

    /// Must be called whenever an answer may have changed.
    pub(crate) fn changed(&mut self) {
        self.revision += 1;
    }

    pub(crate) fn listen(&mut self, is_on: bool) {
        self.heard = is_on.then(|| self.take_requests());
    }

    pub(crate) fn take_requests(&mut self) -> Vec<Request> {
        self.heard.as_mut().map(std::mem::take).unwrap_or_default()
    }

    /// The request, and its answer if that still holds. A request that cannot be read has no method.
    fn read(&mut self, endpoint: usize, request: &[u8]) -> (Arc<Call>, Option<Reply>) {
        if let Some(Known { call, answers }) = self.known.get(request) {
            let fresh = answers.iter().find(|(by, at, _)| *by == endpoint && *at == self.revision);
            return (call.clone(), fresh.map(|(.., reply)| reply.clone()));
        }
        if self.known.len() >= MOST_KNOWN {
            self.known.clear();
        }
        let call = Arc::new(serde_json::from_slice::<Call>(request).unwrap_or_default());
        self.known.insert(request.into(), Known { call: call.clone(), answers: Vec::new() });
        (call, None)
    }
}

pub(crate) trait Server {
    /// The desk, and an endpoint's outages. `None` if there is no such endpoint.
    fn desk(&mut self, endpoint: usize) -> Option<(&mut Desk, &[Outage])>;
    fn answer(&mut self, endpoint: usize, call: &Call) -> Result<Value, Refusal>;
    fn envelope(call: &Call, answer: Result<Value, Refusal>) -> Reply;
}

pub(crate) fn serve<S: Server>(server: &mut S, endpoint: usize, request: &[u8]) -> Option<Reply> {
    let (desk, outages) = server.desk(endpoint)?;
    let (call, remembered) = desk.read(endpoint, request);
    if let Some(heard) = &mut desk.heard {
        let text = String::from_utf8_lossy(request).into_owned();
        heard.push(Request { endpoint, method: call.method.clone(), text });
    }
    let outage = outages.iter().find(|outage| {
        outage.method.as_ref().is_none_or(|method| *method == call.method)
            && desk.rng.u32(..1000) < outage.per_mille
    });
    let is_answered = match outage.map(|outage| &outage.failure) {
        None => true,
        Some(Failure::AnswerLost) => false,
        Some(Failure::Silent) => return None,
        Some(&Failure::Status(status)) => {
            return Some(Reply { status, body: format!("<html><h1>{status}</h1></html>").into_bytes() });
        }
        Some(Failure::Error(code, text)) => return Some(S::envelope(&call, Err(Refusal::new(*code, text)))),
    };
    if remembered.is_some() {
        return remembered.filter(|_| is_answered);
    }
    // A request that changes the world raises the revision, so its answer is stale at once.
    let revision = desk.revision;
    let answer = match call.method.as_str() {
        "" => Err(Refusal::new(-32700, "Parse error")),
        _ => server.answer(endpoint, &call),
    };
    let reply = S::envelope(&call, answer);
    if let Some(known) = server.desk(endpoint)?.0.known.get_mut(request) {
        known.answers.retain(|(by, ..)| *by != endpoint);
        known.answers.push((endpoint, revision, reply.clone()));
    }
    is_answered.then_some(reply)
}
