//! Makes blocks. A block is on disk before anyone hears of it, so no restart can change one.

use std::{
    path::Path,
    sync::{
        Arc, Mutex,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use earnest_proto::ledger::v1::Header;
use earnest_service::{begin_write, lock};
use metrics::{counter, gauge};
use prost::Message;
use redb::{Database, ReadableDatabase};
use tokio::sync::{oneshot, watch};

use crate::{
    Config, NodeError,
    admission::Mempool,
    block::Block,
    contracts::Contracts,
    genesis::{ChainSpec, millis},
    ledger, store,
};

/// What the producer and the service both use.
pub(crate) struct Shared {
    pub(crate) chain: ChainSpec,
    pub(crate) database: Database,
    pub(crate) mempool: Mutex<Mempool>,
    pub(crate) latest: watch::Sender<Latest>,
    pub(crate) manual: bool,
    pub(crate) mempool_limit: usize,
    pub(crate) subscriber_patience: Duration,
}

/// The newest blocks, so that a subscriber that keeps up reads nothing from disk.
#[derive(Clone, Default)]
pub(crate) struct Latest {
    pub(crate) head: Header,
    /// The last block with transactions, if this process made it. Every later one is empty.
    pub(crate) full: Option<Arc<Block>>,
    /// The blocks from this height on are empty, `full` apart.
    pub(crate) since: u64,
}

pub(crate) enum Request {
    Make { count: u64, as_if_late: bool, reply: oneshot::Sender<Header> },
    Stop,
}

pub(crate) struct Producer {
    shared: Arc<Shared>,
    contracts: Contracts,
    /// The latest block with transactions, or block 0.
    anchor: Header,
    height: u64,
}

pub(crate) fn open(path: &Path, config: &Config) -> Result<(Arc<Shared>, Producer), NodeError> {
    let (database, chain) = store::open(path, &config.genesis, millis(SystemTime::now()))?;
    let read = database.begin_read()?;
    let height = store::head_height(&read)?;
    let anchor = store::anchor(&read, height)?;
    let latest = Latest { head: chain.header_after(&anchor, height), full: None, since: anchor.height + 1 };
    let shared = Arc::new(Shared {
        chain,
        database,
        mempool: Mutex::default(),
        latest: watch::Sender::new(latest),
        manual: config.manual,
        mempool_limit: config.mempool,
        subscriber_patience: config.subscriber_patience,
    });
    let mut producer = Producer { shared: shared.clone(), contracts: Contracts::default(), anchor, height };
    if !config.manual {
        producer.catch_up()?;
    }
    Ok((shared, producer))
}

impl Producer {
    pub(crate) fn run(mut self, requests: &Receiver<Request>) -> Result<(), NodeError> {
        loop {
            // Waking at least each second notices a wall clock that has been set.
            let next = Duration::from_millis(self.shared.chain.time_of(self.height + 1));
            let wait = next.saturating_sub(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
            let wait = if self.shared.manual { Duration::MAX } else { wait }.min(Duration::from_secs(1));
            match requests.recv_timeout(wait) {
                Ok(Request::Make { count, as_if_late, reply }) => {
                    let head = self.height.saturating_add(count);
                    self.make(if as_if_late { head } else { self.height + 1 }, head)?;
                    // The blocks stand even if whoever asked has gone.
                    let _ = reply.send(self.shared.latest.borrow().head.clone());
                }
                Err(RecvTimeoutError::Timeout) if self.shared.manual => {}
                Err(RecvTimeoutError::Timeout) => self.catch_up()?,
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// Makes every block whose time has come. Those that were missed are empty, so that no transaction
    /// gets an earlier time than the true one.
    fn catch_up(&mut self) -> Result<(), NodeError> {
        let due = self.shared.chain.height_at(millis(SystemTime::now()));
        if due > self.height {
            self.make(due, due)?;
            let lag_ms = millis(SystemTime::now()).saturating_sub(self.shared.chain.time_of(due));
            gauge!("earnest_node_block_lag_seconds").set(lag_ms as f64 / 1e3);
        }
        Ok(())
    }

    /// Puts the waiting transactions in block `height`, and makes every other block up to `head` empty.
    fn make(&mut self, height: u64, head: u64) -> Result<(), NodeError> {
        let Shared { chain, database, mempool, latest, .. } = &*self.shared;
        let transactions = lock(mempool).take();
        gauge!("earnest_node_mempool_transactions").set(transactions.len() as f64);
        let write = begin_write(database)?;
        let mut full = None;
        if !transactions.is_empty() {
            let included = ledger::run(&write, chain, &mut self.contracts, height, transactions)?;
            if !included.is_empty() {
                let header = chain.seal(&self.anchor, height, &included);
                write.open_table(store::HEADERS)?.insert(height, header.encode_to_vec().as_slice())?;
                full = Some(Arc::new(Block { header, included }));
            }
        }
        write.open_table(store::HEAD)?.insert((), head)?;
        write.commit()?;
        lock(mempool).block_stored();

        let since = self.anchor.height + 1;
        if let Some(block) = &full {
            observe(block);
            self.anchor = block.header.clone();
        }
        self.height = head;
        gauge!("earnest_node_height").set(head as f64);
        let head = chain.header_after(&self.anchor, head);
        latest.send_modify(|latest| match full {
            Some(_) => *latest = Latest { head, full, since },
            None => latest.head = head,
        });
        Ok(())
    }
}

fn observe(block: &Block) {
    let receipts = || block.included.iter().map(|each| &each.receipt);
    let rejected = receipts().filter(|receipt| receipt.rejection != 0).count();
    counter!("earnest_node_transactions_total", "result" => "accepted")
        .increment((block.included.len() - rejected) as u64);
    counter!("earnest_node_transactions_total", "result" => "rejected").increment(rejected as u64);
    if tracing::enabled!(tracing::Level::DEBUG) {
        for receipt in receipts() {
            let address = earnest_proto::ContractAddress::from_bytes(&receipt.address);
            let (deal, action) = (
                address.map(|at| at.deal.to_string()),
                receipt.call.as_ref().map(|call| call.action().as_str_name()),
            );
            tracing::debug!(
                deal,
                action,
                height = receipt.height,
                rejection = receipt.reason,
                "included a transaction"
            );
        }
    }
}
