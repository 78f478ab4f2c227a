//! Running totals of all that the agent's signed deals may lock.
//!
//! They are kept in each asset's own units, so that new prices need no new count.

use std::collections::BTreeMap;

use earnest_core::{Amount, Set};
use ethnum::I256;

use super::{
    chains::ChainIndex,
    live_deal::{Counted, LiveDeal},
};

/// So much of one asset or coin.
pub(crate) struct Held {
    pub(crate) chain_index: ChainIndex,
    pub(crate) symbol: String,
    pub(crate) decimals: u8,
    /// Wide enough for any number of deals.
    pub(crate) units: I256,
}

#[derive(Default)]
pub(crate) struct Totals(Vec<Held>);

impl Totals {
    /// The assets and premiums that the agent may have to put into one deal. A lock that has whole coins set aside counts
    /// for all of them.
    pub(crate) fn of(deal: &LiveDeal, bid: Option<Amount>) -> Self {
        let (rules, mut totals) = (&deal.agreement.rules, Self::default());
        for (contract, action, amount) in rules.stakes(deal.me, bid) {
            let Some((link, funds)) = deal.link_of(contract).zip(action.funds()) else { continue };
            let (symbol, decimals) = rules.currency(contract, funds);
            let prepared = deal.preparations.iter().find(|(own, _)| *own == contract);
            let amount = prepared.map_or(amount, |(_, own)| own.coins.max(amount));
            *totals.units_of(link.chain_index, symbol, decimals) += I256::from(amount.units());
        }
        totals
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = &Held> {
        self.0.iter()
    }

    fn units_of(&mut self, chain_index: ChainIndex, symbol: &str, decimals: u8) -> &mut I256 {
        let place = self.0.iter().position(|held| {
            (held.chain_index, &held.symbol[..], held.decimals) == (chain_index, symbol, decimals)
        });
        let place = place.unwrap_or_else(|| {
            self.0.push(Held { chain_index, symbol: symbol.into(), decimals, units: I256::ZERO });
            self.0.len() - 1
        });
        &mut self.0[place].units
    }

    /// Adds others to these, or with a `sign` of -1 takes them away.
    pub(crate) fn add(&mut self, others: &Self, sign: i128) {
        for held in others.iter() {
            *self.units_of(held.chain_index, &held.symbol, held.decimals) += held.units * sign;
        }
    }
}

#[derive(Default)]
pub(crate) struct Exposure {
    pub(crate) all: Totals,
    /// How many of the deals have a stranger.
    pub(crate) with_strangers: usize,
    /// By a peer's key. All strangers are under `None`.
    by_party: BTreeMap<Option<[u8; 32]>, Totals>,
}

impl Exposure {
    /// The totals of the deals with one peer, or with `None` of those with any stranger.
    pub(crate) fn with(&self, peer: Option<[u8; 32]>) -> &Totals {
        static NOTHING: Totals = Totals(Vec::new());
        self.by_party.get(&peer).unwrap_or(&NOTHING)
    }

    /// Counts a deal as it now stands. `peers` has those of its other parties that are no strangers.
    pub(crate) fn count(&mut self, deal: &mut LiveDeal, peers: Set) {
        if deal.counted.is_some_and(|counted| (counted.bid, counted.peers) == (deal.bid, peers)) {
            return;
        }
        self.release(deal);
        let counted = Counted { bid: deal.bid, peers };
        self.add(deal, counted, 1);
        deal.counted = Some(counted);
    }

    pub(crate) fn release(&mut self, deal: &mut LiveDeal) {
        if let Some(counted) = deal.counted.take() {
            self.add(deal, counted, -1);
        }
    }

    fn add(&mut self, deal: &LiveDeal, counted: Counted, sign: i128) {
        let totals = Totals::of(deal, counted.bid);
        self.all.add(&totals, sign);
        let peers = counted.peers.iter().map(|party| Some(deal.agreement.keys[party]));
        let strangers = (counted.peers.len() < deal.others().count()).then_some(None);
        if strangers.is_some() {
            self.with_strangers = self.with_strangers.saturating_add_signed(sign as isize);
        }
        for key in peers.chain(strangers) {
            self.by_party.entry(key).or_default().add(&totals, sign);
        }
    }
}
