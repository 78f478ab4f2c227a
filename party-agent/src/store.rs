//! The agent's database. One thread writes, and commits together whatever has gathered meanwhile.
//!
//! A write that fails is kept and tried again, in order, so the agent can play on through a full disk.
//! Only a new deal is refused outright.

use std::{
    collections::HashMap,
    ops::Bound,
    path::{Path, PathBuf},
    sync::{Arc, PoisonError, RwLock, mpsc},
    time::{Duration, Instant},
};

use earnest_link::Checkpoint;
use earnest_service::{begin_write, open_database};
use redb::{Database, ReadTransaction, ReadableDatabase, ReadableTable, TableDefinition, WriteTransaction};
use tokio::sync::{oneshot, watch};

use crate::{error::Refusal, faults::Faults, record::RecordKey};

pub(crate) const FILE: &str = "deals.redb";

const LIVE: TableDefinition<&RecordKey, &[u8]> = TableDefinition::new("live");
const ENDED: TableDefinition<&RecordKey, &[u8]> = TableDefinition::new("ended");
/// The first half of every hashlock in a deal that the agent has signed.
const HASHLOCKS: TableDefinition<u128, ()> = TableDefinition::new("hashlocks");
/// By chain name: its id, and a block's height and hash.
const CHECKPOINTS: TableDefinition<&str, CheckpointRow<'_>> = TableDefinition::new("checkpoints");
type CheckpointRow<'a> = (&'a [u8], Option<(u64, [u8; 32])>);

const CACHE_BYTES: usize = 16 << 20;
const RETRY: Duration = Duration::from_millis(250);
/// Under load, commits are at least this far apart, so that each carries many deals.
const BUSY_PACE: Duration = Duration::from_millis(15);

pub(crate) type Record = (RecordKey, Vec<u8>);

pub(crate) enum Change {
    /// Stores a new deal, unless one of its hashlocks was used before.
    Admit(Record, Vec<[u8; 32]>),
    Save(Vec<Record>),
    End(Vec<Record>),
    Checkpoint(String, Checkpoint),
}

type Job = (Change, oneshot::Sender<Result<(), Refusal>>);

/// What was on disk at the start.
#[derive(Default)]
pub(crate) struct Stored {
    pub(crate) live: Vec<Record>,
    pub(crate) checkpoints: HashMap<String, Checkpoint>,
}

struct Inner {
    path: PathBuf,
    /// `None` after a failure, until it can be opened again.
    database: RwLock<Option<Database>>,
    /// Why writes are failing, while they are.
    trouble: watch::Sender<Option<String>>,
    faults: Arc<Faults>,
}

#[derive(Clone)]
pub(crate) struct Store {
    inner: Arc<Inner>,
    jobs: mpsc::Sender<Job>,
}

fn half(hashlock: &[u8; 32]) -> u128 {
    u128::from_be_bytes(std::array::from_fn(|place| hashlock[place]))
}

/// Applies changes and commits them. The result says, for each, whether it was admitted.
fn commit<'a>(
    database: &Database,
    changes: impl Iterator<Item = &'a Change>,
) -> Result<Vec<bool>, redb::Error> {
    let (write, mut admitted) = (begin_write(database)?, Vec::new());
    {
        let (mut live, mut ended) = (write.open_table(LIVE)?, write.open_table(ENDED)?);
        let (mut used, mut checkpoints) = (write.open_table(HASHLOCKS)?, write.open_table(CHECKPOINTS)?);
        for change in changes {
            let mut fresh = true;
            match change {
                Change::Admit((key, record), hashlocks) => {
                    for hashlock in hashlocks {
                        fresh &= used.get(half(hashlock))?.is_none();
                    }
                    if fresh {
                        hashlocks
                            .iter()
                            .try_for_each(|hashlock| used.insert(half(hashlock), ()).map(drop))?;
                        live.insert(key, record.as_slice())?;
                    }
                }
                Change::Save(records) => {
                    records.iter().try_for_each(|(key, record)| live.insert(key, &record[..]).map(drop))?
                }
                Change::End(records) => {
                    for (key, record) in records {
                        live.remove(key)?;
                        ended.insert(key, record.as_slice())?;
                    }
                }
                Change::Checkpoint(name, seen) => {
                    drop(checkpoints.insert(name.as_str(), (&seen.chain_id[..], seen.block))?)
                }
            }
            admitted.push(fresh);
        }
    }
    write.commit()?;
    Ok(admitted)
}

