//! What a sealed auction says of itself.

use super::terms::SealedSale;
use crate::{
    Bidding, Deal, DealError, Kind, Outline, Pricing, SealedAuction, Transfer,
    contract::{
        blueprint::{Blueprint, Protocol},
        mistake::Flaw,
    },
    money::unit::Unit,
};

impl Blueprint for SealedAuction {
    fn name(&self) -> &'static str {
        "auction"
    }

    fn transfers(&self) -> &[Transfer] {
        &[]
    }

    fn with_transfers(&self, _: Vec<Transfer>) -> Option<Kind> {
        Some(Kind::SealedAuction(self.clone()))
    }

    fn bidding(&self) -> Option<Bidding> {
        Some(Bidding { ceiling: Some(self.ceiling), pricing: self.pricing, ..self.auction.open_bidding() })
    }

    fn outline(&self, deal: &Deal) -> Outline {
        let price = match self.pricing {
            Pricing::FirstPrice => "its own bid",
            Pricing::SecondPrice => "the second-highest bid, or else the reserve",
        };
        Outline {
            title: "sealed-bid auction",
            particulars: format!("in which the winner pays {price}"),
            ..self.auction.outline(deal)
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(SealedSale::new(deal, self, unit, flaw)?))
    }
}
