//! How a transfer and a party fared.

use crate::Decimal;

/// What became of a [`crate::Leg`].
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Status {
    /// It has not been made.
    NeverMade,
    /// It is in its contract.
    Locked,
    /// It went to its recipient.
    Redeemed,
    /// It went back.
    Refunded,
}

impl std::fmt::Display for Status {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.pad(match self {
            Self::NeverMade => "never made",
            Self::Locked => "locked",
            Self::Redeemed => "redeemed",
            Self::Refunded => "refunded",
        })
    }
}

/// How one party fared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Standing {
    /// Whether it got what it paid for.
    pub safe: bool,
    /// Premiums won less premiums lost, in premium units.
    pub premium_net: Decimal,
    /// The least net premium that it was promised, given what it locked in vain.
    pub premium_owed: Decimal,
}

impl Standing {
    /// Whether it got at least the premium that it was promised.
    pub fn is_hedged(&self) -> bool {
        self.premium_net >= self.premium_owed
    }
}
