//! The rules in their smallest pieces, and a record of what each piece looks at.
//!
//! The checker cannot call a rule on every state, and does not have to. A pure function gives the same
//! answer on all inputs that agree on what it read, so one call with a [`Watcher`] covers them all.
//! Contracts and strategies therefore learn of the world only through methods that report a [`Read`].

use std::{
    cmp::Ordering,
    fmt,
    hash::{Hash, Hasher},
    sync::Arc,
};

use crate::{
    Action, Call, ContractId, Decimal, Duty, Fact, Funds, Key, Party, Payout, Rejection, Rules, State, Step,
    View,
};

/// One question that a rule asked about a contract.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// Whether this action has been taken.
    Taken(Action),
    /// How many signatures this action's call would have with the party's, if it has been taken.
    Signatures(Action, Party),
    /// The call that took this action.
    Call(Action),
    /// That call, and what has been paid out of its stake.
    Payouts(Action),
    /// Which keys have been presented.
    Keys,
    /// Every bid.
    Bids,
    /// The whole state.
    Everything,
    /// Whether the party has seen the contract's chain through this step.
    Closed(Step),
    /// Whether a call sent now could land as late as this step.
    Reach(Step),
    /// Whether the party has sent out its own key or vote.
    Disclosed(Action),
    /// Whether the party has seen this secret in an unconfirmed block.
    Overheard(Key),
}

/// Is told of every [`Read`] of one contract.
pub type Watcher = Arc<dyn Fn(Read) + Send + Sync>;

/// A state's watcher, if it has one. It takes no part in comparing states.
#[derive(Clone, Default)]
pub(crate) struct Watch(pub(crate) Option<Watcher>);

impl fmt::Debug for Watch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.is_some().fmt(out)
    }
}

impl PartialEq for Watch {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

impl Eq for Watch {}

impl Ord for Watch {
    fn cmp(&self, _: &Self) -> Ordering {
        Ordering::Equal
    }
}

impl PartialOrd for Watch {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Hash for Watch {
    fn hash<H: Hasher>(&self, _: &mut H) {}
}

/// A group of a party's calls that its strategy decides together, and apart from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Topic {
    /// A transfer's escrow premium, a two-party swap's first deposit, or a seller's deposit.
    Premium(usize),
    /// The redemption premiums for one key.
    Redemption(Key),
    /// One party's vote.
    Vote(Party),
    /// A transfer, a two-party level, a lot or a bid.
    Stake(usize),
    /// One secret.
    Key(Key),
    /// The naming of an auction's winner.
    Declaration,
}

impl Rules {
    /// The topics of a party. [`Rules::wanted`] is what it wants on each, and its settlements.
    pub fn topics(&self, party: Party) -> &[Topic] {
        self.topics_of.get(party).map_or(&[], Vec::as_slice)
    }

    /// The part of [`Rules::wanted`] on one topic, which is empty unless the topic is the party's.
    pub fn wanted_on(&self, view: &View<'_>, topic: Topic) -> Vec<Duty> {
        let is_own = self.topics(view.me).contains(&topic);
        let mut duties = self.agenda(view, is_own.then_some(topic).as_slice(), false);
        duties.retain(Duty::is_wanted);
        duties
    }

    /// The first half of [`Rules::apply`]: the fact that an accepted call adds.
    pub fn accept(
        &self,
        contract: ContractId,
        state: &State,
        step: Step,
        sender: Option<Party>,
        call: &Call,
    ) -> Result<Fact, Rejection> {
        self.check(contract, state, step, sender, call)?;
        Ok(state.fact_for(call))
    }

    /// The second half, for one stake that the contract holds: what it pays out of it in this step.
    pub fn due_on(&self, contract: ContractId, state: &State, stake: Action, step: Step) -> Vec<Payout> {
        let mut payouts = Vec::new();
        if let Some(stake) = state.stake(stake).filter(|_| contract < self.sites().len()) {
            self.protocol.due(contract, state, stake, step, &mut payouts);
        }
        payouts
    }

    /// What a payout adds to a party's net premium, in the fractions of [`Rules::premium_units`].
    pub fn gain(&self, party: Party, contract: ContractId, payout: &Payout) -> i128 {
        let site = self.sites().get(contract).filter(|_| payout.stake.funds() == Some(Funds::Premium));
        let sign = i128::from(payout.to == party) - i128::from(payout.owner == party);
        site.map_or(0, |site| sign * self.unit.quanta_in(site.chain, payout.amount))
    }

    /// A sum of [`Rules::gain`]s in premium units.
    pub fn premium_units(&self, gains: i128) -> Decimal {
        self.unit.units(gains)
    }

    /// The rest of [`Rules::standing`]: whether the party is safe, and the net premium that it is owed.
    pub fn claim(&self, party: Party, states: &[&State]) -> (bool, Decimal) {
        let owed = self.protocol.owed(party, self.legs(), states);
        (self.protocol.is_safe(party, self.legs(), states), self.unit.units(owed.signed()))
    }
}
