//! Plausible mistakes, for tests to show that the checker catches them.
//!
//! Without the `mutants` feature, [`mistake!`] is the literal `false` and no mistake is compiled.
//! A mistake's own condition goes inside the macro, where `cargo mutants` leaves it alone.

/// One wrong reading of the protocols.
#[cfg(feature = "mutants")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mistake {
    /// A two-party leader that has locked nothing does not present its secret.
    LeaderGivesUp,
    /// A two-party contract takes a lock whose premium is not in force.
    LockWithoutPremium,
    /// The follower's bootstrap premium is refunded on the secret, not held over.
    NoHoldOver,
    /// A party makes an unactivated transfer.
    UnactivatedTransfer,
    /// Every hashkey has the last deadline, whatever its signers.
    FlatHashkeyDeadline,
    /// Redemption premiums have no passthrough.
    FlatRedemptionPremium,
    /// A leader reveals although an incoming transfer is missing.
    RevealWithoutIncoming,
    /// A leader that made no transfer keeps its key.
    IdleLeaderKeepsKey,
    /// A contract rejects a redemption premium that comes after the key.
    RejectPremiumAfterKey,
    /// Scheme `tree` activates without votes.
    ActivateWithoutVotes,
    /// Scheme `tree` relays only the votes seen on outgoing contracts.
    RelayOutgoingVotesOnly,
    /// Bidders do not relay hashkeys.
    BiddersDoNotRelay,
    /// A two-party contract takes a secret for a level that was never locked.
    SecretWithoutLock,
    /// Bootstrapped premiums lack their floor.
    NoPremiumFloor,
    /// Every hashkey has the leader's deadline, so there is no time to relay one.
    NoTimeToRelay,
    /// An escrow premium is forfeited in the step in which the transfer may still be made.
    EarlyForfeit,
    /// A digraph transfer's refund goes to its recipient.
    RefundToRecipient,
    /// A forfeited redemption premium goes back to its depositor.
    ForfeitToDepositor,
    /// A redeemed transfer pays one base unit too few.
    ShortPayout,
    /// A broker is paid what it has traded on, and so is the party that it traded with.
    TradesPaidTwice,
    /// A contract accepts less than the terms state.
    ShortStake,
    /// A contract accepts a bid below the reserve.
    BidBelowReserve,
    /// A contract accepts one party's call from another.
    AnySender,
    /// A contract accepts an action that has been taken.
    RepeatedCall,
    /// A contract accepts a call after its deadline.
    NoDeadline,
    /// A party may sign a hashkey or vote twice.
    RepeatedSigner,
    /// An outsider may sign a hashkey or vote.
    ForeignSigner,
    /// A hashkey or vote need not begin with its own party.
    AnyFirstSigner,
    /// `Settle` is refused unless an asset is due.
    SettleIgnoresPremiums,
    /// Compliant play never settles.
    NobodySettles,
    /// The lowest bid wins.
    LowestBidWins,
    /// A tie goes to the bidder that the deal lists first.
    TieToFirstListed,
    /// A digraph's deposits are sized as if every transfer had the first one's premium.
    OnePremiumForAll,
    /// A digraph's deposits are sized as if no transfer's premium were above 100.
    PremiumCap,
    /// A bidder opens as soon as it has committed.
    OpensTooSoon,
    /// A bidder takes the lot's chain's word that commitments have closed.
    OpensByOtherClock,
    /// A contract takes no commitment once a bid has been opened.
    OpeningEndsCommitments,
    /// A contract accepts an opening above the ceiling.
    BidAboveCeiling,
    /// A commitment that was never opened counts toward the second price, as if it had tied with the winner.
    UnopenedBidSetsPrice,
    /// A seller declares while a commitment may still be opened.
    DeclaresTooSoon,
    /// A party deposits at a level although the level above is not activated, and contracts take that.
    DepositWithoutCover,
    /// A party votes on a level above 1 although a deposit is missing.
    VoteWithoutDeposits,
    /// A deposit for a vote is refunded although the vote never came.
    UnvotedLevelRefunded,
    /// The answer to a late escrow on a soft chain 0 gets no extra step.
    NoStepAfterFirstEscrow,
    /// The answer to a late escrow on a soft chain 1 gets no extra step.
    NoStepAfterSecondEscrow,
    /// The answer to a late secret on a soft chain 1 gets no extra step.
    NoStepAfterSecret,
    /// A party waits a step before it sends a timeout.
    SlowTimeout,
    /// A party deposits on a soft chain however late it is.
    LateDeposit,
    /// A soft contract takes a timeout in the step in which the awaited move is still due.
    EarlyTimeout,
}

/// The mistake that a set of rules was built with, if any.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Flaw {
    #[cfg(feature = "mutants")]
    pub(crate) mistake: Option<Mistake>,
}

#[cfg(feature = "mutants")]
macro_rules! mistake {
    ($flaw:expr, $name:ident) => {
        $flaw.mistake == Some($crate::contract::mistake::Mistake::$name)
    };
    ($flaw:expr, $name:ident if $condition:expr) => {
        $crate::contract::mistake::mistake!($flaw, $name) && $condition
    };
}

#[cfg(not(feature = "mutants"))]
macro_rules! mistake {
    ($flaw:expr, $name:ident) => {{
        let _: $crate::contract::mistake::Flaw = $flaw;
        false
    }};
    ($flaw:expr, $name:ident if $condition:expr) => {{
        let _ = ($flaw, || $condition);
        false
    }};
}

pub(crate) use mistake;
