//! The gRPC service.

use std::{
    sync::{Arc, mpsc::Sender},
    time::SystemTime,
};

use earnest_proto::{
    TransactionId, fixed,
    ledger::v1::{self as wire, ledger_service_server::LedgerService},
};
use earnest_service::{CancellationToken, lock};
use tokio_stream::wrappers::ReceiverStream;
use tonic::{Request, Response, Status};

use super::subscription;
use crate::{
    genesis::millis,
    producer,
    published::{Published, blocking},
};

/// The most transactions or addresses in one request.
const MAX_BATCH: usize = 4096;
/// The most blocks that one request may ask for.
const MAX_BLOCKS: u64 = 1 << 40;

pub(crate) struct Service {
    pub(crate) published: Arc<Published>,
    pub(crate) requests: Sender<producer::Request>,
    pub(crate) shutdown: CancellationToken,
}

type Answer<T> = Result<Response<T>, Status>;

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

#[tonic::async_trait]
impl LedgerService for Service {
    type SubscribeStream = ReceiverStream<Result<wire::SubscribeResponse, Status>>;

    async fn get_chain(&self, _: Request<wire::GetChainRequest>) -> Answer<wire::GetChainResponse> {
        let head = self.published.latest.borrow().head.clone();
        Ok(Response::new(wire::GetChainResponse {
            chain_id: self.published.chain.id.to_vec(),
            genesis: Some(self.published.chain.genesis.clone()),
            head: Some(head),
            manual: self.published.settings.manual,
            pending: lock(&self.published.mempool).len() as u32,
        }))
    }

    async fn submit(&self, request: Request<wire::SubmitRequest>) -> Answer<wire::SubmitResponse> {
        let transactions = request.into_inner().transactions;
        check_batch(transactions.len())?;
        let answers =
            blocking(&self.published, |published| published.admit(transactions, millis(SystemTime::now())))
                .await?;
        let (admissions, reasons): (_, Vec<_>) = answers.into_iter().unzip();
        let mut response = Response::new(wire::SubmitResponse { admissions });
        // A new field in `Admission` would break users' struct literals. Clients take only a few KiB of headers.
        let told = reasons
            .into_iter()
            .enumerate()
            .filter_map(|(place, reason)| Some(format!("{place}: {:.200}", reason?)));
        for reason in told.take(16).filter_map(|text| text.replace(|c: char| !c.is_ascii(), "?").parse().ok())
        {
            response.metadata_mut().append("earnest-reason", reason);
        }
        Ok(response)
    }

    async fn get_receipt(
        &self,
        request: Request<wire::GetReceiptRequest>,
    ) -> Answer<wire::GetReceiptResponse> {
        let id = TransactionId(fixed(&request.get_ref().transaction_id, "transaction id").map_err(invalid)?);
        // In this order, one that moves from the mempool into a block meanwhile is not missed.
        let is_pending = lock(&self.published.mempool).contains(&id);
        match blocking(&self.published, move |published| published.receipt(id)).await? {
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
        blocking(&self.published, move |published| published.balances(&account)).await.map(Response::new)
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
        blocking(&self.published, move |published| published.contracts(&addresses, skip_calls as usize))
            .await
            .map(Response::new)
    }

    async fn get_block(&self, request: Request<wire::GetBlockRequest>) -> Answer<wire::GetBlockResponse> {
        let wire::GetBlockRequest { height, offset } = request.into_inner();
        if height > self.published.height() {
            return Err(Status::not_found(format!("block {height} has not been made")));
        }
        let read = move |published: &Published| {
            Ok((published.header(height)?, published.page((height, offset), height)?))
        };
        let (header, page) = blocking(&self.published, read).await?;
        let (transactions, receipts) =
            page.into_iter().map(|(_, each)| (each.transaction, each.receipt)).unzip();
        Ok(Response::new(wire::GetBlockResponse { header: Some(header), transactions, receipts }))
    }

    async fn subscribe(&self, request: Request<wire::SubscribeRequest>) -> Answer<Self::SubscribeStream> {
        check_account(&request.get_ref().account)?;
        Ok(Response::new(subscription::start(
            self.published.clone(),
            request.into_inner(),
            self.shutdown.clone(),
        )))
    }

    async fn make_blocks(
        &self,
        request: Request<wire::MakeBlocksRequest>,
    ) -> Answer<wire::MakeBlocksResponse> {
        let wire::MakeBlocksRequest { count, as_if_late } = request.into_inner();
        if !self.published.settings.manual {
            return Err(Status::failed_precondition(
                "this node makes its own blocks; start it with --manual",
            ));
        }
        if count == 0 || count.saturating_add(self.published.height()) > MAX_BLOCKS {
            return Err(invalid(format!("ask for one block or more, up to height {MAX_BLOCKS}")));
        }
        let (reply, made) = tokio::sync::oneshot::channel();
        let stopping = || Status::unavailable("the node is stopping");
        self.requests.send(producer::Request::Make { count, as_if_late, reply }).map_err(|_| stopping())?;
        Ok(Response::new(wire::MakeBlocksResponse { head: Some(made.await.map_err(|_| stopping())?) }))
    }
}
