//! The part of compliant play that all protocols share: when a call whose condition holds may be sent.

use crate::{
    Action, Amount, Call, ContractId, Key, Party, Set, Signers, State, Step, StepName, View,
    contract::protocol::Contract, contract::watch::Read,
};

/// A group of a party's calls that its strategy decides together, and apart from all others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
    /// A transfer's escrow premium, a two-party swap's first deposit, or a party's deposit in an auction.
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
    /// The opening of a sealed bid.
    Opening,
    /// The deposits at one level above 1.
    Level(usize),
    /// One party's vote on such a level.
    LevelVote(usize, Party),
    /// The timeout of a contract whose deadlines are soft.
    Timeout(ContractId),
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
    /// The parties whose bids count, the highest first.
    fn ranking(&self, agenda: &Agenda<'_>) -> Vec<Party>;
}

/// A call that is the party's to make and is not on chain.
#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub struct Duty {
    /// Where it goes.
    pub contract: ContractId,
    /// The call.
    pub call: Call,
    /// The step that it belongs to.
    pub step: StepName,
    /// The last step in which the contract is sure to take it.
    pub deadline: Step,
    /// Whether sending it gives away the party's own secret or vote for the first time.
    pub discloses: bool,
    /// Whether the protocol's condition for it holds.
    pub(crate) ready: bool,
    /// Whether it is safe to send, given the time and the state of the party's nodes.
    pub(crate) timely: bool,
}

impl Duty {
    /// Whether it gives out a secret or a vote, and is wanted because it is sure to land in time.
    pub fn needs_reach(&self) -> bool {
        self.discloses && self.timely
    }

    pub(crate) fn is_wanted(&self) -> bool {
        self.ready && self.timely
    }
}

/// Collects a party's duties. A strategy sees the view only through it, so that every read is reported.
pub(crate) struct Agenda<'a> {
    contract_rules: &'a dyn Contract,
    strategy: &'a dyn Strategy,
    contracts: &'a [ContractId],
    key_owners: &'a [Party],
    view: &'a View<'a>,
    /// If set, only the duties on this contract are worked out in full.
    focus: Option<ContractId>,
    duties: Vec<Duty>,
}

impl<'a> Agenda<'a> {
    /// An empty agenda for the party of `view`, whose contracts are `contracts`.
    pub(crate) fn new(
        contract_rules: &'a dyn Contract,
        strategy: &'a dyn Strategy,
        contracts: &'a [ContractId],
        key_owners: &'a [Party],
        view: &'a View<'a>,
    ) -> Self {
        Self { contract_rules, strategy, contracts, key_owners, view, focus: None, duties: Vec::new() }
    }

    /// Keeps to the duties on one contract, and reads no more than those need.
    pub(crate) fn focus_on(&mut self, contract: ContractId) {
        self.focus = Some(contract);
    }

    pub(crate) fn me(&self) -> Party {
        self.view.me
    }

