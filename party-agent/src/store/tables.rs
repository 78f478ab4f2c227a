//! The agent's tables, and each read and write of them.

use std::{collections::BTreeMap, ops::Bound};

use earnest_core::{Agreement, DealId};
use earnest_link::{Checkpoint, Notes};
use earnest_service::begin_write;
use redb::{
    Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, TableHandle,
    WriteTransaction,
};

pub(crate) const FILE: &str = "deals.redb";

const LIVE: TableDefinition<&RecordKey, &[u8]> = TableDefinition::new("live");
const ENDED: TableDefinition<&RecordKey, &[u8]> = TableDefinition::new("ended");
/// The first half of every hashlock in a deal that the agent has signed.
const HASHLOCKS: TableDefinition<u128, ()> = TableDefinition::new("hashlocks");
/// By chain name: its id, and a block's height and hash.
const CHECKPOINTS: TableDefinition<&str, CheckpointRow<'_>> = TableDefinition::new("checkpoints");
/// What the chains' clients have written down, by chain name and then by the note's.
const NOTES: TableDefinition<(&str, &str), &[u8]> = TableDefinition::new("notes");
type CheckpointRow<'a> = (&'a [u8], Option<(u64, [u8; 32])>);

/// A deal's start in 8 big-endian bytes and then its id, so that deals sort by time.
pub(crate) type RecordKey = [u8; 40];

pub(crate) fn key_of(agreement: &Agreement) -> RecordKey {
    let mut key = [0; 40];
    key[..8].copy_from_slice(&agreement.start_ms.to_be_bytes());
    key[8..].copy_from_slice(&agreement.id().0);
    key
}

pub(crate) fn id_in(key: &RecordKey) -> DealId {
    DealId(std::array::from_fn(|place| key[8 + place]))
}

pub(crate) type Record = (RecordKey, Vec<u8>);

pub(crate) enum Change {
    /// Stores a new deal, unless one of its hashlocks was used before.
    Admit(Record, Vec<[u8; 32]>),
    /// Undoes an [`Change::Admit`] that was reported to have failed, in case it was made all the same.
    Withdraw(RecordKey, Vec<[u8; 32]>),
    Save(Vec<Record>),
    /// Marks hashlocks as used.
    Use(Vec<[u8; 32]>),
    /// Ends deals. Of those that are `dropped`, only the hashlocks stay.
    End {
        archived: Vec<Record>,
        dropped: Vec<RecordKey>,
    },
    /// Stores deals that were found on the chains, each with its hashlocks, and ends damaged ones as they are.
    TakeUp {
        records: Vec<(Record, Vec<[u8; 32]>)>,
        retired: Vec<RecordKey>,
    },
    Checkpoint(String, Checkpoint),
    /// By chain name and then by the note's. `None` removes one.
    Notes(BTreeMap<(String, String), Option<Vec<u8>>>),
}

/// What was on disk at the start.
#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) live: Vec<Record>,
    pub(crate) checkpoints: BTreeMap<String, Checkpoint>,
    pub(crate) notes: BTreeMap<String, Notes>,
}

fn half(hashlock: &[u8; 32]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|place| hashlock[place]))
}

fn is_any_in(used: &impl ReadableTable<u128, ()>, hashlocks: &[[u8; 32]]) -> Result<bool, redb::Error> {
    hashlocks.iter().try_fold(false, |found, hashlock| Ok(found || used.get(half(hashlock))?.is_some()))
}

struct Tables<'a> {
    live: redb::Table<'a, &'static RecordKey, &'static [u8]>,
    ended: redb::Table<'a, &'static RecordKey, &'static [u8]>,
    used: redb::Table<'a, u128, ()>,
    checkpoints: redb::Table<'a, &'static str, CheckpointRow<'static>>,
    notes: redb::Table<'a, (&'static str, &'static str), &'static [u8]>,
}

