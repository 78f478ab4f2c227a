//! Reaching a daemon.

use std::{error::Error, path::Path, time::Duration};

use earnest_proto::agent::v1::agent_service_client::AgentServiceClient;
use tonic::{
    Code, Status,
    service::interceptor::InterceptedService,
    transport::{Certificate, Channel, ClientTlsConfig, Endpoint},
};

use crate::{Bearer, ServiceError, Token};

/// A client of an agent's control API.
pub type AgentClient = AgentServiceClient<InterceptedService<Channel, Bearer>>;

/// A daemon's address, and whom to trust there.
#[derive(Clone, Debug)]
pub struct Dialler(Endpoint);

impl Dialler {
    /// `address` is `HOST:PORT` or a URL. An `https://` one is checked against the certificate in `ca`,
    /// or else against the public authorities.
    pub fn new(address: &str, ca: Option<&Path>) -> Result<Self, ServiceError> {
        let default_scheme = if ca.is_some() { "https" } else { "http" };
        let url =
            if address.contains("://") { address.into() } else { format!("{default_scheme}://{address}") };
        let endpoint = Endpoint::from_shared(url).ok().filter(|endpoint| {
            // A certificate beside an http:// address would protect nothing, and must not seem to.
            let scheme = endpoint.uri().scheme_str();
            (scheme == Some("https") || scheme == Some(default_scheme)) && endpoint.uri().host().is_some()
        });
        let mut endpoint = endpoint.ok_or_else(|| ServiceError::BadAddress(address.into()))?;
        if endpoint.uri().scheme_str() == Some("https") {
            let trust = match ca {
                Some(path) => {
                    let pem = std::fs::read(path).map_err(ServiceError::at(path))?;
                    ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem))
                }
                None => ClientTlsConfig::new().with_webpki_roots(),
            };
            endpoint = endpoint.tls_config(trust).map_err(ServiceError::transport)?;
        }
        let endpoint = endpoint
            .tcp_nodelay(true)
            .connect_timeout(Duration::from_secs(5))
            .http2_keep_alive_interval(Duration::from_secs(10))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(8 << 20);
        Ok(Self(endpoint))
    }

    /// A new connection, made when it is first used and again whenever it has closed.
    pub fn channel(&self) -> Channel {
        self.0.connect_lazy()
    }

    /// A client of the agent whose control API is at this address.
    pub fn agent(&self, token: &Token) -> AgentClient {
        AgentServiceClient::with_interceptor(self.channel(), token.bearer())
    }
}

pub(crate) fn with_root_cause(text: String, error: &dyn Error) -> String {
    let root = std::iter::successors(error.source(), |&cause| cause.source()).last();
    match root.map(ToString::to_string) {
        Some(root) if !text.contains(&root) => format!("{text}: {root}"),
        _ => text,
    }
}

/// A failed call in words, with its root cause, and nothing in it that could steer a terminal.
pub fn status_text(status: &Status) -> String {
    let text = match (status.message(), status.code()) {
        ("", Code::Unimplemented) => "another service answers at that address; is it the right port?",
        ("", code) => code.description(),
        (message, _) => message,
    };
    with_root_cause(text.into(), status).replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}
