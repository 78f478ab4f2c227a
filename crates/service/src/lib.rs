//! What Earnest's daemons share: listening and dialling, TLS, tokens, health, logs, metrics, shutdown
//! and a data folder under a format version.

mod error;
mod folder;
mod net;
mod paths;
mod process;
mod sealed;
mod secret;
mod system;
mod token;

pub use error::ServiceError;
pub use folder::{DataFolder, Format, begin_write, open_database, read_private, write_private};
pub use net::{
    address,
    dial::{AgentClient, Dialler, status_text},
    listen::{Health, Listener},
    port::is_private,
    tls::Tls,
};
pub use paths::resolve_path;
pub use process::{
    logs::{LogFormat, NOTICE, announce, flush_output, print_error, start_logging},
    metrics::serve_metrics,
    signals::{daemon_shutdown_signal, shutdown_signal},
};
pub use sealed::Sealed;
pub use secret::{read_secret, read_unmarked};
pub use system::{elsewhere, lock, random};
pub use token::{Bearer, Token};
pub use tokio_util::sync::CancellationToken;
