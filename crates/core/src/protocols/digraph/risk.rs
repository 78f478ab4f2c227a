//! The most that each party can lose.
//!
//! Once any of a compliant party's transfers is redeemed, all its incoming ones were made and it has relayed
//! every key, so it forfeits nothing. Otherwise it keeps its assets, and may forfeit premiums in three ways:
//! for another's key that never comes, for its own key that it must withhold, and for a transfer whose needs
//! are not made. Each time it is paid at least as much, but perhaps on another chain.

use std::collections::BTreeMap;

use super::Engine;
use crate::{
    Amount, Key, Party, Scheme,
    contract::protocol::Shape,
    money::risk::{Exchange, Hazard, Letdown, Risk, Role, Stake},
};

/// The transfers to and from one party on one chain.
#[derive(Default)]
struct OnChain {
    incoming: Vec<usize>,
    outgoing: Vec<usize>,
}

impl Engine {
    fn chain_of(&self, transfer: usize) -> usize {
        self.sites[self.contract_of[transfer]].chain
    }

    fn asset_of(&self, transfer: usize) -> Stake {
        let asset = self.sites[self.contract_of[transfer]].asset;
        Stake::Asset { asset, amount: self.graph.edges[transfer].amount }
    }

    fn by_chain(&self, party: Party) -> BTreeMap<usize, OnChain> {
        let mut chains: BTreeMap<usize, OnChain> = BTreeMap::new();
        for &transfer in &self.graph.incoming[party] {
            chains.entry(self.chain_of(transfer)).or_default().incoming.push(transfer);
        }
        for &transfer in &self.graph.outgoing[party] {
            chains.entry(self.chain_of(transfer)).or_default().outgoing.push(transfer);
        }
        chains
    }

    /// The most that a party loses on one chain, net, over a key that reaches none of its contracts.
    fn lost_over_key(&self, party: Party, key: Key, here: &OnChain) -> Amount {
        let on =
            |transfers: &[usize]| Amount::total(transfers.iter().map(|&t| self.redemption[key].largest[t]));
        let deposited = on(&here.incoming);
        if self.scheme == Some(Scheme::Tree) {
            // All its transfers are activated or none is, so the premiums on its outgoing ones are its own.
            return deposited.checked_sub(on(&here.outgoing)).unwrap_or_default();
        }
        // It deposits for another's key only on seeing a larger premium on one of its outgoing transfers.
        let is_repaid_here = here.outgoing.len() == self.graph.outgoing[party].len();
        if is_repaid_here && self.leaders[key] != party { Amount::ZERO } else { deposited }
    }

    /// The most that a compliant party loses on one chain, net. An incoming transfer that is not made pays
    /// an escrow premium that covers all that follows from it, so only those on other chains count.
    fn lost_on(&self, party: Party, chain: usize, here: &OnChain) -> Amount {
        let round = |transfer: &usize| self.graph.edges[*transfer].round;
        let elsewhere = self.graph.incoming[party].iter().copied().filter(|&t| self.chain_of(t) != chain);
        // A transfer needs those of earlier rounds, so the first is the most needed and the last the least.
        let most_needed = elsewhere.clone().min_by_key(round);
        let least_needed = elsewhere.max_by_key(round);
        let is_blocked =
            |transfer: &&usize| most_needed.is_some_and(|need| self.is_needed_by(need, **transfer));
        let may_withhold = least_needed.is_some_and(|missing| {
            self.graph.outgoing[party].iter().any(|&made| !self.is_needed_by(missing, made))
        });
        let escrow = here.outgoing.iter().filter(is_blocked).map(|&transfer| self.escrow[transfer]);
        let keys = (0..self.leaders.len()).filter(|&key| self.leaders[key] != party || may_withhold);
        Amount::total(escrow.chain(keys.map(|key| self.lost_over_key(party, key, here))))
    }
}

impl Risk for Engine {
    fn exchange(&self, party: Party, _: Option<Amount>) -> Exchange {
        let assets = |transfers: &[usize]| transfers.iter().map(|&t| self.asset_of(t)).collect();
        Exchange {
            role: Role::Trader,
            gives: assets(&self.graph.outgoing[party]),
            gets: assets(&self.graph.incoming[party]),
            open_bid: None,
        }
    }

    /// Being hedged, it is paid all that it forfeits, and the premiums on what it has locked in vain.
    fn letdowns(&self, party: Party) -> Vec<Letdown> {
        if self.scheme.is_none() {
            return Vec::new();
        }
        let chains = self.by_chain(party);
        let forfeits: Vec<(usize, Amount)> =
            chains.iter().map(|(&chain, here)| (chain, self.lost_on(party, chain, here))).collect();
        let letdown = |owed: Amount| Letdown {
            locked_in_vain: owed > Amount::ZERO,
            forfeits: forfeits.clone(),
            paid: Amount::total(forfeits.iter().map(|&(_, quanta)| quanta).chain([owed])),
            paid_on: chains.keys().copied().collect(),
        };
        let outgoing = self.graph.outgoing[party].iter().map(|&transfer| &self.graph.edges[transfer]);
        let owed = Amount::total(outgoing.filter(|edge| edge.round == 0).map(|edge| edge.premium));
        let in_vain = (owed > Amount::ZERO).then(|| letdown(owed));
        in_vain.into_iter().chain([letdown(Amount::ZERO)]).collect()
    }

    /// It can forfeit every redemption premium, and for each transfer the escrow premium or else the asset.
    fn hazards(&self, party: Party, _: Option<Amount>) -> Vec<Hazard> {
        let premium = |transfer: usize, quanta| Stake::Premium { chain: self.chain_of(transfer), quanta };
        let outgoing = &self.graph.outgoing[party];
        // Even a leader that is sure to be paid may give one asset, and forfeit for missing another.
        let risks_assets = self.exposure(party).risks_assets || (self.scheme.is_some() && outgoing.len() > 1);
        let sent = outgoing.iter().map(|&transfer| {
            let is_at_risk = risks_assets && self.graph.edges[transfer].round == 0;
            let asset = is_at_risk.then(|| self.asset_of(transfer));
            Hazard(vec![vec![premium(transfer, self.escrow[transfer])], asset.into_iter().collect()])
        });
        let awaited = self.graph.incoming[party].iter().map(|&transfer| {
            Hazard::of(premium(
                transfer,
                Amount::total(self.redemption.iter().map(|key| key.largest[transfer])),
            ))
        });
        sent.chain(awaited).collect()
    }
}
