//! The gRPC service.

use std::sync::{Arc, mpsc::Sender};

use earnest_proto::{
    TransactionId, fixed,
    ledger::v1::{self as wire, Rejection, ledger_service_server::LedgerService},
};
use earnest_service::{CancellationToken, lock};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use crate::{
    NodeError,
    admission::{self, Pending},
    producer::{self, Shared},
    subscription,
};

/// The most transactions or addresses in one request.
const MAX_BATCH: usize = 4096;
/// The most blocks that one request may ask for.
const MAX_BLOCKS: u64 = 1 << 40;

pub(crate) struct Service {
    pub(crate) shared: Arc<Shared>,
    pub(crate) requests: Sender<producer::Request>,
    pub(crate) shutdown: CancellationToken,
}

type Answer<T> = Result<Response<T>, Status>;

/// Runs disk or signature work off the threads that serve streams.
pub(crate) async fn blocking<T: Send + 'static>(
    shared: &Arc<Shared>,
    work: impl FnOnce(&Shared) -> Result<T, NodeError> + Send + 'static,
) -> Result<T, Status> {
    let shared = shared.clone();
    let done = tokio::task::spawn_blocking(move || work(&shared)).await;
    done.map_err(|_| Status::unavailable("the node is stopping"))?
        .map_err(|error| Status::internal(error.to_string()))
}

fn invalid(error: impl ToString) -> Status {
    Status::invalid_argument(error.to_string())
}

fn check_batch(length: usize) -> Result<(), Status> {
    if length > MAX_BATCH {
        Err(invalid(format!("a request holds at most {MAX_BATCH} items")))
    } else {
        Ok(())
    }
}

fn check_account(account: &[u8]) -> Result<(), Status> {
    if matches!(account.len(), 0 | 32) { Ok(()) } else { Err(invalid("an account is 32 bytes")) }
}

impl Shared {
    fn admit(&self, transactions: Vec<wire::Transaction>) -> Result<Vec<wire::Admission>, NodeError> {
        let next_ms = self.chain.time_of(self.latest.borrow().head.height + 1);
        let read: Vec<_> =
            transactions.into_iter().map(|each| Pending::read(each, &self.chain, next_ms)).collect();
        let signed = admission::verify(read.iter().flatten().map(Pending::signed).collect());
        let replayed = self.are_included(read.iter().flatten().map(|pending| pending.id))?;
        let (mut verdicts, mut mempool) = (signed.into_iter().zip(replayed), lock(&self.mempool));
        let admit = |pending: Result<Pending, Rejection>| {
            let transaction_id = pending.as_ref().map_or(Vec::new(), |pending| pending.id.0.to_vec());
            let result = pending.and_then(|pending| match verdicts.next() {
                Some((true, false)) => mempool.add(pending, self.mempool_limit),
                Some((true, true)) => Err(Rejection::Replay),
                _ => Err(Rejection::BadSignature),
            });
            wire::Admission { transaction_id, rejection: result.err().unwrap_or_default().into() }
        };
        Ok(read.into_iter().map(admit).collect())
    }
}

#[tonic::async_trait]
impl LedgerService for Service {
    type SubscribeStream = ReceiverStream<Result<wire::SubscribeResponse, Status>>;

    async fn get_chain(&self, _: Request<wire::GetChainRequest>) -> Answer<wire::GetChainResponse> {
        let head = self.shared.latest.borrow().head.clone();
        Ok(Response::new(wire::GetChainResponse {
            chain_id: self.shared.chain.id.to_vec(),
            genesis: Some(self.shared.chain.genesis.clone()),
            head: Some(head),
            manual: self.shared.manual,
            pending: lock(&self.shared.mempool).len() as u32,
        }))
    }

    async fn submit(&self, request: Request<wire::SubmitRequest>) -> Answer<wire::SubmitResponse> {
        let transactions = request.into_inner().transactions;
        check_batch(transactions.len())?;
        let admissions = blocking(&self.shared, |shared| shared.admit(transactions)).await?;
        Ok(Response::new(wire::SubmitResponse { admissions }))
    }

    async fn get_receipt(
        &self,
        request: Request<wire::GetReceiptRequest>,
    ) -> Answer<wire::GetReceiptResponse> {
        let id = TransactionId(fixed(&request.get_ref().transaction_id, "transaction id").map_err(invalid)?);
        // In this order, one that moves from the mempool into a block meanwhile is not missed.
        let is_pending = lock(&self.shared.mempool).contains(&id);
        match blocking(&self.shared, move |shared| shared.receipt(id)).await? {
            None if !is_pending => Err(Status::not_found("the chain knows no such transaction")),
            receipt => Ok(Response::new(wire::GetReceiptResponse { receipt })),
        }
    }

    async fn get_balances(
        &self,
        request: Request<wire::GetBalancesRequest>,
    ) -> Answer<wire::GetBalancesResponse> {
        let account = request.into_inner().account;
        check_account(&account)?;
        blocking(&self.shared, move |shared| shared.balances(&account)).await.map(Response::new)
    }

    async fn get_contracts(
        &self,
        request: Request<wire::GetContractsRequest>,
    ) -> Answer<wire::GetContractsResponse> {
        let wire::GetContractsRequest { addresses, skip_calls } = request.into_inner();
        check_batch(addresses.len())?;
        let addresses: Vec<_> = addresses
            .iter()
            .map(|bytes| fixed(bytes, "address"))
            .collect::<Result<_, _>>()
            .map_err(invalid)?;
        blocking(&self.shared, move |shared| shared.contracts(&addresses, skip_calls as usize))
            .await
            .map(Response::new)
    }

    async fn get_block(&self, request: Request<wire::GetBlockRequest>) -> Answer<wire::GetBlockResponse> {
        let wire::GetBlockRequest { height, offset } = request.into_inner();
        if height > self.shared.latest.borrow().head.height {
            return Err(Status::not_found(format!("block {height} has not been made")));
        }
        let read =
            move |shared: &Shared| Ok((shared.header(height)?, shared.page((height, offset), height)?));
        let (header, page) = blocking(&self.shared, read).await?;
        let (transactions, receipts) =
            page.into_iter().map(|(_, each)| (each.transaction, each.receipt)).unzip();
        Ok(Response::new(wire::GetBlockResponse { header: Some(header), transactions, receipts }))
    }

    async fn subscribe(&self, request: Request<wire::SubscribeRequest>) -> Answer<Self::SubscribeStream> {
        check_account(&request.get_ref().account)?;
        Ok(Response::new(subscription::start(
            self.shared.clone(),
            request.into_inner(),
            self.shutdown.clone(),
        )))
    }

    async fn make_blocks(
        &self,
        request: Request<wire::MakeBlocksRequest>,
    ) -> Answer<wire::MakeBlocksResponse> {
        let wire::MakeBlocksRequest { count, as_if_late } = request.into_inner();
        if !self.shared.manual {
            return Err(Status::failed_precondition(
                "this node makes its own blocks; start it with --manual",
            ));
        }
        if count == 0 || count.saturating_add(self.shared.latest.borrow().head.height) > MAX_BLOCKS {
            return Err(invalid(format!("ask for one block or more, up to height {MAX_BLOCKS}")));
        }
        let (reply, made) = tokio::sync::oneshot::channel();
        let stopping = || Status::unavailable("the node is stopping");
        self.requests.send(producer::Request::Make { count, as_if_late, reply }).map_err(|_| stopping())?;
        Ok(Response::new(wire::MakeBlocksResponse { head: Some(made.await.map_err(|_| stopping())?) }))
    }
}
