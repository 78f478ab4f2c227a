//! Finds an account's deals in what a node has stored.

use std::{
    collections::{BTreeMap, BTreeSet, HashSet},
    sync::Arc,
};

use earnest_core::DealId;
use earnest_proto::{
    ContractAddress,
    ledger::v1::{self as wire, transaction_body::Kind},
    open_terms,
};
use prost::Message;

use crate::FoundDeal;

/// More than a swap among 16 parties has, if no two of its transfers have the same ends.
const CONTRACTS_TRIED: usize = 256;

/// A search in three passes: the account's receipts, the contracts that they name, and the blocks in which
/// those that still hold money were given their terms.
#[derive(Debug, Default)]
pub struct Search {
    deals: BTreeMap<DealId, FoundDeal>,
    addresses: BTreeSet<[u8; 44]>,
    heights: BTreeSet<u64>,
    /// Whether the terms are wanted though no contract here holds money.
    is_for_one_deal: bool,
}

impl Search {
    /// A search for one deal's terms, which begins at the second pass.
    pub fn for_deal(deal: DealId, start_ms: u64) -> Self {
        let address = |contract| ContractAddress { start_ms, deal, contract }.to_bytes();
        Self {
            deals: [(deal, FoundDeal::played(deal, Vec::new(), true))].into(),
            addresses: (0..CONTRACTS_TRIED).map(address).collect(),
            is_for_one_deal: true,
            ..Self::default()
        }
    }

    /// Takes one receipt that concerns the account.
    pub fn add_receipt(&mut self, receipt: &wire::Receipt, account: &[u8], known: &HashSet<DealId>) {
        let Some(address) = ContractAddress::from_bytes(&receipt.address) else { return };
        if receipt.rejection != 0 || known.contains(&address.deal) {
            return;
        }
        self.addresses.insert(address.to_bytes());
        let unplayed =
            || FoundDeal { has_played: false, ..FoundDeal::played(address.deal, Vec::new(), false) };
        let found = self.deals.entry(address.deal).or_insert_with(unplayed);
        found.has_played |= receipt.sender == account;
        let secret = receipt.call.as_ref().and_then(|call| <[u8; 32]>::try_from(&call.secret[..]).ok());
        found.clues.secrets.extend(secret);
    }

    /// The contracts to ask about.
    pub fn addresses(&self) -> Vec<[u8; 44]> {
        self.addresses.iter().copied().collect()
    }

    /// Takes one of those contracts, or a page of it.
    pub fn add_contract(&mut self, contract: &wire::Contract) {
        let deal = ContractAddress::from_bytes(&contract.address).map(|address| address.deal);
        let Some(found) = deal.and_then(|deal| self.deals.get_mut(&deal)) else { return };
        if contract.asset_held != "0" || contract.premium_held != "0" || self.is_for_one_deal {
            found.holds_money = true;
            let first = contract.calls.first().filter(|call| call.sequence == 0);
            self.heights.extend(first.map(|call| call.height));
        }
    }

    /// The blocks to read.
    pub fn heights(&self) -> Vec<u64> {
        self.heights.iter().copied().collect()
    }

    /// Takes one transaction of those blocks.
    pub fn add_transaction(&mut self, transaction: &wire::Transaction) {
        let kind = wire::TransactionBody::decode(&transaction.body[..]).ok().and_then(|body| body.kind);
        let Some(Kind::Invoke(invocation)) = kind else { return };
        let deal = ContractAddress::from_bytes(&invocation.address).map(|address| address.deal);
        let Some(found) = deal.and_then(|deal| self.deals.get_mut(&deal)) else { return };
        if found.holds_money && found.terms.is_none() {
            let terms = open_terms(&invocation.terms).ok();
            found.terms = terms.filter(|terms| terms.id() == found.deal).map(Arc::new);
        }
    }

    /// What was found.
    pub fn finish(self) -> Vec<FoundDeal> {
        self.deals.into_values().collect()
    }
}
