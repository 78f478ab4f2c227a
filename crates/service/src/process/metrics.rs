//! The port for Prometheus.

use std::{fmt::Display, net::SocketAddr, time::Duration};

use axum::{Router, routing::any};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio_util::sync::CancellationToken;

use crate::{
    ServiceError,
    net::port::{Site, bind},
};

const UPKEEP: Duration = Duration::from_secs(5);

/// Serves this process's metrics to Prometheus over HTTP, from a thread of its own so that no reader takes
/// time from the daemon's work.
pub fn serve_metrics(address: SocketAddr) -> Result<(), ServiceError> {
    let failed =
        |error: &dyn Display| ServiceError::Transport(format!("cannot serve metrics on {address}: {error}"));
    let (report, started) = std::sync::mpsc::channel();
    let serve = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let served = runtime
            .map_err(Into::into)
            .and_then(|runtime| runtime.block_on(run(address, || _ = report.send(Ok(())))));
        let _ = report.send(served);
    };
    std::thread::Builder::new().name("metrics".into()).spawn(serve).map_err(|error| failed(&error))?;
    started.recv().map_err(|error| failed(&error))?.map_err(|error| failed(&error))
}

async fn run(
    address: SocketAddr,
    ready: impl FnOnce(),
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let socket = bind(address)?;
    let recorder = PrometheusBuilder::new().install_recorder()?;
    metrics::counter!("earnest_log_lines_dropped_total").increment(0);
    ready();
    let renderer = recorder.clone();
    let router = Router::new().route("/health", any("OK")).fallback(async move || renderer.render());
    tokio::spawn(Site::web(router, None).serve(socket, CancellationToken::new()));
    loop {
        tokio::time::sleep(UPKEEP).await;
        recorder.run_upkeep();
    }
}
