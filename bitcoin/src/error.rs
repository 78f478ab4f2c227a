//! Why something cannot be done on Bitcoin.

use std::path::PathBuf;

use earnest_link::{ChainError, NotSent};
use earnest_service::ServiceError;

/// A fault in the settings, the wallet, the terms or the node.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum Error {
    #[error("{0}")]
    BadConfig(&'static str),
    #[error(transparent)]
    Service(#[from] ServiceError),
    #[error("{}: {why}", .path.display())]
    WalletFile { path: PathBuf, why: &'static str },
    #[error("that is no BIP 39 phrase: {0}")]
    BadPhrase(String),
    #[error("{0}")]
    Unfit(String),
    #[error("{0}")]
    Unreachable(String),
    #[error("the node is still syncing, and has block {blocks} of at least {headers}")]
    Syncing { blocks: u32, headers: u32 },
    #[error("the node is on {found}, and the configuration says {expected}")]
    OtherNetwork { expected: String, found: String },
    #[error("the node's answer to {method} is malformed: {why}")]
    Malformed { method: &'static str, why: String },
    #[error("the node refuses {method}: {message}")]
    Refused { method: &'static str, code: i64, message: String },
    #[error(
        "the wallet's free coins do not cover that and its fees; a coin is not free while it awaits its \
         confirmations, or while another deal or payment has it"
    )]
    NoCoins,
    #[error("that would take more than {0} of the wallet's coins; join some by paying your own address")]
    TooManyCoins(usize),
    #[error(transparent)]
    NotSent(#[from] NotSent),
    #[error(
        "the node has pruned the blocks from {0} on, which may hold locks of this wallet's that the data folder \
         lacks; start the agent once with a node that has them"
    )]
    Pruned(u32),
    #[error("the transaction cannot be built: {0}")]
    Unbuildable(String),
}

impl Error {
    /// Whether the fault lies in what the user gave, so that trying again would not help.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Service(error) => error.is_bad_input(),
            Self::BadConfig(_) | Self::WalletFile { .. } | Self::BadPhrase(_) => true,
            Self::Unfit(_) | Self::OtherNetwork { .. } => true,
            _ => false,
        }
    }

    pub(crate) fn unbuildable(why: impl ToString) -> Self {
        Self::Unbuildable(why.to_string())
    }

    pub(crate) fn unfit(why: impl ToString) -> Self {
        Self::Unfit(why.to_string())
    }
}

/// Why a call is not sent, where the seam has no word for it.
pub(crate) fn not_sent(why: &str) -> NotSent {
    NotSent::Other(format!("it was not sent, because {why}"))
}

impl From<Error> for NotSent {
    fn from(error: Error) -> Self {
        match error {
            Error::NotSent(why) => why,
            Error::NoCoins => Self::ShortOfMoney,
            other => Self::Other(other.to_string()),
        }
    }
}

impl From<Error> for ChainError {
    fn from(error: Error) -> Self {
        match error {
            Error::Unreachable(why) => Self::Unreachable(why),
            Error::OtherNetwork { expected, found } => Self::OtherChain { expected, found },
            other => Self::Refused(other.to_string()),
        }
    }
}
