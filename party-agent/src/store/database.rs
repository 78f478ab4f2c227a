//! The database, on a disk that may fail.
//!
//! Whatever has gathered is committed together. A write that fails is kept and tried again, in order, so the agent
//! can play on through a full disk. Only a new deal is refused outright. Meanwhile reads are served from a copy in
//! memory. A database whose bytes are damaged is set aside, and a new one takes what can be read of it.

use std::{
    collections::BTreeMap,
    sync::{Arc, PoisonError, RwLock},
};

use earnest_link::Changes;
use redb::{Database, ReadTransaction, ReadableDatabase};
use tokio::sync::oneshot;

use super::{
    rescue::{checking_builder, copy_of, guarded, is_damage},
    tables::{self, Change, Stored},
};
use crate::{
    engine::messages::{Input, Purpose},
    refusal::Refusal,
};

/// Where the database is.
pub(crate) trait Disk: Send {
    /// Opens it with [`checking_builder`], or makes one.
    fn open(&self) -> Result<Database, redb::Error>;
    /// Keeps it under another name, which is returned, so that the next [`Disk::open`] makes a new one.
    fn set_aside(&self) -> std::io::Result<String>;
    /// The database's bytes, if there is one.
    fn contents(&self) -> Option<Vec<u8>>;
}

/// Reads the database, from any thread. While the disk fails, it holds a copy if one could be made.
#[derive(Clone)]
pub(crate) struct Reader(Arc<RwLock<Option<Database>>>);

impl Reader {
    fn with<T>(&self, work: impl FnOnce(&Database) -> Result<T, redb::Error>) -> Result<T, redb::Error> {
        let database = self.0.read().unwrap_or_else(PoisonError::into_inner);
        guarded(|| work(database.as_ref().ok_or(redb::Error::PreviousIo)?))
    }

    fn replace(&self, database: Option<Database>) {
        let old = std::mem::replace(&mut *self.0.write().unwrap_or_else(PoisonError::into_inner), database);
        // Closing a database reads it, and it may be damaged.
        let _ = guarded(|| {
            drop(old);
            Ok(())
        });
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
    /// All the clients' notes, which a new database must have whole.
    notes: BTreeMap<(String, String), Vec<u8>>,
    /// The hashlocks that this process has signed for. Nothing else keeps it from signing for them again.
    used: Vec<[u8; 32]>,
    /// Why writes are failing, while they are.
    trouble: Option<String>,
    /// Whether the reader's copy lacks some of the queue.
    is_copy_stale: bool,
    /// Whether the engine has yet to hear that the database is a new one.
    is_replaced: bool,
}

fn load(disk: &dyn Disk) -> Result<(Stored, Database), redb::Error> {
    guarded(|| {
        let database = disk.open()?;
        // Until a commit, the file could be opened again only by a repair, which any damage would stop.
        tables::commit(&database, [].iter())?;
        Ok((tables::load(&database)?, database))
    })
}

/// Puts a new database in the place of a damaged one.
fn replace_damaged(disk: &dyn Disk, damage: &redb::Error) -> Result<(Stored, Database), redb::Error> {
    let bytes = disk.contents().unwrap_or_default();
    let kept_as = disk.set_aside()?;
    tracing::error!(%damage, "{} is damaged, and is kept as {kept_as}; the agent finds its deals again on the chains", tables::FILE);
    let database = disk.open()?;
    let rescued = guarded(|| {
        // Closing a database commits to it. On damaged pages that can panic twice, which ends the process.
        let copy = std::mem::ManuallyDrop::new(copy_of(&bytes, &Database::builder())?);
        tables::rescue(&copy.begin_read()?, &database)
    });
    if let Err(error) = rescued {
        tracing::warn!(%error, "the history of ended deals could not be read from it; a backup has that");
    }
    Ok((tables::load(&database)?, database))
}

/// Opening a database writes to it. When that fails, a copy in memory can still be read.
fn copy_in_memory(disk: &dyn Disk) -> Result<Database, redb::Error> {
    copy_of(&disk.contents().ok_or(redb::Error::PreviousIo)?, &checking_builder())
}

impl Writer {
    pub(crate) fn open(disk: Box<dyn Disk>) -> Result<(Self, Stored), redb::Error> {
        let loaded = load(&*disk)
            .or_else(|error| if is_damage(&error) { replace_damaged(&*disk, &error) } else { Err(error) });
        let (stored, database, trouble) = match loaded {
            Ok((stored, database)) => (stored, Some(database), None),
            Err(error @ redb::Error::Io(_)) => match copy_in_memory(&*disk) {
                Ok(copy) => (tables::load(&copy)?, Some(copy), Some(error.to_string())),
                Err(_) => return Err(error),
            },
            Err(error) => return Err(error),
        };
        let of_chain = |(chain, notes): (&String, &earnest_link::Notes)| {
            Vec::from_iter(notes.iter().map(|(name, note)| ((chain.clone(), name.clone()), note.clone())))
        };
        let writer = Self {
            reader: Reader(Arc::new(RwLock::new(database))),
            notes: stored.notes.iter().flat_map(of_chain).collect(),
            queue: Vec::new(),
            noted: Vec::new(),
            used: Vec::new(),
            is_copy_stale: false,
            is_replaced: false,
            disk,
            trouble,
        };
        Ok((writer, stored))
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
        self.is_copy_stale = true;
    }

