//! The contracts that are in use, kept in memory so that a call need not replay their past.

use std::{collections::HashMap, sync::Arc};

use earnest_core::{Agreement, Amount, Commitments, ContractId, DealId, Funds, State};
use earnest_proto::{
    ContractAddress, decode_call,
    ledger::v1::{TransactionBody, transaction_body::Kind},
    open_terms,
};
use redb::ReadableTable;

use crate::{
    NodeError,
    genesis::ChainSpec,
    store::{ContractRow, Location, decode, included_at},
};

/// The cache's size, in the units of [`weight`]. About 20,000 two-party deals fit.
const CAPACITY: usize = 16 << 20;

/// A rough measure of the memory that a deal's rules take.
fn weight(agreement: &Agreement) -> usize {
    agreement.encoded().len() * agreement.keys.len()
}

#[derive(Clone, Debug)]
pub(crate) struct Contract {
    pub(crate) agreement: Arc<Agreement>,
    /// The number of its asset on this chain.
    asset: u32,
    pub(crate) state: State,
    pub(crate) commitments: Commitments,
    pub(crate) asset_held: Amount,
    pub(crate) premium_held: Amount,
    pub(crate) calls: Vec<Location>,
}

impl Contract {
    /// An uncalled contract, if the terms are the ones that the address names and they fit this chain.
    fn new(agreement: Arc<Agreement>, address: ContractAddress, chain: &ChainSpec) -> Result<Self, String> {
        let deal = agreement.rules.deal();
        if ContractAddress::of(&agreement, address.contract) != address {
            return Err("the terms are those of another address".into());
        }
        let site = agreement.rules.sites().get(address.contract).ok_or("the deal has no such contract")?;
        let (binding, coin, asset) =
            (&agreement.chains[site.chain], &deal.chains[site.chain], &deal.assets[site.asset]);
        if binding.id != chain.id || !binding.accounts.is_empty() {
            return Err("the terms put this contract on another chain".into());
        }
        let number = |symbol: &str, decimals: u8| {
            chain
                .asset(symbol)
                .filter(|&number| chain.genesis.assets[number as usize].decimals == u32::from(decimals))
        };
        match (number(&coin.coin, coin.decimals), number(&asset.symbol, asset.decimals)) {
            (Some(0), Some(asset)) => {
                let (state, commitments, asset_held, premium_held, calls) = Default::default();
                Ok(Self { agreement, asset, state, commitments, asset_held, premium_held, calls })
            }
            _ => {
                Err("the terms name a coin or an asset that this chain lacks, or give it other decimals"
                    .into())
            }
        }
    }

    /// The asset's number for one kind of money, and how much of it the contract holds.
    pub(crate) fn purse(&mut self, funds: Funds) -> (u32, &mut Amount) {
        match funds {
            Funds::Asset => (self.asset, &mut self.asset_held),
            Funds::Premium => (0, &mut self.premium_held),
        }
    }

    pub(crate) fn row(&self) -> ContractRow {
        (self.asset_held.units(), self.premium_held.units(), self.calls.clone())
    }
}

/// Why there is no contract to call.
pub(crate) enum Absent {
    NoTerms,
    BadTerms(String),
}

#[derive(Debug, Default)]
pub(crate) struct Contracts {
    by_deal: HashMap<DealId, HashMap<ContractId, Contract>>,
    weight: usize,
}

impl Contracts {
    /// A contract that has accepted a call, if it is in memory.
    pub(crate) fn get(&self, address: ContractAddress) -> Option<&Contract> {
        let contract = self.by_deal.get(&address.deal)?.get(&address.contract)?;
        (contract.agreement.start_ms == address.start_ms).then_some(contract)
    }

    fn agreement(&self, deal: DealId, terms: &[u8]) -> Result<Arc<Agreement>, String> {
        match self.by_deal.get(&deal).and_then(|contracts| contracts.values().next()) {
            Some(sibling) if sibling.agreement.encoded() == terms => Ok(sibling.agreement.clone()),
            _ => open_terms(terms).map(Arc::new).map_err(|error| error.to_string()),
        }
    }

    /// A copy of a contract: from memory, else replayed from storage, else opened with `terms`.
    pub(crate) fn find(
        &self,
        address: ContractAddress,
        terms: &[u8],
        chain: &ChainSpec,
        rows: &impl ReadableTable<&'static [u8; 44], ContractRow>,
        included: &impl ReadableTable<Location, &'static [u8]>,
    ) -> Result<Result<Contract, Absent>, NodeError> {
        if let Some(contract) = self.get(address) {
            return Ok(Ok(contract.clone()));
        }
        let open = |terms: &[u8]| Contract::new(self.agreement(address.deal, terms)?, address, chain);
        let Some((asset_held, premium_held, calls)) = rows.get(&address.to_bytes())?.map(|row| row.value())
        else {
            return Ok(if terms.is_empty() {
                Err(Absent::NoTerms)
            } else {
                open(terms).map_err(Absent::BadTerms)
            });
        };
        let damaged = || NodeError::Damaged("a contract's calls cannot be replayed");
        let stored = calls.iter().map(|&at| included_at(included, at)).collect::<Result<Vec<_>, _>>()?;
        let first: TransactionBody = decode(&stored.first().ok_or_else(damaged)?.transaction.body)?;
        let Some(Kind::Invoke(invocation)) = first.kind else { return Err(damaged()) };
        let mut contract = open(&invocation.terms).map_err(|_| damaged())?;
        for receipt in stored.iter().map(|each| &each.receipt) {
            let (call, proof) =
                receipt.call.as_ref().and_then(|call| decode_call(call).ok()).ok_or_else(damaged)?;
            let (terms, state) = (&contract.agreement, &mut contract.state);
            let (step, sender) =
                (terms.clock().step_at(receipt.time_ms), terms.party_with_key(&receipt.sender));
            terms.rules.apply(address.contract, state, step, sender, &call).map_err(|_| damaged())?;
            contract.commitments.add(&call, &proof);
        }
        let (asset_held, premium_held) =
            Amount::new(asset_held).zip(Amount::new(premium_held)).ok_or_else(damaged)?;
        Ok(Ok(Contract { asset_held, premium_held, calls, ..contract }))
    }

    pub(crate) fn put(&mut self, address: ContractAddress, contract: Contract) {
        let contracts = self.by_deal.entry(address.deal).or_insert_with(|| {
            self.weight += weight(&contract.agreement);
            HashMap::new()
        });
        contracts.insert(address.contract, contract);
    }

    /// Drops a stored contract from memory if it is empty for good.
    pub(crate) fn retire(&mut self, address: ContractAddress, time_ms: u64) {
        let Some(contract) = self.get(address) else { return };
        let (agreement, closed) =
            (contract.agreement.clone(), contract.agreement.clock().closed_before(time_ms));
        if agreement.rules.is_finished(address.contract, &contract.state, closed)
            && let Some(contracts) = self.by_deal.get_mut(&address.deal)
        {
            contracts.remove(&address.contract);
            if contracts.is_empty() {
                self.by_deal.remove(&address.deal);
                self.weight -= weight(&agreement);
            }
        }
    }

    /// Once all is stored: drops deals, whichever they are, if memory holds too many.
    pub(crate) fn trim(&mut self) {
        if self.weight > CAPACITY {
            self.by_deal.retain(|_, contracts| {
                let keep = self.weight <= CAPACITY * 3 / 4;
                self.weight -=
                    contracts.values().next().filter(|_| !keep).map_or(0, |any| weight(&any.agreement));
                keep
            });
        }
    }
}
