//! One request to one endpoint, and what went wrong with it.

use std::path::Path;
use std::time::{Duration, SystemTime};

use reqwest::header::{AUTHORIZATION, HeaderMap, HeaderValue, RETRY_AFTER};
use reqwest::{StatusCode, Url};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::Error;
use crate::rpc::pace::{self, Pace};
use crate::rpc::wording;

/// Its faults never quote the URL, which may hold an API key.
pub(super) struct Endpoint {
    http: reqwest::Client,
    url: Url,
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
        url: &str,
        authorization_file: Option<&Path>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(Error::BadUrl)?;
        let mut headers = HeaderMap::new();
        if let Some(path) = authorization_file {
            headers.insert(AUTHORIZATION, read_header(path)?);
        }
        let builder = reqwest::Client::builder().default_headers(headers).connect_timeout(timeout / 2);
        let built = builder.tls_built_in_root_certs(url.scheme() == "https").build();
        let http = built.map_err(|error| Error::Unreachable(root_cause(error)))?;
        Ok(Self { http, url, timeout, pace: Pace::default() })
    }

    /// Sends a request at once, whatever the pace.
    pub(super) async fn exchange(&self, method: &str, params: &Value) -> Result<Value, Fault> {
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let request = self.http.post(self.url.clone()).timeout(self.timeout).json(&body);
        let reply = request.send().await.map_err(unanswered)?;
        let status = reply.status();
        let retry_after = retry_after(reply.headers());
        let answer = interpret(status, &reply.bytes().await.map_err(unanswered)?);
        if matches!(answer, Err(Fault::Limited)) || (answer.is_err() && retry_after.is_some()) {
            self.pace.refused(pace::weight(method), retry_after);
        } else {
            self.pace.answered();
        }
        answer
    }
}

fn read_header(path: &Path) -> Result<HeaderValue, Error> {
    let content = earnest_service::read_private(path)?;
    let value = HeaderValue::from_bytes(content.trim_ascii()).ok().filter(|value| !value.is_empty());
    let mut value = value
        .ok_or(Error::BadConfig("an authorization file must hold one line, such as \"Bearer TOKEN\""))?;
    value.set_sensitive(true);
    Ok(value)
}

/// The header gives either seconds or a date.
fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = headers.get(RETRY_AFTER)?.to_str().ok()?.trim();
    let until_date = || httpdate::parse_http_date(text).ok()?.duration_since(SystemTime::now()).ok();
    text.parse().ok().map(Duration::from_secs).or_else(until_date)
}

/// Providers send refusals under all sorts of HTTP statuses, so the body counts for more than most of those.
fn interpret(status: StatusCode, body: &[u8]) -> Result<Value, Fault> {
    match (status, serde_json::from_slice(body)) {
        (StatusCode::TOO_MANY_REQUESTS | StatusCode::PAYMENT_REQUIRED, _) => Err(Fault::Limited),
        (StatusCode::UNAUTHORIZED, _) => Err(Fault::Shut(status.to_string())),
        (_, Ok(Response { error: Some(Refusal { message, code }), .. })) => Err(match message {
            _ if code == 429 || wording::is_rate_limit(&message) => Fault::Limited,
            _ if wording::is_lag(&message) => Fault::Lagging,
            _ if status.is_server_error() && !wording::is_verdict(&message) => Fault::Lost(message),
            _ => Fault::Refused(message),
        }),
        (StatusCode::PAYLOAD_TOO_LARGE, _) => Err(Fault::Refused(status.to_string())),
        _ if status.is_server_error() => Err(Fault::Lost(status.to_string())),
        _ if !status.is_success() => Err(Fault::Shut(status.to_string())),
        (_, Ok(Response { result, .. })) => Ok(result),
        (_, Err(error)) => Err(Fault::Malformed(error.to_string())),
    }
}

fn unanswered(error: reqwest::Error) -> Fault {
    if error.is_connect() { Fault::Shut(root_cause(error)) } else { Fault::Lost(root_cause(error)) }
}

fn root_cause(error: reqwest::Error) -> String {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    cause.to_string()
}
