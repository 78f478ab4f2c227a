//! One subscriber's stream. It is read from the chain at the subscriber's pace, so a slow one costs the
//! node a few messages of memory and holds nobody else up.

use std::{sync::Arc, time::Duration};

use earnest_proto::ledger::v1::{Header, Receipt, SubscribeRequest, SubscribeResponse};
use earnest_service::CancellationToken;
use prost::Message;
use tokio::sync::mpsc::{self, error::SendTimeoutError};
use tokio_stream::wrappers::ReceiverStream;
use tonic::Status;

use crate::published::{Latest, PAGE_BYTES, Published, blocking};

type Item = Result<SubscribeResponse, Status>;

struct Subscription {
    published: Arc<Published>,
    account: Vec<u8>,
    out: mpsc::Sender<Item>,
    /// The first block that has not been sent in full.
    next: u64,
}

pub(crate) fn start(
    published: Arc<Published>,
    request: SubscribeRequest,
    shutdown: CancellationToken,
) -> ReceiverStream<Item> {
    let (out, stream) = mpsc::channel(4);
    // One place is kept for the error, so that it can follow a full buffer.
    let Ok(last_word) = out.clone().try_reserve_owned() else { return stream.into() };
    let next = request.from_height.unwrap_or_else(|| published.height() + 1);
    let heartbeat =
        (request.heartbeat_ms > 0).then(|| Duration::from_millis(request.heartbeat_ms.max(50).into()));
    let mut subscription = Subscription { published, account: request.account, out, next };
    tokio::spawn(async move {
        let ended = shutdown.run_until_cancelled(subscription.run(heartbeat)).await;
        let status =
            ended.and_then(Result::err).unwrap_or_else(|| Status::unavailable("the node is stopping"));
        let message = format!("{}; resume from height {}", status.message(), subscription.next);
        if status.code() == tonic::Code::ResourceExhausted {
            tracing::warn!("{message}");
        }
        last_word.send(Err(Status::new(status.code(), message)));
    });
    stream.into()
}

impl Subscription {
    async fn run(&mut self, heartbeat: Option<Duration>) -> Result<(), Status> {
        let mut blocks = self.published.latest.subscribe();
        loop {
            let latest = blocks.borrow_and_update().clone();
            if self.next < latest.since {
                self.send_stored(latest.since - 1).await?;
                continue;
            }
            self.send_latest(latest).await?;
            tokio::select! {
                _ = blocks.changed() => {}
                () = tokio::time::sleep(heartbeat.unwrap_or_default()), if heartbeat.is_some() => {}
                () = self.out.closed() => return Ok(()),
            }
        }
    }

    async fn send(&mut self, header: &Header, receipts: Vec<Receipt>, complete: bool) -> Result<(), Status> {
        let message = SubscribeResponse { header: Some(header.clone()), receipts, complete };
        self.out.send_timeout(Ok(message), self.published.settings.subscriber_patience).await.map_err(
            |error| match error {
                SendTimeoutError::Timeout(_) => Status::resource_exhausted("the subscriber stopped reading"),
                SendTimeoutError::Closed(_) => Status::cancelled("the subscriber has gone"),
            },
        )?;
        if complete {
            self.next = self.next.max(header.height + 1);
        }
        Ok(())
    }

    async fn send_latest(&mut self, latest: Latest) -> Result<(), Status> {
        if let Some(block) = latest.full.filter(|block| block.header.height >= self.next) {
            let (mut receipts, mut bytes) = (Vec::new(), 0);
            for each in &block.included {
                if bytes > PAGE_BYTES {
                    self.send(&block.header, std::mem::take(&mut receipts), false).await?;
                    bytes = 0;
                }
                if each.concerns(&self.account) {
                    bytes += each.receipt.encoded_len();
                    receipts.push(each.receipt.clone());
                }
            }
            self.send(&block.header, receipts, true).await?;
            if block.header.height == latest.head.height {
                return Ok(());
            }
        }
        self.send(&latest.head, Vec::new(), true).await
    }

    /// Sends the blocks from `next` through `through` from storage.
    async fn send_stored(&mut self, through: u64) -> Result<(), Status> {
        let (mut from, mut unheard) = ((self.next, 0), 0);
        loop {
            let page = blocking(&self.published, move |published| published.page(from, through)).await?;
            let Some(&((height, index), _)) = page.last() else { break };
            let header = blocking(&self.published, move |published| published.header(height)).await?;
            let wanted = page.into_iter().map(|(_, each)| each).filter(|each| each.concerns(&self.account));
            let receipts: Vec<Receipt> = wanted.map(|each| each.receipt).collect();
            let complete = index + 1 == header.transactions;
            // A long search that finds nothing still shows signs of life.
            unheard = if receipts.is_empty() { (unheard + 1) % 32 } else { 0 };
            if unheard == 0 || (complete && from.0 == height && from.1 > 0) {
                self.send(&header, receipts, complete).await?;
            }
            from = if complete { (height + 1, 0) } else { (height, index + 1) };
        }
        self.next = through + 1;
        Ok(())
    }
}
