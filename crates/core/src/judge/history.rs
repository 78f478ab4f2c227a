//! What the chains did with a deal's calls, replayed through the rules.

use std::sync::Arc;

use rustc_hash::{FxHashMap, FxHashSet};

use crate::{
    Action, Amount, Call, Clock, ContractId, ContractView, Disclosed, Duty, Party, Payout, Proof, Rejection,
    Rules, Set, State, Status, Step, StepName, View,
    judge::{
        audit::Audit,
        balance::{Opening, Stake},
    },
};

/// The block that a call landed in.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Stamp {
    /// The block's height.
    pub height: u64,
    /// The block's time, in milliseconds since 1970.
    pub time_ms: u64,
}

/// One call that reached a chain.
#[derive(Clone, Debug)]
pub struct Entry {
    /// The contract called.
    pub contract: ContractId,
    /// Its block.
    pub stamp: Stamp,
    /// Who sent it, or `None` for an outsider.
    pub sender: Option<Party>,
    /// The call.
    pub call: Call,
    /// Its secret and signatures.
    pub proof: Proof,
    /// What the contract paid, or why the chain refused the call.
    pub result: Result<Vec<Payout>, String>,
}

/// A call that compliant play asked for a whole step before its deadline, and that never landed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Miss {
    /// The step that the call belongs to.
    pub step: StepName,
    /// Its contract.
    pub contract: ContractId,
    /// Its deadline.
    pub deadline: Step,
}

/// The record of one deal.
#[derive(Clone, Debug)]
pub struct History {
    rules: Arc<Rules>,
    clock: Clock,
    states: Vec<State>,
    accepted: Vec<u32>,
    entries: Vec<Entry>,
}

impl History {
    /// The history of a deal that starts at `start_ms`, before any call.
    pub fn new(rules: Arc<Rules>, start_ms: u64) -> Self {
        let (clock, contracts) = (Clock { start_ms, delta_ms: rules.deal().delta_ms }, rules.sites().len());
        Self {
            rules,
            clock,
            states: vec![State::default(); contracts],
            accepted: vec![0; contracts],
            entries: Vec::new(),
        }
    }

    /// The rules.
    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// The deal's clock.
    pub fn clock(&self) -> Clock {
        self.clock
    }

    /// Each contract's state.
    pub fn states(&self) -> &[State] {
        &self.states
    }

    /// The calls, in the order in which they were added.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// How many calls a contract has accepted, which is also the sequence number of its next.
    pub fn accepted(&self, contract: ContractId) -> u32 {
        self.accepted.get(contract).copied().unwrap_or(0)
    }

    /// Applies a call whose proof has been checked. Each contract's calls must come in their chain's order.
    pub fn accept(
        &mut self,
        contract: ContractId,
        stamp: Stamp,
        sender: Option<Party>,
        call: Call,
        proof: Proof,
    ) -> Result<(), Rejection> {
        let state = self.states.get_mut(contract).ok_or(Rejection::NoSuchAction)?;
        let mut payouts =
            self.rules.apply(contract, state, self.clock.step_at(stamp.time_ms), sender, &call)?;
        self.accepted[contract] += 1;
        // An agent holds a history for each live deal, and a swap's is six calls long.
        payouts.shrink_to_fit();
        if self.entries.len() == self.entries.capacity() {
            self.entries.reserve_exact((self.entries.len() / 2).max(2));
        }
        self.entries.push(Entry { contract, stamp, sender, call, proof, result: Ok(payouts) });
        Ok(())
    }

    /// Notes a call that its chain refused, for the timeline.
    pub fn refuse(
        &mut self,
        contract: ContractId,
        stamp: Stamp,
        sender: Option<Party>,
        call: Call,
        reason: String,
    ) {
        if self.rules.demand(contract, call.action, &call.signers) != Err(Rejection::NoSuchAction) {
            self.entries.push(Entry {
                contract,
                stamp,
                sender,
                call,
                proof: Proof::default(),
                result: Err(reason),
            });
        }
    }

    /// The proof for a call as far as the chains have shown it: the secret, if it is out, and the longest
    /// run of the call's signatures. A relay then lacks only the relaying party's own.
    pub fn known_proof(&self, call: &Call) -> Proof {
        let related =
            |entry: &&Entry| entry.result.is_ok() && entry.call.action.shares_signatures(call.action);
        let in_common = |entry: &Entry| {
            entry.call.signers.iter().zip(call.signers.iter()).take_while(|(a, b)| a == b).count()
        };
        let Some(best) = self.entries.iter().filter(related).max_by_key(|entry| in_common(entry)) else {
            return Proof::default();
        };
        let signatures = best.proof.signatures.iter().take(in_common(best)).copied().collect();
        Proof { secret: best.proof.secret.clone(), signatures }
    }

    /// The proof with which a contract accepted this action.
    pub fn proof_of(&self, action: Action) -> Option<&Proof> {
        let accepted = self.entries.iter().find(|entry| entry.result.is_ok() && entry.call.action == action);
        accepted.map(|entry| &entry.proof)
    }

