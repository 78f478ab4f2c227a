//! The auction's figures and promises.

use super::{BID_DEADLINE, ESCROW_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER};
use crate::{
    Action, Amount, Auction, Deal, DealError, Key, Leg, Party, Set, Site, Step,
    contract::mistake::Flaw,
    contract::protocol::{Exposure, Phase, PlannedPremium, SearchRank, Shape},
    money::unit::Unit,
};

#[derive(Debug)]
pub(crate) struct Sale {
    pub(crate) hedged: bool,
    pub(crate) bidders: usize,
    /// The last step in which a bid can come to count.
    pub(crate) bids_final: Step,
    pub(super) lot: Amount,
    pub(crate) reserve: Amount,
    /// One bidder's premium and the seller's deposit, in base coins.
    pub(crate) premium_coins: Amount,
    pub(super) deposit_coins: Amount,
    /// The same two in quanta.
    pub(crate) premium: Amount,
    pub(super) deposit: Amount,
    pub(crate) sites: [Site; 2],
    pub(crate) flaw: Flaw,
}

impl Sale {
    pub(crate) fn new(
        deal: &Deal,
        auction: &Auction,
        bids_final: Step,
        unit: &Unit,
        flaw: Flaw,
    ) -> Result<Self, DealError> {
        if auction.lot_asset.max(auction.payment_asset) >= deal.assets.len() {
            return Err(DealError::Malformed("the auction names no asset of the deal"));
        }
        if auction.lot_amount == Amount::ZERO || auction.reserve == Amount::ZERO {
            return Err(DealError::Malformed("the lot and the reserve must be above zero"));
        }
        deal.check_premium(auction.premium)?;
        let (bidders, parties) = (deal.parties.len() - 1, Set::below(deal.parties.len()));
        let sites = [auction.lot_asset, auction.payment_asset].map(|asset| Site {
            chain: deal.assets[asset].chain,
            asset,
            parties,
        });
        let premium = unit.quanta(auction.premium)?;
        let deposit = premium.checked_mul(bidders as u128).ok_or(DealError::PremiumOverflow)?;
        unit.check_total(Some(deposit))?;
        Ok(Self {
            hedged: deal.hedged,
            bidders,
            bids_final,
            lot: auction.lot_amount,
            reserve: auction.reserve,
            premium_coins: unit.coins(sites[PAYMENT].chain, premium),
            deposit_coins: unit.coins(sites[PAYMENT].chain, deposit),
            premium,
            deposit,
            sites,
            flaw,
        })
    }
}

impl Shape for Sale {
    fn sites(&self) -> Vec<Site> {
        self.sites.to_vec()
    }

    fn key_owners(&self) -> Vec<Party> {
        vec![SELLER; self.bidders]
    }

    /// Leg `p` is party `p`'s.
    fn legs(&self) -> Vec<Leg> {
        let lot = Leg {
            contract: LOT,
            action: ESCROW_LOT,
            from: SELLER,
            to: None,
            amount: Some(self.lot),
            is_trade: false,
            locked_through: self.last_step(),
            premium: Amount::ZERO,
        };
        let bid = |bidder| Leg {
            contract: PAYMENT,
            action: Action::Bid { bidder },
            from: bidder,
            to: Some(SELLER),
            amount: None,
            premium: self.premium,
            ..lot
        };
        [lot.clone()].into_iter().chain((1..=self.bidders).map(bid)).collect()
    }

    fn last_step(&self) -> Step {
        self.bids_final + self.bidders as Step + 1
    }

    fn premiums(&self) -> Vec<PlannedPremium> {
        let deposit = PlannedPremium {
            kind: "auction",
            leg: SELLER,
            level: None,
            contract: PAYMENT,
            action: Action::Deposit,
            payer: SELLER,
            quanta: self.deposit,
        };
        self.hedged.then_some(deposit).into_iter().collect()
    }

    fn schedule(&self, names: &[String]) -> Vec<Phase> {
        let seller = &names[SELLER];
        let deposit = if self.hedged { " and deposits the premiums" } else { "" };
        let declared = self.bids_final + 1;
        [
            (ESCROW_DEADLINE, ESCROW_DEADLINE, format!("{seller} escrows the lot{deposit}")),
            (BID_DEADLINE, BID_DEADLINE, "bidders bid".into()),
            (declared, declared, format!("{seller} declares the winner on both contracts")),
            (
                declared + 1,
                self.last_step(),
                "bidders copy whatever the seller declares to the other contract".into(),
            ),
        ]
        .map(|(first, last, what)| Phase { first, last, what })
        .into()
    }

    fn exposure(&self, party: Party) -> Exposure {
        Exposure {
            online_through: if party == SELLER { self.bids_final + 1 } else { self.last_step() },
            // The seller too: a winner who is declared on the lot's contract alone need not pay.
            risks_assets: true,
            one_forfeit_per_contract: true,
        }
    }

    fn backing_step(&self, _: Party) -> Step {
        ESCROW_DEADLINE
    }

    fn binding_step(&self, party: Party) -> Step {
        self.backing_step(party)
    }

    fn key_name(&self, key: Key, name: &dyn Fn(Party) -> String) -> String {
        format!("the secret that names {} the winner", name(key.saturating_add(1)))
    }

    fn search_rank(&self, action: Action, _: bool) -> SearchRank {
        if let Action::Reveal { key } = action { (1, key, false) } else { (0, 0, false) }
    }
}
