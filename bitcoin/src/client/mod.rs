//! The monitor's I/O: fetches what it needs from the node, sends what it decides, and saves its notes.
//!
//! Nobody holds the monitor's lock across a request. Work that asks the node takes turns.

mod following;
mod notebook;
mod sending;
pub(crate) mod stream;

use std::sync::{Arc, Mutex, MutexGuard};

use earnest_link::{Journal, Notes, Outside};
use earnest_service::lock;

use self::notebook::Notebook;
use crate::{Error, Settings, monitor::Monitor, node::calls::Node, wallet::keys::Keys};

pub(crate) struct Client {
    pub(crate) settings: Settings,
    pub(crate) node: Node,
    pub(crate) keys: Arc<Keys>,
    outside: Arc<dyn Outside>,
    /// An observer's keys are new, so there is nothing to search for.
    is_observer: bool,
    monitor: Mutex<Monitor>,
    notebook: Mutex<Notebook>,
    /// Held by whoever is asking the node on the monitor's behalf.
    turn: tokio::sync::Mutex<()>,
}

impl Client {
    pub(crate) fn new(
        settings: Settings,
        keys: Keys,
        outside: Arc<dyn Outside>,
        is_observer: bool,
    ) -> Result<Self, Error> {
        let keys = Arc::new(keys);
        Ok(Self {
            node: Node::new(&settings, &*outside)?,
            monitor: Mutex::new(Monitor::new(settings.clone(), keys.clone())),
            notebook: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            settings,
            keys,
            outside,
            is_observer,
        })
    }

    pub(crate) fn monitor(&self) -> MutexGuard<'_, Monitor> {
        lock(&self.monitor)
    }

    /// Looks at the monitor once it stands at the node's tip.
    pub(crate) async fn current<T>(&self, look: impl FnOnce(&mut Monitor) -> T) -> Result<T, Error> {
        let _turn = self.turn.lock().await;
        self.catch_up().await?;
        Ok(look(&mut self.monitor()))
    }

    pub(crate) fn remember(&self, notes: Notes, journal: Journal) {
        let stored = self.monitor().load(notes);
        *lock(&self.notebook) = Notebook::new(journal, stored);
    }

    /// Queues the monitor's notes for the disk, and waits for nothing.
    pub(crate) fn save(&self) {
        let monitor = self.monitor();
        lock(&self.notebook).queue(|| monitor.notes());
    }

    /// The same, and then tells whether they got there.
    async fn save_and_wait(&self) -> bool {
        self.save();
        let writing = lock(&self.notebook).last_write();
        writing.await
    }
}
