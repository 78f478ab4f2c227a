//! The database's file, and the thread that writes to it.

use std::{
    io,
    path::Path,
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use redb::Database;
use tokio::sync::{mpsc::UnboundedSender, oneshot};

use super::crash::CrashPoints;
use crate::{
    Home,
    engine::messages::{Input, Purpose},
    store::{
        database::{Disk, Writer},
        tables::{self, Change},
    },
};

const CACHE_BYTES: usize = 16 << 20;
const RETRY: Duration = Duration::from_millis(250);
/// Under load, commits are kept apart, so that each carries many deals: a commit costs as much as dozens of writes.
const BUSY_PACE: Duration = Duration::from_millis(15);
const FLOODED_PACE: Duration = Duration::from_millis(40);

pub(crate) fn open_file(path: &Path) -> Result<Database, redb::Error> {
    earnest_service::open_database(path, CACHE_BYTES)
}

pub(crate) struct FileDisk(pub(crate) Arc<Home>);

impl Disk for FileDisk {
    fn open(&self) -> Result<Database, redb::Error> {
        self.0.upgrade().map_err(io::Error::other)?;
        open_file(&self.0.join(tables::FILE))
    }

    fn contents(&self) -> Option<Vec<u8>> {
        std::fs::read(self.0.join(tables::FILE)).ok()
    }
}

pub(crate) enum Job {
    Write(Change, Purpose),
    /// A chain's notes, and whoever waits for them.
    Notes(String, earnest_link::Changes, oneshot::Sender<()>),
    /// Is dropped once the writes before it have been tried.
    Stop(oneshot::Sender<()>),
}

pub(crate) fn start(
    writer: Writer,
    inbox: mpsc::Receiver<Job>,
    crash_points: Arc<CrashPoints>,
    news: UnboundedSender<Input>,
) -> io::Result<()> {
    let thread = std::thread::Builder::new().name("store".into());
    thread.spawn(move || drop(write(writer, &inbox, &crash_points, &news))).map(drop)
}

fn write(
    mut writer: Writer,
    inbox: &mpsc::Receiver<Job>,
    crash_points: &CrashPoints,
    news: &UnboundedSender<Input>,
) -> Option<oneshot::Sender<()>> {
    while !news.is_closed() {
        let first = match writer.trouble() {
            Some(_) => {
                std::thread::sleep(RETRY);
                None
            }
            None => Some(inbox.recv().ok()?),
        };
        let mut stop = None;
        for job in first.into_iter().chain(inbox.try_iter()) {
            match job {
                Job::Write(change, purpose) => writer.push(change, purpose),
                Job::Notes(chain, changes, done) => writer.push_notes(&chain, changes, done),
                Job::Stop(stopped) => stop = Some(stopped),
            }
        }
        let began = Instant::now();
        let pace = match writer.queued() {
            0..=2 => Duration::ZERO,
            3..=16 => BUSY_PACE,
            _ => FLOODED_PACE,
        };
        crash_points.point();
        let outcomes = writer.flush();
        crash_points.point();
        if stop.is_some() {
            return stop;
        }
        outcomes.into_iter().for_each(|input| drop(news.send(input)));
        std::thread::sleep(pace.saturating_sub(began.elapsed()));
    }
    None
}
