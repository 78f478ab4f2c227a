//! One request to one endpoint, and what went wrong with it.

use std::path::Path;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use earnest_link::{Answer, Outside, Proxies, Unanswered};
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use serde_json::{Value, json};
use zeroize::Zeroizing;

use crate::Error;
use crate::rpc::node_errors;
use crate::rpc::pace::{self, Pace};

/// Its faults never quote the URL, which may hold an API key.
pub(super) struct Endpoint {
    outside: Arc<dyn Outside>,
    server: Box<dyn earnest_link::Endpoint>,
    authorization: Option<Zeroizing<Vec<u8>>>,
    timeout: Duration,
    pub(super) pace: Pace,
}

#[derive(Clone, Debug)]
pub(super) enum Fault {
    /// It wants fewer requests.
    Limited,
    /// It lacks the block that was asked about.
    Lagging,
    /// The request did not reach a node.
    Shut(String),
    /// A server turned it away, and may have read it.
    Barred(String),
    /// No answer came, though the request may have reached a node.
    Lost(String),
    Malformed(String),
    Refused(String),
    OtherChain {
        expected: u64,
        found: u64,
    },
    /// The request was not made, because the chain's time has passed its cutoff.
    Late,
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    message: String,
    #[serde(default)]
    code: Value,
}

impl Endpoint {
    pub(super) fn new(
        outside: &Arc<dyn Outside>,
        url: &str,
        authorization_file: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(Error::BadUrl)?;
        let authorization = authorization_file.map(read_header).transpose()?;
        let server = outside.endpoint(&url, Proxies::Any).map_err(|error| Error::Unreachable(error.why))?;
        Ok(Self { outside: outside.clone(), server, authorization, timeout, pace: Pace::default() })
    }

    /// Sends a request at once, whatever the pace.
    pub(super) async fn exchange(&self, method: &str, params: &Value) -> Result<Value, Fault> {
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let authorization = self.authorization.as_ref().map(|value| &value[..]);
        let posted = self.server.post(authorization, body.to_string().into(), self.timeout).await;
        let Answer { status, retry_after, body } = posted.map_err(unanswered)?;
        let retry_after = retry_after.and_then(|text| pause_of(text.trim(), self.outside.wall_clock()));
        let answer = interpret(status, &body);
        if matches!(answer, Err(Fault::Limited)) || (answer.is_err() && retry_after.is_some()) {
            self.pace.refused(pace::weight(method), retry_after);
        } else {
            self.pace.answered();
        }
        answer
    }
}

fn read_header(path: &Path) -> Result<Zeroizing<Vec<u8>>, Error> {
    let value = Zeroizing::new(earnest_service::read_secret(path)?.trim().as_bytes().to_vec());
    if value.is_empty() || value.iter().any(u8::is_ascii_control) {
        return Err(Error::BadConfig("an authorization file must hold one line, such as \"Bearer TOKEN\""));
    }
    Ok(value)
}

/// A `Retry-After` header gives either seconds or a date.
fn pause_of(text: &str, now: SystemTime) -> Option<Duration> {
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(now).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// Providers send refusals under all sorts of HTTP statuses, so the body counts for more than most of those.
fn interpret(status: StatusCode, body: &[u8]) -> Result<Value, Fault> {
    match (status, serde_json::from_slice(body)) {
        (StatusCode::TOO_MANY_REQUESTS | StatusCode::PAYMENT_REQUIRED, _) => Err(Fault::Limited),
        (StatusCode::UNAUTHORIZED, _) => Err(Fault::Barred(status.to_string())),
        (_, Ok(Response { error: Some(Refusal { message, code }), .. })) => Err(match message {
            _ if code == 429 || node_errors::is_rate_limit(&message) => Fault::Limited,
            _ if node_errors::is_lag(&message) => Fault::Lagging,
            _ if status.is_server_error() && !node_errors::is_verdict(&message) => Fault::Lost(message),
            _ => Fault::Refused(message),
        }),
        (StatusCode::PAYLOAD_TOO_LARGE, _) => Err(Fault::Refused(status.to_string())),
        _ if status.is_server_error() => Err(Fault::Lost(status.to_string())),
        _ if !status.is_success() => Err(Fault::Barred(status.to_string())),
        (_, Ok(Response { result, .. })) => Ok(result),
        (_, Err(error)) => Err(Fault::Malformed(error.to_string())),
    }
}

fn unanswered(Unanswered { may_have_arrived, why }: Unanswered) -> Fault {
    if may_have_arrived { Fault::Lost(why) } else { Fault::Shut(why) }
}
