//! Gives each chain's client its notes, and its way to write more.

use std::{io, time::Duration};

use earnest_link::{IMPORTED, Journal, Notes};
use futures::FutureExt;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use crate::{Home, driver::disk::Job};

pub(crate) fn journal(disk: UnboundedSender<Job>, chain: &str) -> Journal {
    let chain = chain.to_owned();
    Journal::new(move |changes| {
        let (done, written) = oneshot::channel();
        // If the agent is stopping, `done` is dropped with the job.
        let _ = disk.send(Job::Notes(chain.clone(), changes, done));
        written.map(|answer| answer.is_ok()).boxed()
    })
}

/// In a folder of format 2, a real chain's client has a file of its own. This makes it the client's one note, unless
/// that has been done, and removes the file once the note is on disk.
pub(crate) fn import(home: &Home, chain: &str, notes: &mut Notes, journal: &Journal) -> io::Result<()> {
    let files = ["bitcoin", "evm"].map(|kind| home.join(&format!("{kind}-{}.json", hex::encode(chain))));
    let Some(file) = files.into_iter().find(|file| file.exists()) else { return Ok(()) };
    if notes.is_empty() {
        notes.insert(IMPORTED.into(), std::fs::read(&file)?);
    }
    let imported = notes.get(IMPORTED).map(|note| (IMPORTED.into(), Some(note.clone())));
    let written = journal.write(imported.into_iter().collect(), Duration::from_secs(60));
    tokio::spawn(async move { written.await.then(|| std::fs::remove_file(file)) });
    Ok(())
}
