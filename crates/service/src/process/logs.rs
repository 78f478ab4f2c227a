//! What a daemon writes on stdout and stderr. A reader that stops never holds the daemon up.

use std::{
    io::{self, Write},
    sync::{Arc, OnceLock},
    time::Duration,
};

use tracing::Level;
use tracing_subscriber::{Layer, filter::Targets, fmt, layer::SubscriberExt, util::SubscriberInitExt};

use super::outlet::Outlet;

/// The target of the few log lines that are shown at every level.
pub const NOTICE: &str = "earnest::notice";
/// How long an exit waits for the reader of each stream.
const FLUSH_LIMIT: Duration = Duration::from_secs(1);

static STDERR: OnceLock<Arc<Outlet>> = OnceLock::new();
static STDOUT: OnceLock<Arc<Outlet>> = OnceLock::new();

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
///
/// A thread of its own does the writing, so call [`flush_output`] before the process exits.
pub fn start_logging(level: Level, format: LogFormat) {
    let filter = Targets::new()
        .with_default(level.min(Level::WARN))
        .with_target("earnest", level)
        .with_target(NOTICE, Level::INFO);
    let tell_dropped =
        |lines| tracing::warn!(target: NOTICE, lines, "log lines were dropped: nobody read them");
    let outlet = STDERR.get_or_init(|| Outlet::new(io::stderr(), tell_dropped));
    let plain = fmt::layer().with_writer(outlet.clone()).with_target(false).log_internal_errors(false);
    let layer = match format {
        LogFormat::Text => plain.boxed(),
        LogFormat::Json => plain.json().flatten_event(true).boxed(),
    };
    // A second call in one process keeps the first logger.
    let _ = tracing_subscriber::registry().with(layer.with_filter(filter)).try_init();
}

/// Prints one line of JSON on stdout, to tell whoever started the daemon that it is ready and where.
pub fn announce(ready: &serde_json::Value) {
    STDOUT.get_or_init(|| Outlet::new(io::stdout(), |_| ())).push(format!("{ready}\n").into());
}

/// Prints a line on stderr. Once logging has started, it takes its turn among the logs and never waits.
pub fn print_error(text: &str) {
    let line = format!("{text}\n");
    match STDERR.get() {
        Some(outlet) => outlet.push(line.into()),
        // There is nowhere left to report a failure.
        None => _ = io::stderr().write_all(line.as_bytes()),
    }
}

/// Waits for the last lines to be written, unless their reader has stopped.
pub fn flush_output() {
    for outlet in [&STDOUT, &STDERR].into_iter().filter_map(OnceLock::get) {
        outlet.settle(FLUSH_LIMIT);
    }
}
