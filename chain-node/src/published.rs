//! What the node offers its clients: the mempool, and the stored chain a page at a time.

use std::{
    sync::{Arc, Mutex},
    time::Duration,
};

use earnest_proto::{
    TransactionId,
    ledger::v1::{self as wire, Header, Rejection},
};
use earnest_service::lock;
use prost::Message;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable};
use tokio::sync::watch;
use tonic::Status;

use crate::{
    NodeError,
    admission::{self, Mempool, Pending},
    block::{Block, Included},
    genesis::ChainSpec,
    store::{self, BALANCES, CONTRACTS, INCLUDED, Location, TRANSACTION_IDS, decode, included_at},
};

/// A page ends once it passes this size. With its last item it stays well within a gRPC message.
pub(crate) const PAGE_BYTES: usize = 1 << 20;

/// How a node runs.
pub(crate) struct Settings {
    pub(crate) manual: bool,
    pub(crate) mempool_limit: usize,
    pub(crate) subscriber_patience: Duration,
}

/// The chain as clients see it.
pub(crate) struct Published {
    pub(crate) chain: ChainSpec,
    pub(crate) database: Database,
    pub(crate) mempool: Mutex<Mempool>,
    pub(crate) latest: watch::Sender<Latest>,
    pub(crate) settings: Settings,
}

/// The newest blocks, so that a subscriber that keeps up reads nothing from disk.
#[derive(Clone, Default)]
pub(crate) struct Latest {
    pub(crate) head: Header,
    /// The last block with transactions, if this process made it. Every later one is empty.
    pub(crate) full: Option<Arc<Block>>,
    /// The blocks from this height on are empty, `full` apart.
    pub(crate) since: u64,
}

/// Runs disk or signature work off the threads that serve streams.
pub(crate) async fn blocking<T: Send + 'static>(
    published: &Arc<Published>,
    work: impl FnOnce(&Published) -> Result<T, NodeError> + Send + 'static,
) -> Result<T, Status> {
    let published = published.clone();
    let done = tokio::task::spawn_blocking(move || work(&published)).await;
    done.map_err(|_| Status::unavailable("the node is stopping"))?
        .map_err(|error| Status::internal(error.to_string()))
}

impl Published {
    pub(crate) fn height(&self) -> u64 {
        self.latest.borrow().head.height
    }

    /// The stored chain as of one moment, and a height at which it stands so.
    fn snapshot(&self) -> Result<(ReadTransaction, u64), NodeError> {
        // In this order, every block between the stored height and the published one is empty.
        let published = self.height();
        let read = self.database.begin_read()?;
        let height = store::head_height(&read)?.max(published);
        Ok((read, height))
    }

    /// Queues transactions, and gives the reason for each that is refused.
    /// `now_ms` is the wall clock, which is ahead of the blocks in a node that has just woken.
    pub(crate) fn admit(
        &self,
        transactions: Vec<wire::Transaction>,
        now_ms: u64,
    ) -> Result<Vec<(wire::Admission, Option<String>)>, NodeError> {
        let due = if self.settings.manual { 0 } else { self.chain.height_at(now_ms) };
        let next_ms = self.chain.time_of(due.max(self.height() + 1));
        let read: Vec<_> =
            transactions.into_iter().map(|each| Pending::read(each, &self.chain, next_ms)).collect();
        let signed = admission::verify(read.iter().flatten().map(Pending::signed).collect());
        let replayed = self.are_included(read.iter().flatten().map(|pending| pending.id))?;
        let (mut verdicts, mut mempool) = (signed.into_iter().zip(replayed), lock(&self.mempool));
        let admit = |pending: Result<Pending, admission::Refused>| {
            let transaction_id = pending.as_ref().map_or(Vec::new(), |pending| pending.id.0.to_vec());
            let result = pending.and_then(|pending| match verdicts.next() {
                Some((true, false)) => Ok(mempool.add(pending, self.settings.mempool_limit)?),
                Some((true, true)) => Err(Rejection::Replay.into()),
                _ => Err(Rejection::BadSignature.into()),
            });
            let (rejection, reason) = result.err().map(|refused| (refused.0, refused.1)).unzip();
            (wire::Admission { transaction_id, rejection: rejection.unwrap_or_default().into() }, reason)
        };
        Ok(read.into_iter().map(admit).collect())
    }

    /// For each id, whether a block holds that transaction.
    fn are_included(&self, ids: impl Iterator<Item = TransactionId>) -> Result<Vec<bool>, NodeError> {
        let table = self.database.begin_read()?.open_table(TRANSACTION_IDS)?;
        ids.map(|id| Ok(table.get(&id.0)?.is_some())).collect()
    }

    pub(crate) fn receipt(&self, id: TransactionId) -> Result<Option<wire::Receipt>, NodeError> {
        let read = self.database.begin_read()?;
        let at = read.open_table(TRANSACTION_IDS)?.get(&id.0)?.map(|at| at.value());
        at.map(|at| Ok(included_at(&read.open_table(INCLUDED)?, at)?.receipt)).transpose()
    }

    pub(crate) fn balances(&self, account: &[u8]) -> Result<wire::GetBalancesResponse, NodeError> {
        let (read, height) = self.snapshot()?;
        let table = read.open_table(BALANCES)?;
        let balances = (0..).zip(&self.chain.genesis.assets).map(|(number, asset)| {
            let units = table.get((account, number))?.map_or(0, |units| units.value());
            Ok(wire::Balance { asset: asset.symbol.clone(), amount: units.to_string() })
        });
        let balances = balances.collect::<Result<_, NodeError>>()?;
        Ok(wire::GetBalancesResponse { height, balances })
    }

    pub(crate) fn contracts(
        &self,
        addresses: &[[u8; 44]],
        mut skip: usize,
    ) -> Result<wire::GetContractsResponse, NodeError> {
        let (read, height) = self.snapshot()?;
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
        Ok(wire::GetContractsResponse { height, contracts })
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
