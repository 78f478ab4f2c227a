//! The most that the seller and each bidder can lose. A bidder never pays more than its bid.

use super::terms::SealedSale;
use crate::{
    Amount, Party, Pricing,
    money::risk::{Exchange, Hazard, Letdown, Risk, Role, Stake},
    protocols::auction::{PAYMENT, SELLER},
};

impl SealedSale {
    /// A bid above the ceiling is never sent, like one below the reserve.
    fn as_sent(&self, bid: Option<Amount>) -> Option<Amount> {
        bid.map(|bid| if bid > self.ceiling { Amount::ZERO } else { bid })
    }
}

impl Risk for SealedSale {
    fn exchange(&self, party: Party, bid: Option<Amount>) -> Exchange {
        let mut exchange = self.sale.exchange(party, self.as_sent(bid));
        if party != SELLER && self.pricing == Pricing::SecondPrice {
            exchange.role = Role::SecondPriceBidder;
        }
        exchange
    }

    fn letdowns(&self, party: Party) -> Vec<Letdown> {
        self.sale.letdowns(party)
    }

    /// A bidder that misses its opening forfeits its premium, and then cannot be made to pay.
    fn hazards(&self, party: Party, bid: Option<Amount>) -> Vec<Hazard> {
        let hazards = self.sale.hazards(party, self.as_sent(bid));
        if party == SELLER || !self.sale.hedged {
            return hazards;
        }
        let unopened = Stake::Premium { chain: self.sale.sites[PAYMENT].chain, quanta: self.sale.premium };
        vec![Hazard(hazards.into_iter().flat_map(|hazard| hazard.0).chain([vec![unopened]]).collect())]
    }
}
