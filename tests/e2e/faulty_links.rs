//! Connections that lose calls, lose answers, or go silent.

use std::sync::{Arc, Mutex};

use earnest_proto::{
    deal::v1::Action,
    ledger::v1::{
        self as wire,
        ledger_service_server::{LedgerService, LedgerServiceServer},
    },
};
use earnest_service::{CancellationToken, Health, Listener};
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};
use tonic::{Request, Response, Status, Streaming, service::Routes};

use crate::world::{ALICE, APRICOT, BANANA, CHAINS, NodeClient, World};

#[derive(Clone, Copy)]
enum Fault {
    /// The node gets the transactions, and the sender gets an error.
    LoseAnswer,
    /// The sender is told that all is well, and the node never gets the first transaction.
    DropFirst,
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
                if let Some(Fault::DropFirst) = fault {
                    request.transactions.remove(0);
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
async fn meddled() -> (World, Arc<Mutex<Vec<Fault>>>) {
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

#[tokio::test]
async fn a_send_that_is_answered_with_an_error_is_found_on_the_chain() {
    let (mut world, faults) = meddled().await;
    faults.lock().unwrap().extend([Fault::LoseAnswer; 3]);
    let id = world.deal().await;
    world.completes(&id).await;
    assert!(faults.lock().unwrap().is_empty());
    assert_eq!(world.holdings(ALICE).await, [0, 9900, 300, 50]);
}

#[tokio::test]
async fn a_dropped_send_is_made_again_and_blocks_no_other() {
    let (mut world, faults) = meddled().await;
    faults.lock().unwrap().push(Fault::DropFirst);
    let (first, second) = (world.deal().await, world.deal().await);
    world.tick(1).await;
    assert_eq!(world.calls(BANANA, ALICE, Action::Lock).await, 1, "the second deal's premium does not wait");
    world.tick(2).await;
    assert_eq!(
        world.calls(BANANA, ALICE, Action::Lock).await,
        2,
        "the first deal's is sent again within its step"
    );
    faults.lock().unwrap().extend([Fault::DropFirst; 2]);
    world.completes(&first).await;
    world.completes(&second).await;
    assert_eq!(world.holdings(ALICE).await, [0, 9800, 300, 100]);
}

#[tokio::test]
async fn a_silent_connection_is_replaced() {
    let mut world = World::plan().await;
    world.start_node(BANANA, &["--manual"]).await;
    let (listener, node) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), world.node_addresses[BANANA].clone());
    world.configs[ALICE]["chain"]["banana"] = json!({ "url": listener.local_addr().unwrap().to_string() });
    let freeze = Arc::new(tokio::sync::Notify::new());
    let frozen = freeze.clone();
    tokio::spawn(async move {
        while let Ok((mut near, _)) = listener.accept().await {
            let (mut far, frozen) = (TcpStream::connect(&node).await.unwrap(), frozen.clone());
            tokio::spawn(async move {
                tokio::select! {
                    _ = tokio::io::copy_bidirectional(&mut near, &mut far) => return,
                    () = frozen.notified() => {}
                }
                // Both sockets stay open, and nothing passes.
                std::future::pending::<()>().await;
            });
        }
    });
    let mut world = world.started().await;
    let id = world.deal().await;
    world.tick(3).await;
    world.sync().await;
    freeze.notify_waiters();
    world.completes(&id).await;
    assert!(world.sandbox.log().contains("the node has gone silent"));
}
