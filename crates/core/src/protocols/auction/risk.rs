//! The most that the seller and each bidder can lose.

use super::{LOT, PAYMENT, SELLER, Sale};
use crate::{
    Amount, Party,
    money::risk::{Exchange, Hazard, Letdown, Risk, Role, Stake},
};

impl Risk for Sale {
    fn exchange(&self, party: Party, bid: Option<Amount>) -> Exchange {
        let lot = vec![Stake::Asset { asset: self.sites[LOT].asset, amount: self.lot }];
        let asset = self.sites[PAYMENT].asset;
        let payment = |amount| vec![Stake::Asset { asset, amount }];
        let bidder = |gives, gets, open_bid| Exchange { role: Role::Bidder, gives, gets, open_bid };
        match bid {
            _ if party == SELLER => {
                Exchange { role: Role::Seller, gives: lot, gets: payment(self.reserve), open_bid: None }
            }
            None => bidder(Vec::new(), lot, Some(asset)),
            // A bid below the reserve is never sent.
            Some(bid) if bid < self.reserve => bidder(Vec::new(), Vec::new(), None),
            Some(bid) => bidder(payment(bid), lot, None),
        }
    }

    /// A compliant seller forfeits nothing and is owed nothing. A bidder deposits no premium.
    fn letdowns(&self, party: Party) -> Vec<Letdown> {
        let failed = Letdown {
            locked_in_vain: true,
            forfeits: Vec::new(),
            paid: self.premium,
            paid_on: vec![self.sites[PAYMENT].chain],
        };
        (self.hedged && party != SELLER).then_some(failed).into_iter().collect()
    }

    /// A key that reaches one contract alone gives away the lot or the bid, for nothing.
    fn hazards(&self, party: Party, bid: Option<Amount>) -> Vec<Hazard> {
        let deposit = Stake::Premium { chain: self.sites[PAYMENT].chain, quanta: self.deposit };
        let deposit = (self.hedged && party == SELLER).then_some(deposit);
        self.exchange(party, bid).gives.into_iter().chain(deposit).map(Hazard::of).collect()
    }
}
