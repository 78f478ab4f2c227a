//! What a two-party swap says of itself.

use super::terms::Swap;
use crate::{
    Bidding, Deal, DealError, Kind, Outline, Transfer, TwoParty,
    contract::{
        blueprint::{Blueprint, Protocol},
        mistake::Flaw,
    },
    deal::outline::rounds_text,
    money::unit::Unit,
};

impl Blueprint for TwoParty {
    fn name(&self) -> &'static str {
        "two-party"
    }

    fn transfers(&self) -> &[Transfer] {
        &self.transfers
    }

    fn with_transfers(&self, transfers: Vec<Transfer>) -> Option<Kind> {
        Some(Kind::TwoParty(Self { transfers: transfers.try_into().ok()?, ..*self }))
    }

    fn bidding(&self) -> Option<Bidding> {
        None
    }

    fn outline(&self, deal: &Deal) -> Outline {
        let is_stacked = self.rounds > 1;
        Outline {
            title: "two-party swap",
            particulars: if is_stacked { rounds_text(self.rounds, self.rate) } else { String::new() },
            scheme: None,
            premium_rounds: Some(self.rounds * usize::from(deal.hedged)),
            settlements: 1,
            needs_decision: None,
            nonlinear: is_stacked.then_some("a swap with more than one premium round"),
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(Swap::new(deal, self, unit, flaw)?))
    }
}
