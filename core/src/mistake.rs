//! Plausible mistakes, for tests to show that the checker catches them.
//!
//! Without the `mutants` feature, [`mistake!`] is the literal `false` and no mistake is compiled.

/// One wrong reading of the protocols.
#[cfg(feature = "mutants")]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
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
        $flaw.mistake == Some($crate::mistake::Mistake::$name)
    };
}

#[cfg(not(feature = "mutants"))]
macro_rules! mistake {
    ($flaw:expr, $name:ident) => {{
        let _: $crate::mistake::Flaw = $flaw;
        false
    }};
}

pub(crate) use mistake;
