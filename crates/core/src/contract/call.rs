//! What goes into a contract and what comes out.

use smallvec::SmallVec;

use crate::{Amount, Key, Party, Set, limits};

/// What a call does. A contract accepts each action at most once, except `Settle`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Action {
    /// Two-party: lock the principal (level 0) or a premium.
    Lock {
        /// The level.
        level: usize,
    },
    /// Auction: the seller deposits the premiums.
    Deposit,
    /// Digraph: the sender of a transfer deposits its escrow premium.
    EscrowPremium {
        /// The transfer's place in the deal.
        transfer: usize,
    },
    /// Digraph: the recipient of a transfer deposits the redemption premium for one key.
    RedemptionPremium {
        /// The transfer's place in the deal.
        transfer: usize,
        /// The key that must reach the contract.
        key: Key,
    },
    /// Scheme `tree`: present a party's vote.
    Vote {
        /// The party that is ready.
        voter: Party,
    },
    /// Digraph: escrow or trade. Auction: escrow the lot, which is transfer 0.
    Transfer {
        /// The transfer's place in the deal.
        transfer: usize,
    },
    /// Auction: bid the call's amount.
    Bid {
        /// The sender.
        bidder: Party,
    },
    /// Present a secret: bare in a two-party swap, and otherwise as a hashkey.
    Reveal {
        /// Which secret.
        key: Key,
    },
    /// Pay what has fallen due by time alone.
    Settle,
    /// Sealed auction: deposit the premium that a bidder forfeits if it commits and never opens.
    OpeningPremium {
        /// The sender.
        bidder: Party,
    },
    /// Sealed auction: lock the ceiling, with a commitment to a bid.
    Commit {
        /// The sender.
        bidder: Party,
    },
    /// Sealed auction: show that the commitment was to the call's amount.
    Open {
        /// The sender.
        bidder: Party,
    },
    /// Bootstrapped multi-party swap: deposit all that a party owes a contract at a level above 1.
    LevelPremium {
        /// The level.
        level: usize,
        /// The sender.
        payer: Party,
    },
    /// Bootstrapped multi-party swap: present a party's vote on a level above 1.
    LevelVote {
        /// The level.
        level: usize,
        /// The party that is ready.
        voter: Party,
    },
    /// On a chain with soft deadlines: end the leg, because the move that should have followed a lock is overdue.
    Timeout {
        /// The level of that lock. Its owner takes all that the contract holds.
        level: usize,
    },
}

/// The two kinds of money in a contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Funds {
    /// The contract's asset.
    Asset,
    /// Premiums, in the chain's native coin.
    Premium,
}

/// What an action has to do with bids and votes.
enum Role {
    OpenBid(Party),
    SealedBid(Party),
    Opening,
    Vote(Party),
    Neither,
}

impl Action {
    fn role(self) -> Role {
        match self {
            Self::Bid { bidder } => Role::OpenBid(bidder),
            Self::Commit { bidder } => Role::SealedBid(bidder),
            Self::Open { .. } => Role::Opening,
            Self::Vote { voter } | Self::LevelVote { voter, .. } => Role::Vote(voter),
            Self::Lock { .. }
            | Self::Deposit
            | Self::EscrowPremium { .. }
            | Self::RedemptionPremium { .. }
            | Self::Transfer { .. }
            | Self::Reveal { .. }
            | Self::Settle
            | Self::OpeningPremium { .. }
            | Self::LevelPremium { .. }
            | Self::Timeout { .. } => Role::Neither,
        }
    }

    /// What this action puts at stake, if anything.
    pub fn funds(self) -> Option<Funds> {
        match self {
            Self::Lock { level: 0 } | Self::Transfer { .. } | Self::Bid { .. } | Self::Commit { .. } => {
                Some(Funds::Asset)
            }
            Self::Lock { .. }
            | Self::Deposit
            | Self::EscrowPremium { .. }
            | Self::RedemptionPremium { .. }
            | Self::OpeningPremium { .. }
            | Self::LevelPremium { .. } => Some(Funds::Premium),
            Self::Vote { .. }
            | Self::Reveal { .. }
            | Self::Settle
            | Self::Open { .. }
            | Self::LevelVote { .. }
            | Self::Timeout { .. } => None,
        }
    }

    /// Whether it is a [`Action::Timeout`].
    pub fn is_timeout(self) -> bool {
        matches!(self, Self::Timeout { .. })
    }

    /// The bidder whose bid this action locks, openly or sealed.
    pub fn bidder(self) -> Option<Party> {
        if let Role::OpenBid(bidder) | Role::SealedBid(bidder) = self.role() { Some(bidder) } else { None }
    }

    /// Whether the call's amount is a bid, which its sender chooses.
    pub fn shows_bid(self) -> bool {
        matches!(self.role(), Role::OpenBid(_) | Role::Opening)
    }

    /// The action that opens this one, if it is sealed.
    pub fn opening(self) -> Option<Self> {
        if let Role::SealedBid(bidder) = self.role() { Some(Self::Open { bidder }) } else { None }
    }

    /// The party whose vote this action presents.
    pub fn voter(self) -> Option<Party> {
        if let Role::Vote(voter) = self.role() { Some(voter) } else { None }
    }

