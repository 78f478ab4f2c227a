//! Keeps a chain's stream alive: reconnects, resumes without a gap, and refuses a node that is no longer
//! the same chain.

use std::{convert::Infallible, sync::Arc, time::Duration};

use futures::{StreamExt, stream::BoxStream};
use tokio::sync::mpsc;

use crate::{Chain, ChainError, ChainInfo, Contract, Event, Update};

/// A live deal cannot wait out a long back-off, so the pause between attempts stays short.
const FIRST_PAUSE: Duration = Duration::from_millis(20);
const LONGEST_PAUSE: Duration = Duration::from_millis(200);

/// How many updates are read ahead during a fetch. Past that, the stream waits.
const MOST_HELD: usize = 256;

/// A block that was seen on a chain. A node that lacks it is not that chain as it was.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Checkpoint {
    /// The chain's identity.
    pub chain_id: Vec<u8>,
    /// The block's height and hash, if any block has been seen.
    pub block: Option<(u64, [u8; 32])>,
}

/// Hears what a [`follow`] task finds, in the chain's order.
pub trait Watcher: Send + Sync + 'static {
    /// The node answered, and is the chain that it should be.
    fn connected(&self, info: ChainInfo);
    /// The next piece of the stream.
    fn update(&self, update: Update);
    /// The answer to [`Follower::fetch`]. With later updates it leaves no gap.
    fn fetched(&self, contracts: &[Contract], events: Vec<Event>);
    /// The connection is lost, and will be made again.
    fn failed(&self, error: ChainError);
}

/// The handle of a [`follow`] task, which ends when this is dropped.
#[derive(Debug)]
pub struct Follower {
    requests: mpsc::UnboundedSender<Vec<Contract>>,
    task: tokio::task::AbortHandle,
}

impl Follower {
    /// Asks for every call that these contracts have accepted.
    pub fn fetch(&self, contracts: Vec<Contract>) {
        // The task lives as long as this handle.
        let _ = self.requests.send(contracts);
    }
}

impl Drop for Follower {
    fn drop(&mut self) {
        self.task.abort();
    }
}

struct Task<W> {
    chain: Arc<dyn Chain>,
    watcher: W,
    requests: mpsc::UnboundedReceiver<Vec<Contract>>,
    /// Requests that have been taken and not yet answered.
    wanted: Vec<Contract>,
    checkpoint: Option<Checkpoint>,
    /// The last block that this task has streamed.
    streamed: Option<u64>,
    pause: Duration,
}

/// Follows a chain from its present head. A node that does not hold `checkpoint` is refused.
pub fn follow(chain: Arc<dyn Chain>, checkpoint: Option<Checkpoint>, watcher: impl Watcher) -> Follower {
    let (sender, requests) = mpsc::unbounded_channel();
    let mut task =
        Task { chain, watcher, requests, wanted: Vec::new(), checkpoint, streamed: None, pause: FIRST_PAUSE };
    let task = tokio::spawn(async move {
        loop {
            let Err(error) = task.stream().await;
            task.watcher.failed(error);
            tokio::time::sleep(task.pause).await;
            task.pause = (task.pause * 2).min(LONGEST_PAUSE);
        }
    });
    Follower { requests: sender, task: task.abort_handle() }
}

type Updates = BoxStream<'static, Result<Update, ChainError>>;

async fn next(updates: &mut Updates) -> Result<Update, ChainError> {
    updates.next().await.ok_or_else(|| ChainError::Unreachable("it ended the stream".into()))?
}

impl<W: Watcher> Task<W> {
    async fn connect(&mut self) -> Result<(), ChainError> {
        let info = self.chain.connect().await?;
        let known =
            self.checkpoint.get_or_insert_with(|| Checkpoint { chain_id: info.id.clone(), block: None });
        if known.chain_id != info.id {
            return Err(ChainError::OtherChain {
                expected: hex::encode(&known.chain_id),
                found: hex::encode(&info.id),
            });
        }
        // Any block of a real chain can be replaced, and its client tells of the deals that this bears on.
        if let Some((height, hash)) = known.block.filter(|_| self.chain.development().is_some()) {
            match self.chain.block_hash(height).await? {
                None => return Err(ChainError::Behind(height)),
                Some(found) if found != hash => return Err(ChainError::Reset(height)),
                Some(_) => {}
            }
        }
        self.watcher.connected(info);
        Ok(())
    }

    async fn stream(&mut self) -> Result<Infallible, ChainError> {
        self.connect().await?;
        let mut updates = self.chain.updates(self.streamed).await?;
        loop {
            if self.streamed.is_some() && !self.wanted.is_empty() {
                self.fetch(&mut updates).await?;
            }
            tokio::select! {
                biased;
                Some(contracts) = self.requests.recv() => self.wanted.extend(contracts),
                update = next(&mut updates) => self.deliver(update?),
            }
        }
    }

    /// Updates are held back during a fetch. So each event that was dropped for a gap is in the answer, and
    /// each one that is not in the answer is still to come. Only secrets and unconfirmed calls go ahead, since old calls can take
    /// longer to find than a claim can wait.
    async fn fetch(&mut self, updates: &mut Updates) -> Result<(), ChainError> {
        let mut held = Vec::new();
        let mut calls = self.chain.calls(&self.wanted);
        let events = loop {
            tokio::select! {
                biased;
                events = &mut calls => break events?,
                update = next(updates), if held.len() < MOST_HELD => {
                    let mut update = update?;
                    let overheard = std::mem::take(&mut update.overheard);
                    let unconfirmed = std::mem::take(&mut update.unconfirmed);
                    if !overheard.is_empty() || !unconfirmed.is_empty() {
                        self.watcher.update(Update { overheard, unconfirmed, ..Update::default() });
                    }
                    held.push(update);
                }
            }
        };
        drop(calls);
        self.watcher.fetched(&std::mem::take(&mut self.wanted), events);
        held.into_iter().for_each(|update| self.deliver(update));
        Ok(())
    }

    fn deliver(&mut self, update: Update) {
        self.streamed = update.head.map(|head| head.height).or(self.streamed);
        if let Some(checkpoint) = &mut self.checkpoint {
            checkpoint.block = checkpoint.block.max(update.checkpoint);
        }
        self.pause = FIRST_PAUSE;
        self.watcher.update(update);
    }
}