    pub(crate) fn state(&self, contract: ContractId) -> &'a State {
        self.view.sights[contract].state
    }

    pub(crate) fn bid(&self) -> Option<Amount> {
        self.view.bid
    }

    /// Whether the party has seen every block of the contract's chain through this step.
    pub(crate) fn is_closed(&self, contract: ContractId, step: Step) -> bool {
        self.state(contract).note(Read::Closed(step));
        self.view.sights[contract].closed >= step
    }

    /// Whether a call sent now is sure to land by this step.
    fn is_in_reach(&self, contract: ContractId, deadline: Step) -> bool {
        self.state(contract).note(Read::Reach(deadline.saturating_add(1)));
        self.view.sights[contract].lands_by.is_some_and(|step| step <= deadline)
    }

    /// Reports a question that concerns no one contract.
    fn note(&self, read: Read) {
        if let Some(&contract) = self.contracts().first() {
            self.state(contract).note(read);
        }
    }

    pub(crate) fn has_overheard(&self, key: Key) -> bool {
        self.note(Read::Overheard(key));
        self.view.overheard.contains(key)
    }

    pub(crate) fn contracts(&self) -> &'a [ContractId] {
        self.contracts
    }

    fn is_own(&self, action: Action) -> bool {
        match action {
            Action::Reveal { key } => self.key_owners.get(key) == Some(&self.me()),
            _ => action.voter() == Some(self.me()),
        }
    }

    /// Whether the party's own secret or vote is out.
    pub(crate) fn is_out(&self, action: Action) -> bool {
        self.note(Read::Disclosed(action));
        self.view.disclosed.has(action)
            || self.contracts().iter().any(|&contract| self.state(contract).has(action))
    }

    /// The signers with which to carry on a hashkey or vote that is on one of the contracts `from`.
    /// The longest chain has the latest deadline. One that the party has signed goes on as it is.
    pub(crate) fn relay(&self, action: Action, from: &[ContractId]) -> Option<Signers> {
        let me = self.me();
        let (mut source, mut most) = (None, 0);
        // Asking only whether each is longer keeps the checker's table of this function small.
        for state in from.iter().rev().map(|&contract| self.state(contract)) {
            if state.has_call(action, |call| call.signers.len_with(me) > most) {
                source = Some(state);
                most = state.signatures_with(action, me)?;
            }
        }
        let longest = source?.signers(action)?;
        Some(if longest.set().contains(me) { longest.clone() } else { longest.then(me) })
    }

    /// Carries a hashkey or vote from any of `sources` to all of `targets`. The party that it starts
    /// with signs it first, once `may_start` holds.
    pub(crate) fn pass_on(
        &mut self,
        (action, first): (Action, Party),
        (sources, targets): (&[ContractId], &[ContractId]),
        may_start: impl Fn(&Self) -> bool,
    ) {
        if targets.iter().all(|&contract| self.state(contract).has(action)) {
            return;
        }
        let is_own = first == self.me();
        let relayed = self.relay(action, sources);
        let Some(signers) = relayed.or_else(|| is_own.then(|| Signers::only(first))) else { return };
        let ready = !is_own || self.is_out(action) || may_start(self);
        for &contract in targets {
            self.owe_signed(contract, action, &signers, ready);
        }
    }

    /// Lists an unsigned call, unless it is on chain.
    pub(crate) fn owe(&mut self, contract: ContractId, action: Action, ready: bool) {
        self.owe_signed(contract, action, &Signers::none(), ready);
    }

    /// As [`Agenda::owe`], for a call that may go only while it is sure to land by its deadline.
    pub(crate) fn owe_within_reach(&mut self, contract: ContractId, action: Action, ready: bool) {
        self.list(contract, action, &Signers::none(), ready, |agenda, deadline| {
            !agenda.is_closed(contract, deadline) && agenda.is_in_reach(contract, deadline)
        });
    }

    /// As [`Agenda::owe`], for a call that is still worth sending after its deadline.
    pub(crate) fn owe_however_late(&mut self, contract: ContractId, action: Action, ready: bool) {
        self.list(contract, action, &Signers::none(), ready, |_, _| true);
    }

    /// Lists a call, unless it is on chain.
    pub(crate) fn owe_signed(
        &mut self,
        contract: ContractId,
        action: Action,
        signers: &Signers,
        ready: bool,
    ) {
        self.list(contract, action, signers, ready, |agenda, deadline| !agenda.is_closed(contract, deadline));
    }

    fn list(
        &mut self,
        contract: ContractId,
        action: Action,
        signers: &Signers,
        ready: bool,
        is_timely: impl Fn(&Self, Step) -> bool,
    ) {
        let is_in_focus = self.focus.is_none_or(|focus| focus == contract);
        let discloses = || self.is_own(action) && !self.is_out(action);
        // Only a first disclosure bears on the timing of calls to other contracts.
        if !(is_in_focus || discloses()) || self.state(contract).has(action) {
            return;
        }
        let Ok(demand) = self.contract_rules.demand(contract, action, signers) else { return };
        let amount = self.view.bid.filter(|_| action.shows_bid()).unwrap_or(demand.amount);
        self.duties.push(Duty {
            contract,
            call: Call { action, amount, signers: signers.clone() },
            step: self.strategy.step_name(self.me(), action),
            deadline: demand.deadline,
            discloses: discloses(),
            ready,
            timely: is_in_focus && is_timely(self, demand.deadline),
        });
    }

    fn add_timing(&mut self) {
        let sights = self.view.sights;
        // Nothing new is locked on the strength of a view that may be stale.
        let fresh = self.contracts().iter().all(|&contract| sights[contract].lands_by.is_some());
        // A late reveal leaks the secret all the same, so the first goes out only if it will land
        // in time on every contract that needs it.
        let mut out_of_reach: Vec<Action> = Vec::new();
        for duty in self.duties.iter().filter(|duty| duty.discloses) {
            let action = duty.call.action;
            if !out_of_reach.contains(&action) && !self.is_in_reach(duty.contract, duty.deadline) {
                out_of_reach.push(action);
            }
        }
        for duty in &mut self.duties {
            let locks = duty.call.action.funds().is_some();
            duty.timely &= (fresh || !locks) && !out_of_reach.contains(&duty.call.action);
        }
    }

    /// Lists the call that collects what is due on a contract.
    pub(crate) fn settle(&mut self, contract: ContractId) {
        self.duties.push(Duty {
            contract,
            call: Call::settle(),
            step: StepName::Settle,
            deadline: Step::MAX,
            discloses: false,
            ready: true,
            timely: !self.is_closed(contract, Step::MAX),
        });
    }

    /// The duties with their timing, in the order of the party's steps.
    pub(crate) fn finish(mut self) -> Vec<Duty> {
        self.add_timing();
        self.duties.sort_by_key(|duty| duty.step);
        self.duties
    }
}