    /// What this action's signatures are made for, and the index that they bind.
    pub(crate) fn purpose(self) -> Option<(&'static str, usize)> {
        match self {
            Self::RedemptionPremium { key, .. } => Some(("premium-path", key)),
            Self::Vote { voter } => Some(("vote", voter)),
            Self::Reveal { key } => Some(("hashkey", key)),
            Self::LevelVote { level, voter } => {
                Some(("level-vote", level.saturating_mul(limits::PARTIES).saturating_add(voter)))
            }
            Self::Lock { .. }
            | Self::Deposit
            | Self::EscrowPremium { .. }
            | Self::Transfer { .. }
            | Self::Bid { .. }
            | Self::Settle
            | Self::OpeningPremium { .. }
            | Self::Commit { .. }
            | Self::Open { .. }
            | Self::LevelPremium { .. }
            | Self::Timeout { .. } => None,
        }
    }

    /// Whether signatures made for this action serve the other too.
    pub fn shares_signatures(self, other: Self) -> bool {
        self.purpose().is_some() && self.purpose() == other.purpose()
    }
}

/// The parties that signed a hashkey, a vote or a premium path, innermost signature first.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Signers(SmallVec<[u8; 16]>);

impl Signers {
    /// No signature.
    pub fn none() -> Self {
        Self::default()
    }

    /// One party's signature.
    pub fn only(party: Party) -> Self {
        Self::none().then(party)
    }

    /// These signatures inside `party`'s.
    #[must_use]
    pub fn then(&self, party: Party) -> Self {
        self.iter().chain([party]).collect()
    }

    /// The signers in order.
    pub fn iter(&self) -> impl DoubleEndedIterator<Item = Party> + Clone + '_ {
        self.0.iter().map(|&party| party.into())
    }

    /// The signers in no order.
    pub fn set(&self) -> Set {
        self.iter().collect()
    }

    /// The number of signatures.
    pub fn len(&self) -> usize {
        self.0.len()
    }

    /// The number of signatures once this party's is among them.
    pub fn len_with(&self, party: Party) -> usize {
        self.set().with(party).len()
    }

    /// Whether there is no signature.
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Requires distinct parties of a deal of `parties`, beginning with `first`.
    pub(crate) fn check(&self, first: Party, parties: usize) -> Result<(), Rejection> {
        if self.iter().any(|signer| signer >= parties) {
            Err(Rejection::ForeignSigner)
        } else if self.set().len() != self.len() {
            Err(Rejection::RepeatedSigner)
        } else if self.iter().next() != Some(first) {
            Err(Rejection::WrongSigners)
        } else {
            Ok(())
        }
    }
}

impl FromIterator<Party> for Signers {
    /// A number too large to be a party stays too large to be one.
    fn from_iter<I: IntoIterator<Item = Party>>(parties: I) -> Self {
        Self(parties.into_iter().map(|party| u8::try_from(party).unwrap_or(u8::MAX)).collect())
    }
}

/// A call as the rules see it, after its secret and signatures have been checked.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Call {
    /// What it does.
    pub action: Action,
    /// The base units that it brings, of the kind that [`Action::funds`] names. An opening brings none,
    /// and this is its bid.
    pub amount: Amount,
    /// Who signed it.
    pub signers: Signers,
}

impl Call {
    /// The call that pays what has fallen due.
    pub fn settle() -> Self {
        Self { action: Action::Settle, amount: Amount::ZERO, signers: Signers::none() }
    }
}

/// Why money left a contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Cause {
    /// An asset went to its recipient.
    Redeemed,
    /// An asset or a premium went back to its owner.
    Refunded,
    /// A premium went to the party that it protects.
    Forfeited,
}

/// Money leaving a contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Payout {
    /// The action that had put it at stake.
    pub stake: Action,
    /// Who took that action.
    pub owner: Party,
    /// Who is paid.
    pub to: Party,
    /// The base units paid. Zero for a brokered transfer that was wholly traded on, or a trade undone.
    pub amount: Amount,
    /// Why.
    pub cause: Cause,
}

/// Why a contract refuses a call. A refused call changes nothing.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum Rejection {
    #[error("the contract has no such action")]
    NoSuchAction,
    #[error("the call is another party's to make")]
    WrongSender,
    #[error("the amount is not the one that the terms state")]
    WrongAmount,
    #[error("the bid is below the reserve")]
    BelowReserve,
    #[error("the deadline has passed")]
    PastDeadline,
    #[error("that has been done already")]
    AlreadyDone,
    #[error("the premium that covers this lock is not in force")]
    PremiumNotInForce,
    #[error("the secret's level was never locked")]
    NotLocked,
    #[error("the trade exceeds the sender's tentative balance")]
    TradeExceedsBalance,
    #[error("nothing is due")]
    NothingDue,
    #[error("the secret is not 32 bytes")]
    SecretLength,
    #[error("the secret does not open the hashlock")]
    WrongSecret,
    #[error("a party signed twice")]
    RepeatedSigner,
    #[error("a signer is no party to the deal")]
    ForeignSigner,
    #[error("a signature is not that signer's for this deal, purpose and key")]
    ForgedSigner,
    #[error("the signers do not begin with the right party, or form no path to the sender")]
    WrongSigners,
    #[error("the bid is above the ceiling")]
    AboveCeiling,
    #[error("the bidder has made no commitment")]
    NotCommitted,
    #[error("a commitment is a 32-byte hash and a note of at most 32 bytes")]
    CommitmentLength,
    #[error("the bid and the salt do not open the commitment")]
    WrongOpening,
}

impl Cause {
    /// Why a stake left, if its parts left for these causes. What comes back is only the change.
    pub(crate) fn of_whole(parts: impl IntoIterator<Item = Self>) -> Option<Self> {
        parts.into_iter().max_by_key(|&cause| (cause != Self::Refunded, cause))
    }
}
