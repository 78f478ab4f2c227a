//! Compliant play.

use super::{Engine, contract::is_made};
use crate::{
    Action, Call, ContractId, Key, Party, Scheme, Set, Signers, State, StepName,
    contract::mistake::mistake,
    play::strategy::{Agenda, Strategy, Topic},
};

impl Engine {
    fn state_of<'a>(&self, agenda: &Agenda<'a>, transfer: usize) -> &'a State {
        agenda.state(self.contract_of[transfer])
    }

    fn has_escrow_premium(&self, agenda: &Agenda<'_>, transfer: usize) -> bool {
        self.state_of(agenda, transfer).has(Action::EscrowPremium { transfer })
    }

    /// The path on which a party that does not lead this key deposits for it: that of its own earlier
    /// deposit, or else the longest on an outgoing transfer that it is not on.
    fn path(&self, agenda: &Agenda<'_>, key: Key) -> Option<Signers> {
        let me = agenda.me();
        let path_on = |&transfer: &usize| {
            self.state_of(agenda, transfer).signers(Action::RedemptionPremium { transfer, key })
        };
        if let Some(own) = self.graph.incoming[me].iter().find_map(path_on) {
            return Some(own.clone());
        }
        let mut longest: Option<&Signers> = None;
        for transfer in self.graph.outgoing[me].iter().rev() {
            let most = longest.map_or(0, Signers::len);
            let is_better = |call: &Call| call.signers.len() > most && !call.signers.set().contains(me);
            let action = Action::RedemptionPremium { transfer: *transfer, key };
            if self.state_of(agenda, *transfer).has_call(action, is_better) {
                longest = path_on(transfer);
            }
        }
        longest.map(|path| path.then(me))
    }

    fn deposit_escrow_premium(&self, agenda: &mut Agenda<'_>, transfer: usize) {
        let ready = self.scheme == Some(Scheme::Tree)
            || self.needs(transfer).all(|need| self.has_escrow_premium(agenda, need));
        agenda.owe(self.contract_of[transfer], Action::EscrowPremium { transfer }, ready);
    }

    fn deposit_redemption_premiums(&self, agenda: &mut Agenda<'_>, key: Key) {
        let me = agenda.me();
        let incoming = &self.graph.incoming[me];
        let (path, ready) = if self.scheme == Some(Scheme::Tree) {
            (Signers::none(), true)
        } else if self.leaders[key] == me {
            (Signers::only(me), incoming.iter().all(|&transfer| self.has_escrow_premium(agenda, transfer)))
        } else {
            let Some(path) = self.path(agenda, key) else { return };
            (path, true)
        };
        for &transfer in incoming {
            let action = Action::RedemptionPremium { transfer, key };
            agenda.owe_signed(self.contract_of[transfer], action, &path, ready);
        }
    }

    /// Every vote goes to all the party's contracts, so that they all activate or none does.
    fn vote(&self, agenda: &mut Agenda<'_>, voter: Party) {
        let (me, all) = (agenda.me(), agenda.contracts());
        let watched = if mistake!(self.flaw, RelayOutgoingVotesOnly) { &self.sources[me] } else { all };
        agenda.pass_on((Action::Vote { voter }, voter), (watched, all), |agenda| {
            let mut own = self.graph.incoming[me].iter().chain(&self.graph.outgoing[me]);
            own.all(|&transfer| self.has_all_premiums(self.state_of(agenda, transfer), transfer))
        });
    }

    fn make_transfer(&self, agenda: &mut Agenda<'_>, transfer: usize) {
        let activated = self.is_activated(self.state_of(agenda, transfer), transfer)
            || mistake!(self.flaw, UnactivatedTransfer);
        let ready = activated && self.needs(transfer).all(|need| is_made(self.state_of(agenda, need), need));
        agenda.owe(self.contract_of[transfer], Action::Transfer { transfer }, ready);
    }

    /// A leader reveals once it is sure to be paid in full, or sure that it has nothing to lose.
    fn may_reveal(&self, agenda: &Agenda<'_>) -> bool {
        let me = agenda.me();
        let made = |&transfer: &usize| is_made(self.state_of(agenda, transfer), transfer);
        let is_over =
            || self.sources[me].iter().all(|&source| agenda.is_closed(source, self.end_of_phase(3)));
        let is_idle =
            || !self.graph.outgoing[me].iter().any(made) && !mistake!(self.flaw, IdleLeaderKeepsKey);
        self.graph.incoming[me].iter().all(made)
            || (is_over() && (is_idle() || mistake!(self.flaw, RevealWithoutIncoming)))
    }

    fn present_key(&self, agenda: &mut Agenda<'_>, key: Key) {
        let route = (&self.sources[agenda.me()][..], &self.targets[agenda.me()][..]);
        agenda.pass_on((Action::Reveal { key }, self.leaders[key]), route, |agenda| self.may_reveal(agenda));
    }
}

impl Strategy for Engine {
    fn topics(&self, party: Party) -> Vec<Topic> {
        let (outgoing, keys) = (self.graph.outgoing[party].iter().copied(), 0..self.leaders.len());
        let mut topics = Vec::new();
        if self.scheme.is_some() {
            topics.extend(outgoing.clone().map(Topic::Premium).chain(keys.clone().map(Topic::Redemption)));
        }
        if self.scheme == Some(Scheme::Tree) {
            topics.extend((0..self.graph.parties()).map(Topic::Vote));
        }
        topics.extend(outgoing.map(Topic::Stake).chain(keys.map(Topic::Key)));
        topics
    }

    fn duties(&self, agenda: &mut Agenda<'_>, topic: Topic) {
        match topic {
            Topic::Premium(transfer) => self.deposit_escrow_premium(agenda, transfer),
            Topic::Redemption(key) => self.deposit_redemption_premiums(agenda, key),
            Topic::Vote(voter) => self.vote(agenda, voter),
            Topic::Stake(transfer) => self.make_transfer(agenda, transfer),
            Topic::Key(key) => self.present_key(agenda, key),
            _ => {}
        }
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

    fn ranking(&self, _: &Agenda<'_>) -> Vec<Party> {
        Vec::new()
    }
}
