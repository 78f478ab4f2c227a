//! Fee spikes, and agents that die.

use bitcoin::{Transaction, consensus::encode::deserialize_hex};

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

#[tokio::test]
async fn a_claim_that_a_fee_spike_strands_is_replaced_until_it_is_mined() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 3).await;
    let stranded = pair.chains[LEFT].pool(0.0).await;
    assert!(pair.chains[LEFT].pool(100.0).await.is_empty());
    pair.kill(ALICE).await;
    let height = pair.chains[LEFT].node.height().await.unwrap();
    pair.finish_above(&deal, [100.0, 0.0]).await;
    assert_eq!(pair.changes().await, SWAPPED);

    let mined = pair.chains[LEFT].node.mined_since(height).await.unwrap();
    assert!(mined.len() == 1 && mined[0].compute_txid().to_string() != stranded[0]);
    // Alice could have taken it back from the block after the deadline.
    let shown = pair.command(BOB, &format!("deal show {}", deal.id())).await;
    assert!(!shown.contains("missed"), "{shown}");
}

#[tokio::test]
async fn every_transaction_follows_the_nodes_estimate() {
    let pair = Pair::start().await;
    pair.chains.iter().flat_map(|chain| &chain.proxies).for_each(|proxy| proxy.ways().estimate = Some(80));
    let deal = pair.begin().await;
    for _ in 0..16 {
        pair.tick_above([79.0; 2]).await;
    }
    assert_eq!(pair.changes().await, SWAPPED);
    pair.finish(&deal).await;
}

/// Kills both agents after every block. Each misses the next.
async fn killed_at_every_step(loses_notes: bool) {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    for _ in 0..30 {
        for party in [ALICE, BOB] {
            pair.kill(party).await;
            if loses_notes {
                pair.lose_notes(party);
            }
            pair.run(party).await;
        }
        pair.tick().await;
        if pair.has_finished(&deal).await {
            return assert_eq!(pair.changes().await, SWAPPED);
        }
    }
    panic!("the deal never finished");
}

#[tokio::test]
async fn agents_that_are_killed_at_every_step_finish() {
    killed_at_every_step(false).await;
}

#[tokio::test]
async fn they_finish_without_their_clients_notes_too() {
    killed_at_every_step(true).await;
}

#[tokio::test]
async fn a_pruned_node_serves_an_agent_that_has_lost_its_notes() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(ALICE).await;
    pair.tick().await;
    pair.kill(BOB).await;
    for _ in 0..3 {
        pair.tick().await;
    }
    for chain in &pair.chains {
        chain.proxies[BOB].ways().first_kept = chain.node.height().await.unwrap() - 1;
    }
    pair.lose_notes(BOB);
    pair.run(BOB).await;
    assert_eq!(pair.finish(&deal).await[BOB], [-1, 3]);
}

#[tokio::test]
async fn a_claim_that_the_pool_lacks_goes_out_in_new_bytes_with_no_new_block() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    let (node, proxy) = (&pair.chains[LEFT].node, &pair.chains[LEFT].proxies[BOB]);
    proxy.ways().withholds = true;
    pair.tick_until_pooled(RIGHT, 2).await;
    let sent = eventually("three sendings", async || proxy.ways().withheld.get(..3).map(<[_]>::to_vec)).await;
    let id_of = |digits: &String| deserialize_hex::<Transaction>(digits).unwrap().compute_txid();
    assert!(
        sent.iter().all(|digits| id_of(digits) == id_of(&sent[0]))
            && sent[0] != sent[1]
            && sent[1] != sent[2]
    );
    node.mine_only(&sent[2..3]).await.unwrap();
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_swap_needs_no_side_query() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    for proxy in pair.chains.iter().flat_map(|chain| &chain.proxies) {
        proxy.ways().broken = &[
            "gettxspendingprevout",
            "gettxout",
            "getrawmempool",
            "getrawtransaction",
            "estimatesmartfee",
            "getnetworkinfo",
        ];
    }
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_secret_in_the_pool_is_used_while_no_block_can_be_read() {
    let mut pair = Pair::start().await;
    pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(ALICE).await;
    pair.tick().await;
    pair.tick().await;
    pair.chains[RIGHT].proxies[BOB].ways().broken = &["getblock", "gettxspendingprevout"];
    pair.run(ALICE).await;
    for chain in &pair.chains {
        chain.node.pass(1800).await.unwrap();
        chain.node.mine_only(&[]).await.unwrap();
    }
    eventually("Bob's redemption", async || pair.chains[LEFT].pool(0.0).await.pop()).await;
    pair.chains[LEFT].node.mine(1).await.unwrap();
    assert_eq!(pair.changes().await[BOB][LEFT], 50);
}
