//! The contract of one transfer, or of all a brokered deal's transfers of one asset.
//!
//! Hashkeys and votes belong to the contract, not to a transfer. Otherwise a broker could complete
//! the transfers that it likes and strand the rest.

use super::Engine;
use crate::{
    Action, Amount, Cause, ContractId, Demand, Fact, Key, Party, Payout, Rejection, Scheme, Signers, State,
    Step,
    contract::mistake::mistake,
    contract::protocol::{Contract, Shape},
};

pub(super) fn is_made(state: &State, transfer: usize) -> bool {
    state.has(Action::Transfer { transfer })
}

impl Engine {
    pub(super) fn has_all_premiums(&self, state: &State, transfer: usize) -> bool {
        state.has(Action::EscrowPremium { transfer })
            && (0..self.leaders.len()).all(|key| state.has(Action::RedemptionPremium { transfer, key }))
    }

    pub(super) fn is_activated(&self, state: &State, transfer: usize) -> bool {
        let all_voted = || {
            mistake!(self.flaw, ActivateWithoutVotes)
                || (0..self.graph.parties()).all(|voter| state.has(Action::Vote { voter }))
        };
        match self.scheme {
            None => true,
            Some(Scheme::Paths) => self.has_all_premiums(state, transfer),
            Some(Scheme::Tree) => self.has_all_premiums(state, transfer) && all_voted(),
        }
    }

    fn check_signers(&self, signers: &Signers, first: Party) -> Result<(), Rejection> {
        match signers.check(first, self.graph.parties()) {
            Err(Rejection::RepeatedSigner) if mistake!(self.flaw, RepeatedSigner) => Ok(()),
            Err(Rejection::ForeignSigner) if mistake!(self.flaw, ForeignSigner) => Ok(()),
            Err(Rejection::WrongSigners) if mistake!(self.flaw, AnyFirstSigner) => Ok(()),
            checked => checked,
        }
    }

    /// Whether the signers are a simple path of the digraph, from the key's leader back to `depositor`.
    fn check_path(&self, signers: &Signers, key: Key, depositor: Party) -> Result<(), Rejection> {
        signers.check(self.leaders[key], self.graph.parties())?;
        let linked = signers
            .iter()
            .zip(signers.iter().skip(1))
            .all(|(to, from)| self.graph.recipients[from].contains(to));
        if linked && signers.iter().next_back() == Some(depositor) {
            Ok(())
        } else {
            Err(Rejection::WrongSigners)
        }
    }

    fn demand_unsigned(&self, contract: ContractId, action: Action) -> Option<Demand> {
        let coins = |quanta: Amount| self.unit.coins(self.sites[contract].chain, quanta);
        let edge = |transfer: usize| {
            (self.contract_of.get(transfer) == Some(&contract)).then(|| &self.graph.edges[transfer])
        };
        Some(match (action, self.scheme) {
            (Action::Transfer { transfer }, _) => {
                let edge = edge(transfer)?;
                let brings = if edge.round == 0 { edge.amount } else { Amount::ZERO };
                Demand::stake(edge.from, brings, self.transfer_deadline(transfer))
            }
            (Action::EscrowPremium { transfer }, Some(scheme)) => {
                let sender = edge(transfer)?.from;
                let deadline = if scheme == Scheme::Paths {
                    self.end_of_phase(0) + self.depths[transfer]
                } else {
                    self.end_of_phase(1)
                };
                Demand::stake(sender, coins(self.escrow[transfer]), deadline)
            }
            (Action::RedemptionPremium { transfer, key }, Some(Scheme::Tree)) => {
                let depositor = edge(transfer)?.to;
                Demand::stake(
                    depositor,
                    coins(self.redemption.get(key)?.largest[transfer]),
                    self.end_of_phase(1),
                )
            }
            _ => return None,
        })
    }

    /// The amounts of the transfers in this list that are made in this contract and pass `counts`.
    fn total_made(&self, state: &State, among: &[usize], counts: impl Fn(usize) -> bool) -> Amount {
        let made = among.iter().filter(|&&transfer| is_made(state, transfer) && counts(transfer));
        // The deal's check has shown that all its amounts add up without overflow.
        Amount::checked_sum(made.map(|&transfer| self.graph.edges[transfer].amount)).unwrap_or(Amount::MAX)
    }

    fn traded_away(&self, state: &State, party: Party) -> Amount {
        self.total_made(state, &self.graph.outgoing[party], |transfer| self.graph.edges[transfer].round > 0)
    }

    /// What is left of a transfer for its recipient, whose trades use up its earliest transfers first.
    fn left_after_trades(&self, state: &State, transfer: usize) -> Amount {
        let edge = &self.graph.edges[transfer];
        let received = self.total_made(state, &self.graph.incoming[edge.to], |other| other <= transfer);
        received
            .checked_sub(self.traded_away(state, edge.to))
            .map_or(Amount::ZERO, |left| left.min(edge.amount))
    }

