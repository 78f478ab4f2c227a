//! Compliant play.

use super::{Engine, contract::is_made};
use crate::{
    Action, ContractId, Key, Party, Scheme, Set, Signers, State, StepName, mistake::mistake,
    protocol::Strategy, strategy::Agenda,
};

impl Engine {
    fn state_of<'a>(&self, agenda: &Agenda<'a>, transfer: usize) -> &'a State {
        agenda.state(self.contract_of[transfer])
    }

    /// The contracts of these transfers, each once.
    fn contracts_of(&self, transfers: &[usize]) -> Vec<ContractId> {
        let mut contracts: Vec<ContractId> =
            transfers.iter().map(|&transfer| self.contract_of[transfer]).collect();
        contracts.sort_unstable();
        contracts.dedup();
        contracts
    }

    fn has_escrow_premium(&self, agenda: &Agenda<'_>, transfer: usize) -> bool {
        self.state_of(agenda, transfer).has(Action::EscrowPremium { transfer })
    }

    /// The path on which a party that does not lead this key deposits for it: that of its own earlier
    /// deposit, or else the longest on an outgoing transfer that it is not on.
    fn path(&self, agenda: &Agenda<'_>, key: Key) -> Option<Signers> {
        let me = agenda.me();
        let path_on = |&transfer: &usize| {
            let fact = self.state_of(agenda, transfer).get(Action::RedemptionPremium { transfer, key })?;
            Some(&fact.call.signers)
        };
        if let Some(own) = self.graph.incoming[me].iter().find_map(path_on) {
            return Some(own.clone());
        }
        let seen = self.graph.outgoing[me].iter().filter_map(path_on).filter(|path| !path.set().contains(me));
        seen.max_by_key(|path| path.len()).map(|path| path.then(me))
    }

    fn deposit_along_paths(&self, agenda: &mut Agenda<'_>) {
        let me = agenda.me();
        for &transfer in &self.graph.outgoing[me] {
            let ready = self.needs(transfer).all(|need| self.has_escrow_premium(agenda, need));
            agenda.owe(self.contract_of[transfer], Action::EscrowPremium { transfer }, ready);
        }
        let incoming = &self.graph.incoming[me];
        for (key, &leader) in self.leaders.iter().enumerate() {
            let Some(path) = (if leader == me { Some(Signers::only(me)) } else { self.path(agenda, key) })
            else {
                continue;
            };
            let ready =
                leader != me || incoming.iter().all(|&transfer| self.has_escrow_premium(agenda, transfer));
            for &transfer in incoming {
                agenda.owe_signed(
                    self.contract_of[transfer],
                    Action::RedemptionPremium { transfer, key },
                    &path,
                    ready,
                );
            }
        }
    }

    fn deposit_and_vote(&self, agenda: &mut Agenda<'_>) {
        let me = agenda.me();
        let (incoming, outgoing) = (&self.graph.incoming[me], &self.graph.outgoing[me]);
        for &transfer in outgoing {
            agenda.owe(self.contract_of[transfer], Action::EscrowPremium { transfer }, true);
        }
        for &transfer in incoming {
            for key in 0..self.leaders.len() {
                agenda.owe(self.contract_of[transfer], Action::RedemptionPremium { transfer, key }, true);
            }
        }
        let funded =
            incoming.iter().chain(outgoing).all(|&t| self.has_all_premiums(self.state_of(agenda, t), t));
        let watched = match mistake!(self.flaw, RelayOutgoingVotesOnly) {
            true => self.contracts_of(outgoing),
            false => agenda.contracts().to_vec(),
        };
        // Every vote goes to all the party's contracts, so that they all activate or none does.
        for voter in 0..self.graph.parties() {
            let action = Action::Vote { voter };
            let relayed = agenda.relay(action, watched.iter().copied());
            let ready = voter != me || funded || agenda.is_out(action);
            if let Some(signers) = relayed.or_else(|| (voter == me).then(|| Signers::only(me))) {
                for &contract in agenda.contracts() {
                    agenda.owe_signed(contract, action, &signers, ready);
                }
            }
        }
    }

    fn make_transfers(&self, agenda: &mut Agenda<'_>) {
        for &transfer in &self.graph.outgoing[agenda.me()] {
            let activated = self.is_activated(self.state_of(agenda, transfer), transfer)
                || mistake!(self.flaw, UnactivatedTransfer);
            let ready =
                activated && self.needs(transfer).all(|need| is_made(self.state_of(agenda, need), need));
            agenda.owe(self.contract_of[transfer], Action::Transfer { transfer }, ready);
        }
    }

    /// A leader reveals once it is sure to be paid in full, or sure that it has nothing to lose.
    fn may_reveal(&self, agenda: &Agenda<'_>) -> bool {
        let made = |&transfer: &usize| is_made(self.state_of(agenda, transfer), transfer);
        let (incoming, outgoing) = (&self.graph.incoming[agenda.me()], &self.graph.outgoing[agenda.me()]);
        let is_over = outgoing.iter().all(|&t| agenda.closed(self.contract_of[t]) >= self.end_of_phase(3));
        let idle = !outgoing.iter().any(made) && !mistake!(self.flaw, IdleLeaderKeepsKey);
        incoming.iter().all(made) || (is_over && (idle || mistake!(self.flaw, RevealWithoutIncoming)))
    }

    fn present_keys(&self, agenda: &mut Agenda<'_>) {
        let me = agenda.me();
        let (sources, targets) =
            (self.contracts_of(&self.graph.outgoing[me]), self.contracts_of(&self.graph.incoming[me]));
        for (key, &leader) in self.leaders.iter().enumerate() {
            let action = Action::Reveal { key };
            let relayed = agenda.relay(action, sources.iter().copied());
            let ready = leader != me || agenda.is_out(action) || self.may_reveal(agenda);
            if let Some(signers) = relayed.or_else(|| (leader == me).then(|| Signers::only(me))) {
                for &contract in &targets {
                    agenda.owe_signed(contract, action, &signers, ready);
                }
            }
        }
    }
}

