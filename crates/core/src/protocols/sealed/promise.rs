//! What a compliant seller and a compliant bidder are promised: all that the open auction promises, the right
//! price, and that no rival commits after seeing the bidder's bid.

use std::cmp::Reverse;

use crate::{
    Amount, Pricing, SealedAuction,
    judge::{
        balance::{Account, Judge, Promise, Stake},
        fault::Fault,
        notes::Ranked,
    },
    protocols::auction::{PAYMENT, SELLER},
};

impl SealedAuction {
    /// What the best bid should pay.
    fn price(&self, account: &Account) -> Option<Amount> {
        let notes = &account.notes.sale;
        notes.best.map(|best| match self.pricing {
            Pricing::FirstPrice => best.amount,
            Pricing::SecondPrice => notes.runner_up.max(self.auction.reserve),
        })
    }

    /// What a bidder should pay, if it has the best bid.
    fn price_for_winner(&self, account: &Account) -> Option<i128> {
        let has_won = account.notes.sale.best?.bidder == Some(account.party);
        self.price(account).filter(|_| has_won).map(Amount::signed)
    }
}

impl Promise for SealedAuction {
    fn note(&self, _: &Judge<'_>, account: &mut Account, stake: &Stake) {
        self.auction.note_sale(account, stake);
        let notes = &mut account.notes.sale;
        notes.commitments += usize::from(account.party != SELLER && stake.action.opening().is_some());
        let Some(opening) = stake.opening else { return };
        if stake.payer == Some(account.party) {
            notes.opened_after = Some(opening.commitments_before);
        }
        if (self.auction.reserve..=self.ceiling).contains(&opening.bid) {
            let bid = Some(Ranked { amount: opening.bid, place: Reverse(stake.place), bidder: stake.payer });
            let beaten = notes.best.min(bid).filter(|_| self.pricing == Pricing::SecondPrice);
            notes.runner_up = notes.runner_up.max(beaten.map_or(Amount::ZERO, |beaten| beaten.amount));
            notes.best = notes.best.max(bid);
        }
    }

    fn is_paid(&self, judge: &Judge<'_>, account: &Account) -> bool {
        let is_within_price =
            || self.price_for_winner(account).is_some_and(|price| account.change(PAYMENT) >= -price);
        self.auction.is_paid(judge, account) && (account.party == SELLER || is_within_price())
    }

    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        if account.notes.sale.opened_after.is_some() {
            self.auction.owed(judge, account)
        } else {
            Some(Amount::ZERO)
        }
    }

    fn is_as_agreed(&self, judge: &Judge<'_>, account: &Account) -> bool {
        match account.party {
            SELLER => account.has_sold_at(self.price(account)),
            _ => {
                self.auction.is_as_agreed(judge, account)
                    && self.price_for_winner(account) == Some(-account.change(PAYMENT))
            }
        }
    }

    fn fault(&self, account: &Account) -> Option<Fault> {
        let notes = &account.notes.sale;
        let is_exposed = notes.opened_after.flatten().is_some_and(|before| before < notes.commitments);
        account
            .unfair_sale(self.price(account))
            .or(is_exposed.then_some(Fault::Exposed { party: account.party }))
    }
}
