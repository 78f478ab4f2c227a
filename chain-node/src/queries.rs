//! Reading the stored chain, a page at a time.

use earnest_proto::{TransactionId, ledger::v1 as wire};
use prost::Message;
use redb::{ReadableDatabase, ReadableTable};

use crate::{
    NodeError,
    block::Included,
    producer::Shared,
    store::{self, BALANCES, CONTRACTS, INCLUDED, Location, TRANSACTION_IDS, decode, included_at},
};

/// A page ends once it passes this size. With its last item it stays well within a gRPC message.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

impl Shared {
    /// For each id, whether a block holds that transaction.
    pub(crate) fn are_included(
        &self,
        ids: impl Iterator<Item = TransactionId>,
    ) -> Result<Vec<bool>, NodeError> {
        let table = self.database.begin_read()?.open_table(TRANSACTION_IDS)?;
        ids.map(|id| Ok(table.get(&id.0)?.is_some())).collect()
    }

    pub(crate) fn receipt(&self, id: TransactionId) -> Result<Option<wire::Receipt>, NodeError> {
        let read = self.database.begin_read()?;
        let at = read.open_table(TRANSACTION_IDS)?.get(&id.0)?.map(|at| at.value());
        at.map(|at| Ok(included_at(&read.open_table(INCLUDED)?, at)?.receipt)).transpose()
    }

    pub(crate) fn balances(&self, account: &[u8]) -> Result<wire::GetBalancesResponse, NodeError> {
        let read = self.database.begin_read()?;
        let table = read.open_table(BALANCES)?;
        let balances = (0..).zip(&self.chain.genesis.assets).map(|(number, asset)| {
            let units = table.get((account, number))?.map_or(0, |units| units.value());
            Ok(wire::Balance { asset: asset.symbol.clone(), amount: units.to_string() })
        });
        let balances = balances.collect::<Result<_, NodeError>>()?;
        Ok(wire::GetBalancesResponse { height: store::head_height(&read)?, balances })
    }

    pub(crate) fn contracts(
        &self,
        addresses: &[[u8; 44]],
        mut skip: usize,
    ) -> Result<wire::GetContractsResponse, NodeError> {
        let read = self.database.begin_read()?;
        let (rows, included) = (read.open_table(CONTRACTS)?, read.open_table(INCLUDED)?);
        let (mut contracts, mut bytes) = (Vec::new(), 0);
        for address in addresses {
            let (asset, premium, locations) = rows.get(address)?.map(|row| row.value()).unwrap_or_default();
            let wanted = locations.get(std::mem::take(&mut skip)..).unwrap_or_default();
            let mut calls = Vec::new();
            for &at in wanted {
                let receipt = included_at(&included, at)?.receipt;
                bytes += receipt.encoded_len();
                calls.push(receipt);
                if bytes > PAGE_BYTES {
                    break;
                }
            }
            let (asset_held, premium_held, complete) =
                (asset.to_string(), premium.to_string(), calls.len() == wanted.len());
            contracts.push(wire::Contract {
                address: address.to_vec(),
                asset_held,
                premium_held,
                calls,
                complete,
            });
            if bytes > PAGE_BYTES {
                break;
            }
        }
        Ok(wire::GetContractsResponse { height: store::head_height(&read)?, contracts })
    }

    pub(crate) fn header(&self, height: u64) -> Result<wire::Header, NodeError> {
        Ok(self.chain.header_after(&store::anchor(&self.database.begin_read()?, height)?, height))
    }

    /// A page of the transactions from `from` on, all of one block that is no higher than `through`.
    pub(crate) fn page(&self, from: Location, through: u64) -> Result<Vec<(Location, Included)>, NodeError> {
        let (table, mut page, mut bytes) =
            (self.database.begin_read()?.open_table(INCLUDED)?, Vec::<(Location, _)>::new(), 0);
        for entry in table.range(from..)? {
            let (at, stored) = entry?;
            let at = at.value();
            if at.0 > page.first().map_or(through, |(first, _)| first.0) || bytes > PAGE_BYTES {
                break;
            }
            bytes += stored.value().len();
            page.push((at, decode(stored.value())?));
        }
        Ok(page)
    }
}
