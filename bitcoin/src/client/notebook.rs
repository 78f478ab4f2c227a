//! Writes the notes that have changed.
//!
//! The notes must agree with each other: a leg's that was lost while the chain's moved on would miss a call for good.
//! So each write also repeats all that is not known to be on disk.

use std::{collections::BTreeSet, time::Duration};

use earnest_link::{Journal, Notes};
use futures::{
    FutureExt,
    future::{BoxFuture, Shared},
};

/// How long a lock or a payment waits to be written down.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(super) struct Notebook {
    /// Whoever only watches has none.
    journal: Option<Journal>,
    queued: Notes,
    unsure: BTreeSet<String>,
    last_write: Option<Shared<BoxFuture<'static, bool>>>,
}

impl Notebook {
    pub(super) fn new(journal: Journal, stored: Notes) -> Self {
        Self { journal: Some(journal), queued: stored, ..Self::default() }
    }

    pub(super) fn queue(&mut self, notes: impl FnOnce() -> Notes) {
        let Some(journal) = &self.journal else { return };
        let (notes, outcome) = (notes(), self.last_write().now_or_never());
        if outcome == Some(true) {
            self.unsure.clear();
        }
        if notes == self.queued && outcome != Some(false) {
            return;
        }
        let names = notes.keys().chain(self.queued.keys());
        self.unsure.extend(names.filter(|name| notes.get(*name) != self.queued.get(*name)).cloned());
        let changes = self.unsure.iter().map(|name| (name.clone(), notes.get(name).cloned())).collect();
        self.last_write = Some(journal.write(changes, PATIENCE).boxed().shared());
        self.queued = notes;
    }

    /// Whether all that has been queued reaches the disk in time.
    pub(super) fn last_write(&self) -> impl Future<Output = bool> + Send + use<> {
        let writing = self.last_write.clone();
        async move {
            match writing {
                Some(writing) => writing.await,
                None => true,
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::{Arc, Mutex};

    use super::*;

    #[tokio::test]
    async fn what_a_failed_write_lost_goes_with_the_next() {
        let writes = Arc::new(Mutex::new(Vec::new()));
        let log = writes.clone();
        let journal = Journal::new(move |changes| {
            let mut writes = log.lock().unwrap();
            writes.push(Vec::from_iter(changes.into_iter().map(|(name, content)| (name, content.is_some()))));
            std::future::ready(writes.len() > 1).boxed()
        });
        let notes =
            |names: &[&str]| Notes::from_iter(names.iter().map(|name| (name.to_string(), Vec::new())));
        let mut notebook = Notebook::new(journal, notes(&["old"]));
        for (names, is_written) in [(&["a"][..], false), (&["a", "b"], true), (&["a", "b", "c"], true)] {
            notebook.queue(|| notes(names));
            assert_eq!(notebook.last_write().await, is_written);
        }
        let expected =
            [vec![("a".into(), true), ("b".into(), true), ("old".into(), false)], vec![("c".into(), true)]];
        assert_eq!(writes.lock().unwrap()[1..], expected);
    }
}
