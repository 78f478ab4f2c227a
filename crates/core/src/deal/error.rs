//! Why a deal is refused.

use crate::Decimal;

/// A fault in a deal. [`DealError::fix`] says what to do about it.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum DealError {
    #[error("{0}")]
    Malformed(&'static str),
    #[error("the deal has {count} {what}, and the limit is {limit}")]
    TooMany { what: &'static str, count: usize, limit: usize },
    #[error("{name:?} cannot be a name")]
    BadName { name: String },
    #[error("the names {other:?} and {name:?} are ambiguous")]
    AmbiguousNames { name: String, other: String },
    #[error("the names {} and {} look alike", spelt_out(.other), spelt_out(.name))]
    LookAlikeNames { name: String, other: String },
    #[error("delta must lie between a millisecond and a year")]
    BadDelta,
    #[error("{party} cannot transfer to itself")]
    SelfTransfer { transfer: usize, party: String },
    #[error("a two-party swap has two transfers, one each way between the same two parties")]
    NotTwoParty,
    #[error("more than one premium round needs one percentage, of at most 25%, for the whole deal")]
    NeedsRate,
    #[error("no number of premium rounds keeps the first deposits within max_risk = {max_risk}")]
    RiskUnreachable { max_risk: Decimal, least: Decimal },
    #[error("the transfers are not strongly connected: {to} cannot be reached from {from}")]
    Unreachable { from: String, to: String },
    #[error("the leaders leave the cycle {} unbroken", .cycle.join(" → "))]
    UnbrokenCycle { cycle: Vec<String> },
    #[error("{party} is no leader, and in a brokered deal every party is one")]
    BrokerLeaders { party: String },
    #[error("{party} trades {traded} {asset} by round {round}, but will hold only {held}")]
    TradeExceedsHolding {
        transfer: usize,
        party: String,
        asset: String,
        round: u32,
        traded: Box<Decimal>,
        held: Box<Decimal>,
    },
    #[error("scheme `paths` would take too long on this digraph or overflow; scheme `tree` does neither")]
    TooManyPaths,
    #[error("the premiums overflow")]
    PremiumOverflow,
    #[error("the amounts overflow when added up")]
    AmountOverflow,
    #[error("the ceiling is below the reserve")]
    CeilingBelowReserve,
    #[error("at {percent}% the deposits would not shrink from one premium round to the next")]
    DepositsGrow { percent: Decimal, percent_that_works: Decimal },
    #[error("past premium round {most} the deposits are too small to shrink any further")]
    DepositsTooSmall { most: usize },
    #[error("{what} cannot run on {chain}, whose deadlines are soft")]
    NeedsHardDeadlines { what: String, chain: String },
}

/// A name in quotes, and its code points where the eye cannot tell them.
fn spelt_out(name: &str) -> String {
    if name.is_ascii() { format!("{name:?}") } else { format!("{name:?} ({})", name.escape_default()) }
}

/// The part of a deal that a [`DealError`] is about.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Subject<'a> {
    /// The deal as a whole.
    Deal,
    /// The transfer at this place in the list.
    Transfer(usize),
    /// The party, chain or asset of this name.
    Name(&'a str),
    /// The top-level setting of this name.
    Setting(&'static str),
}

impl DealError {
    /// Where to look.
    pub fn subject(&self) -> Subject<'_> {
        match self {
            Self::SelfTransfer { transfer, .. } | Self::TradeExceedsHolding { transfer, .. } => {
                Subject::Transfer(*transfer)
            }
            Self::BadName { name }
            | Self::AmbiguousNames { name, .. }
            | Self::LookAlikeNames { name, .. }
            | Self::NeedsHardDeadlines { chain: name, .. }
            | Self::Unreachable { to: name, .. } => Subject::Name(name),
            Self::BadDelta => Subject::Setting("delta"),
            Self::NotTwoParty => Subject::Setting("kind"),
            Self::NeedsRate | Self::PremiumOverflow | Self::DepositsGrow { .. } => {
                Subject::Setting("premium")
            }
            Self::DepositsTooSmall { .. } => Subject::Setting("premium_rounds"),
            Self::CeilingBelowReserve => Subject::Setting("payment"),
            Self::RiskUnreachable { .. } => Subject::Setting("max_risk"),
            Self::UnbrokenCycle { .. } | Self::BrokerLeaders { .. } => Subject::Setting("leaders"),
            Self::TooManyPaths => Subject::Setting("scheme"),
            Self::Malformed(_) | Self::TooMany { .. } | Self::AmountOverflow => Subject::Deal,
        }
    }

    /// What to change.
    pub fn fix(&self) -> String {
        match self {
            Self::Malformed(_) => "compare the deal with one that `earnest example` prints".into(),
            Self::TooMany { what, .. } => format!("use fewer {what}"),
            Self::BadName { .. } => "use 1 to 64 visible characters, and no control characters".into(),
            Self::AmbiguousNames { .. } => {
                "spell them alike if they are one, or make them differ in more than case and spacing".into()
            }
            Self::LookAlikeNames { .. } => "spell them alike if they are one, or rename one of them".into(),
            Self::BadDelta => "write, for example, delta = \"12h\"".into(),
            Self::SelfTransfer { .. } => "name another party in `to`".into(),
            Self::NotTwoParty => "mend the transfers, or use kind = \"multi-party\"".into(),
            Self::NeedsRate => "write premium = \"1%\" at the top, and no other premium on a transfer".into(),
            Self::RiskUnreachable { least, .. } => format!("raise max_risk to {least} or more"),
            Self::Unreachable { from, to } => format!("add transfers that lead from {from} to {to}"),
            Self::UnbrokenCycle { .. } => {
                "make one of that cycle's parties a leader, or leave `leaders` out".into()
            }
            Self::BrokerLeaders { .. } => "leave `leaders` out".into(),
            Self::TradeExceedsHolding { party, .. } => {
                format!("trade less, or send {party} more of that asset in an earlier round")
            }
            Self::TooManyPaths => "use `--scheme tree`, or scheme = \"tree\" in the file".into(),
            Self::PremiumOverflow => "use smaller premiums, fewer decimals or more leaders".into(),
            Self::AmountOverflow => "use smaller amounts or fewer decimals".into(),
            Self::CeilingBelowReserve => "raise `ceiling` to the most that anyone may bid".into(),
            Self::DepositsGrow { percent_that_works, .. } => {
                format!("write premium = \"{percent_that_works}%\" or less, or use one premium round")
            }
            Self::DepositsTooSmall { most } => format!("write premium_rounds = {most}"),
            Self::NeedsHardDeadlines { .. } => {
                "use a two-party swap with one premium round there, or another chain".into()
            }
        }
    }
}
