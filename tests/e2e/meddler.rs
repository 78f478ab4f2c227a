//! A go-between that spoils an agent's sends to a node, or holds back its stream.

use std::{
    collections::VecDeque,
    sync::{Arc, Mutex},
};

use earnest_proto::ledger::v1::{
    self as wire,
    ledger_service_server::{LedgerService, LedgerServiceServer},
};
use earnest_service::{CancellationToken, Health, Listener};
use futures::{StreamExt, TryStreamExt, stream::BoxStream};
use serde_json::json;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming, service::Routes};

use crate::world::{ALICE, APRICOT, BANANA, CHAINS, NodeClient, World};

#[derive(Clone, Copy)]
pub(crate) enum Fault {
    /// The node gets the transactions, and the sender gets an error.
    LoseAnswer,
    /// The sender is told that all is well, and the node never gets the first transaction.
    DropFirst,
    /// Nothing reaches the node, and no answer comes.
    Hang,
}

/// Passes everything on to a node, except that each `Submit` suffers the next fault on the list.
/// Its streams go no further than the height that it is given, and show no sign of that.
struct Meddler(NodeClient, Arc<Mutex<Vec<Fault>>>, watch::Receiver<u64>);

/// Keeps the blocks above a height in a queue, and meanwhile repeats the last head as a live node does.
fn held_back(
    stream: Streaming<wire::SubscribeResponse>,
    limit: watch::Receiver<u64>,
) -> BoxStream<'static, Result<wire::SubscribeResponse, Status>> {
    let (mut queue, mut last) = (VecDeque::<wire::SubscribeResponse>::new(), None);
    let release = move |message: wire::SubscribeResponse| {
        queue.push_back(message);
        let is_due =
            |message: &&wire::SubscribeResponse| message.header.as_ref().unwrap().height <= *limit.borrow();
        let mut due: Vec<_> = queue.drain(..queue.iter().take_while(is_due).count()).collect();
        match due.last() {
            Some(newest) => last = newest.header.clone(),
            None => due.push(wire::SubscribeResponse {
                header: last.clone(),
                receipts: Vec::new(),
                complete: true,
            }),
        }
        futures::stream::iter(due.into_iter().map(Ok))
    };
    stream.map_ok(release).try_flatten().boxed()
}

macro_rules! meddler {
    ($($method:ident($request:ident) -> $response:ty;)*) => {
        #[tonic::async_trait]
        impl LedgerService for Meddler {
            type SubscribeStream = BoxStream<'static, Result<wire::SubscribeResponse, Status>>;

            async fn subscribe(&self, request: Request<wire::SubscribeRequest>) -> Result<Response<Self::SubscribeStream>, Status> {
                let stream = self.0.clone().subscribe(request.into_inner()).await?.into_inner();
                Ok(Response::new(held_back(stream, self.2.clone())))
            }

            $(async fn $method(&self, request: Request<wire::$request>) -> Result<Response<$response>, Status> {
                self.0.clone().$method(request.into_inner()).await
            })*

            async fn submit(&self, request: Request<wire::SubmitRequest>) -> Result<Response<wire::SubmitResponse>, Status> {
                let (fault, mut request) = (self.1.lock().unwrap().pop(), request.into_inner());
                let admissions = vec![wire::Admission::default(); request.transactions.len()];
                match fault {
                    Some(Fault::DropFirst) => drop(request.transactions.remove(0)),
                    Some(Fault::Hang) => std::future::pending().await,
                    _ => {}
                }
                self.0.clone().submit(request).await?;
                match fault {
                    Some(Fault::LoseAnswer) => Err(Status::internal("the answer was lost")),
                    _ => Ok(Response::new(wire::SubmitResponse { admissions })),
                }
            }
        }
    };
}

meddler! {
    get_chain(GetChainRequest) -> wire::GetChainResponse;
    get_receipt(GetReceiptRequest) -> wire::GetReceiptResponse;
    get_balances(GetBalancesRequest) -> wire::GetBalancesResponse;
    get_contracts(GetContractsRequest) -> wire::GetContractsResponse;
    get_block(GetBlockRequest) -> wire::GetBlockResponse;
    make_blocks(MakeBlocksRequest) -> wire::MakeBlocksResponse;
}

/// A world in which Alice reaches both chains through meddlers that share one list of faults.
pub(crate) async fn meddled() -> (World, Arc<Mutex<Vec<Fault>>>) {
    meddled_up_to(watch::channel(u64::MAX).1).await
}

/// The same, with streams that stop at the height in `limit`.
pub(crate) async fn meddled_up_to(limit: watch::Receiver<u64>) -> (World, Arc<Mutex<Vec<Fault>>>) {
    let (mut world, faults) = (World::plan().await, Arc::<Mutex<Vec<Fault>>>::default());
    for chain in [APRICOT, BANANA] {
        world.start_node(chain, &["--manual"]).await;
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).await.unwrap();
        world.configs[ALICE]["chain"][CHAINS[chain]] = json!({ "url": listener.url() });
        let routes =
            Routes::new(LedgerServiceServer::new(Meddler(world.node(chain), faults.clone(), limit.clone())));
        tokio::spawn(listener.serve("meddler", routes, Health::new(&[]).await, CancellationToken::new()));
    }
    (world.started().await, faults)
}
