//! The lot contract and the payment contract.

use std::cmp::Reverse;

use super::{BID_DEADLINE, ESCROW_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER, Sale};
use crate::{
    Action, Amount, Cause, ContractId, Demand, Fact, Party, Payout, Rejection, Signers, State, Step,
    mistake::mistake,
    protocol::{Contract, Shape},
};

/// The parties that have bid, highest first. A tie goes to the earlier on chain.
pub(crate) fn ranking(payment: &State) -> Vec<Party> {
    let mut bids: Vec<(Party, Amount, usize)> = payment.bids().collect();
    bids.sort_by_key(|&(_, amount, ties_before)| (Reverse(amount), ties_before));
    bids.into_iter().map(|(bidder, ..)| bidder).collect()
}

/// The bidder whom the contract's keys name, if it holds exactly one.
fn declared(state: &State) -> Option<Party> {
    let mut keys = state.keys();
    keys.next().filter(|_| keys.next().is_none()).map(|key| key + 1)
}

impl Sale {
    /// Pays the premium to each party that bid, and returns the rest.
    fn forfeit(&self, state: &State, deposit: &Fact, payouts: &mut Vec<Payout>) {
        let mut rest = deposit.call.amount;
        for (bidder, ..) in state.bids() {
            let Some(less) = rest.checked_sub(self.premium_coins) else { break };
            rest = less;
            payouts
                .push(Payout { amount: self.premium_coins, ..deposit.pay(SELLER, bidder, Cause::Forfeited) });
        }
        if rest > Amount::ZERO {
            payouts.push(Payout { amount: rest, ..deposit.refund(SELLER) });
        }
    }
}

impl Contract for Sale {
    fn actions(&self, contract: ContractId) -> Vec<Action> {
        let mut actions = vec![ESCROW_LOT];
        if contract == PAYMENT {
            let bids = (1..=self.bidders).map(|bidder| Action::Bid { bidder });
            actions = self.hedged.then_some(Action::Deposit).into_iter().chain(bids).collect();
        }
        actions.extend((0..self.bidders).map(|key| Action::Reveal { key }));
        actions
    }

    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection> {
        let demand = match (contract, action) {
            (_, Action::Reveal { key }) if key < self.bidders => {
                signers.check(SELLER, self.bidders + 1)?;
                let flat = mistake!(self.flaw, FlatHashkeyDeadline);
                let deadline = if flat { self.last_step() } else { BID_DEADLINE + signers.len() as Step };
                return Ok(Demand::from_anyone(deadline));
            }
            (LOT, ESCROW_LOT) => Demand::stake(SELLER, self.lot, ESCROW_DEADLINE),
            (PAYMENT, Action::Deposit) if self.hedged => {
                Demand::stake(SELLER, self.deposit_coins, ESCROW_DEADLINE)
            }
            (PAYMENT, Action::Bid { bidder }) if (1..=self.bidders).contains(&bidder) => {
                Demand::stake(bidder, self.reserve, BID_DEADLINE)
            }
            _ => return Err(Rejection::NoSuchAction),
        };
        if signers.is_empty() { Ok(demand) } else { Err(Rejection::WrongSigners) }
    }

    fn admit(&self, state: &State, action: Action) -> Result<(), Rejection> {
        match action {
            Action::Bid { .. } if self.hedged && !state.has(Action::Deposit) => {
                Err(Rejection::PremiumNotInForce)
            }
            _ => Ok(()),
        }
    }

    fn due(&self, _: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>) {
        if step <= self.last_step() {
            return;
        }
        let named = declared(state);
        let is_sold = || named.is_some_and(|bidder| ranking(state).first() == Some(&bidder));
        match (stake.call.action, named) {
            (ESCROW_LOT, Some(bidder)) => payouts.push(stake.pay(SELLER, bidder, Cause::Redeemed)),
            (Action::Bid { bidder }, _) if named == Some(bidder) && is_sold() => {
                payouts.push(stake.pay(bidder, SELLER, Cause::Redeemed));
            }
            (Action::Bid { bidder }, _) => payouts.push(stake.refund(bidder)),
            (Action::Deposit, _) if !is_sold() => self.forfeit(state, stake, payouts),
            _ => payouts.push(stake.refund(SELLER)),
        }
    }

    fn may_take_more(&self, contract: ContractId, _: &State, step: Step) -> bool {
        step <= if contract == PAYMENT && !self.hedged { BID_DEADLINE } else { ESCROW_DEADLINE }
    }
}
