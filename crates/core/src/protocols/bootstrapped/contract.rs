//! The contract of one transfer, with the levels above its premiums.

use super::{cover::Seat, terms::Stack};
use crate::{
    Action, Amount, Cause, ContractId, Demand, Fact, Party, Payout, Rejection, Signers, State, Step,
    contract::mistake::mistake, contract::protocol::Contract,
};

pub(super) fn vote(level: usize, voter: Party) -> Action {
    if level == 1 { Action::Vote { voter } } else { Action::LevelVote { level, voter } }
}

impl Stack {
    /// At level 1 a deposit is several calls, and it is made once they all are.
    fn has_deposit(&self, state: &State, level: usize, seat: Seat) -> bool {
        let transfer = seat.contract;
        match (level, seat.side) {
            (1, 0) => state.has(Action::EscrowPremium { transfer }),
            (1, _) => (0..self.parties).all(|key| state.has(Action::RedemptionPremium { transfer, key })),
            _ => state.has(Action::LevelPremium { level, payer: self.party_in(seat) }),
        }
    }

    pub(super) fn has_both_deposits(&self, contract: ContractId, state: &State, level: usize) -> bool {
        Seat::both(contract).into_iter().all(|seat| self.has_deposit(state, level, seat))
    }

    fn has_every_vote(&self, state: &State, level: usize) -> bool {
        (0..self.parties).all(|voter| state.has(vote(level, voter)))
    }

    fn is_activated(&self, contract: ContractId, state: &State, level: usize) -> bool {
        self.has_both_deposits(contract, state, level) && self.has_every_vote(state, level)
    }

    /// Whether a contract takes the deposits of a level.
    pub(super) fn is_covered(&self, contract: ContractId, state: &State, level: usize) -> bool {
        level == self.top()
            || mistake!(self.flaw, DepositWithoutCover)
            || self.is_activated(contract, state, level + 1)
    }

    /// What a seat's deposit at an activated level forfeits for all that is missing from the level below.
    fn forfeit(&self, state: &State, level: usize, seat: Seat) -> Amount {
        let Some(cover) = &self.cover else { return Amount::ZERO };
        let is_missing =
            |voter| !state.has(vote(level - 1, voter)) && !mistake!(self.flaw, UnvotedLevelRefunded);
        let on_votes = cover.on_votes(seat).zip(0..).filter(|&(_, voter)| is_missing(voter));
        let on_deposit = (!self.has_deposit(state, level - 1, seat)).then(|| cover.on_deposit(seat));
        let multiple = Amount::total(on_votes.map(|(part, _)| part).chain(on_deposit));
        self.coins(seat, self.scaled(level, multiple))
    }

    /// The part of a deposit above level 1 that goes to the other side, once that is final.
    fn final_forfeit(&self, state: &State, level: usize, seat: Seat, step: Step) -> Option<Amount> {
        if step > self.end_of_level(level) && !self.is_activated(seat.contract, state, level) {
            Some(Amount::ZERO)
        } else if step > self.end_of_level(level - 1) {
            Some(self.forfeit(state, level, seat))
        } else {
            (self.has_deposit(state, level - 1, seat) && self.has_every_vote(state, level - 1))
                .then_some(Amount::ZERO)
        }
    }
}

impl Contract for Stack {
    fn actions(&self, contract: ContractId) -> Vec<Action> {
        let mut actions = self.base.actions(contract);
        for level in self.upper_levels() {
            actions.extend(
                Seat::both(contract).map(|seat| Action::LevelPremium { level, payer: self.party_in(seat) }),
            );
            actions.extend((0..self.parties).map(|voter| vote(level, voter)));
        }
        actions
    }

    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection> {
        let is_upper = |level| (2..=self.top()).contains(&level);
        match action {
            Action::LevelPremium { level, payer } if is_upper(level) => {
                let seat = self.seat_of(contract, payer).ok_or(Rejection::NoSuchAction)?;
                let demand = Demand::stake(
                    payer,
                    self.coins(seat, self.quanta(level, seat)),
                    self.deposit_deadline(level),
                );
                if signers.is_empty() { Ok(demand) } else { Err(Rejection::WrongSigners) }
            }
            Action::LevelVote { level, voter } if is_upper(level) && voter < self.parties => {
                signers.check(voter, self.parties)?;
                Ok(Demand::from_anyone(self.deposit_deadline(level) + signers.len() as Step))
            }
            _ => self.base.demand(contract, action, signers),
        }
    }

    fn admit(&self, contract: ContractId, state: &State, action: Action) -> Result<(), Rejection> {
        let level = match action {
            Action::LevelPremium { level, .. } => Some(level),
            Action::EscrowPremium { .. } | Action::RedemptionPremium { .. } => Some(1),
            _ => None,
        };
        if level.is_some_and(|level| !self.is_covered(contract, state, level)) {
            return Err(Rejection::PremiumNotInForce);
        }
        self.base.admit(contract, state, action)
    }

    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>) {
        let Action::LevelPremium { level, payer } = stake.call.action else {
            return self.base.due(contract, state, stake, step, payouts);
        };
        let Some(seat) = self.seat_of(contract, payer) else { return };
        let Some(forfeit) = self.final_forfeit(state, level, seat, step) else { return };
        let parts = [
            Payout { amount: forfeit, ..stake.pay(payer, self.party_in(seat.opposite()), Cause::Forfeited) },
            Payout {
                amount: stake.call.amount.checked_sub(forfeit).unwrap_or_default(),
                ..stake.refund(payer)
            },
        ];
        payouts.extend(parts.into_iter().filter(|part| part.amount > Amount::ZERO));
    }

    /// Below the top level, a deposit can come only where the one above it is held.
    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool {
        (self.cover.is_some() && step <= self.deposit_deadline(self.top()))
            || self.base.may_take_more(contract, state, step)
    }
}