impl Tables<'_> {
    fn use_up(&mut self, hashlocks: &[[u8; 32]]) -> Result<(), redb::Error> {
        Ok(hashlocks.iter().try_for_each(|hashlock| self.used.insert(half(hashlock), ()).map(drop))?)
    }

    fn add(&mut self, (key, record): &Record, hashlocks: &[[u8; 32]]) -> Result<(), redb::Error> {
        self.use_up(hashlocks)?;
        self.live.insert(key, record.as_slice())?;
        Ok(())
    }

    /// Returns false for a new deal that is not admitted.
    fn apply(&mut self, change: &Change) -> Result<bool, redb::Error> {
        match change {
            // A write that was reported to have failed may have been made, so the deal itself may be there.
            Change::Admit((key, _), hashlocks)
                if is_any_in(&self.used, hashlocks)? && self.live.get(key)?.is_none() =>
            {
                return Ok(false);
            }
            Change::Admit(record, hashlocks) => self.add(record, hashlocks)?,
            Change::Withdraw(key, hashlocks) => {
                if self.live.remove(key)?.is_some() {
                    hashlocks.iter().try_for_each(|hashlock| self.used.remove(half(hashlock)).map(drop))?;
                }
            }
            Change::Save(records) => records.iter().try_for_each(|record| self.add(record, &[]))?,
            Change::Use(hashlocks) => self.use_up(hashlocks)?,
            Change::End { archived, dropped } => {
                dropped.iter().try_for_each(|key| self.live.remove(key).map(drop))?;
                for (key, record) in archived {
                    self.live.remove(key)?;
                    self.ended.insert(key, record.as_slice())?;
                }
            }
            Change::TakeUp { records, retired } => {
                for key in retired {
                    if let Some(record) = self.live.remove(key)? {
                        self.ended.insert(key, record.value())?;
                    }
                }
                for (record, hashlocks) in records {
                    self.ended.remove(&record.0)?;
                    self.add(record, hashlocks)?;
                }
            }
            Change::Checkpoint(name, seen) => {
                drop(self.checkpoints.insert(name.as_str(), (&seen.chain_id[..], seen.block))?)
            }
            Change::Notes(notes) => {
                for ((chain, name), content) in notes {
                    match content {
                        Some(content) => self.notes.insert((&chain[..], &name[..]), &content[..])?,
                        None => self.notes.remove((&chain[..], &name[..]))?,
                    };
                }
            }
        }
        Ok(true)
    }
}

/// Applies changes and commits them. The result says, for each, whether it was admitted.
pub(crate) fn commit<'a>(
    database: &Database,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<Vec<bool>, redb::Error> {
    let write = begin_write(database)?;
    let mut tables = Tables {
        live: write.open_table(LIVE)?,
        ended: write.open_table(ENDED)?,
        used: write.open_table(HASHLOCKS)?,
        checkpoints: write.open_table(CHECKPOINTS)?,
        notes: write.open_table(NOTES)?,
    };
    let admitted = changes.map(|change| tables.apply(change)).collect::<Result<_, _>>()?;
    drop(tables);
    write.commit()?;
    Ok(admitted)
}

/// A database of format 2 has no notes until its first commit.
fn table_if_any<K: redb::Key, V: redb::Value>(
    read: &ReadTransaction,
    table: TableDefinition<K, V>,
) -> Result<Option<redb::ReadOnlyTable<K, V>>, redb::Error> {
    match read.open_table(table) {
        Err(redb::TableError::TableDoesNotExist(_)) => Ok(None),
        table => Ok(Some(table?)),
    }
}

