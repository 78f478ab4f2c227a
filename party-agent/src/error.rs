//! Why the agent cannot run, and why it turns a request down.

use std::path::PathBuf;

use earnest_core::{DealId, Decimal};
use earnest_service::ServiceError;
use tonic::{Code, Status};

/// Why an agent cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum AgentError {
    #[error("the configuration is wrong: {0}")]
    Config(String),
    #[error("{} is not a key file of this version", .0.display())]
    BadKeyFile(PathBuf),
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

/// Why a request or an offer is turned down.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum Refusal {
    #[error("{0}")]
    BadRequest(String),
    #[error("there is no deal {0:?}; `earnest deal list` shows them")]
    NoSuchDeal(String),
    #[error("{0}")]
    WrongPhase(String),
    #[error("this agent's key is no party to the deal")]
    NotAParty,
    #[error("the agent has no chain {0:?} in its configuration")]
    UnknownChain(String),
    #[error("the terms name another chain than the agent's node for {0}")]
    OtherChain(String),
    #[error("the terms do not fit {chain}: {why}")]
    Unfit { chain: String, why: String },
    #[error("Δ is too short for {chain}, which needs {least} or more")]
    DeltaTooShort { chain: String, least: String },
    #[error("the deal's start is in the past")]
    StartInPast,
    #[error("the deal's start is more than 30 days away")]
    StartTooFar,
    #[error("a hashlock in the terms was used before")]
    HashlockUsed,
    #[error("a hashlock that should be this agent's is not")]
    ForeignHashlock,
    #[error(
        "insufficient funds: the deal needs {needed} {asset} on {chain}, premiums counted, and {free} is free"
    )]
    InsufficientFunds { chain: String, asset: String, needed: Decimal, free: Decimal },
    #[error("this agent was not started with --allow-deviations")]
    DeviationsNotAllowed,
    #[error("chain {chain} cannot be used now: {why}")]
    ChainUnavailable { chain: String, why: String },
    #[error("cannot reach {name}: {why}")]
    PeerUnavailable { name: String, why: String },
    #[error("the agent takes no new deal while it cannot write to its disk: {0}")]
    Disk(String),
    #[error("the agent is overloaded: {0}")]
    Overloaded(&'static str),
    #[error("the agent is stopping")]
    Stopping,
}

impl Refusal {
    pub(crate) fn bad(error: impl ToString) -> Self {
        Self::BadRequest(error.to_string())
    }

    pub(crate) fn no_deal(id: DealId) -> Self {
        Self::NoSuchDeal(id.to_string())
    }

    fn code(&self) -> Code {
        match self {
            Self::BadRequest(_) => Code::InvalidArgument,
            Self::NoSuchDeal(_) => Code::NotFound,
            Self::DeviationsNotAllowed => Code::PermissionDenied,
            Self::StartInPast => Code::OutOfRange,
            Self::Overloaded(_) => Code::ResourceExhausted,
            Self::ChainUnavailable { .. } | Self::PeerUnavailable { .. } | Self::Disk(_) | Self::Stopping => {
                Code::Unavailable
            }
            _ => Code::FailedPrecondition,
        }
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self.code(), Code::ResourceExhausted | Code::Unavailable)
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        Self::new(refusal.code(), refusal.to_string())
    }
}

/// Text from another party, made fit to store and to print.
pub(crate) fn tame(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(300).collect()
}
