//! What a party knows when it decides what to send.

use crate::{Action, Amount, Party, Set, State, Step, limits};

/// What a party knows of one contract.
#[derive(Clone, Copy, Debug)]
pub struct ContractView<'a> {
    /// The contract's confirmed state.
    pub state: &'a State,
    /// The last step of which the party has seen every block on this contract's chain.
    /// What `state` lacks by then did not happen in time.
    pub closed: Step,
    /// The step in which a call sent now lands at the latest: that of chain time plus the inclusion bound.
    /// `None` while the party's node is behind, stalled or unreachable.
    pub lands_by: Option<Step>,
    /// Whether the next block is the last of its step. Only `stall` looks at it.
    pub closing: bool,
}

/// The party's own secrets and vote that it has sent out, whether or not they have landed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Disclosed {
    /// The keys whose secret is out. Votes on the levels from 2 up take the places from 63 down, which
    /// no key of their deal has.
    pub keys: Set,
    /// Whether its vote is out.
    pub vote: bool,
}

impl Disclosed {
    /// Records that the party's own key or vote has been sent with this action.
    pub fn add(&mut self, action: Action) {
        match Self::place(action) {
            Some(place) => self.keys = self.keys.with(place),
            None => self.vote |= action.voter().is_some(),
        }
    }

    /// Whether the party's own key or vote of this action has been sent.
    pub(crate) fn has(self, action: Action) -> bool {
        Self::place(action).map_or(self.vote, |place| self.keys.contains(place))
    }

    fn place(action: Action) -> Option<usize> {
        match action {
            Action::Reveal { key } => Some(key),
            Action::LevelVote { level, .. } => Some((limits::PARTIES + 1).saturating_sub(level)),
            _ => None,
        }
    }
}

/// All that a party's play depends on.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    /// The party.
    pub me: Party,
    /// One sight for each contract of the deal. Only those of [`crate::Rules::contracts_of`] are read.
    pub sights: &'a [ContractView<'a>],
    /// What it has sent out.
    pub disclosed: Disclosed,
    /// Two-party secrets that it has seen in blocks that are not yet confirmed.
    pub overheard: Set,
    /// What it bids, if it is a bidder and wants to.
    pub bid: Option<Amount>,
}
