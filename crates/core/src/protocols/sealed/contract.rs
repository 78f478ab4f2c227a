//! The payment contract. The lot's is the open auction's.

use super::terms::{PREMIUM_DEADLINE, SealedSale};
use crate::{
    Action, Amount, Cause, ContractId, Demand, Fact, Party, Payout, Pricing, Rejection, Signers, State, Step,
    contract::mistake::mistake,
    contract::protocol::{Contract, Shape},
    protocols::auction::{PAYMENT, SELLER},
};

pub(super) fn has_committed(payment: &State, bidder: Party) -> bool {
    payment.has(Action::Commit { bidder })
}

pub(super) fn has_opened(payment: &State, bidder: Party) -> bool {
    payment.has(Action::Open { bidder })
}

impl SealedSale {
    /// The opened bids, highest first. A tie goes to the earlier commitment.
    pub(super) fn opened(&self, payment: &State) -> Vec<(Party, Amount)> {
        let opened = |(bidder, _, place)| Some((bidder, payment.amount(Action::Open { bidder })?, place));
        self.sale.ranked(payment.bids().filter_map(opened))
    }

    /// The winner and its price, if the contract holds the winner's key and no other.
    fn sold(&self, payment: &State) -> Option<(Party, Amount)> {
        let named = self.sale.declared(payment)?;
        let opened = self.opened(payment);
        let &(_, bid) = opened.first().filter(|best| best.0 == named)?;
        let is_unopened = |bidder| has_committed(payment, bidder) && !has_opened(payment, bidder);
        let price = match self.pricing {
            _ if mistake!(self.sale.flaw, UnopenedBidSetsPrice if self.bidders().any(is_unopened)) => bid,
            Pricing::FirstPrice => bid,
            Pricing::SecondPrice => opened.get(1).map_or(self.sale.reserve, |next| next.1),
        };
        Some((named, price))
    }

    /// The party that an unopened bid can harm. Under the first price a bidder could commit under several names
    /// and open the cheapest that wins. Under the second the seller could plant bids and open those that lose.
    fn harmed(&self, payment: &State) -> Party {
        match self.pricing {
            Pricing::FirstPrice => SELLER,
            Pricing::SecondPrice => self.opened(payment).first().map_or(SELLER, |best| best.0),
        }
    }

    fn pay_out_lock(&self, payment: &State, lock: &Fact, bidder: Party, payouts: &mut Vec<Payout>) {
        let price = self.sold(payment).filter(|&(winner, _)| winner == bidder).map(|(_, price)| price);
        payouts.extend(price.map(|amount| Payout { amount, ..lock.pay(bidder, SELLER, Cause::Redeemed) }));
        let rest =
            lock.call.amount.checked_sub(price.unwrap_or_default()).filter(|&rest| rest > Amount::ZERO);
        payouts.extend(rest.map(|amount| Payout { amount, ..lock.refund(bidder) }));
    }
}

impl Contract for SealedSale {
    fn actions(&self, contract: ContractId) -> Vec<Action> {
        let sealed = |action: Action| {
            let Some(bidder) = action.bidder() else { return vec![action] };
            let calls =
                [Action::OpeningPremium { bidder }, Action::Commit { bidder }, Action::Open { bidder }];
            calls[usize::from(!self.sale.hedged)..].to_vec()
        };
        self.sale.actions(contract).into_iter().flat_map(sealed).collect()
    }

    fn demand(&self, contract: ContractId, action: Action, signers: &Signers) -> Result<Demand, Rejection> {
        let (bidder, amount, deadline) = match action {
            Action::OpeningPremium { bidder } if self.sale.hedged => {
                (bidder, self.sale.premium_coins, PREMIUM_DEADLINE)
            }
            Action::Commit { bidder } => (bidder, self.ceiling, self.commit_deadline()),
            Action::Open { bidder } => (bidder, self.sale.reserve, self.open_deadline()),
            Action::Bid { .. } => return Err(Rejection::NoSuchAction),
            _ => return self.sale.demand(contract, action, signers),
        };
        if contract != PAYMENT || !self.bidders().contains(&bidder) {
            return Err(Rejection::NoSuchAction);
        }
        if signers.is_empty() {
            Ok(Demand::stake(bidder, amount, deadline))
        } else {
            Err(Rejection::WrongSigners)
        }
    }

    fn admit(&self, _: ContractId, state: &State, action: Action) -> Result<(), Rejection> {
        let is_covered = |bidder| state.has(Action::Deposit) && state.has(Action::OpeningPremium { bidder });
        match action {
            Action::Commit { bidder } if self.sale.hedged && !is_covered(bidder) => {
                Err(Rejection::PremiumNotInForce)
            }
            Action::Commit { .. } if mistake!(self.sale.flaw, OpeningEndsCommitments if self.bidders().any(|any| has_opened(state, any))) => {
                Err(Rejection::PastDeadline)
            }
            Action::Open { bidder } if !has_committed(state, bidder) => Err(Rejection::NotCommitted),
            _ => Ok(()),
        }
    }

    fn due(&self, contract: ContractId, state: &State, stake: &Fact, step: Step, payouts: &mut Vec<Payout>) {
        if step <= self.last_step() {
            return;
        }
        match stake.call.action {
            Action::Commit { bidder } => self.pay_out_lock(state, stake, bidder, payouts),
            Action::OpeningPremium { bidder }
                if has_committed(state, bidder) && !has_opened(state, bidder) =>
            {
                payouts.push(stake.pay(bidder, self.harmed(state), Cause::Forfeited));
            }
            Action::OpeningPremium { bidder } => payouts.push(stake.refund(bidder)),
            Action::Deposit if self.sold(state).is_some() => payouts.push(stake.refund(SELLER)),
            Action::Deposit => self.sale.forfeit(stake, |bidder| has_opened(state, bidder), payouts),
            _ => self.sale.due(contract, state, stake, step, payouts),
        }
    }

    /// After a bidder's first deadline, a commitment can come only where its premium is held.
    fn may_take_more(&self, contract: ContractId, state: &State, step: Step) -> bool {
        if contract == PAYMENT {
            step <= PREMIUM_DEADLINE
        } else {
            self.sale.may_take_more(contract, state, step)
        }
    }
}