impl Strategy for Engine {
    fn duties(&self, agenda: &mut Agenda<'_>) {
        match self.scheme {
            Some(Scheme::Paths) => self.deposit_along_paths(agenda),
            Some(Scheme::Tree) => self.deposit_and_vote(agenda),
            None => {}
        }
        self.make_transfers(agenda);
        self.present_keys(agenda);
    }

    fn step_name(&self, _: Party, action: Action) -> StepName {
        match action {
            Action::EscrowPremium { .. } => StepName::EscrowPremium,
            Action::RedemptionPremium { .. } => StepName::RedemptionPremium,
            Action::Vote { .. } => StepName::Vote,
            Action::Transfer { transfer }
                if self.graph.edges.get(transfer).is_some_and(|edge| edge.round > 0) =>
            {
                StepName::Trade
            }
            Action::Transfer { .. } => StepName::Escrow,
            _ => StepName::Redeem,
        }
    }

    fn steps(&self, party: Party) -> Vec<StepName> {
        let mut steps = match self.scheme {
            Some(Scheme::Paths) => vec![StepName::EscrowPremium, StepName::RedemptionPremium],
            Some(Scheme::Tree) => vec![StepName::EscrowPremium, StepName::RedemptionPremium, StepName::Vote],
            None => Vec::new(),
        };
        let outgoing = self.graph.outgoing.get(party).into_iter().flatten();
        steps.extend(outgoing.map(|&transfer| self.step_name(party, Action::Transfer { transfer })));
        steps.push(StepName::Redeem);
        steps.sort_unstable();
        steps.dedup();
        steps
    }

    fn counterparties(&self, party: Party, contract: ContractId, action: Action) -> Set {
        let concerned = |&&t: &&usize| match action {
            Action::EscrowPremium { transfer }
            | Action::RedemptionPremium { transfer, .. }
            | Action::Transfer { transfer } => t == transfer,
            Action::Reveal { .. } => self.graph.edges[t].to == party,
            _ => true,
        };
        let edges = self.transfers_in[contract].iter().filter(concerned).map(|&t| &self.graph.edges[t]);
        let own = edges.filter(|edge| edge.from == party || edge.to == party);
        own.flat_map(|edge| [edge.from, edge.to]).collect::<Set>().without(party)
    }
}
