//! The lot contract and the payment contract.

use std::cmp::Reverse;

use super::{BID_DEADLINE, ESCROW_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER, Sale};
use crate::{
    Action, Amount, Cause, ContractId, Demand, Fact, Party, Payout, Rejection, Signers, State, Step,
    contract::mistake::mistake,
    contract::protocol::{Contract, Shape},
};

impl Sale {
    /// Bids, each with its sender and its place among equal ones, highest first. A tie goes to the earlier.
    pub(crate) fn ranked(&self, bids: impl Iterator<Item = (Party, Amount, usize)>) -> Vec<(Party, Amount)> {
        let mut bids: Vec<(Party, Amount, usize)> = bids.collect();
        let by_number = mistake!(self.flaw, TieToFirstListed);
        bids.sort_by_key(|&(bidder, amount, place)| {
            (Reverse(amount), if by_number { bidder } else { place })
        });
        if mistake!(self.flaw, LowestBidWins) {
            bids.reverse();
        }
        bids.into_iter().map(|(bidder, amount, _)| (bidder, amount)).collect()
    }

    /// The bidder whom the contract's keys name, if it holds exactly one.
    pub(crate) fn declared(&self, state: &State) -> Option<Party> {
        let mut keys = (0..self.bidders).filter(|&key| state.has_key(key));
        keys.next().filter(|_| keys.next().is_none()).map(|key| key + 1)
    }

    /// Pays the premium to each party that has a bid, and returns the rest.
    pub(crate) fn forfeit(&self, deposit: &Fact, has_bid: impl Fn(Party) -> bool, payouts: &mut Vec<Payout>) {
        let mut rest = deposit.call.amount;
        for bidder in (1..=self.bidders).filter(|&bidder| has_bid(bidder)) {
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
                let deadline = if flat { self.last_step() } else { self.bids_final + signers.len() as Step };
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

    fn admit(&self, _: ContractId, state: &State, action: Action) -> Result<(), Rejection> {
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
        let named = self.declared(state);
        let is_sold = || named.is_some() && self.ranked(state.bids()).first().map(|best| best.0) == named;
        match (stake.call.action, named) {
            (ESCROW_LOT, Some(bidder)) => payouts.push(stake.pay(SELLER, bidder, Cause::Redeemed)),
            (Action::Bid { bidder }, _) if named == Some(bidder) && is_sold() => {
                payouts.push(stake.pay(bidder, SELLER, Cause::Redeemed));
            }
            (Action::Bid { bidder }, _) => payouts.push(stake.refund(bidder)),
            (Action::Deposit, _) if !is_sold() => {
                self.forfeit(stake, |bidder| state.has(Action::Bid { bidder }), payouts)
            }
            _ => payouts.push(stake.refund(SELLER)),
        }
    }

    fn may_take_more(&self, contract: ContractId, _: &State, step: Step) -> bool {
        step <= if contract == PAYMENT && !self.hedged { BID_DEADLINE } else { ESCROW_DEADLINE }
    }
}
