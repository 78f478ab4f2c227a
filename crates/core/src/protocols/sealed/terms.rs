//! The sealed auction's figures.

use crate::{
    Action, Amount, Deal, DealError, Key, Leg, Party, Pricing, SealedAuction, Site, Step,
    contract::mistake::Flaw,
    contract::protocol::{Exposure, Phase, PlannedPremium, SearchRank, Shape},
    money::unit::Unit,
    protocols::auction::{BID_DEADLINE, PAYMENT, Sale},
};

#[derive(Debug)]
pub(super) struct SealedSale {
    pub(super) sale: Sale,
    pub(super) ceiling: Amount,
    pub(super) pricing: Pricing,
}

/// A bidder's first call has the open auction's deadline, and the base protocol begins with the commitment.
pub(super) const PREMIUM_DEADLINE: Step = BID_DEADLINE;

impl SealedSale {
    pub(super) fn new(
        deal: &Deal,
        sealed: &SealedAuction,
        unit: &Unit,
        flaw: Flaw,
    ) -> Result<Self, DealError> {
        let open_deadline = BID_DEADLINE + Step::from(deal.hedged) + 1;
        let sale = Sale::new(deal, &sealed.auction, open_deadline, unit, flaw)?;
        if sealed.ceiling < sale.reserve {
            return Err(DealError::CeilingBelowReserve);
        }
        let locks = sealed.ceiling.checked_mul(sale.bidders as u128);
        locks
            .and_then(|locks| locks.checked_add(sealed.auction.lot_amount))
            .ok_or(DealError::AmountOverflow)?;
        unit.check_total(sale.premium.checked_mul(2 * sale.bidders as u128))?;
        Ok(Self { sale, ceiling: sealed.ceiling, pricing: sealed.pricing })
    }

    pub(super) fn commit_deadline(&self) -> Step {
        self.open_deadline() - 1
    }

    pub(super) fn open_deadline(&self) -> Step {
        self.sale.bids_final
    }

    pub(super) fn bidders(&self) -> std::ops::RangeInclusive<Party> {
        1..=self.sale.bidders
    }
}

impl Shape for SealedSale {
    fn sites(&self) -> Vec<Site> {
        self.sale.sites()
    }

    fn key_owners(&self) -> Vec<Party> {
        self.sale.key_owners()
    }

    fn legs(&self) -> Vec<Leg> {
        let sealed = |leg: Leg| Leg {
            action: leg.action.bidder().map_or(leg.action, |bidder| Action::Commit { bidder }),
            ..leg
        };
        self.sale.legs().into_iter().map(sealed).collect()
    }

    fn last_step(&self) -> Step {
        self.sale.last_step()
    }

    fn premiums(&self) -> Vec<PlannedPremium> {
        let opening = |bidder| PlannedPremium {
            kind: "opening",
            leg: bidder,
            level: None,
            contract: PAYMENT,
            action: Action::OpeningPremium { bidder },
            payer: bidder,
            quanta: self.sale.premium,
        };
        self.sale
            .premiums()
            .into_iter()
            .chain(self.bidders().filter(|_| self.sale.hedged).map(opening))
            .collect()
    }

    fn schedule(&self, names: &[String]) -> Vec<Phase> {
        let bidding = [
            (PREMIUM_DEADLINE, "bidders deposit their premiums"),
            (self.commit_deadline(), "bidders lock the ceiling, each with a sealed bid"),
            (self.open_deadline(), "bidders open their bids"),
        ];
        let bidding = bidding.into_iter().skip(usize::from(!self.sale.hedged));
        let mut phases = self.sale.schedule(names);
        phases.retain(|phase| phase.first != BID_DEADLINE);
        phases.extend(bidding.map(|(step, what)| Phase { first: step, last: step, what: what.into() }));
        phases.sort_by_key(|phase| phase.first);
        phases
    }

    fn exposure(&self, party: Party) -> Exposure {
        self.sale.exposure(party)
    }

    fn backing_step(&self, _: Party) -> Step {
        PREMIUM_DEADLINE
    }

    fn binding_step(&self, party: Party) -> Step {
        self.backing_step(party)
    }

    fn key_name(&self, key: Key, name: &dyn Fn(Party) -> String) -> String {
        self.sale.key_name(key, name)
    }

    /// Each bidder's three calls stay together.
    fn search_rank(&self, action: Action, is_own: bool) -> SearchRank {
        match action {
            Action::OpeningPremium { bidder } | Action::Commit { bidder } | Action::Open { bidder } => {
                (0, bidder, false)
            }
            _ => self.sale.search_rank(action, is_own),
        }
    }
}
