//! A compiled protocol's figures and its contract. `blueprint.rs` lists all else that a protocol supplies.

use crate::{Action, Amount, ContractId, Fact, Key, Party, Payout, Rejection, Set, Signers, State, Step};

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
}

/// What a contract asks of a call, whatever its state.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Demand {
    /// Who must send it, or `None` if anyone may.
    pub sender: Option<Party>,
    /// The amount that it must bring. For a bid or an opening, the least.
    pub amount: Amount,
    /// The last step in which it is accepted. On a chain with soft deadlines, the step by which it is due: it is
    /// accepted later too, until a timeout is. A timeout is accepted from that step on.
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
    /// Its `kind` in the plan.
    pub(crate) kind: &'static str,
    /// The leg that it rides on.
    pub(crate) leg: usize,
    /// Its level, where premiums can be stacked.
    pub(crate) level: Option<usize>,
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

/// The smaller comes first.
pub(crate) type SearchRank = (usize, usize, bool);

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
    /// The step by whose end the others' full premiums are due, in a hedged deal.
    fn backing_step(&self, party: Party) -> Step;
    /// The step until whose end the others can leave and keep their premiums, in a hedged deal.
    fn binding_step(&self, party: Party) -> Step;
    /// A key in words, such as `bob's key`. It may be one that the deal lacks.
    fn key_name(&self, key: Key, name: &dyn Fn(Party) -> String) -> String;
    /// Where the checker should put an action among its variables. `is_own` marks the key or vote of
    /// a compliant party. Any order is sound, and one with causes above their effects is quick.
    fn search_rank(&self, action: Action, is_own: bool) -> SearchRank;
}

/// The contract. Every method is given a contract that exists.
pub(crate) trait Contract {
    /// Every action that the contract has, except `Settle`.
    fn actions(&self, contract: ContractId) -> Vec<Action>;
    /// Checks that the action exists and that its signers are well formed.
    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection>;
    /// Checks what the action requires of the state. It has passed [`Contract::demand`].
    fn admit(&self, contract: ContractId, state: &State, action: Action) -> Result<(), Rejection>;
    /// Adds what is due in this step out of one held stake.
    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>);
    /// Whether the contract could come to hold a new stake in this step or later.
    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool;
}
