//! Why a node stops.

use earnest_service::ServiceError;

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum NodeError {
    #[error("the genesis file is wrong: {0}")]
    Genesis(String),
    #[error("the data folder holds a chain with another genesis; use that genesis file, or another folder")]
    OtherGenesis,
    #[error("storage failed: {0}")]
    Storage(#[from] redb::Error),
    #[error("the stored chain is damaged: {0}")]
    Damaged(&'static str),
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl NodeError {
    /// Whether the fault lies in what the user gave.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Genesis(_) | Self::OtherGenesis => true,
            Self::Service(error) => error.is_bad_input(),
            Self::Storage(_) | Self::Damaged(_) => false,
        }
    }
}
