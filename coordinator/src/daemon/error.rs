//! How the daemon fails.

use earnest_service::ServiceError;

use crate::RunError;

/// Why a coordinator cannot start, or cannot do what it was asked.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DaemonError {
    #[error("{0}")]
    BadRequest(String),
    #[error("there is no such deal")]
    NoSuchDeal,
    #[error("the deal has not ended yet")]
    StillRunning,
    #[error("the deal could not be judged: {0}")]
    NotJudged(String),
    #[error("{0} deals are running, which is the limit")]
    Busy(usize),
    #[error(transparent)]
    Network(#[from] RunError),
    #[error("storage failed: {0}")]
    Storage(Box<redb::Error>),
    #[error("the stored history is damaged: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl DaemonError {
    /// Whether the fault lies in what the user gave.
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::BadRequest(_)) || matches!(self, Self::Service(error) if error.is_bad_input())
    }

    pub(super) fn bad(reason: impl ToString) -> Self {
        Self::BadRequest(reason.to_string())
    }
}
