//! What a protocol supplies: one trait for each of the three files in its folder.

use std::fmt::Debug;

use crate::{
    Action, Amount, Cause, ContractId, Fact, Party, Payout, Rejection, Set, Signers, State, Step, StepName,
    probe::Topic, strategy::Agenda,
};

/// Where a contract lives and whom it concerns.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Site {
    /// Its chain's place in the deal.
    pub chain: usize,
    /// Its asset's place in the deal.
    pub asset: usize,
    /// The parties that watch it.
    pub parties: Set,
}

/// An asset that a party may put at stake: a transfer, a lot or a bid.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Leg {
    /// The contract that holds it.
    pub contract: ContractId,
    /// The action that makes it.
    pub action: Action,
    /// The sender.
    pub from: Party,
    /// The recipient. A lot has none until it is won.
    pub to: Option<Party>,
    /// The amount. A bid has none until it is made.
    pub amount: Option<Amount>,
    /// Whether it moves a tentative balance and not the sender's own asset.
    pub is_trade: bool,
    /// The last step in which it can still be locked.
    pub locked_through: Step,
    /// What the sender is owed if it is locked in vain, in quanta.
    pub(crate) premium: Amount,
}

impl Leg {
    pub(crate) fn fact<'a>(&self, states: &[&'a State]) -> Option<&'a Fact> {
        states.get(self.contract)?.get(self.action)
    }

    pub(crate) fn ended(&self, states: &[&State], cause: Cause) -> bool {
        self.fact(states).and_then(Fact::fate) == Some(cause)
    }
}

/// What a contract asks of a call, whatever its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Who must send it, or `None` if anyone may.
    pub sender: Option<Party>,
    /// The amount that it must bring. For a bid, the least.
    pub amount: Amount,
    /// The last step in which it is accepted.
    pub deadline: Step,
}

impl Demand {
    pub(crate) fn from_anyone(deadline: Step) -> Self {
        Self { sender: None, amount: Amount::ZERO, deadline }
    }

    pub(crate) fn stake(sender: Party, amount: Amount, deadline: Step) -> Self {
        Self { sender: Some(sender), amount, deadline }
    }
}

/// A premium that the plan lists.
#[derive(Clone, Debug)]
pub(crate) struct PlannedPremium {
    pub(crate) contract: ContractId,
    pub(crate) action: Action,
    pub(crate) payer: Party,
    /// The largest amount that it can have.
    pub(crate) quanta: Amount,
}

/// What it costs a party to go offline at the worst moment.
pub(crate) struct Exposure {
    /// The deadline of its last call.
    pub(crate) online_through: Step,
    /// Whether it can lose the assets that it has locked, by leaving once a secret is out.
    pub(crate) risks_assets: bool,
    /// Whether each contract takes at most one of its premiums.
    pub(crate) one_forfeit_per_contract: bool,
}

/// One line of the schedule.
pub(crate) struct Phase {
    pub(crate) first: Step,
    pub(crate) last: Step,
    pub(crate) what: String,
}

/// The figures and promises that follow from a deal.
pub(crate) trait Shape {
    fn sites(&self) -> Vec<Site>;
    fn key_owners(&self) -> Vec<Party>;
    fn legs(&self) -> Vec<Leg>;
    fn last_step(&self) -> Step;
    fn premiums(&self) -> Vec<PlannedPremium>;
    fn schedule(&self, names: &[String]) -> Vec<Phase>;
    fn exposure(&self, party: Party) -> Exposure;

    /// If any of the party's outgoing transfers is redeemed, all its incoming ones are.
    fn is_safe(&self, party: Party, legs: &[Leg], states: &[&State]) -> bool {
        let redeemed = |leg: &Leg| leg.ended(states, Cause::Redeemed);
        !legs.iter().filter(|leg| leg.from == party).any(redeemed)
            || legs.iter().filter(|leg| leg.to == Some(party)).all(redeemed)
    }

    /// The least net premium, in quanta, that leaves the party hedged.
    fn owed(&self, party: Party, legs: &[Leg], states: &[&State]) -> Amount {
        let in_vain = |leg: &&Leg| leg.from == party && !leg.is_trade && leg.ended(states, Cause::Refunded);
        Amount::checked_sum(legs.iter().filter(in_vain).map(|leg| leg.premium)).unwrap_or(Amount::MAX)
    }
}

/// The contract. Every method is given a contract that exists.
pub(crate) trait Contract {
    /// Every action that the contract has, except `Settle`.
    fn actions(&self, contract: ContractId) -> Vec<Action>;
    /// Checks that the action exists and that its signers are well formed.
    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection>;
    /// Checks what the action requires of the state. It has passed [`Contract::demand`].
    fn admit(&self, state: &State, action: Action) -> Result<(), Rejection>;
    /// Adds what is due in this step out of one held stake.
    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>);
    /// Whether the contract could come to hold a new stake in this step or later.
    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool;
}

/// Compliant play.
pub(crate) trait Strategy {
    /// The groups of calls that a party decides on.
    fn topics(&self, party: Party) -> Vec<Topic>;
    /// Lists the party's calls on one topic, each with whether its condition holds. The agenda adds the timing.
    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic);
    fn step_name(&self, party: Party, action: Action) -> StepName;
    /// The steps that a party has, in order.
    fn steps(&self, party: Party) -> Vec<StepName>;
    /// The parties toward whom `party` takes this action.
    fn counterparties(&self, party: Party, contract: ContractId, action: Action) -> Set;
}

pub(crate) trait Protocol: Shape + Contract + Strategy + Debug + Send + Sync {}

impl<P: Shape + Contract + Strategy + Debug + Send + Sync> Protocol for P {}