pub(crate) fn load(database: &Database) -> Result<Stored, redb::Error> {
    let (read, mut stored) = (database.begin_read()?, Stored::default());
    let live = match read.open_table(LIVE) {
        Err(redb::TableError::TableDoesNotExist(_)) => return commit(database, [].iter()).map(|_| stored),
        table => table?,
    };
    for entry in live.iter()? {
        let (key, record) = entry?;
        stored.live.push((*key.value(), record.value().to_vec()));
    }
    for entry in read.open_table(CHECKPOINTS)?.iter()? {
        let (name, row) = entry?;
        let (chain_id, block) = row.value();
        stored.checkpoints.insert(name.value().into(), Checkpoint { chain_id: chain_id.into(), block });
    }
    for entry in table_if_any(&read, NOTES)?
        .iter()
        .map(|notes| notes.iter())
        .collect::<Result<Vec<_>, _>>()?
        .into_iter()
        .flatten()
    {
        let (key, content) = entry?;
        let (chain, name) = key.value();
        stored.notes.entry(chain.into()).or_default().insert(name.into(), content.value().into());
    }
    Ok(stored)
}

pub(crate) fn is_any_used(read: &ReadTransaction, hashlocks: &[[u8; 32]]) -> Result<bool, redb::Error> {
    is_any_in(&read.open_table(HASHLOCKS)?, hashlocks)
}

/// Up to `limit` ended deals whose keys pass `wanted`, the latest first, from below `before`.
pub(crate) fn ended(
    read: &ReadTransaction,
    before: Option<RecordKey>,
    limit: usize,
    wanted: impl Fn(&RecordKey) -> bool,
) -> Result<Vec<Record>, redb::Error> {
    let (table, mut found) = (read.open_table(ENDED)?, Vec::new());
    let mut entries =
        table.range((Bound::Unbounded, before.as_ref().map_or(Bound::Unbounded, Bound::Excluded)))?;
    while let Some((key, record)) = entries.next_back().filter(|_| found.len() < limit).transpose()? {
        if wanted(key.value()) {
            found.push((*key.value(), record.value().to_vec()));
        }
    }
    Ok(found)
}

fn copy_table<K: redb::Key, V: redb::Value>(
    table: TableDefinition<K, V>,
    read: &ReadTransaction,
    write: &WriteTransaction,
) -> Result<(), redb::Error> {
    let mut target = write.open_table(table)?;
    let Some(source) = table_if_any(read, table)? else { return Ok(()) };
    for entry in source.iter()? {
        let (key, value) = entry?;
        target.insert(key.value(), value.value())?;
    }
    Ok(())
}

/// Copies what can be read of a damaged database's deals, each of which has its own checksum. Nothing shows which are
/// missing, so the checkpoints and notes stay behind, and every chain is searched from its beginning.
pub(crate) fn rescue(read: &ReadTransaction, target: &Database) -> Result<(), redb::Error> {
    for table in [LIVE, ENDED] {
        let mut records = BTreeMap::new();
        // From both ends, as far as the damage.
        for is_backwards in [false, true] {
            let _damage = super::rescue::guarded(|| {
                let table = read.open_table(table)?;
                let mut entries = table.iter()?;
                while let Some(entry) = if is_backwards { entries.next_back() } else { entries.next() } {
                    let (key, record) = entry?;
                    records.extend(
                        super::record::body(record.value()).map(|_| (*key.value(), record.value().to_vec())),
                    );
                }
                Ok(())
            });
        }
        let records = records.into_iter().collect();
        let change = match table.name() == LIVE.name() {
            true => Change::Save(records),
            false => Change::End { archived: records, dropped: Vec::new() },
        };
        commit(target, [&change].into_iter())?;
    }
    Ok(())
}

/// Copies every table, as of one moment, to an empty database.
pub(crate) fn copy(read: &ReadTransaction, target: &Database) -> Result<(), redb::Error> {
    let write = begin_write(target)?;
    [LIVE, ENDED].into_iter().try_for_each(|table| copy_table(table, read, &write))?;
    copy_table(HASHLOCKS, read, &write)?;
    copy_table(CHECKPOINTS, read, &write)?;
    copy_table(NOTES, read, &write)?;
    Ok(write.commit()?)
}
