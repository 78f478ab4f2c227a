//! The database, on a disk that may fail.
//!
//! Whatever has gathered is committed together. A write that fails is kept and tried again, in order, so the agent
//! can play on through a full disk. Only a new deal is refused outright.

use std::{
    panic::{AssertUnwindSafe, catch_unwind},
    sync::{Arc, PoisonError, RwLock},
};

use earnest_link::Changes;
use redb::{Database, ReadTransaction, ReadableDatabase, StorageBackend, backends::InMemoryBackend};
use tokio::sync::oneshot;

use super::tables::{self, Change, Stored};
use crate::{
    engine::messages::{Input, Purpose},
    refusal::Refusal,
};

/// Where the database is.
pub(crate) trait Disk: Send {
    fn open(&self) -> Result<Database, redb::Error>;
    /// The database's bytes, if there is one.
    fn contents(&self) -> Option<Vec<u8>>;
}

/// redb panics at some kinds of damaged page. That is a failing disk like any other, and must be told as one.
fn guarded<T>(work: impl FnOnce() -> Result<T, redb::Error>) -> Result<T, redb::Error> {
    catch_unwind(AssertUnwindSafe(work))
        .unwrap_or_else(|_| Err(redb::Error::Corrupted("restore a backup, or see `earnest recover`".into())))
}

/// Reads the database, from any thread. It holds none after a failure, until one can be opened again.
#[derive(Clone)]
pub(crate) struct Reader(Arc<RwLock<Option<Database>>>);

impl Reader {
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T, redb::Error> {
        let database = self.0.read().unwrap_or_else(PoisonError::into_inner);
        guarded(|| work(database.as_ref().ok_or(redb::Error::PreviousIo)?))
    }

    fn replace(&self, database: Option<Database>) {
        *self.0.write().unwrap_or_else(PoisonError::into_inner) = database;
    }

    pub(crate) fn read<T>(
        &self,
        work: impl FnOnce(&ReadTransaction) -> Result<T, redb::Error>,
    ) -> Result<T, Refusal> {
        self.with(|database| work(&database.begin_read()?)).map_err(|error| Refusal::Disk(error.to_string()))
    }
}

pub(crate) struct Writer {
    disk: Box<dyn Disk>,
    reader: Reader,
    queue: Vec<(Change, Purpose)>,
    /// Whoever waits for the notes in the queue. Each is told, or else dropped, after the next try.
    noted: Vec<oneshot::Sender<()>>,
    /// Why writes are failing, while they are.
    trouble: Option<String>,
}

/// Opening a database writes to it. When that fails, a copy in memory still gives the live deals.
fn load_copy(bytes: &[u8]) -> Result<Stored, redb::Error> {
    let copy = InMemoryBackend::new();
    let filled = copy.set_len(bytes.len() as u64).and_then(|()| copy.write(0, bytes));
    filled.map_err(|error| std::io::Error::other(error.to_string()))?;
    tables::load(&Database::builder().create_with_backend(copy)?)
}

impl Writer {
    pub(crate) fn open(disk: Box<dyn Disk>) -> Result<(Self, Stored), redb::Error> {
        let loaded = guarded(|| disk.open().and_then(|database| Ok((tables::load(&database)?, database))));
        let (stored, database, trouble) = match loaded {
            Ok((stored, database)) => (stored, Some(database), None),
            Err(error @ redb::Error::Io(_)) => match disk.contents() {
                Some(bytes) => (load_copy(&bytes)?, None, Some(error.to_string())),
                None => return Err(error),
            },
            Err(error) => return Err(error),
        };
        Ok((
            Self {
                disk,
                reader: Reader(Arc::new(RwLock::new(database))),
                queue: Vec::new(),
                noted: Vec::new(),
                trouble,
            },
            stored,
        ))
    }

    pub(crate) fn reader(&self) -> &Reader {
        &self.reader
    }

    pub(crate) fn trouble(&self) -> Option<&str> {
        self.trouble.as_deref()
    }

    pub(crate) fn queued(&self) -> usize {
        self.queue.len()
    }

    pub(crate) fn push(&mut self, change: Change, purpose: Purpose) {
        self.queue.push((change, purpose));
    }

    /// A note takes the place of any that waits under its name, so a disk that fails for long costs no more memory.
    pub(crate) fn push_notes(&mut self, chain: &str, changes: Changes, done: oneshot::Sender<()>) {
        let changes = changes.into_iter().map(|(name, content)| ((chain.to_owned(), name), content));
        match self.queue.iter_mut().find(|(change, _)| matches!(change, Change::Notes(_))) {
            Some((Change::Notes(waiting), _)) => waiting.extend(changes),
            _ => self.push(Change::Notes(changes.collect()), Purpose::Nothing),
        }
        self.noted.push(done);
    }

    fn commit(&self) -> Result<Vec<bool>, redb::Error> {
        if self.trouble.is_some() {
            self.reader.replace(Some(self.disk.open()?));
        }
        let changes = self.queue.iter().map(|(change, _)| change);
        self.reader
            .with(|database| tables::commit(database, changes))
            .inspect_err(|_| self.reader.replace(None))
    }

    /// Tries to write all that is queued, and returns what the engine is to hear of it.
    pub(crate) fn flush(&mut self) -> Vec<Input> {
        let (mut news, noted) = (Vec::new(), std::mem::take(&mut self.noted));
        match guarded(|| self.commit()) {
            Ok(admitted) => {
                noted.into_iter().for_each(|done| done.send(()).unwrap_or_default());
                if self.trouble.take().is_some() {
                    tracing::info!("the disk can be written again");
                    news.push(Input::Disk(None));
                }
                for ((_, purpose), is_admitted) in self.queue.drain(..).zip(admitted) {
                    news.push(Input::Written(
                        purpose,
                        if is_admitted { Ok(()) } else { Err(Refusal::HashlockUsed) },
                    ));
                }
            }
            Err(error) => {
                if self.trouble.replace(error.to_string()).is_none() {
                    tracing::error!(%error, "cannot write to disk; live deals go on, and new ones are refused");
                    news.push(Input::Disk(self.trouble.clone()));
                }
                for (change, purpose) in &mut self.queue {
                    if let Change::Admit((key, _), hashlocks) = change {
                        *change = Change::Withdraw(*key, std::mem::take(hashlocks));
                        let purpose = std::mem::replace(purpose, Purpose::Nothing);
                        news.push(Input::Written(purpose, Err(Refusal::Disk(error.to_string()))));
                    }
                }
            }
        }
        news
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Rotten;

    impl Disk for Rotten {
        fn open(&self) -> Result<Database, redb::Error> {
            panic!("a page of no known type")
        }

        fn contents(&self) -> Option<Vec<u8>> {
            None
        }
    }

    #[test]
    fn a_panic_in_the_database_is_disk_trouble() {
        assert!(matches!(Writer::open(Box::new(Rotten)), Err(redb::Error::Corrupted(_))));

        let database = Database::builder().create_with_backend(InMemoryBackend::new()).unwrap();
        let reader = Reader(Arc::new(RwLock::new(Some(database))));
        assert!(matches!(reader.read::<()>(|_| panic!("the same")), Err(Refusal::Disk(_))));

        let mut writer = Writer {
            disk: Box::new(Rotten),
            reader,
            queue: Vec::new(),
            noted: Vec::new(),
            trouble: Some("full".into()),
        };
        writer.push(Change::Save(Vec::new()), Purpose::Nothing);
        assert!(writer.flush().is_empty());
        assert_eq!((writer.queued(), writer.trouble().unwrap().contains("restore a backup")), (1, true));
    }
}
