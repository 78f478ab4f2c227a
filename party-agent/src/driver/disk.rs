//! The database's file, and the thread that writes to it.

use std::{io, path::Path, sync::Arc, time::Duration};

use redb::Database;
use tokio::{
    runtime::{Builder, Handle, RuntimeFlavor},
    sync::{
        mpsc::{UnboundedReceiver, UnboundedSender},
        oneshot,
    },
    time::{Instant, sleep, sleep_until},
};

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
    if !path.exists() {
        return earnest_service::open_database(path, CACHE_BYTES);
    }
    Ok(crate::store::rescue::checking_builder().set_cache_size(CACHE_BYTES).open(path)?)
}

pub(crate) struct FileDisk(pub(crate) Arc<Home>);

impl Disk for FileDisk {
    fn open(&self) -> Result<Database, redb::Error> {
        self.0.upgrade().map_err(io::Error::other)?;
        open_file(&self.0.join(tables::FILE))
    }

    fn set_aside(&self) -> io::Result<String> {
        self.0.set_aside(tables::FILE)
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

/// Gives the writer a thread of its own. On a runtime of one thread, as the simulator has, it is a task like any other.
pub(crate) fn start(
    writer: Writer,
    inbox: UnboundedReceiver<Job>,
    crash_points: Arc<CrashPoints>,
    news: UnboundedSender<Input>,
) -> io::Result<()> {
    let writing = async move { drop(write(writer, inbox, &crash_points, &news).await) };
    if Handle::current().runtime_flavor() == RuntimeFlavor::CurrentThread {
        tokio::spawn(writing);
        return Ok(());
    }
    let runtime = Builder::new_current_thread().enable_time().build()?;
    std::thread::Builder::new().name("store".into()).spawn(move || runtime.block_on(writing)).map(drop)
}

async fn write(
    mut writer: Writer,
    mut inbox: UnboundedReceiver<Job>,
    crash_points: &CrashPoints,
    news: &UnboundedSender<Input>,
) -> Option<oneshot::Sender<()>> {
    while !news.is_closed() {
        let first = match writer.trouble() {
            Some(_) => {
                sleep(RETRY).await;
                None
            }
            None => Some(inbox.recv().await?),
        };
        let mut stop = None;
        for job in first.into_iter().chain(std::iter::from_fn(|| inbox.try_recv().ok())) {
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
        if began.elapsed() < pace {
            sleep_until(began + pace).await;
        }
    }
    None
}
