//! The keys of auctions, open and sealed.

use earnest_core::{Amount, Auction, DealError, Kind, Pricing, SealedAuction};

use super::reader::Reader;
use crate::{
    fields::{Field, Table},
    source::Fault,
};

impl<'a> Reader<'a> {
    /// The ceiling and the price rule, if bids are sealed.
    fn sealing(&self, payment: &Table<'a>, decimals: u8) -> Result<Option<(Amount, Pricing)>, Fault> {
        let pay = self.root.maybe("pay", |field| field.keyword(&["first-price", "second-price"]))?;
        let pricing = if pay == Some("second-price") { Pricing::SecondPrice } else { Pricing::FirstPrice };
        if self.root.maybe("sealed", Field::flag)? == Some(true) {
            let field = payment.need("ceiling")?;
            let ceiling = field.amount(decimals)?;
            if ceiling < payment.need("reserve")?.amount(decimals)? {
                return Err(field.fault("is below the reserve", DealError::CeilingBelowReserve.fix()));
            }
            return Ok(Some((ceiling, pricing)));
        }
        match self.root.get("pay").filter(|_| pricing != Pricing::FirstPrice).or(payment.get("ceiling")) {
            Some(field) => {
                Err(field.fault("is for sealed bids only", "add sealed = true at the top, or remove it"))
            }
            None => Ok(None),
        }
    }

    pub(super) fn auction(&mut self) -> Result<Kind, Fault> {
        let lot =
            self.root.need("lot")?.table("the lot", &["seller", "chain", "asset", "amount", "value"])?;
        let payment = self
            .root
            .need("payment")?
            .table("the payment", &["chain", "asset", "reserve", "ceiling", "value"])?;
        self.builder.party(lot.need("seller")?)?;
        let (lot_asset, payment_asset) = (self.builder.asset(&lot)?, self.builder.asset(&payment)?);
        let (lot_amount, lot_worth) = self.amount(&lot, "amount", lot_asset)?;
        let (reserve, bid_worth) = self.amount(&payment, "reserve", payment_asset)?;
        let decimals = self.builder.assets[payment_asset].decimals;
        let sealing = self.sealing(&payment, decimals)?;
        (self.bids, self.values) = (vec![None], vec![lot_worth.units]);
        for item in self.root.need("bidder")?.items()? {
            let bidder = item.table("a bidder", &["name", "bid"])?;
            let name = bidder.need("name")?;
            if self.builder.party(name)? < self.bids.len() {
                return Err(
                    name.fault("is the seller's or another bidder's", "give each bidder its own name")
                );
            }
            let bid = bidder.maybe("bid", |field| field.amount(decimals))?;
            if sealing.is_some_and(|(ceiling, _)| bid > Some(ceiling)) {
                return Err(bidder
                    .need("bid")?
                    .fault("is above the ceiling", "bid less, or raise `ceiling`"));
            }
            self.bids.push(bid);
            if Amount::checked_sum(self.bids.iter().flatten().copied().chain([lot_amount])).is_none() {
                let (error, field) = (DealError::AmountOverflow, bidder.need("bid")?);
                return Err(Fault::new(field.span(), error.to_string(), error.fix()));
            }
            self.values.push(bid_worth.units);
        }
        let (_, premium) = self.premium(None, self.root.span.clone(), bid_worth)?;
        let auction = Auction { lot_asset, lot_amount, payment_asset, reserve, premium };
        Ok(match sealing {
            Some((ceiling, pricing)) => Kind::SealedAuction(SealedAuction::new(auction, ceiling, pricing)),
            None => Kind::Auction(auction),
        })
    }
}
