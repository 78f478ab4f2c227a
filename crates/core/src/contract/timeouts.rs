//! What soft deadlines mean to those who run or watch a deal.

use crate::{Amount, Call, ContractId, Party, Rules, Signers, State, Step};

impl Rules {
    /// Whether a contract is on a chain whose deadlines are soft.
    pub fn is_soft(&self, contract: ContractId) -> bool {
        let soft = self.deal().soft_chains();
        !soft.is_empty() && self.sites().get(contract).is_some_and(|site| soft.contains(site.chain))
    }

    /// The step by whose end compliant parties have nothing left to do. With soft deadlines that comes after the
    /// last deadline: one step is for the timeouts, and one for the answer to a move that beat them.
    pub fn closing_step(&self) -> Step {
        self.last_step() + if self.deal().soft_chains().is_empty() { 0 } else { 2 }
    }

    /// The timeout that a contract accepts in this step, if there is one, and the one party that can send it.
    pub fn open_timeout(&self, contract: ContractId, state: &State, step: Step) -> Option<(Party, Call)> {
        let actions = if self.is_soft(contract) { self.actions(contract) } else { Vec::new() };
        actions.into_iter().filter(|action| action.is_timeout()).find_map(|action| {
            let call = Call { action, amount: Amount::ZERO, signers: Signers::none() };
            let sender = self.demand(contract, action, &call.signers).ok()?.sender?;
            self.check(contract, state, step, Some(sender), &call).ok().map(|()| (sender, call))
        })
    }

    /// A contract's state once all that time alone allows has been collected.
    pub fn collected(&self, contract: ContractId, state: &State) -> State {
        let (mut state, step) = (state.clone(), self.closing_step().saturating_add(1));
        let timeout = self.open_timeout(contract, &state, step);
        let (sender, call) = timeout.map_or((None, Call::settle()), |(sender, call)| (Some(sender), call));
        // A refusal means only that nothing is due.
        let _ = self.apply(contract, &mut state, step, sender, &call);
        state
    }
}
