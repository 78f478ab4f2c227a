//! Serving gRPC, always with health and reflection, or web pages.

use std::{fmt, net::SocketAddr};

use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tonic::service::Routes;
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use super::{
    port::{self, Site},
    tls::{self, Tls},
};
use crate::{CancellationToken, ServiceError};

/// What a daemon's gRPC health service says.
#[derive(Clone, Debug)]
pub struct Health {
    reporter: HealthReporter,
    services: &'static [&'static str],
}

impl Health {
    /// The health of the daemon as a whole and of these services, all serving.
    pub async fn new(services: &'static [&'static str]) -> Self {
        let health = Self { reporter: HealthReporter::new(), services };
        health.set(true).await;
        health
    }

    /// Changes the answer.
    pub async fn set(&self, serving: bool) {
        let status = if serving { ServingStatus::Serving } else { ServingStatus::NotServing };
        for service in self.services.iter().chain(&[""]) {
            self.reporter.set_service_status(service, status).await;
        }
    }
}

/// A bound port. It limits its connections, and closes those that are not used.
pub struct Listener {
    socket: TcpListener,
    tls: Option<TlsAcceptor>,
    /// Whether it answers callers that do not speak TLS.
    takes_plain: bool,
    url: String,
}

impl fmt::Debug for Listener {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Listener({})", self.url)
    }
}

impl Listener {
    /// Binds an address. Port 0 takes any free port.
    pub async fn bind(address: SocketAddr, tls: Option<&Tls>) -> Result<Self, ServiceError> {
        Self::new(address, tls, None)
    }

    /// Binds a port that also proves, to a [`crate::Dialler::pinned`], that it holds this secret ed25519 key.
    pub fn with_key(address: SocketAddr, tls: Option<&Tls>, secret: &[u8; 32]) -> Result<Self, ServiceError> {
        Self::new(address, tls, Some(secret))
    }

    fn new(address: SocketAddr, tls: Option<&Tls>, secret: Option<&[u8; 32]>) -> Result<Self, ServiceError> {
        let (takes_plain, tls) = (tls.is_none(), tls::acceptor(tls, secret)?);
        let failed = |source| ServiceError::Bind { address, source };
        let socket = port::bind(address).map_err(failed)?;
        let url = format!(
            "{}://{}",
            if takes_plain { "http" } else { "https" },
            socket.local_addr().map_err(failed)?
        );
        Ok(Self { socket, tls, takes_plain, url })
    }

    /// Where clients reach it.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until `shutdown`. Reflection lists `service`, which `routes` must hold.
    pub async fn serve(
        self,
        service: &str,
        routes: Routes,
        health: Health,
        shutdown: CancellationToken,
    ) -> Result<(), ServiceError> {
        // The services that the health service was made with may be spread over several ports, a package to each.
        let package = service.rsplit_once('.').map(|(package, _)| package);
        let siblings = || {
            health
                .services
                .iter()
                .filter(|&&other| other != service && other.rsplit_once('.').map(|(own, _)| own) == package)
        };
        let reflection = || {
            siblings()
                .fold(tonic_reflection::server::Builder::configure(), |builder, &other| {
                    builder.with_service_name(other)
                })
                .register_encoded_file_descriptor_set(earnest_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(service)
                .with_service_name("grpc.health.v1.Health")
        };
        let routes = routes
            .add_service(HealthServer::new(HealthService::from_health_reporter(health.reporter.clone())))
            .add_service(reflection().build_v1().map_err(ServiceError::transport)?)
            .add_service(reflection().build_v1alpha().map_err(ServiceError::transport)?);
        Site::grpc(routes.prepare().into_axum_router(), self.tls, self.takes_plain)
            .serve(self.socket, shutdown)
            .await;
        Ok(())
    }

    /// Serves web pages until `shutdown`.
    pub async fn serve_pages(self, router: axum::Router, shutdown: CancellationToken) {
        Site::web(router, self.tls, self.takes_plain).serve(self.socket, shutdown).await;
    }
}
