//! All that a real chain's client reaches beyond its process: HTTP endpoints, and the wall clock.

use std::{
    net::IpAddr,
    time::{Duration, SystemTime},
};

use async_trait::async_trait;
use reqwest::{
    Proxy, Url,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderValue, RETRY_AFTER},
    redirect::Policy,
};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(5);
/// Bitcoin Core drops a connection that has been idle for 30 s.
const IDLE_TIMEOUT: Duration = Duration::from_secs(15);

/// The world, or the simulator's model of it.
pub trait Outside: Send + Sync {
    /// The server at a URL. Nothing is sent yet.
    fn endpoint(&self, url: &Url, proxies: Proxies) -> Result<Box<dyn Endpoint>, Unanswered>;

    /// No deadline depends on this.
    fn wall_clock(&self) -> SystemTime;
}

/// Which of the environment's proxies may carry requests. None ever carries those for loopback.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proxies {
    /// Any, and redirections are followed.
    Any,
    /// Only a SOCKS proxy in `ALL_PROXY`, and no redirection, since requests hold a password.
    Socks,
}

/// One HTTP server.
#[async_trait]
pub trait Endpoint: Send + Sync {
    /// Posts JSON, with the value of an `Authorization` header if one is given.
    async fn post(
        &self,
        authorization: Option<&[u8]>,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<Answer, Unanswered>;
}

/// A server's answer.
#[derive(Clone, Debug)]
pub struct Answer {
    /// Its HTTP status.
    pub status: reqwest::StatusCode,
    /// Its `Retry-After` header.
    pub retry_after: Option<String>,
    /// Its body.
    pub body: Vec<u8>,
}

/// Why no answer came. It never quotes the URL, which may hold an API key.
#[derive(Clone, Debug, thiserror::Error)]
#[error("{why}")]
pub struct Unanswered {
    /// Whether the server may have had the request.
    pub may_have_arrived: bool,
    /// The cause.
    pub why: String,
}

impl From<reqwest::Error> for Unanswered {
    fn from(error: reqwest::Error) -> Self {
        let error = error.without_url();
        let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |cause| cause.source());
        let why = causes.last().map(ToString::to_string).unwrap_or_default();
        Self { may_have_arrived: !error.is_connect() && !error.is_builder(), why }
    }
}

/// Real sockets, and the system's clock.
pub struct Internet;

fn is_loopback(url: &Url) -> bool {
    let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).trim_end_matches('.');
    let is_named = host == "localhost" || host.ends_with(".localhost");
    host.parse().map_or(is_named, |ip: IpAddr| ip.to_canonical().is_loopback() || ip.is_unspecified())
}

impl Outside for Internet {
    fn endpoint(&self, url: &Url, proxies: Proxies) -> Result<Box<dyn Endpoint>, Unanswered> {
        let mut http = reqwest::Client::builder()
            .connect_timeout(CONNECT_TIMEOUT)
            .tls_built_in_root_certs(url.scheme() == "https");
        if proxies == Proxies::Socks {
            http = http.no_proxy().redirect(Policy::none()).pool_idle_timeout(IDLE_TIMEOUT);
            let named = ["ALL_PROXY", "all_proxy"].into_iter().find_map(|name| std::env::var(name).ok());
            if let Some(socks) = named.filter(|proxy| proxy.starts_with("socks")) {
                http = http.proxy(Proxy::all(socks)?.no_proxy(reqwest::NoProxy::from_env()));
            }
        }
        if is_loopback(url) {
            http = http.no_proxy();
        }
        Ok(Box::new(Server { http: http.build()?, url: url.clone() }))
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::now()
    }
}

struct Server {
    http: reqwest::Client,
    url: Url,
}

#[async_trait]
impl Endpoint for Server {
    async fn post(
        &self,
        authorization: Option<&[u8]>,
        body: Vec<u8>,
        patience: Duration,
    ) -> Result<Answer, Unanswered> {
        let mut request = self.http.post(self.url.clone()).header(CONTENT_TYPE, "application/json");
        if let Some(authorization) = authorization {
            let unfit =
                |_| Unanswered { may_have_arrived: false, why: "its credentials are not one line".into() };
            let mut value = HeaderValue::from_bytes(authorization).map_err(unfit)?;
            value.set_sensitive(true);
            request = request.header(AUTHORIZATION, value);
        }
        let reply = request.timeout(patience).body(body).send().await?;
        let retry_after =
            reply.headers().get(RETRY_AFTER).and_then(|value| value.to_str().ok()).map(Into::into);
        Ok(Answer { status: reply.status(), retry_after, body: reply.bytes().await?.into() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn loopback_is_known_however_it_is_written() {
        let is_local = |host: &str| is_loopback(&Url::parse(&format!("http://{host}:8545")).unwrap());
        for host in
            ["127.0.0.1", "127.8.9.1", "127.1", "LocalHost", "localhost.", "[::1]", "[::ffff:127.0.0.1]"]
        {
            assert!(is_local(host), "{host}");
        }
        assert!(!is_local("localhost.example.org") && !is_local("127.0.0.1.example.org"));
    }
}
