//! Reaching a daemon.

use std::{path::Path, sync::Arc, time::Duration};

use earnest_proto::agent::v1::agent_service_client::AgentServiceClient;
use tonic::{
    Code, Status,
    service::interceptor::InterceptedService,
    transport::{Channel, ClientTlsConfig, Endpoint},
};

use super::{
    pinned::{Pin, SERVER_NAME},
    tls::Trust,
};
use crate::{Bearer, ServiceError, Token, error::with_root_cause};

/// A client of an agent's control API.
pub type AgentClient = AgentServiceClient<InterceptedService<Channel, Bearer>>;

/// A daemon's address, and whom to trust there.
#[derive(Clone, Debug)]
pub struct Dialler(Endpoint);

fn endpoint(address: &str, default_scheme: &str) -> Result<Endpoint, ServiceError> {
    let address = address.trim();
    let url = if address.contains("://") { address.into() } else { format!("{default_scheme}://{address}") };
    let endpoint = Endpoint::from_shared(url).ok().filter(|endpoint| {
        // A certificate beside an http:// address would protect nothing, and must not seem to.
        let scheme = endpoint.uri().scheme_str();
        (scheme == Some("https") || scheme == Some(default_scheme)) && endpoint.uri().host().is_some()
    });
    Ok(endpoint
        .ok_or_else(|| ServiceError::BadAddress(address.into()))?
        .tcp_nodelay(true)
        .connect_timeout(Duration::from_secs(5))
        .http2_keep_alive_interval(Duration::from_secs(10))
        .initial_stream_window_size(2 << 20)
        .initial_connection_window_size(8 << 20))
}

impl Dialler {
    /// `address` is `HOST:PORT` or a URL. An `https://` one is checked against the certificate in `ca`,
    /// or else against the public authorities.
    pub fn new(address: &str, ca: Option<&Path>) -> Result<Self, ServiceError> {
        let mut endpoint = endpoint(address, if ca.is_some() { "https" } else { "http" })?;
        if endpoint.uri().scheme_str() == Some("https") {
            let secured =
                endpoint.tls_config_with_verifier(ClientTlsConfig::new(), Arc::new(Trust::new(ca)?));
            endpoint = secured.map_err(ServiceError::transport)?;
        }
        Ok(Self(endpoint))
    }

    /// Reaches the holder of an ed25519 key, by TLS and with no certificate. An address that has a `ca`, or
    /// begins with `https://`, is checked by its certificate instead.
    pub fn pinned(address: &str, ca: Option<&Path>, key: [u8; 32]) -> Result<Self, ServiceError> {
        let uri = endpoint(address, "http")?.uri().clone();
        let Some(host) = uri.authority().filter(|_| ca.is_none() && uri.scheme_str() == Some("http")) else {
            return Self::new(address, ca);
        };
        let endpoint = endpoint(&format!("{}:{}", host.host(), host.port_u16().unwrap_or(80)), "https")?;
        let tls = ClientTlsConfig::new().domain_name(SERVER_NAME);
        endpoint.tls_config_with_verifier(tls, Arc::new(Pin(key))).map(Self).map_err(ServiceError::transport)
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

/// A failed call in words, with its root cause, and nothing in it that could steer a terminal.
pub fn status_text(status: &Status) -> String {
    let text = match (status.message(), status.code()) {
        ("", Code::Unimplemented) => "another service answers at that address; is it the right port?",
        ("", code) => code.description(),
        (message, _) => message,
    };
    let text = with_root_cause(text.into(), status);
    // This is rustls's word for an answer that is not TLS.
    let remedy = if text.contains("InvalidContentType") {
        "; the server does not speak TLS, so leave out https:// and the certificate"
    } else {
        ""
    };
    (text.replace("unexpected error: the ", "the ") + remedy)
        .replace(|c: char| c.is_control() && c != '\n', "\u{fffd}")
}