fn load(database: &Database) -> Result<Stored, redb::Error> {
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
    Ok(stored)
}

/// Opening a database writes to it. When that fails, a copy in memory still gives the live deals.
fn load_copy(path: &Path) -> Result<Stored, redb::Error> {
    use redb::StorageBackend;
    let (bytes, copy) = (std::fs::read(path)?, redb::backends::InMemoryBackend::new());
    copy.set_len(bytes.len() as u64)
        .and_then(|()| copy.write(0, &bytes))
        .map_err(|error| std::io::Error::other(error.to_string()))?;
    load(&Database::builder().create_with_backend(copy)?)
}

impl Inner {
    fn write(&self, jobs: &[Job]) -> Result<Vec<bool>, redb::Error> {
        if self.database.read().unwrap_or_else(PoisonError::into_inner).is_none() {
            let reopened = open_database(&self.path, CACHE_BYTES)?;
            *self.database.write().unwrap_or_else(PoisonError::into_inner) = Some(reopened);
        }
        self.faults.point();
        let result = self.with_database(|database| commit(database, jobs.iter().map(|(change, _)| change)));
        self.faults.point();
        if result.is_err() {
            *self.database.write().unwrap_or_else(PoisonError::into_inner) = None;
        }
        result
    }

    fn with_database<T>(
        &self,
        work: impl FnOnce(&Database) -> Result<T, redb::Error>,
    ) -> Result<T, redb::Error> {
        work(
            self.database
                .read()
                .unwrap_or_else(PoisonError::into_inner)
                .as_ref()
                .ok_or(redb::Error::PreviousIo)?,
        )
    }

    fn run(&self, inbox: &mpsc::Receiver<Job>) {
        let mut jobs: Vec<Job> = Vec::new();
        loop {
            if self.trouble.borrow().is_some() {
                std::thread::sleep(RETRY);
            } else {
                let Ok(job) = inbox.recv() else { return };
                jobs.push(job);
            }
            jobs.extend(inbox.try_iter());
            let (began, is_busy) = (Instant::now(), jobs.len() > 2);
            match self.write(&jobs) {
                Ok(admitted) => {
                    if self.trouble.send_if_modified(|trouble| trouble.take().is_some()) {
                        tracing::info!("the disk can be written again");
                    }
                    for ((_, reply), fresh) in jobs.drain(..).zip(admitted) {
                        let _ = reply.send(if fresh { Ok(()) } else { Err(Refusal::HashlockUsed) });
                    }
                }
                Err(error) => {
                    if self.trouble.send_replace(Some(error.to_string())).is_none() {
                        tracing::error!(%error, "cannot write to disk; live deals go on, and new ones are refused");
                    }
                    for (_, reply) in jobs.extract_if(.., |(change, _)| matches!(change, Change::Admit(..))) {
                        let _ = reply.send(Err(Refusal::Disk(error.to_string())));
                    }
                }
            }
            if is_busy {
                std::thread::sleep(BUSY_PACE.saturating_sub(began.elapsed()));
            }
        }
    }
}

impl Store {
    pub(crate) fn open(path: PathBuf, faults: Arc<Faults>) -> Result<(Self, Stored), redb::Error> {
        let (database, trouble, stored) = match open_database(&path, CACHE_BYTES) {
            Ok(database) => load(&database).map(|stored| (Some(database), None, stored))?,
            Err(error @ redb::Error::Io(_)) if path.exists() => {
                (None, Some(error.to_string()), load_copy(&path)?)
            }
            Err(error) => return Err(error),
        };
        let inner = Arc::new(Inner {
            path,
            database: RwLock::new(database),
            trouble: watch::Sender::new(trouble),
            faults,
        });
        let ((jobs, inbox), writer) = (mpsc::channel(), inner.clone());
        std::thread::Builder::new().name("store".into()).spawn(move || writer.run(&inbox))?;
        Ok((Self { inner, jobs }, stored))
    }

