//! Connections that lose calls, lose answers, or go silent.

use std::sync::Arc;

use earnest_proto::deal::v1::Action;
use serde_json::json;
use tokio::net::{TcpListener, TcpStream};

use crate::{
    meddler::{Fault, meddled},
    world::{ALICE, BANANA, World},
};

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
    freeze.notify_waiters();
    world.completes(&id).await;
    assert!(world.sandbox.log().contains("the node has gone silent"));
}