    /// Every stake that was put in, with its true sender and what has been paid out of it.
    fn stakes(&self) -> Vec<Stake> {
        let mut stakes: Vec<Stake> = Vec::new();
        let mut latest = FxHashMap::default();
        for (place, entry) in self.entries.iter().enumerate() {
            let Entry { contract, sender, call, result: Ok(payouts), .. } = entry else { continue };
            if call.action.funds().is_some() {
                latest.insert((*contract, call.action), stakes.len());
                stakes.push(Stake { place, ..Stake::new(*contract, call.action, *sender, call.amount) });
            }
            if let Action::Open { .. } = call.action {
                let sealed = || stakes.iter().filter(|stake| stake.action.opening().is_some());
                let opening = Opening::new(call.amount, Some(sealed().count()));
                let opened = stakes.iter_mut().filter(|stake| stake.action.opening() == Some(call.action));
                opened.for_each(|stake| stake.opening = Some(opening));
            }
            for payout in payouts {
                let source = *latest.entry((*contract, payout.stake)).or_insert_with(|| {
                    stakes.push(Stake::new(*contract, payout.stake, None, Amount::ZERO));
                    stakes.len() - 1
                });
                stakes[source].paid.push(*payout);
            }
        }
        stakes
    }

    /// The stakes that a `Settle` or a timeout after the last step would pay out, if nothing else happened first.
    fn collectable(&self) -> FxHashSet<(ContractId, Action)> {
        let mut collectable = FxHashSet::default();
        for (contract, state) in self.states.iter().enumerate() {
            let after = self.rules.collected(contract, state);
            let is_paid = |stake: &Action| after.get(*stake).is_some_and(|fact| !fact.is_held());
            collectable.extend(
                state.held().map(|fact| fact.call.action).filter(is_paid).map(|stake| (contract, stake)),
            );
        }
        collectable
    }

    /// Judges the deal by who has been paid how much. A stake that can still be collected counts for
    /// nothing yet, and one that never can be counts as lost.
    pub fn audit(&self) -> Audit {
        let mut stakes = self.stakes();
        let count = stakes.len();
        if stakes.iter().any(|stake| stake.paid.is_empty()) {
            let collectable = self.collectable();
            stakes.retain(|stake| {
                !stake.paid.is_empty() || !collectable.contains(&(stake.contract, stake.action))
            });
        }
        let states: Vec<&State> = self.states.iter().collect();
        let claims_completion =
            self.rules.legs().iter().all(|leg| self.rules.status(leg, &states) == Status::Redeemed);
        Audit::of(&self.rules.judge(), &stakes, claims_completion, stakes.len() == count)
    }

    /// The states after the calls of steps up to and including `step`.
    fn states_through(&self, step: Step) -> Vec<State> {
        let mut states = vec![State::default(); self.states.len()];
        for entry in self.entries.iter().filter(|entry| entry.result.is_ok()) {
            let at = self.clock.step_at(entry.stamp.time_ms);
            if at <= step {
                // It was accepted from this very state when it was added.
                let _ = self.rules.apply(
                    entry.contract,
                    &mut states[entry.contract],
                    at,
                    entry.sender,
                    &entry.call,
                );
            }
        }
        states
    }

    /// Whether a timeout was beaten by the late move that it was meant to shut out.
    fn lost_race(&self, duty: &Duty, after: &State) -> bool {
        let open = || self.rules.open_timeout(duty.contract, after, duty.deadline);
        duty.call.action.is_timeout() && open().is_none_or(|(_, call)| call != duty.call)
    }

    /// For each party, the first call that compliant play asked of it and that never landed, looking at
    /// deadlines through step `closed`. For a party that was told to comply, this means that Δ was overrun.
    pub fn first_misses(&self, closed: Step, bids: &[Option<Amount>]) -> Vec<Option<Miss>> {
        let mut misses = vec![None; self.rules.deal().parties.len()];
        let mut before = self.states_through(0);
        for step in 1..=closed.min(self.rules.closing_step()) {
            let after = self.states_through(step);
            let sight =
                |state| ContractView { state, closed: step - 1, lands_by: Some(step), closing: false };
            let sights: Vec<ContractView<'_>> = before.iter().map(sight).collect();
            for (me, miss) in misses.iter_mut().enumerate().filter(|(_, miss)| miss.is_none()) {
                let bid = bids.get(me).copied().flatten();
                let view = View {
                    me,
                    sights: &sights,
                    disclosed: Disclosed::default(),
                    overheard: Set::default(),
                    bid,
                };
                let missed = self.rules.wanted(&view).into_iter().find(|duty| {
                    duty.deadline == step
                        && duty.call.action != Action::Settle
                        && !after[duty.contract].has(duty.call.action)
                        && !self.rules.is_finished(duty.contract, &after[duty.contract], step - 1)
                        && !self.lost_race(duty, &after[duty.contract])
                });
                *miss = missed.map(|duty| Miss { step: duty.step, contract: duty.contract, deadline: step });
            }
            before = after;
        }
        misses
    }
}