    /// Queues a change at once. The future is ready when it is on disk, however long that takes.
    pub(crate) fn write(&self, change: Change) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (reply, written) = oneshot::channel();
        let _ = self.jobs.send((change, reply));
        async { written.await.unwrap_or(Err(Refusal::Stopping)) }
    }

    /// As [`Store::write`], but gives up waiting when the disk fails. The change may yet be made.
    pub(crate) fn try_write(&self, change: Change) -> impl Future<Output = Result<(), Refusal>> + use<> {
        let (written, mut trouble) = (self.write(change), self.watch_trouble());
        let failed = async move { trouble.wait_for(Option::is_some).await.ok().and_then(|why| why.clone()) };
        async {
            tokio::select! { biased; result = written => result, why = failed => Err(why.map_or(Refusal::Stopping, Refusal::Disk)) }
        }
    }

    /// Waits briefly for what is queued.
    pub(crate) async fn flush(&self) {
        let _ = tokio::time::timeout(Duration::from_secs(2), self.try_write(Change::Save(Vec::new()))).await;
    }

    pub(crate) fn trouble(&self) -> Option<String> {
        self.inner.trouble.borrow().clone()
    }

    pub(crate) fn watch_trouble(&self) -> watch::Receiver<Option<String>> {
        self.inner.trouble.subscribe()
    }

    async fn read<T: Send + 'static>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error> + Send + 'static,
    ) -> Result<T, Refusal> {
        let inner = self.inner.clone();
        let done = tokio::task::spawn_blocking(move || {
            inner.with_database(|database| work(&database.begin_read()?))
        });
        done.await.map_err(|_| Refusal::Stopping)?.map_err(|error| Refusal::Disk(error.to_string()))
    }

    pub(crate) async fn is_any_used(&self, hashlocks: Vec<[u8; 32]>) -> Result<bool, Refusal> {
        let find = move |read: &ReadTransaction| {
            let used = read.open_table(HASHLOCKS)?;
            hashlocks
                .iter()
                .try_fold(false, |found, hashlock| Ok(found || used.get(half(hashlock))?.is_some()))
        };
        self.read(find).await
    }

    /// Up to `limit` ended deals whose keys pass `wanted`, the latest first, from below `before`.
    pub(crate) async fn ended(
        &self,
        before: Option<RecordKey>,
        limit: usize,
        wanted: impl Fn(&RecordKey) -> bool + Send + 'static,
    ) -> Result<Vec<Record>, Refusal> {
        let scan = move |read: &ReadTransaction| {
            let (table, mut found) = (read.open_table(ENDED)?, Vec::new());
            let mut entries =
                table.range((Bound::Unbounded, before.as_ref().map_or(Bound::Unbounded, Bound::Excluded)))?;
            while let Some((key, record)) = entries.next_back().filter(|_| found.len() < limit).transpose()? {
                if wanted(key.value()) {
                    found.push((*key.value(), record.value().to_vec()));
                }
            }
            Ok(found)
        };
        self.read(scan).await
    }

    /// Copies the database, as of one moment, to a new file.
    pub(crate) async fn copy_to(&self, path: PathBuf) -> Result<(), Refusal> {
        fn copy<K: redb::Key, V: redb::Value>(
            table: TableDefinition<K, V>,
            read: &ReadTransaction,
            write: &WriteTransaction,
        ) -> Result<(), redb::Error> {
            let mut target = write.open_table(table)?;
            for entry in read.open_table(table)?.iter()? {
                let (key, value) = entry?;
                target.insert(key.value(), value.value())?;
            }
            Ok(())
        }
        let copy_all = move |read: &ReadTransaction| {
            let database = open_database(&path, CACHE_BYTES)?;
            let write = begin_write(&database)?;
            [LIVE, ENDED].into_iter().try_for_each(|table| copy(table, read, &write))?;
            copy(HASHLOCKS, read, &write)?;
            copy(CHECKPOINTS, read, &write)?;
            Ok(write.commit()?)
        };
        self.read(copy_all).await
    }
}
