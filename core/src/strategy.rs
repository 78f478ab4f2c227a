//! The part of compliant play that all protocols share: when a call whose condition holds may be sent.

use crate::{
    Action, Amount, Call, ContractId, Key, Party, Rules, Set, Signers, State, Step, StepName,
    probe::{Read, Topic},
};

/// What a party knows of one contract.
#[derive(Clone, Copy, Debug)]
pub struct Sight<'a> {
    /// The contract's confirmed state.
    pub state: &'a State,
    /// The last step of which the party has seen every block on this contract's chain.
    /// What `state` lacks by then did not happen in time.
    pub closed: Step,
    /// The step in which a call sent now lands at the latest: that of chain time plus the inclusion bound.
    /// `None` while the party's node is behind, stalled or unreachable.
    pub reach: Option<Step>,
    /// Whether the next block is the last of its step. Only `stall` looks at it.
    pub closing: bool,
}

/// The party's own secrets and vote that it has sent out, whether or not they have landed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Disclosed {
    /// The keys whose secret is out.
    pub keys: Set,
    /// Whether its vote is out.
    pub vote: bool,
}

impl Disclosed {
    /// Records that the party's own key or vote has been sent with this action.
    pub fn add(&mut self, action: Action) {
        match action {
            Action::Reveal { key } => self.keys = self.keys.with(key),
            Action::Vote { .. } => self.vote = true,
            _ => {}
        }
    }
}

/// All that a party's play depends on.
#[derive(Clone, Copy, Debug)]
pub struct View<'a> {
    /// The party.
    pub me: Party,
    /// One sight for each contract of the deal. Only those of [`Rules::contracts_of`] are read.
    pub sights: &'a [Sight<'a>],
    /// What it has sent out.
    pub disclosed: Disclosed,
    /// Two-party secrets that it has seen in blocks that are not yet confirmed.
    pub overheard: Set,
    /// What it bids, if it is a bidder and wants to.
    pub bid: Option<Amount>,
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
    /// The last step in which the contract takes it.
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
    rules: &'a Rules,
    view: &'a View<'a>,
    duties: Vec<Duty>,
}

impl<'a> Agenda<'a> {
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
        self.view.sights[contract].reach.is_some_and(|step| step <= deadline)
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
        self.rules.contracts_of(self.me())
    }

    fn is_own(&self, action: Action) -> bool {
        match action {
            Action::Reveal { key } => self.rules.key_owners().get(key) == Some(&self.me()),
            Action::Vote { voter } => voter == self.me(),
            _ => false,
        }
    }

    /// Whether the party's own secret or vote is out.
    pub(crate) fn is_out(&self, action: Action) -> bool {
        self.note(Read::Disclosed(action));
        let sent = match action {
            Action::Reveal { key } => self.view.disclosed.keys.contains(key),
            _ => self.view.disclosed.vote,
        };
        sent || self.contracts().iter().any(|&contract| self.state(contract).has(action))
    }

    /// The signers with which to carry on a hashkey or vote that is on one of the contracts `from`.
    /// The longest chain has the latest deadline. One that the party has signed goes on as it is.
    pub(crate) fn relay(&self, action: Action, from: impl Iterator<Item = ContractId>) -> Option<Signers> {
        let me = self.me();
        let seen = from.filter_map(|source| Some((self.state(source).signatures_with(action, me)?, source)));
        let longest = self.state(seen.max()?.1).signers(action)?;
        Some(if longest.set().contains(me) { longest.clone() } else { longest.then(me) })
    }

    /// Lists an unsigned call, unless it is on chain.
    pub(crate) fn owe(&mut self, contract: ContractId, action: Action, ready: bool) {
        self.owe_signed(contract, action, &Signers::none(), ready);
    }

    /// Lists a call, unless it is on chain.
    pub(crate) fn owe_signed(
        &mut self,
        contract: ContractId,
        action: Action,
        signers: &Signers,
        ready: bool,
    ) {
        if self.state(contract).has(action) {
            return;
        }
        let Ok(demand) = self.rules.demand(contract, action, signers) else { return };
        let amount = match action {
            Action::Bid { .. } => self.view.bid.unwrap_or(demand.amount),
            _ => demand.amount,
        };
        self.duties.push(Duty {
            contract,
            call: Call { action, amount, signers: signers.clone() },
            step: self.rules.step_name(self.me(), action),
            deadline: demand.deadline,
            discloses: self.is_own(action) && !self.is_out(action),
            ready,
            timely: !self.is_closed(contract, demand.deadline),
        });
    }

    fn add_timing(&mut self) {
        let sights = self.view.sights;
        // Nothing new is locked on the strength of a view that may be stale.
        let fresh = self.contracts().iter().all(|&contract| sights[contract].reach.is_some());
        // A late reveal leaks the secret all the same, so the first goes out only if it will land
        // in time on every contract that needs it.
        let out_of_reach: Vec<Action> = (self.duties.iter())
            .filter(|duty| duty.discloses && !self.is_in_reach(duty.contract, duty.deadline))
            .map(|duty| duty.call.action)
            .collect();
        for duty in &mut self.duties {
            let locks = duty.call.action.funds().is_some();
            duty.timely &= (fresh || !locks) && !out_of_reach.contains(&duty.call.action);
        }
    }

    fn add_settlements(&mut self) {
        for &contract in self.contracts() {
            let Sight { state, closed, .. } = self.view.sights[contract];
            if self.rules.is_anything_due(contract, state, closed.saturating_add(1)) {
                self.owe(contract, Action::Settle, true);
            }
        }
    }
}

impl Rules {
    /// Every call that is the party's to make and not on chain, ready or not, in the order of its steps.
    pub(crate) fn duties(&self, view: &View<'_>) -> Vec<Duty> {
        self.agenda(view, self.topics(view.me), true)
    }

    pub(crate) fn agenda(&self, view: &View<'_>, topics: &[Topic], settles: bool) -> Vec<Duty> {
        if view.sights.len() != self.sites().len() || view.me >= self.deal().parties.len() {
            return Vec::new();
        }
        let mut agenda = Agenda { rules: self, view, duties: Vec::new() };
        for &topic in topics {
            self.protocol.duties(&mut agenda, topic);
        }
        if settles {
            agenda.add_settlements();
        }
        agenda.add_timing();
        agenda.duties.sort_by_key(|duty| duty.step);
        agenda.duties
    }

    /// The compliant strategy: the calls that the party wants on chain now, in the order of its steps.
    pub fn wanted(&self, view: &View<'_>) -> Vec<Duty> {
        let mut duties = self.duties(view);
        duties.retain(Duty::is_wanted);
        duties
    }

    /// The call that the party expects to make next, whether or not its condition holds yet.
    pub fn next_duty(&self, view: &View<'_>) -> Option<Duty> {
        let open = |duty: &Duty| view.sights[duty.contract].closed < duty.deadline;
        self.duties(view).into_iter().filter(open).min_by_key(|duty| (!duty.ready, duty.deadline))
    }
}
