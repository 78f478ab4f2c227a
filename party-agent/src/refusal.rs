//! Why the agent turns a request down.

use std::collections::HashMap;

use earnest_core::{DealId, Decimal, duration_text};
use earnest_proto::agent::v1::{self as api, Phase};
use tonic::{Code, Status};
use tonic_types::{ErrorDetails, StatusExt};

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
    #[error("Δ is too short for {chain}, which needs {} or more", duration_text(*.least_ms))]
    DeltaTooShort { chain: String, least_ms: u64 },
    #[error("the deal's start is in the past")]
    StartInPast,
    #[error("the deal's start is more than 30 days away")]
    StartTooFar,
    #[error("the nonce or a hashlock in the terms was used before")]
    HashlockUsed,
    #[error("a hashlock that should be this agent's is not; propose again")]
    ForeignHashlock,
    #[error(
        "the draft is older than this agent's last start, so its secret may have been used already; propose again"
    )]
    StaleDraft,
    #[error(
        "insufficient funds: the deal needs {needed:#} {asset} on {chain}, premiums counted, and {free:#} is free"
    )]
    InsufficientFunds { chain: String, asset: String, needed: Decimal, free: Decimal },
    #[error("only {free:#} {asset} on {chain} is free of deals and fees, and the payment needs {needed:#}")]
    ShortOfPayment { chain: String, asset: String, needed: Decimal, free: Decimal },
    #[error(
        "at your policy's prices the others gain {0:#} from you by walking away, so check the deal's rates; --despite-prices signs it all the same"
    )]
    WalkingAwayPays(Decimal),
    #[error("this agent was not started with --allow-deviations")]
    DeviationsNotAllowed,
    #[error("chain {chain} cannot be used now: {why}")]
    ChainUnavailable { chain: String, why: String },
    #[error("cannot reach {name}: {why}")]
    PeerUnavailable { name: String, why: String },
    #[error("the agent commits to nothing new while it cannot write to its disk: {0}")]
    Disk(String),
    #[error("the agent is overloaded: {0}")]
    Overloaded(&'static str),
    #[error(
        "the agent has just started, and cannot yet tell whether it has locked anything; try again in a few blocks"
    )]
    TooSoon,
    #[error(
        "that is done, but the disk has failed, so a restart undoes it until `earnest status` shows the disk sound"
    )]
    Unwritten,
    #[error(
        "the agent is stopping, and the payment may have been sent; look at the balance before sending it again"
    )]
    MayHavePaid,
    #[error(
        "a stored deal is damaged and may need the agent's money, and not every chain has been searched for it"
    )]
    Unrecovered,
    #[error("the agent is draining: it finishes its live deals, and takes no new one")]
    Draining,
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

    pub(crate) fn wrong_phase(phase: Phase, done: &str) -> Self {
        let state = match phase {
            Phase::Offered => "is only offered so far",
            Phase::Signed => "has this agent's signature",
            Phase::Active => "is signed by all and being played",
            Phase::Finished => "has finished",
            Phase::Rejected => "was declined or cancelled",
            Phase::Expired => "has expired",
            Phase::Damaged | Phase::Unspecified => "has a damaged record",
        };
        Self::WrongPhase(format!("the deal {state}, so it cannot be {done}"))
    }

    fn code(&self) -> Code {
        match self {
            Self::BadRequest(_) => Code::InvalidArgument,
            Self::NoSuchDeal(_) => Code::NotFound,
            Self::DeviationsNotAllowed => Code::PermissionDenied,
            Self::StartInPast => Code::OutOfRange,
            Self::Overloaded(_) | Self::TooSoon => Code::ResourceExhausted,
            Self::ChainUnavailable { .. }
            | Self::PeerUnavailable { .. }
            | Self::Disk(_)
            | Self::Unrecovered
            | Self::Unwritten
            | Self::MayHavePaid
            | Self::Stopping => Code::Unavailable,
            _ => Code::FailedPrecondition,
        }
    }

    /// The refusal as a program reads it.
    fn typed(&self) -> (api::Refusal, Vec<(&'static str, String)>) {
        use api::Refusal as Typed;
        let on = |chain: &String| vec![("chain", chain.clone())];
        match self {
            Self::BadRequest(_) => (Typed::BadRequest, Vec::new()),
            Self::NoSuchDeal(_) => (Typed::NoSuchDeal, Vec::new()),
            Self::WrongPhase(_) => (Typed::WrongPhase, Vec::new()),
            Self::NotAParty => (Typed::NotAParty, Vec::new()),
            Self::UnknownChain(chain) => (Typed::UnknownChain, on(chain)),
            Self::OtherChain(chain) => (Typed::OtherChain, on(chain)),
            Self::Unfit { chain, .. } => (Typed::UnfitTerms, on(chain)),
            Self::DeltaTooShort { chain, least_ms } => (
                Typed::DeltaTooShort,
                vec![("chain", chain.clone()), ("least_delta_ms", least_ms.to_string())],
            ),
            Self::StartInPast => (Typed::StartInPast, Vec::new()),
            Self::StartTooFar => (Typed::StartTooFar, Vec::new()),
            Self::HashlockUsed | Self::ForeignHashlock | Self::StaleDraft => {
                (Typed::UnsafeHashlock, Vec::new())
            }
            Self::InsufficientFunds { chain, asset, needed, free }
            | Self::ShortOfPayment { chain, asset, needed, free } => {
                let amounts = vec![
                    ("asset", asset.clone()),
                    ("needed", needed.to_string()),
                    ("free", free.to_string()),
                ];
                (Typed::InsufficientFunds, [on(chain), amounts].concat())
            }
            Self::WalkingAwayPays(_) => (Typed::WalkingAwayPays, Vec::new()),
            Self::DeviationsNotAllowed => (Typed::DeviationsNotAllowed, Vec::new()),
            Self::ChainUnavailable { chain, .. } => (Typed::ChainUnavailable, on(chain)),
            Self::PeerUnavailable { name, .. } => (Typed::PeerUnavailable, vec![("peer", name.clone())]),
            Self::Disk(_) | Self::Unwritten => (Typed::DiskFailing, Vec::new()),
            Self::Overloaded(_) | Self::TooSoon => (Typed::Overloaded, Vec::new()),
            Self::Unrecovered => (Typed::Unrecovered, Vec::new()),
            Self::Draining => (Typed::Draining, Vec::new()),
            Self::Stopping | Self::MayHavePaid => (Typed::Stopping, Vec::new()),
        }
    }

    /// Whether the same request may succeed later.
    pub(crate) fn is_passing(&self) -> bool {
        matches!(self.code(), Code::ResourceExhausted | Code::Unavailable)
    }
}

impl From<Refusal> for Status {
    fn from(refusal: Refusal) -> Self {
        let (reason, metadata) = refusal.typed();
        let metadata: HashMap<String, String> =
            metadata.into_iter().map(|(key, value)| (key.into(), value)).collect();
        let details = ErrorDetails::with_error_info(
            reason.as_str_name().trim_start_matches("REFUSAL_"),
            "earnest",
            metadata,
        );
        Self::with_error_details(refusal.code(), refusal.to_string(), details)
    }
}

/// Text from another party, made fit to store and to print.
pub(crate) fn printable(text: &str) -> String {
    text.chars().filter(|c| !c.is_control()).take(300).collect()
}
