//! What a bootstrapped multi-party swap says of itself.

use super::terms::Stack;
use crate::{
    Bidding, Bootstrapped, Deal, DealError, Kind, Outline, Scheme, Transfer,
    contract::{
        blueprint::{Blueprint, Protocol},
        mistake::Flaw,
    },
    deal::outline::rounds_text,
    money::unit::Unit,
};

impl Blueprint for Bootstrapped {
    fn name(&self) -> &'static str {
        "multi-party"
    }

    fn transfers(&self) -> &[Transfer] {
        &self.transfers
    }

    fn with_transfers(&self, transfers: Vec<Transfer>) -> Option<Kind> {
        Some(Kind::Bootstrapped(Self { transfers, ..*self }))
    }

    fn bidding(&self) -> Option<Bidding> {
        None
    }

    fn outline(&self, deal: &Deal) -> Outline {
        let is_stacked = self.rounds > 1;
        let rounds = if is_stacked {
            rounds_text(self.rounds, self.rate)
        } else {
            "with one round of premiums".into()
        };
        Outline {
            title: "multi-party swap",
            particulars: format!("{rounds}, by the scheme `tree`"),
            scheme: Some(Scheme::Tree),
            premium_rounds: Some(self.rounds * usize::from(deal.hedged)),
            rate_on_premiums: self.rate.filter(|_| is_stacked && deal.hedged),
            // For the first level that is not activated, for missed transfers, and at the end.
            settlements: 3,
            needs_decision: None,
            nonlinear: is_stacked.then_some("a swap with more than one premium round"),
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(Stack::new(deal, self, unit, flaw)?))
    }
}
