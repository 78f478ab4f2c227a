//! Blocks, long histories, slow subscribers and shutdown.

use earnest_core::{Action, Proof};
use earnest_proto::{
    agent::v1::WatchDealsRequest,
    ledger::v1::{self as wire, transaction_body::Kind},
    seal_terms,
};
use prost::Message;
use rustix::process::{Pid, Signal, kill_process};
use tonic::Code;

use crate::{
    cli::{eventually, example},
    wire::{body, call, invoke, key, payment, rules, terms},
    world::{ALICE, APRICOT, BANANA, World},
};

async fn header(world: &World, height: u64) -> wire::Header {
    world
        .node(APRICOT)
        .get_block(wire::GetBlockRequest { height, offset: 0 })
        .await
        .unwrap()
        .into_inner()
        .header
        .unwrap()
}

#[tokio::test]
async fn a_restarted_node_makes_the_blocks_that_it_missed_empty_and_linked() {
    let mut world = World::plan().await;
    world.start_node(APRICOT, &["--manual"]).await;
    let chain_id = world.head(APRICOT).await.chain_id;
    let draw = |nonce| wire::SubmitRequest {
        transactions: vec![body(&chain_id, 0, nonce, Kind::Draw(payment(0, "APR", 1))).sign(&key(0))],
    };
    world.make_blocks(APRICOT, 2).await;
    world.node(APRICOT).submit(draw(1)).await.unwrap();
    world.make_blocks(APRICOT, 2).await;
    world.kill_node(APRICOT).await;

    // By the wall clock it has now been down since 2001.
    world.start_node(APRICOT, &[]).await;
    let caught_up = world.head(APRICOT).await.head.unwrap().height;
    world.node(APRICOT).submit(draw(2)).await.unwrap();
    let second =
        eventually("a block", async || world.receipts(APRICOT).await.get(1).map(|receipt| receipt.height))
            .await;
    assert!(second > caught_up && caught_up > 700_000_000);
    for height in (1..=6).chain([caught_up, second]) {
        let (parent, block) = (header(&world, height - 1).await, header(&world, height).await);
        assert_eq!((&block.parent_hash, block.time_ms), (&parent.hash, parent.time_ms + 1000));
        assert_eq!(block.transactions, u32::from(height == 3 || height == second));
    }
    let refused = world
        .node(APRICOT)
        .make_blocks(wire::MakeBlocksRequest { count: 1, as_if_late: false })
        .await
        .unwrap_err();
    assert_eq!(refused.code(), Code::FailedPrecondition);
}

#[tokio::test]
async fn a_long_history_is_paged_and_a_stalled_subscriber_can_resume() {
    const BLOCKS: u64 = 6;
    const EACH: u64 = 1500;
    let mut world = World::plan().await;
    world.start_node(APRICOT, &["--manual", "--subscriber-patience", "50ms"]).await;
    world.start_node(BANANA, &["--manual"]).await;
    let (chain_id, mut node) = (world.head(APRICOT).await.chain_id, world.node(APRICOT));
    let from = |height| wire::SubscribeRequest { from_height: Some(height), ..Default::default() };
    let mut stalled = world.node(APRICOT).subscribe(from(0)).await.unwrap().into_inner();

    // A refused call keeps its overlong secret in its receipt, which makes for a large history quickly.
    let deal = seal_terms(terms(&world, rules(&example("two-party"), 4000), 1).await).unwrap();
    let bulky = invoke(
        &deal,
        0,
        &call(Action::Reveal { key: 0 }, 0),
        &Proof { secret: vec![1; 1024], signatures: Vec::new() },
    );
    for block in 0..BLOCKS {
        let transactions = (0..EACH)
            .map(|nonce| body(&chain_id, 0, block * EACH + nonce, bulky.clone()).sign(&key(0)))
            .collect();
        node.submit(wire::SubmitRequest { transactions }).await.unwrap();
        world.make_blocks(APRICOT, 1).await;
    }
    eventually("the end of its patience", async || {
        world.sandbox.log().contains("stopped reading").then_some(())
    })
    .await;

    let (mut heard, mut partial, mut next, mut errors) = (Vec::new(), Vec::new(), 0, 0);
    while next <= BLOCKS {
        match stalled.message().await {
            Ok(Some(message)) if message.complete => {
                heard.extend(partial.drain(..).chain(message.receipts));
                next = message.header.unwrap().height + 1;
            }
            Ok(message) => partial.extend(message.unwrap().receipts),
            Err(status) => {
                assert_eq!(status.code(), Code::ResourceExhausted);
                assert!(status.message().ends_with(&format!("resume from height {next}")), "{status}");
                (stalled, partial, errors) =
                    (node.subscribe(from(next)).await.unwrap().into_inner(), Vec::new(), errors + 1);
            }
        }
    }
    assert!(errors > 0 && heard.iter().map(Message::encoded_len).sum::<usize>() > 8 << 20);
    let mut paged = Vec::new();
    for height in 1..=BLOCKS {
        while (paged.len() as u64) < height * EACH {
            let request = wire::GetBlockRequest { height, offset: (paged.len() as u64 % EACH) as u32 };
            paged.extend(node.get_block(request).await.unwrap().into_inner().receipts);
        }
    }
    assert!(heard == paged, "the stream and the pages hold the same receipts");
}

#[tokio::test]
async fn sigterm_ends_daemons_that_have_streams_open() {
    let mut world = World::new().await;
    let mut deals = world.agent(ALICE).watch_deals(WatchDealsRequest {}).await.unwrap().into_inner();
    let _unread = world.node(APRICOT).subscribe(wire::SubscribeRequest::default()).await.unwrap();
    let _mute = tokio::net::TcpStream::connect(&world.node_addresses[APRICOT]).await.unwrap();
    for mut daemon in [world.agents[ALICE].take().unwrap(), world.nodes[APRICOT].take().unwrap()] {
        kill_process(Pid::from_raw(daemon.pid().unwrap() as i32).unwrap(), Signal::TERM).unwrap();
        assert!(daemon.exited().await.unwrap().success());
    }
    assert!(deals.message().await.unwrap_err().message().contains("stopping"));
}

#[tokio::test]
async fn an_empty_block_leaves_the_database_alone_and_outlasts_a_kill() {
    let mut world = World::plan().await;
    world.start_node(APRICOT, &["--manual"]).await;
    let stored = |world: &World| std::fs::read(world.sandbox.path("apricot/chain.redb")).unwrap();
    let before = stored(&world);
    for _ in 0..50 {
        world.make_blocks(APRICOT, 1).await;
    }
    assert!(stored(&world) == before);
    let published = world.head(APRICOT).await.head;
    world.kill_node(APRICOT).await;
    world.start_node(APRICOT, &["--manual"]).await;
    assert_eq!(world.head(APRICOT).await.head, published);
    assert_eq!(published.unwrap().height, 50);
}
