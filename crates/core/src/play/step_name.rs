//! The names by which people refer to a party's steps.

use std::{cmp::Reverse, fmt};

/// One kind of call in a party's part. Steps compare in the order in which a party takes them.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum StepName {
    /// Two-party: the first deposit. Sealed auction: a bidder's deposit.
    Premium,
    /// Two-party: lock this inner premium level. Bootstrapped multi-party swap: deposit at this level.
    InnerPremium(usize),
    /// Two-party: present the secret that puts this inner level in force.
    Activate(usize),
    /// Digraph: deposit escrow premiums.
    EscrowPremium,
    /// Digraph: deposit redemption premiums.
    RedemptionPremium,
    /// Scheme `tree`: vote and relay votes.
    Vote,
    /// Lock one's own asset. An auction's seller also deposits the premiums.
    Escrow,
    /// Brokered deal: pass on what others escrowed.
    Trade,
    /// Present or relay secrets.
    Redeem,
    /// Auction: bid.
    Bid,
    /// Auction: name the winner.
    Declare,
    /// Auction: carry a hashkey to the other contract.
    Challenge,
    /// Collect what has fallen due. No deviation names this step.
    Settle,
    /// Sealed auction: lock the ceiling with a commitment.
    Commit,
    /// Sealed auction: open the commitment.
    Open,
    /// Bootstrapped multi-party swap: vote and relay votes on this level.
    LevelVote(usize),
}

impl StepName {
    fn rank(self) -> (u8, Reverse<usize>, u8) {
        let plain = |phase| (phase, Reverse(0), 0);
        match self {
            Self::Premium => plain(0),
            Self::InnerPremium(level) => (1, Reverse(level), 0),
            Self::Activate(level) => (1, Reverse(level), 1),
            Self::LevelVote(level) => (1, Reverse(level), 2),
            Self::EscrowPremium => plain(2),
            Self::RedemptionPremium => plain(3),
            Self::Vote => plain(4),
            Self::Escrow => plain(5),
            Self::Trade => plain(6),
            Self::Redeem => plain(7),
            Self::Bid => plain(8),
            Self::Commit => plain(9),
            Self::Open => plain(10),
            Self::Declare => plain(11),
            Self::Challenge => plain(12),
            Self::Settle => plain(13),
        }
    }
}

impl Ord for StepName {
    fn cmp(&self, other: &Self) -> std::cmp::Ordering {
        self.rank().cmp(&other.rank())
    }
}

impl PartialOrd for StepName {
    fn partial_cmp(&self, other: &Self) -> Option<std::cmp::Ordering> {
        Some(self.cmp(other))
    }
}

impl fmt::Display for StepName {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::InnerPremium(level) => return write!(out, "premium-{level}"),
            Self::Activate(level) => return write!(out, "activate-{level}"),
            Self::LevelVote(level) => return write!(out, "vote-{level}"),
            Self::Premium => "premium",
            Self::EscrowPremium => "escrow-premium",
            Self::RedemptionPremium => "redemption-premium",
            Self::Vote => "vote",
            Self::Escrow => "escrow",
            Self::Trade => "trade",
            Self::Redeem => "redeem",
            Self::Bid => "bid",
            Self::Commit => "commit",
            Self::Open => "open",
            Self::Declare => "declare",
            Self::Challenge => "challenge",
            Self::Settle => "settle",
        })
    }
}
