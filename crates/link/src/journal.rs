//! Where a client writes down what it cannot read again from its chain. An agent keeps this in its one database, and
//! so in its backups.

use std::{
    collections::BTreeMap,
    sync::{Arc, Mutex},
    time::Duration,
};

use earnest_service::lock;
use futures::{FutureExt, future::BoxFuture};

/// All that one client has written, by names of its own choosing.
pub type Notes = BTreeMap<String, Vec<u8>>;

/// Notes to write together. `None` removes one.
pub type Changes = Vec<(String, Option<Vec<u8>>)>;

/// The note that holds the client's own file from a data folder of format 2. The client rewrites it as notes of its
/// own, and removes it in the same write.
pub const IMPORTED: &str = "imported";

type Write = dyn Fn(Changes) -> BoxFuture<'static, bool> + Send + Sync;

/// Writes reach the disk in their order, each one whole or not at all. The default keeps nothing.
#[derive(Clone, Default)]
pub struct Journal(Option<Arc<Write>>);

impl Journal {
    /// `write` queues changes at once, and its future tells whether they are on disk.
    pub fn new(write: impl Fn(Changes) -> BoxFuture<'static, bool> + Send + Sync + 'static) -> Self {
        Self(Some(Arc::new(write)))
    }

    /// One that writes to these notes.
    pub fn in_memory(notes: Arc<Mutex<Notes>>) -> Self {
        Self::new(move |changes| {
            let mut notes = lock(&notes);
            for (name, content) in changes {
                match content {
                    Some(content) => notes.insert(name, content),
                    None => notes.remove(&name),
                };
            }
            std::future::ready(true).boxed()
        })
    }

    /// Queues changes, and waits for nothing.
    pub fn note(&self, changes: Changes) {
        drop(self.0.as_ref().map(|write| write(changes)));
    }

    /// Queues changes at once. The result tells whether they were on disk within `patience`, since a slow disk must
    /// never hold up a claim. Those that were not may still be written later.
    pub fn write(&self, changes: Changes, patience: Duration) -> impl Future<Output = bool> + Send + use<> {
        let writing = self.0.as_ref().map(|write| write(changes));
        async move {
            match writing {
                Some(writing) => tokio::time::timeout(patience, writing).await.unwrap_or(false),
                None => true,
            }
        }
    }
}
