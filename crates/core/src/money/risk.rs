//! What a protocol knows of a party's gains and losses. The party's statement is made from it.

use serde::{Deserialize, Serialize};

use crate::{Amount, Party};

/// What completion means for a party.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// It gives and gets exactly what the terms say.
    #[default]
    Trader,
    /// It gives a lot, and gets the reserve or more.
    Seller,
    /// The deal completes for it only if it wins.
    Bidder,
    /// A bidder whose bid is only the most that it pays.
    #[serde(rename = "second-price-bidder")]
    SecondPriceBidder,
}

/// A sum that changes hands.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Stake {
    Asset { asset: usize, amount: Amount },
    Premium { chain: usize, quanta: Amount },
}

impl Stake {
    pub(crate) fn is_nothing(self) -> bool {
        let (Self::Asset { amount: size, .. } | Self::Premium { quanta: size, .. }) = self;
        size == Amount::ZERO
    }
}

/// What a party gives and gets if the deal completes, in the least favourable case.
pub(crate) struct Exchange {
    pub(crate) role: Role,
    pub(crate) gives: Vec<Stake>,
    pub(crate) gets: Vec<Stake>,
    /// The asset of a bid that is not yet known, and so is in no sum.
    pub(crate) open_bid: Option<usize>,
}

/// The premiums of a compliant party that others have let down.
pub(crate) struct Letdown {
    /// Whether this is the case in which it has locked all its assets in vain.
    pub(crate) locked_in_vain: bool,
    /// The quanta that it forfeits, by chain.
    pub(crate) forfeits: Vec<(usize, Amount)>,
    /// The quanta that it is paid.
    pub(crate) paid: Amount,
    /// The chains over which the others may spread that payment. None is listed twice.
    pub(crate) paid_on: Vec<usize>,
}

/// Losses that exclude each other: at most one of these lists is lost.
pub(crate) struct Hazard(pub(crate) Vec<Vec<Stake>>);

impl Hazard {
    pub(crate) fn of(stake: Stake) -> Self {
        Self(vec![vec![stake]])
    }
}

/// A protocol's bounds. They hold against any coalition, and every method is given a party that exists.
pub(crate) trait Risk {
    fn exchange(&self, party: Party, bid: Option<Amount>) -> Exchange;

    /// A compliant party ends no worse than its exchange, or than it began, or than one of these.
    fn letdowns(&self, party: Party) -> Vec<Letdown>;

    /// A party that misses calls ends no worse than its exchange, or than if all of these struck.
    fn hazards(&self, party: Party, bid: Option<Amount>) -> Vec<Hazard>;
}
