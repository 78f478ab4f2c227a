//! How playing a deal fails.

/// Why a deal could not be played to its end.
#[derive(Debug, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum RunError {
    #[error("the network has no {what} {name:?}")]
    Missing { what: &'static str, name: String },
    #[error("chain {name}: {error}")]
    Chain { name: String, error: earnest_link::ChainError },
    #[error("{name}'s agent: {}", earnest_service::status_text(.status))]
    Agent { name: String, status: Box<tonic::Status> },
    #[error("the deal was not agreed: {0}")]
    NotAgreed(String),
    #[error("the deal was not agreed: its start came before every party had signed")]
    Lapsed,
    #[error("{what} failed: {why}")]
    Daemon { what: String, why: String },
    #[error(
        "this machine overran Δ: a call due on {chain} in step {deadline} did not land in time. That is no \
         party's fault, so nothing is judged. Try `--clock lockstep`, or a longer `--delta`"
    )]
    Overrun { chain: String, deadline: u32 },
    #[error("the chains disagree with the rules: {0}")]
    Inconsistent(String),
    #[error("gave up waiting for {0}")]
    TimedOut(&'static str),
    #[error(transparent)]
    Service(#[from] earnest_service::ServiceError),
}

impl RunError {
    pub(crate) fn chain(name: &str) -> impl FnOnce(earnest_link::ChainError) -> Self {
        |error| Self::Chain { name: name.into(), error }
    }

    pub(crate) fn agent(name: &str) -> impl FnOnce(tonic::Status) -> Self {
        |status| Self::Agent { name: name.into(), status: Box::new(status) }
    }

    pub(crate) fn daemon<E: ToString>(what: &str) -> impl FnOnce(E) -> Self {
        |why| Self::Daemon { what: what.into(), why: why.to_string() }
    }
}
