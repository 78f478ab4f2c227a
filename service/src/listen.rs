//! Serving gRPC, always with health and reflection.

use std::{net::SocketAddr, path::PathBuf, time::Duration};

use serde::Deserialize;
use tokio::net::TcpListener;
use tonic::{
    service::Routes,
    transport::{Identity, Server, ServerTlsConfig, server::TcpIncoming},
};
use tonic_health::{
    ServingStatus,
    pb::health_server::HealthServer,
    server::{HealthReporter, HealthService},
};

use crate::{CancellationToken, ServiceError, read_private};

/// How long calls in progress may take once a daemon is told to stop. Streams are then cut.
const GRACE: Duration = Duration::from_secs(1);

/// A server's certificate chain and private key, as PEM files.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Tls {
    /// The certificate chain.
    pub cert: PathBuf,
    /// The private key, readable by its owner alone.
    pub key: PathBuf,
}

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

/// A bound port.
#[derive(Debug)]
pub struct Listener {
    socket: TcpListener,
    server: Server,
    url: String,
}

impl Listener {
    /// Binds an address. Port 0 takes any free port.
    pub async fn bind(address: SocketAddr, tls: Option<&Tls>) -> Result<Self, ServiceError> {
        let mut server = Server::builder()
            .max_concurrent_streams(2048)
            .http2_keepalive_interval(Some(Duration::from_secs(30)))
            .initial_stream_window_size(2 << 20)
            .initial_connection_window_size(8 << 20);
        if let Some(tls) = tls {
            let cert = std::fs::read(&tls.cert).map_err(ServiceError::at(&tls.cert))?;
            let identity = Identity::from_pem(cert, read_private(&tls.key)?);
            server = server
                .tls_config(ServerTlsConfig::new().identity(identity))
                .map_err(ServiceError::transport)?;
        }
        let failed = |source| ServiceError::Bind { address, source };
        let socket = TcpListener::bind(address).await.map_err(failed)?;
        let url = format!(
            "{}://{}",
            if tls.is_some() { "https" } else { "http" },
            socket.local_addr().map_err(failed)?
        );
        Ok(Self { socket, server, url })
    }

    /// Where clients reach it.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Serves until `shutdown`. Reflection lists `service`, which `routes` must hold.
    pub async fn serve(
        mut self,
        service: &str,
        routes: Routes,
        health: Health,
        shutdown: CancellationToken,
    ) -> Result<(), ServiceError> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(earnest_proto::DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
                .with_service_name(service)
                .with_service_name("grpc.health.v1.Health")
        };
        let routes = routes
            .add_service(HealthServer::new(HealthService::from_health_reporter(health.reporter)))
            .add_service(reflection().build_v1().map_err(ServiceError::transport)?)
            .add_service(reflection().build_v1alpha().map_err(ServiceError::transport)?);
        let incoming = TcpIncoming::from(self.socket).with_nodelay(Some(true));
        let serving =
            self.server.add_routes(routes).serve_with_incoming_shutdown(incoming, shutdown.cancelled());
        let out_of_grace = async {
            shutdown.cancelled().await;
            tokio::time::sleep(GRACE).await;
        };
        tokio::select! {
            ended = serving => ended.map_err(ServiceError::transport),
            () = out_of_grace => Ok(()),
        }
    }
}
