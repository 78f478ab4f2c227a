//! What an auction says of itself.

use super::{BID_DEADLINE, SELLER, Sale};
use crate::{
    Auction, Bidding, Deal, DealError, Kind, Outline, Pricing, Transfer,
    contract::{
        blueprint::{Blueprint, Protocol},
        mistake::Flaw,
    },
    money::unit::Unit,
};

impl Blueprint for Auction {
    fn name(&self) -> &'static str {
        "auction"
    }

    fn transfers(&self) -> &[Transfer] {
        &[]
    }

    fn with_transfers(&self, _: Vec<Transfer>) -> Option<Kind> {
        Some(Kind::Auction(self.clone()))
    }

    fn bidding(&self) -> Option<Bidding> {
        Some(self.open_bidding())
    }

    fn outline(&self, _: &Deal) -> Outline {
        Outline {
            title: "auction",
            particulars: String::new(),
            scheme: None,
            premium_rounds: None,
            rate_on_premiums: None,
            settlements: 1,
            needs_decision: Some("an auction needs a decision on the bid"),
            nonlinear: Some("an auction"),
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(Sale::new(deal, self, BID_DEADLINE, unit, flaw)?))
    }
}

impl Auction {
    pub(crate) fn open_bidding(&self) -> Bidding {
        Bidding {
            seller: SELLER,
            asset: self.payment_asset,
            reserve: self.reserve,
            ceiling: None,
            pricing: Pricing::FirstPrice,
            premium: self.premium,
            closes: BID_DEADLINE,
        }
    }
}
