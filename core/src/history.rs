//! What the chains did with a deal's calls, replayed through the rules.

use std::sync::Arc;

use crate::{
    Action, Amount, Call, Clock, ContractId, Disclosed, Party, Payout, Proof, Rejection, Rules, Set, Sight,
    State, Step, StepName, View,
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
        let payouts = self.rules.apply(contract, state, self.clock.step_at(stamp.time_ms), sender, &call)?;
        self.accepted[contract] += 1;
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

    /// For each party, the first call that compliant play asked of it and that never landed, looking at
    /// deadlines through step `closed`. For a party that was told to comply, this means that Δ was overrun.
    pub fn first_misses(&self, closed: Step, bids: &[Option<Amount>]) -> Vec<Option<Miss>> {
        let mut misses = vec![None; self.rules.deal().parties.len()];
        let mut before = self.states_through(0);
        for step in 1..=closed.min(self.rules.last_step()) {
            let after = self.states_through(step);
            let sight = |state| Sight { state, closed: step - 1, reach: Some(step), closing: false };
            let sights: Vec<Sight<'_>> = before.iter().map(sight).collect();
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
                });
                *miss = missed.map(|duty| Miss { step: duty.step, contract: duty.contract, deadline: step });
            }
            before = after;
        }
        misses
    }
}