    /// A note takes the place of any that waits under its name, so a disk that fails for long costs no more memory.
    pub(crate) fn push_notes(&mut self, chain: &str, changes: Changes, done: oneshot::Sender<()>) {
        let changes =
            Vec::from_iter(changes.into_iter().map(|(name, content)| ((chain.to_owned(), name), content)));
        for (name, content) in changes.clone() {
            match content {
                Some(content) => self.notes.insert(name, content),
                None => self.notes.remove(&name),
            };
        }
        self.is_copy_stale = true;
        match self.queue.iter_mut().find(|(change, _)| matches!(change, Change::Notes(_))) {
            Some((Change::Notes(waiting), _)) => waiting.extend(changes),
            _ => self.push(Change::Notes(changes.into_iter().collect()), Purpose::Nothing),
        }
        self.noted.push(done);
    }

    fn reopen(&mut self) -> Result<Database, redb::Error> {
        match guarded(|| self.disk.open()) {
            Err(error) if is_damage(&error) => {
                self.is_replaced = true;
                self.queue.insert(0, (Change::Use(self.used.clone()), Purpose::Nothing));
                let notes = self.notes.iter().map(|(name, note)| (name.clone(), Some(note.clone())));
                self.queue.retain(|(change, _)| !matches!(change, Change::Notes(_)));
                self.push(Change::Notes(notes.collect()), Purpose::Nothing);
                Ok(replace_damaged(&*self.disk, &error)?.1)
            }
            opened => opened,
        }
    }

    fn commit_to(&self, database: &Database) -> Result<Vec<bool>, redb::Error> {
        tables::commit(database, self.queue.iter().map(|(change, _)| change))
    }

    fn commit(&mut self) -> Result<Vec<bool>, redb::Error> {
        if self.trouble.is_none() {
            return self.reader.with(|database| self.commit_to(database));
        }
        let database = self.reopen()?;
        let admitted = self.commit_to(&database)?;
        self.reader.replace(Some(database));
        Ok(admitted)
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
                news.extend(std::mem::take(&mut self.is_replaced).then_some(Input::DiskReplaced));
                for ((change, purpose), is_admitted) in self.queue.drain(..).zip(admitted) {
                    if let Change::Admit(_, hashlocks) = change {
                        self.used.extend(hashlocks);
                    }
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
                    self.reader.replace(None);
                    self.reader.replace(copy_in_memory(&*self.disk).ok());
                }
                for (change, purpose) in &mut self.queue {
                    if let Change::Admit((key, _), hashlocks) = change {
                        *change = Change::Withdraw(*key, std::mem::take(hashlocks));
                        let purpose = std::mem::replace(purpose, Purpose::Nothing);
                        news.push(Input::Written(purpose, Err(Refusal::Disk(error.to_string()))));
                    }
                }
                if std::mem::take(&mut self.is_copy_stale) {
                    let _there_may_be_no_copy = self.reader.with(|copy| self.commit_to(copy));
                }
            }
        }
        news
    }
}
