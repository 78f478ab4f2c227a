//! The one place that tells the protocols apart.

use crate::{
    Bidding, Deal, DealError, Decimal, Kind, Outline, Set, SoftSwap, Transfer, contract::blueprint::Blueprint,
};

impl Kind {
    pub(crate) fn blueprint(&self) -> &dyn Blueprint {
        match self {
            Self::TwoParty(terms) => terms,
            Self::Digraph(terms) => terms,
            Self::Auction(terms) => terms,
            Self::SealedAuction(terms) => terms,
            Self::Bootstrapped(terms) => terms,
            Self::SoftSwap(terms) => terms,
        }
    }
}

impl Deal {
    /// The transfers in file order. An auction has none until it is bid on.
    pub fn transfers(&self) -> &[Transfer] {
        self.kind.blueprint().transfers()
    }

    /// The protocol's name, as deal files spell it.
    pub fn kind_name(&self) -> &'static str {
        self.kind.blueprint().name()
    }

    /// The protocol in brief.
    pub fn outline(&self) -> Outline {
        self.kind.blueprint().outline(self)
    }

    /// How bids are made, if the deal is an auction.
    pub fn bidding(&self) -> Option<Bidding> {
        self.kind.blueprint().bidding()
    }

    /// The places of the chains whose deadlines are soft.
    pub fn soft_chains(&self) -> Set {
        if let Kind::SoftSwap(soft) = &self.kind { soft.chains } else { Set::default() }
    }

    /// Makes the deadlines soft on just these chains. Only a two-party swap can have any such.
    pub fn set_soft_chains(&mut self, chains: Set) -> Result<(), DealError> {
        self.kind = match (&self.kind, chains.iter().next()) {
            (Kind::TwoParty(swap) | Kind::SoftSwap(SoftSwap { swap, .. }), None) => {
                Kind::TwoParty(swap.clone())
            }
            (Kind::TwoParty(swap) | Kind::SoftSwap(SoftSwap { swap, .. }), Some(_)) => {
                Kind::SoftSwap(SoftSwap::new(swap.clone(), chains))
            }
            (_, None) => return Ok(()),
            (_, Some(chain)) => {
                let title = self.outline().title;
                let article = if title.starts_with('a') { "an" } else { "a" };
                let chain = self.chains.get(chain).map(|chain| chain.name.clone()).unwrap_or_default();
                return Err(DealError::NeedsHardDeadlines { what: format!("{article} {title}"), chain });
            }
        };
        Ok(())
    }

    /// Gives a two-party or bootstrapped swap the fewest premium rounds that keep each party's first deposits
    /// within `max_risk` premium units.
    pub fn limit_risk(&mut self, max_risk: Decimal) -> Result<(), DealError> {
        self.check()?;
        let hedged = Self { hedged: true, ..self.clone() };
        self.kind = match &self.kind {
            Kind::TwoParty(swap) => Kind::TwoParty(swap.within_risk(&hedged, max_risk)?),
            Kind::Bootstrapped(swap) => Kind::Bootstrapped(swap.within_risk(&hedged, max_risk)?),
            Kind::Digraph(_) | Kind::Auction(_) | Kind::SealedAuction(_) | Kind::SoftSwap(_) => {
                return Err(DealError::NotTwoParty);
            }
        };
        Ok(())
    }
}
