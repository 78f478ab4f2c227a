//! What a multi-party swap or a brokered deal says of itself.

use super::Engine;
use crate::{
    Bidding, Deal, DealError, Digraph, Kind, Outline, Transfer,
    contract::{
        blueprint::{Blueprint, Protocol},
        mistake::Flaw,
    },
    money::unit::Unit,
};

impl Blueprint for Digraph {
    fn name(&self) -> &'static str {
        if self.brokered { "broker" } else { "multi-party" }
    }

    fn transfers(&self) -> &[Transfer] {
        &self.transfers
    }

    fn with_transfers(&self, transfers: Vec<Transfer>) -> Option<Kind> {
        Some(Kind::Digraph(Self { transfers, leaders: self.leaders.clone(), ..*self }))
    }

    fn bidding(&self) -> Option<Bidding> {
        None
    }

    fn outline(&self, _: &Deal) -> Outline {
        Outline {
            title: if self.brokered { "brokered deal" } else { "multi-party swap" },
            particulars: format!("with premiums by the scheme `{}`", self.scheme),
            scheme: Some(self.scheme),
            premium_rounds: None,
            rate_on_premiums: None,
            // For unused premiums, for missed transfers, and at the end.
            settlements: 3,
            needs_decision: None,
            nonlinear: self.brokered.then_some("a brokered deal"),
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(Engine::new(deal, self, unit, flaw)?))
    }
}
