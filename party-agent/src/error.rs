//! Why the agent cannot run.

use std::path::PathBuf;

use earnest_service::ServiceError;

/// Why an agent cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum AgentError {
    #[error("the configuration is wrong: {0}")]
    Config(String),
    #[error("{} is not a key file of this version", .0.display())]
    BadKeyFile(PathBuf),
    #[error("{} is damaged: its key does not give the public key beside it; restore it from a backup", .0.display())]
    DamagedKey(PathBuf),
    #[error("the key in the data folder is not the key that signed its deals; restore it from a backup")]
    OtherKey,
    #[error("{} exists already, and a key is never overwritten", .0.display())]
    KeyExists(PathBuf),
    #[error("{} is missing, but the folder holds deals; restore the key from a backup", .0.display())]
    KeyLost(PathBuf),
    #[error("the key is encrypted; give its passphrase in `passphrase_file` or EARNEST_PASSPHRASE")]
    NeedsPassphrase,
    #[error("the passphrase is wrong")]
    WrongPassphrase,
    #[error("storage failed: {0}")]
    Storage(#[from] redb::Error),
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl AgentError {
    /// Whether the fault lies in what the user gave.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Service(error) => error.is_bad_input(),
            other => !matches!(other, Self::Storage(_)),
        }
    }
}
