//! What a compliant seller and a compliant bidder are promised.

use std::cmp::Reverse;

use super::{LOT, PAYMENT, SELLER};
use crate::{
    Amount, Auction, Funds, Party,
    judge::{
        balance::{Account, Judge, Promise, Stake},
        fault::Fault,
        notes::Ranked,
    },
};

impl Auction {
    /// Notes who was paid the lot, and whether the seller was paid.
    pub(crate) fn note_sale(&self, account: &mut Account, stake: &Stake) {
        let notes = &mut account.notes.sale;
        match (account.party == SELLER, stake.contract) {
            _ if stake.action.funds() != Some(Funds::Asset) => {}
            (true, LOT) => {
                let is_paid_in_full = |&to: &Party| stake.paid_to(to) == self.lot_amount.signed();
                notes.lot_holder = Some(stake.paid.iter().map(|payout| payout.to).find(is_paid_in_full));
            }
            (false, PAYMENT) => notes.is_sold |= stake.paid_to(SELLER) > 0,
            _ => {}
        }
    }
}

impl Account {
    /// Whether a seller's lot went to the best bid at this price.
    pub(crate) fn has_sold_at(&self, price: Option<Amount>) -> bool {
        let winner = self.notes.sale.best.and_then(|best| best.bidder);
        winner.is_some()
            && self.notes.sale.lot_holder == Some(winner)
            && price.map(Amount::signed) == Some(self.change(PAYMENT))
    }

    /// The fault of a seller that had a lot and a bid, and did not sell at this price.
    pub(crate) fn unfair_sale(&self, price: Option<Amount>) -> Option<Fault> {
        let could_sell = self.notes.sale.lot_holder.is_some() && price.is_some();
        (could_sell && !self.has_sold_at(price)).then_some(Fault::Unfair)
    }
}

fn price(account: &Account) -> Option<Amount> {
    account.notes.sale.best.map(|best| best.amount)
}

impl Promise for Auction {
    fn note(&self, _: &Judge<'_>, account: &mut Account, stake: &Stake) {
        self.note_sale(account, stake);
        if account.party == SELLER && stake.action.bidder().is_some() {
            let bid = Ranked { amount: stake.amount, place: Reverse(stake.place), bidder: stake.payer };
            account.notes.sale.best = account.notes.sale.best.max(Some(bid));
        }
    }

    fn is_paid(&self, _: &Judge<'_>, account: &Account) -> bool {
        let lot = self.lot_amount.signed();
        match account.party {
            SELLER => account.change(PAYMENT) >= self.reserve.signed() && account.change(LOT) >= -lot,
            _ => account.change(LOT) >= lot,
        }
    }

    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        let has_bid_in_vain = account.party != SELLER && !account.in_vain.is_empty();
        Some(if has_bid_in_vain && !account.notes.sale.is_sold {
            judge.quanta(self.premium)
        } else {
            Amount::ZERO
        })
    }

    fn is_as_agreed(&self, _: &Judge<'_>, account: &Account) -> bool {
        match account.party {
            SELLER => account.has_sold_at(price(account)),
            _ => account.change(LOT) == self.lot_amount.signed() && account.change(PAYMENT) < 0,
        }
    }

    fn fault(&self, account: &Account) -> Option<Fault> {
        account.unfair_sale(price(account))
    }
}
