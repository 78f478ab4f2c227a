//! Connections that lose calls, lose answers, or go silent.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use earnest_link::{Chain, Ledger};
use earnest_proto::{agent::v1::SyncRequest, deal::v1::Action};
use earnest_service::Dialler;
use futures::StreamExt;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpListener, TcpStream},
    time::Instant,
};

use crate::{
    cli::eventually,
    meddler::{Fault, meddled, meddled_up_to},
    world::{ALICE, APRICOT, BANANA, BOB, World},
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

/// An answer comes to take longer than two blocks.
#[tokio::test]
async fn a_link_that_turns_slow_is_not_cut_off() {
    let mut world = World::plan().await;
    world.geneses[BANANA]["block_interval"] = "250ms".into();
    world.start_node(BANANA, &["--manual"]).await;
    let (listener, node) =
        (TcpListener::bind("127.0.0.1:0").await.unwrap(), world.node_addresses[BANANA].clone());
    let dialler = Dialler::new(&listener.local_addr().unwrap().to_string(), None).unwrap();
    let delay_ms = Arc::new(AtomicU64::new(0));
    let held_ms = delay_ms.clone();
    tokio::spawn(async move {
        while let Ok((near, _)) = listener.accept().await {
            let (mut from_far, mut to_far) = TcpStream::connect(&node).await.unwrap().into_split();
            let ((mut from_near, mut to_near), held_ms) = (near.into_split(), held_ms.clone());
            let (send, mut answers) = tokio::sync::mpsc::unbounded_channel::<(Instant, Vec<u8>)>();
            tokio::spawn(async move { tokio::io::copy(&mut from_near, &mut to_far).await });
            tokio::spawn(async move {
                let mut buffer = [0; 4096];
                while let Ok(count @ 1..) = from_far.read(&mut buffer).await {
                    let due = Instant::now() + Duration::from_millis(held_ms.load(Ordering::Relaxed));
                    let _ = send.send((due, buffer[..count].into()));
                }
            });
            tokio::spawn(async move {
                while let Some((due, bytes)) = answers.recv().await {
                    tokio::time::sleep_until(due).await;
                    let _ = to_near.write_all(&bytes).await;
                }
            });
        }
    });
    let ledger = Ledger::new("banana", dialler, ed25519_dalek::SigningKey::from_bytes(&[9; 32]));
    eventually("a connection", async || ledger.connect().await.ok()).await;
    delay_ms.store(1200, Ordering::Relaxed);
    eventually("the time on the old connection", async || ledger.present().await.ok()).await;
    ledger.connect().await.unwrap();
    ledger.updates(None).await.unwrap().next().await.unwrap().unwrap();
}

/// Time on these chains is carried by no local clock, as in a machine that was paused.
#[tokio::test]
async fn old_blocks_that_trickle_in_draw_no_lock_and_no_secret() {
    // She sees Bob's premium, or his escrow, only once the time for her answer is over.
    for (seen, chain, action, holdings) in
        [(2, APRICOT, Action::Lock, [0, 10_000, 300, 0]), (4, BANANA, Action::Reveal, [1, 10_000, 297, 0])]
    {
        let limit = tokio::sync::watch::Sender::new(u64::MAX);
        let (mut world, _) = meddled_up_to(limit.subscribe()).await;
        let id = world.deal().await;
        world.tick(seen as usize - 1).await;
        world.kill(BOB).await;
        limit.send_replace(seen - 1);
        world.jump(1).await;
        world.jump(21 - seen).await;
        limit.send_replace(seen);
        let heights = [("apricot".into(), seen), ("banana".into(), seen)].into();
        world.agent(ALICE).sync(SyncRequest { heights }).await.unwrap();
        assert_eq!(world.head(chain).await.pending, 0, "{action:?}");

        limit.send_replace(u64::MAX);
        world.finish(ALICE, &id).await;
        assert_eq!(world.calls(chain, ALICE, action).await, 0);
        assert_eq!(world.holdings(ALICE).await, holdings);
    }
}
