//! How a run fails.

use earnest_coordinator::RunError;

/// Why the benchmark stopped.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum BenchError {
    #[error("cannot read {0}; the benchmark needs Linux's /proc")]
    Meter(String),
    #[error("{0}")]
    Failed(String),
    #[error("a daemon answered: {}", earnest_service::status_text(.0))]
    Call(#[from] tonic::Status),
    #[error(transparent)]
    Run(#[from] RunError),
    #[error(transparent)]
    Service(#[from] earnest_service::ServiceError),
}
