//! A go-between that spoils an agent's sends to a node.

use std::sync::{Arc, Mutex};

use earnest_proto::ledger::v1::{
    self as wire,
    ledger_service_server::{LedgerService, LedgerServiceServer},
};
use earnest_service::{CancellationToken, Health, Listener};
use serde_json::json;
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
struct Meddler(NodeClient, Arc<Mutex<Vec<Fault>>>);

macro_rules! meddler {
    ($($method:ident($request:ident) -> $response:ty;)*) => {
        #[tonic::async_trait]
        impl LedgerService for Meddler {
            type SubscribeStream = Streaming<wire::SubscribeResponse>;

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
    subscribe(SubscribeRequest) -> Self::SubscribeStream;
    make_blocks(MakeBlocksRequest) -> wire::MakeBlocksResponse;
}

/// A world in which Alice reaches both chains through meddlers that share one list of faults.
pub(crate) async fn meddled() -> (World, Arc<Mutex<Vec<Fault>>>) {
    let (mut world, faults) = (World::plan().await, Arc::<Mutex<Vec<Fault>>>::default());
    for chain in [APRICOT, BANANA] {
        world.start_node(chain, &["--manual"]).await;
        let listener = Listener::bind(([127, 0, 0, 1], 0).into(), None).await.unwrap();
        world.configs[ALICE]["chain"][CHAINS[chain]] = json!({ "url": listener.url() });
        let routes = Routes::new(LedgerServiceServer::new(Meddler(world.node(chain), faults.clone())));
        tokio::spawn(listener.serve("meddler", routes, Health::new(&[]).await, CancellationToken::new()));
    }
    (world.started().await, faults)
}
