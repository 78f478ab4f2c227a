//! What a protocol says of itself, so that nothing else need know which one it is.

use crate::{Amount, Decimal, Party, Pricing, Scheme, Step};

/// A deal's protocol in brief.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Outline {
    /// What people call such a deal, such as `two-party swap`.
    pub title: &'static str,
    /// The settings that bear on money and that no transfer shows, as a phrase. It may be empty.
    pub particulars: String,
    /// How it sizes redemption premiums, if it has any.
    pub scheme: Option<Scheme>,
    /// Its levels of premiums, if they can be stacked. The base protocol has 0.
    pub premium_rounds: Option<usize>,
    /// With more than one level, the share of each that the next pays if it is locked in vain.
    pub rate_on_premiums: Option<Decimal>,
    /// How often one contract can fall due by time alone.
    pub settlements: usize,
    /// Why only a person can sign it, if its statement is not all there is to decide on.
    pub needs_decision: Option<&'static str>,
    /// What the deal is, as in `an auction`, unless its deposits are sums of its transfers' premiums.
    /// Only such sums let one search prove every choice of premiums.
    pub nonlinear: Option<&'static str>,
}

/// How bids are made in an auction.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Bidding {
    /// The one party that does not bid.
    pub seller: Party,
    /// The place in [`crate::Deal::assets`] of what bids are made in.
    pub asset: usize,
    /// The least bid.
    pub reserve: Amount,
    /// If bids are sealed, the largest. Every bidder locks this much.
    pub ceiling: Option<Amount>,
    /// What the winner pays.
    pub pricing: Pricing,
    /// What each bidder is owed if the auction fails, in premium units, before rounding.
    pub premium: Decimal,
    /// The last step in which a bidder can join.
    pub closes: Step,
}

impl Bidding {
    /// Whether a party may bid.
    pub fn is_bidder(&self, party: Party) -> bool {
        party != self.seller
    }

    /// The bid that a party sends if it wishes to bid this. None is sent that the contract would refuse.
    pub fn bid_of(&self, party: Party, wish: Option<Amount>) -> Option<Amount> {
        wish.filter(|&bid| self.is_bidder(party) && self.nearest(bid) == bid)
    }

    /// The nearest amount that can be bid.
    pub fn nearest(&self, amount: Amount) -> Amount {
        amount.min(self.ceiling.unwrap_or(Amount::MAX)).max(self.reserve)
    }
}

/// The phrase for stacked premiums in [`Outline::particulars`].
pub(crate) fn rounds_text(rounds: usize, rate: Option<Decimal>) -> String {
    let percent = rate.and_then(|rate| rate.times(Decimal::new(100, 0))).unwrap_or_default();
    format!("with {rounds} rounds of premiums at {percent}%")
}
