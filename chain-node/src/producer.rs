//! Makes blocks. A block is on disk before anyone hears of it, so no restart can change one.

use std::{
    sync::{
        Arc, Mutex,
        mpsc::{Receiver, RecvTimeoutError},
    },
    time::{Duration, Instant, SystemTime, UNIX_EPOCH},
};

use earnest_proto::ledger::v1::Header;
use earnest_service::{begin_write, lock};
use metrics::{counter, gauge};
use prost::Message;
use redb::{Database, ReadableDatabase};
use tokio::sync::{oneshot, watch};

use crate::{
    NodeError,
    block::Block,
    contracts::Contracts,
    genesis::{ChainSpec, millis},
    head_mark::HeadMark,
    ledger,
    published::{Latest, Published, Settings},
    store,
};

pub(crate) enum Request {
    Make { count: u64, as_if_late: bool, reply: oneshot::Sender<Header> },
    Stop,
}

pub(crate) struct Producer {
    published: Arc<Published>,
    contracts: Contracts,
    mark: Option<HeadMark>,
    /// The latest block with transactions, or block 0.
    anchor: Header,
    height: u64,
}

pub(crate) fn open(
    database: Database,
    chain: ChainSpec,
    mark: Option<HeadMark>,
    settings: Settings,
) -> Result<(Arc<Published>, Producer), NodeError> {
    let read = database.begin_read()?;
    let height = store::head_height(&read)?.max(mark.as_ref().and_then(HeadMark::read).unwrap_or(0));
    let anchor = store::anchor(&read, height)?;
    let latest = Latest { head: chain.header_after(&anchor, height), full: None, since: anchor.height + 1 };
    let latest = watch::Sender::new(latest);
    let published = Arc::new(Published { chain, database, mempool: Mutex::default(), latest, settings });
    Ok((published.clone(), Producer { published, contracts: Contracts::default(), mark, anchor, height }))
}

impl Producer {
    pub(crate) fn run(mut self, requests: &Receiver<Request>) -> Result<(), NodeError> {
        loop {
            // Waking at least each second notices a wall clock that has been set.
            let next = Duration::from_millis(self.published.chain.time_of(self.height + 1));
            let wait = next.saturating_sub(SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default());
            let wait =
                if self.published.settings.manual { Duration::MAX } else { wait }.min(Duration::from_secs(1));
            match requests.recv_timeout(wait) {
                Ok(Request::Make { count, as_if_late, reply }) => {
                    let head = self.height.saturating_add(count);
                    self.make(if as_if_late { head } else { self.height + 1 }, head)?;
                    // The blocks stand even if whoever asked has gone.
                    let _ = reply.send(self.published.latest.borrow().head.clone());
                }
                Err(RecvTimeoutError::Timeout) if self.published.settings.manual => {}
                Err(RecvTimeoutError::Timeout) => self.catch_up(millis(SystemTime::now()))?,
                Ok(Request::Stop) | Err(RecvTimeoutError::Disconnected) => return Ok(()),
            }
        }
    }

    /// Makes every block whose time has come. Those that were missed are empty, so that no transaction
    /// gets an earlier time than the true one.
    pub(crate) fn catch_up(&mut self, now_ms: u64) -> Result<(), NodeError> {
        let (due, began) = (self.published.chain.height_at(now_ms), Instant::now());
        if due > self.height {
            self.make(due, due)?;
            let late = Duration::from_millis(now_ms.saturating_sub(self.published.chain.time_of(due)));
            gauge!("earnest_node_block_lag_seconds").set(late + began.elapsed());
        }
        Ok(())
    }

    /// Puts the waiting transactions in block `height`, and makes every other block up to `head` empty.
    fn make(&mut self, height: u64, head: u64) -> Result<(), NodeError> {
        let Published { chain, database, mempool, latest, .. } = &*self.published;
        let transactions = lock(mempool).take();
        gauge!("earnest_node_mempool_transactions").set(transactions.len() as f64);
        let mut full = None;
        if !transactions.is_empty() {
            let write = begin_write(database)?;
            let included = ledger::run(&write, chain, &mut self.contracts, height, transactions)?;
            if !included.is_empty() {
                let header = chain.seal(&self.anchor, height, &included);
                write.open_table(store::HEADERS)?.insert(height, header.encode_to_vec().as_slice())?;
                full = Some(Arc::new(Block { header, included }));
            }
            write.open_table(store::HEAD)?.insert((), head)?;
            write.commit()?;
        } else if let Some(mark) = &self.mark {
            mark.write(head)?;
        }
        lock(mempool).block_stored();

        let since = self.anchor.height + 1;
        if let Some(block) = &full {
            observe(block);
            self.anchor = block.header.clone();
        }
        self.height = head;
        gauge!("earnest_node_height").set(head as f64);
        counter!("earnest_node_blocks_total").absolute(head);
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
