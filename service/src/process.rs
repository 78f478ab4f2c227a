//! A daemon as a process: its logs, its metrics, its ready line and its signals.

use std::{
    io::Write,
    net::SocketAddr,
    sync::{Mutex, MutexGuard, PoisonError},
};

use tokio::signal::unix::{SignalKind, signal};
use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use crate::{CancellationToken, ServiceError};

/// How log lines look.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum LogFormat {
    /// For people.
    #[default]
    Text,
    /// One JSON object on each line.
    Json,
}

/// Logs to stderr at `level`. Libraries log warnings only, whatever the level: their traces hold the
/// bytes that they carry, and those include tokens and secrets.
pub fn start_logging(level: Level, format: LogFormat) {
    let filter = Targets::new().with_default(level.min(Level::WARN)).with_target("earnest", level);
    let plain = fmt::layer().with_writer(std::io::stderr).with_target(false).log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => plain.boxed(),
        LogFormat::Json => plain.json().flatten_event(true).boxed(),
    };
    // A second call in one process keeps the first logger.
    let _ = tracing_subscriber::registry().with(layer.with_filter(filter)).try_init();
}

/// Serves this process's metrics to Prometheus over HTTP.
pub fn serve_metrics(address: SocketAddr) -> Result<(), ServiceError> {
    let exporter = metrics_exporter_prometheus::PrometheusBuilder::new().with_http_listener(address);
    exporter
        .install()
        .map_err(|error| ServiceError::Transport(format!("cannot serve metrics on {address}: {error}")))
}

/// Prints one line of JSON on stdout, to tell whoever started the daemon that it is ready and where.
pub fn announce(ready: &serde_json::Value) {
    // Nobody may be reading, and the daemon serves all the same.
    let _ = writeln!(std::io::stdout(), "{ready}");
}

/// A token that is cancelled by SIGTERM or SIGINT. If `supervised`, the process also exits at once when
/// its standard input closes, which happens however its parent dies.
pub fn shutdown_signal(supervised: bool) -> Result<CancellationToken, ServiceError> {
    let listen = |kind| {
        signal(kind).map_err(|error| ServiceError::Transport(format!("cannot handle signals: {error}")))
    };
    let (mut terminate, mut interrupt) = (listen(SignalKind::terminate())?, listen(SignalKind::interrupt())?);
    // With a handler in place, a write past the file size limit fails as on a full disk and kills nothing.
    drop(listen(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?);
    let shutdown = CancellationToken::new();
    let trigger = shutdown.clone();
    tokio::spawn(async move {
        tokio::select! { _ = terminate.recv() => {}, _ = interrupt.recv() => {} }
        trigger.cancel();
    });
    if supervised {
        std::thread::spawn(|| {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            std::process::exit(0);
        });
    }
    Ok(shutdown)
}

/// Bytes from the system's generator.
pub fn random<const N: usize>() -> Result<[u8; N], ServiceError> {
    let mut bytes = [0; N];
    getrandom::fill(&mut bytes).map_err(ServiceError::Random)?;
    Ok(bytes)
}

/// Locks a mutex even if a holder panicked, so that a fault in one request does not stop every deal.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