    fn payout(&self, contract: ContractId, state: &State, stake: &Fact, step: Step) -> Option<Payout> {
        let is_over = step > self.last_step();
        let never_activated = |transfer| step > self.end_of_phase(2) && !self.is_activated(state, transfer);
        match stake.call.action {
            Action::Transfer { transfer } => {
                let edge = &self.graph.edges[transfer];
                let has_every_key = (0..self.leaders.len()).all(|key| state.has_key(key));
                if has_every_key && !self.may_take_more(contract, state, step) {
                    let is_paid_twice = mistake!(self.flaw, TradesPaidTwice);
                    let amount =
                        if is_paid_twice { edge.amount } else { self.left_after_trades(state, transfer) };
                    let fee = Amount::from(u64::from(mistake!(self.flaw, ShortPayout)));
                    let amount = amount.checked_sub(fee).unwrap_or(amount);
                    return Some(Payout { amount, ..stake.pay(edge.from, edge.to, Cause::Redeemed) });
                }
                let to = if mistake!(self.flaw, RefundToRecipient) { edge.to } else { edge.from };
                is_over.then(|| stake.pay(edge.from, to, Cause::Refunded))
            }
            Action::EscrowPremium { transfer } => {
                let edge = &self.graph.edges[transfer];
                if is_made(state, transfer) || never_activated(transfer) {
                    return Some(stake.refund(edge.from));
                }
                (step > self.transfer_deadline(transfer) - Step::from(mistake!(self.flaw, EarlyForfeit)))
                    .then(|| stake.pay(edge.from, edge.to, Cause::Forfeited))
            }
            Action::RedemptionPremium { transfer, key } => {
                let edge = &self.graph.edges[transfer];
                if state.has_key(key) || (self.scheme == Some(Scheme::Tree) && never_activated(transfer)) {
                    return Some(stake.refund(edge.to));
                }
                let to = if mistake!(self.flaw, ForfeitToDepositor) { edge.to } else { edge.from };
                is_over.then(|| stake.pay(edge.to, to, Cause::Forfeited))
            }
            _ => None,
        }
    }
}

impl Contract for Engine {
    fn actions(&self, contract: ContractId) -> Vec<Action> {
        let mut actions = Vec::new();
        for &transfer in &self.transfers_in[contract] {
            actions.extend(self.scheme.map(|_| Action::EscrowPremium { transfer }));
            actions.extend((0..self.redemption.len()).map(|key| Action::RedemptionPremium { transfer, key }));
            actions.push(Action::Transfer { transfer });
        }
        if self.scheme == Some(Scheme::Tree) {
            actions.extend((0..self.graph.parties()).map(|voter| Action::Vote { voter }));
        }
        actions.extend((0..self.leaders.len()).map(|key| Action::Reveal { key }));
        actions.sort_unstable();
        actions
    }

    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection> {
        let (parties, signed) = (self.graph.parties(), signers.len() as Step);
        match (action, self.scheme) {
            (Action::Reveal { key }, _) if key < self.leaders.len() => {
                self.check_signers(signers, self.leaders[key])?;
                let signed = if mistake!(self.flaw, NoTimeToRelay) { 1 } else { signed };
                let flat = mistake!(self.flaw, FlatHashkeyDeadline);
                Ok(Demand::from_anyone(if flat { self.last_step() } else { self.end_of_phase(3) + signed }))
            }
            (Action::Vote { voter }, Some(Scheme::Tree)) if voter < parties => {
                self.check_signers(signers, voter)?;
                Ok(Demand::from_anyone(self.end_of_phase(1) + signed))
            }
            (Action::RedemptionPremium { transfer, key }, Some(Scheme::Paths))
                if key < self.leaders.len() && self.contract_of.get(transfer) == Some(&contract) =>
            {
                let depositor = self.graph.edges[transfer].to;
                self.check_path(signers, key, depositor)?;
                let quanta = self.redemption[key].on_path(&self.graph, transfer, signers.set());
                let coins =
                    self.unit.coins(self.sites[contract].chain, quanta.ok_or(Rejection::WrongAmount)?);
                Ok(Demand::stake(depositor, coins, self.end_of_phase(1) + signed))
            }
            _ => {
                let demand = self.demand_unsigned(contract, action).ok_or(Rejection::NoSuchAction)?;
                if signers.is_empty() { Ok(demand) } else { Err(Rejection::WrongSigners) }
            }
        }
    }

    fn admit(&self, _: ContractId, state: &State, action: Action) -> Result<(), Rejection> {
        match action {
            Action::Transfer { transfer } if self.graph.edges[transfer].round > 0 => {
                let edge = &self.graph.edges[transfer];
                let received = self.total_made(state, &self.graph.incoming[edge.from], |_| true);
                match received.checked_sub(self.traded_away(state, edge.from)) {
                    Some(balance) if balance >= edge.amount => Ok(()),
                    _ => Err(Rejection::TradeExceedsBalance),
                }
            }
            Action::RedemptionPremium { key, .. } if mistake!(self.flaw, RejectPremiumAfterKey if state.has_key(key)) => {
                Err(Rejection::AlreadyDone)
            }
            _ => Ok(()),
        }
    }

    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>) {
        payouts.extend(self.payout(contract, state, stake, step));
    }

    /// Once no transfer can be made, either the premiums' deadlines have passed, or the contract holds
    /// an asset, or it has every key and would hand a premium straight back.
    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool {
        self.transfers_in[contract].iter().any(|&t| !is_made(state, t) && step <= self.transfer_deadline(t))
    }
}
