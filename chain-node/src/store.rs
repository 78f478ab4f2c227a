//! The node's tables, format 1. Empty blocks are not stored: they follow from the last full one.

use earnest_proto::ledger::v1::{Genesis, Header};
use prost::Message;
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition};

use crate::{GenesisFile, NodeError, block::Included, genesis::ChainSpec};

/// A block's height and a place in it.
pub(crate) type Location = (u64, u32);

/// The encoded genesis, and the height of the head when the last full block was made.
const GENESIS: TableDefinition<(), &[u8]> = TableDefinition::new("genesis");
pub(crate) const HEAD: TableDefinition<(), u64> = TableDefinition::new("head");
/// The header of block 0 and of each block with transactions.
pub(crate) const HEADERS: TableDefinition<u64, &[u8]> = TableDefinition::new("headers");
/// Each [`Included`] transaction.
pub(crate) const INCLUDED: TableDefinition<Location, &[u8]> = TableDefinition::new("included");
pub(crate) const TRANSACTION_IDS: TableDefinition<&[u8; 40], Location> =
    TableDefinition::new("transaction_ids");
/// By account and asset. The faucet's account is empty.
pub(crate) const BALANCES: TableDefinition<(&[u8], u32), u128> = TableDefinition::new("balances");
/// By address: the asset held, the premiums held, and the accepted calls. A contract's state is not
/// stored, because replaying those calls gives it.
pub(crate) const CONTRACTS: TableDefinition<&[u8; 44], ContractRow> = TableDefinition::new("contracts");
pub(crate) type ContractRow = (u128, u128, Vec<Location>);

macro_rules! storage_errors {
    ($($error:ident),*) => {$(
        impl From<redb::$error> for NodeError {
            fn from(error: redb::$error) -> Self {
                Self::Storage(error.into())
            }
        }
    )*};
}

storage_errors!(StorageError, TableError, TransactionError, CommitError);

pub(crate) fn decode<M: Message + Default>(bytes: &[u8]) -> Result<M, NodeError> {
    M::decode(bytes).map_err(|_| NodeError::Damaged("a record cannot be decoded"))
}

pub(crate) fn included_at(
    table: &impl ReadableTable<Location, &'static [u8]>,
    at: Location,
) -> Result<Included, NodeError> {
    decode(table.get(at)?.ok_or(NodeError::Damaged("a transaction is missing"))?.value())
}

/// The latest block up to `height` that has transactions, or block 0.
pub(crate) fn anchor(read: &ReadTransaction, height: u64) -> Result<Header, NodeError> {
    let headers = read.open_table(HEADERS)?;
    let (_, header) =
        headers.range(..=height)?.next_back().ok_or(NodeError::Damaged("block 0 is missing"))??;
    decode(header.value())
}

pub(crate) fn head_height(read: &ReadTransaction) -> Result<u64, NodeError> {
    Ok(read.open_table(HEAD)?.get(())?.map_or(0, |height| height.value()))
}

/// Opens the chain that `file` describes, or starts it at `now_ms`. The flag says that it was started.
pub(crate) fn open(
    database: &Database,
    file: &GenesisFile,
    now_ms: u64,
) -> Result<(ChainSpec, bool), NodeError> {
    let stored: Option<Genesis> = match database.begin_read()?.open_table(GENESIS) {
        Err(redb::TableError::TableDoesNotExist(_)) => None,
        table => table?.get(())?.map(|bytes| decode(bytes.value())).transpose()?,
    };
    let chain = ChainSpec::new(file.resolve(stored.as_ref().map_or(now_ms, |genesis| genesis.start_ms))?);
    match stored {
        Some(stored) if stored != chain.genesis => Err(NodeError::OtherGenesis),
        Some(_) => Ok((chain, false)),
        None => start(database, &chain).map(|()| (chain, true)),
    }
}

fn start(database: &Database, chain: &ChainSpec) -> Result<(), NodeError> {
    let write = earnest_service::begin_write(database)?;
    {
        write.open_table(GENESIS)?.insert((), chain.genesis.encode_to_vec().as_slice())?;
        write.open_table(HEAD)?.insert((), 0)?;
        write.open_table(HEADERS)?.insert(0, chain.genesis_header().encode_to_vec().as_slice())?;
        let _ =
            (write.open_table(INCLUDED)?, write.open_table(TRANSACTION_IDS)?, write.open_table(CONTRACTS)?);
        let mut balances = write.open_table(BALANCES)?;
        for grant in &chain.genesis.grants {
            let damaged = || NodeError::Damaged("a grant is malformed");
            let key = (grant.account.as_slice(), chain.asset(&grant.asset).ok_or_else(damaged)?);
            let before = balances.get(key)?.map_or(0, |units| units.value());
            let after = grant.amount.parse().ok().and_then(|units| before.checked_add(units));
            balances.insert(key, after.ok_or_else(damaged)?)?;
        }
    }
    Ok(write.commit()?)
}
