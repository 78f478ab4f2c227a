//! What a two-party swap says of itself.

use super::terms::Swap;
use crate::{
    Bidding, Deal, DealError, Kind, Outline, Set, SoftSwap, Transfer, TwoParty,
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
            rate_on_premiums: self.rate.filter(|_| is_stacked && deal.hedged),
            settlements: 1,
            needs_decision: None,
            nonlinear: is_stacked.then_some("a swap with more than one premium round"),
        }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        Ok(Box::new(Swap::new(deal, self, unit, flaw)?))
    }
}

impl SoftSwap {
    fn chain_names<'a>(&self, deal: &'a Deal) -> Vec<&'a str> {
        self.chains.iter().filter_map(|chain| Some(deal.chains.get(chain)?.name.as_str())).collect()
    }
}

impl Blueprint for SoftSwap {
    fn name(&self) -> &'static str {
        self.swap.name()
    }

    fn transfers(&self) -> &[Transfer] {
        self.swap.transfers()
    }

    fn with_transfers(&self, transfers: Vec<Transfer>) -> Option<Kind> {
        let swap = TwoParty { transfers: transfers.try_into().ok()?, ..self.swap };
        Some(Kind::SoftSwap(Self::new(swap, self.chains)))
    }

    fn bidding(&self) -> Option<Bidding> {
        None
    }

    fn outline(&self, deal: &Deal) -> Outline {
        let particulars = format!("with soft deadlines on {}", self.chain_names(deal).join(" and "));
        Outline { particulars, ..self.swap.outline(deal) }
    }

    fn compile(&self, deal: &Deal, unit: &Unit, flaw: Flaw) -> Result<Box<dyn Protocol>, DealError> {
        let used: Set = self.transfers().iter().map(|transfer| deal.assets[transfer.asset].chain).collect();
        if self.chains.is_empty() || !self.chains.iter().all(|chain| used.contains(chain)) {
            return Err(DealError::Malformed(
                "soft deadlines must be on one of the swap's chains, or on both",
            ));
        }
        if self.swap.rounds > 1 {
            let what = format!("a swap with {} premium rounds", self.swap.rounds);
            return Err(DealError::NeedsHardDeadlines { what, chain: self.chain_names(deal)[0].into() });
        }
        self.swap.compile(deal, unit, flaw)
    }
}
