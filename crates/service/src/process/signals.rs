//! What tells a process to stop.

use std::time::Duration;

use rustix::process::Signal;
use tokio::signal::unix::{self, SignalKind};
use tokio_util::sync::CancellationToken;

use super::logs::{NOTICE, flush_output};
use crate::ServiceError;

/// How long a supervised process may outlive its parent.
const ORPHAN_LIMIT: Duration = Duration::from_secs(3);

const REQUESTS: &[(Signal, &str)] = &[(Signal::TERM, "SIGTERM"), (Signal::INT, "SIGINT")];
/// The rest of the signals that would end a process, but for those that mean it has crashed. SIGPIPE is
/// ignored in every Rust program, and must be: a daemon outlives the reader of its logs.
const OTHERS: &[(Signal, &str)] = &[
    (Signal::QUIT, "SIGQUIT"),
    (Signal::USR1, "SIGUSR1"),
    (Signal::USR2, "SIGUSR2"),
    (Signal::ALARM, "SIGALRM"),
    (Signal::VTALARM, "SIGVTALRM"),
    (Signal::PROF, "SIGPROF"),
    (Signal::XCPU, "SIGXCPU"),
    (Signal::IO, "SIGIO"),
    #[cfg(target_os = "linux")]
    (Signal::POWER, "SIGPWR"),
];

fn listen(signal: Signal) -> Result<unix::Signal, ServiceError> {
    unix::signal(SignalKind::from_raw(signal.as_raw()))
        .map_err(|error| ServiceError::Transport(format!("cannot handle signals: {error}")))
}

fn stop_on(signals: &[(Signal, &'static str)], shutdown: &CancellationToken) -> Result<(), ServiceError> {
    for &(signal, name) in signals {
        let (mut arrivals, shutdown) = (listen(signal)?, shutdown.clone());
        tokio::spawn(async move {
            arrivals.recv().await;
            tracing::info!(target: NOTICE, "stopping on {name}");
            shutdown.cancel();
        });
    }
    Ok(())
}

/// A token that is cancelled by SIGTERM or SIGINT. If `supervised`, it is also cancelled when standard input
/// closes, which happens however the parent dies, and the process then exits within a few seconds.
pub fn shutdown_signal(supervised: bool) -> Result<CancellationToken, ServiceError> {
    let shutdown = CancellationToken::new();
    stop_on(REQUESTS, &shutdown)?;
    // With a handler in place, a write past the file size limit fails as on a full disk and kills nothing.
    drop(listen(Signal::XFSZ)?);
    if supervised {
        let shutdown = shutdown.clone();
        std::thread::spawn(move || {
            let _ = std::io::copy(&mut std::io::stdin(), &mut std::io::sink());
            tracing::info!(target: NOTICE, "stopping, since standard input has closed");
            shutdown.cancel();
            std::thread::sleep(ORPHAN_LIMIT);
            tracing::warn!(target: NOTICE, "exiting before the shutdown has ended");
            flush_output();
            std::process::exit(0);
        });
    }
    Ok(shutdown)
}

/// As [`shutdown_signal`], for a daemon: any signal that would have killed it cancels the token instead.
/// SIGHUP alone does nothing, so that a closed terminal stops no deal.
pub fn daemon_shutdown_signal(supervised: bool) -> Result<CancellationToken, ServiceError> {
    let shutdown = shutdown_signal(supervised)?;
    stop_on(OTHERS, &shutdown)?;
    let mut hangups = listen(Signal::HUP)?;
    tokio::spawn(async move {
        while hangups.recv().await.is_some() {
            tracing::info!("going on after SIGHUP");
        }
    });
    Ok(shutdown)
}
