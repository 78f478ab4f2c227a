//! A statement's figures at the policy's prices.

use earnest_core::{
    Decimal,
    statement::{Compensation, Statement},
};

use super::{
    prices::{Price, sum},
    settings::Policy,
};
use crate::engine::{chains::Chains, live_deal::LiveDeal};

/// The policy's prices on a deal's chains, by the deal's name for each chain and the symbol.
#[derive(Clone, Default)]
pub(crate) struct PriceList(Vec<(String, String, Price)>);

impl PriceList {
    pub(crate) fn of(policy: &Policy, chains: &Chains, deal: &LiveDeal) -> Self {
        let on_chain = deal.links.iter().flat_map(|link| {
            let chain = &chains[link.chain_index];
            chain.info.iter().flat_map(|info| &info.known.assets).filter_map(move |asset| {
                let price = Price::of(policy, chain, &asset.symbol)?;
                Some((deal.chain_name(link.chain).to_owned(), asset.symbol.clone(), price))
            })
        });
        Self(on_chain.collect())
    }

    pub(crate) fn value(&self, statement: Statement) -> Worths {
        let prices = statement.balances.iter().map(|balance| {
            let listed =
                self.0.iter().find(|(chain, symbol, _)| (chain, symbol) == (&balance.chain, &balance.symbol));
            listed.map(|&(.., price)| price)
        });
        Worths { prices: prices.collect(), statement }
    }
}

/// Each figure is in premium units, and `None` if it needs a price that is missing, or overflows.
pub(crate) struct Worths {
    pub(super) statement: Statement,
    /// The price of each of the statement's balances.
    pub(super) prices: Vec<Option<Price>>,
}

impl Worths {
    /// The worth of a change to one of the statement's balances.
    pub(super) fn change(&self, place: usize, units: i128) -> Option<Decimal> {
        self.prices[place]?.gain(units.into(), self.statement.balances[place].decimals)
    }

    /// What a completed deal gains, before fees.
    pub(super) fn gain(&self) -> Option<Decimal> {
        let changes = self.statement.balances.iter().enumerate().filter(|(_, own)| own.if_completed != 0);
        sum(changes.map(|(place, own)| self.change(place, own.if_completed)))
    }

    /// What is left of a compensation if the others pay in the cheapest coin.
    pub(super) fn net_of(&self, case: &Compensation) -> Option<Decimal> {
        let paid = case.paid_one_of.iter().map(|&(place, amount)| self.change(place, amount.signed()));
        let forfeits = case.forfeits.iter().map(|&(place, amount)| self.change(place, -amount.signed()));
        // An unknown worth is the least of them, and so is not passed over.
        sum(forfeits.chain(paid.min()))
    }

    /// The most that the others can take from the agent, and so gain, by walking away. `None` if that is nothing.
    pub(crate) fn lost_to_walk_away(&self) -> Option<Decimal> {
        let least = self.statement.compensations.iter().filter_map(|case| self.net_of(case)).min()?;
        (least < Decimal::ZERO).then(|| least.negated())
    }

    /// The figures that are known, in words.
    pub(crate) fn lines(&self) -> Vec<String> {
        let words = |worth: Decimal| {
            // To six places, since a price's inverse has many more.
            let size: Decimal = format!("{:.6}", worth.approximate().abs()).parse().unwrap_or(worth);
            format!("you {} {size:#}", if worth < Decimal::ZERO { "lose" } else { "gain" })
        };
        let gain = self.gain().filter(|_| self.statement.open_bid.is_none());
        let completed = gain.map(|gain| format!("If the deal completes, {} before fees.", words(gain)));
        let in_vain = self.statement.compensations.iter().find(|case| case.locked_in_vain);
        let in_vain = self.lost_to_walk_away().map(Decimal::negated).or_else(|| self.net_of(in_vain?));
        let let_down =
            in_vain.map(|net| format!("If others walk away after you escrow, at worst {}.", words(net)));
        completed.into_iter().chain(let_down).collect()
    }
}
