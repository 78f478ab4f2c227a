//! Fee spikes, reorgs, and agents that die.

use bitcoin::{Transaction, consensus::encode::deserialize_hex};
use serde_json::json;

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

const NEVER: f64 = f64::MAX;

/// Replaces the last blocks of `left` by empty ones. Their transactions go back to the pool.
async fn replace_blocks(pair: &Pair, depth: u64) {
    let node = &pair.chains[LEFT].node;
    let first = node.call("getblockhash", json!([node.height().await.unwrap() + 1 - depth])).await.unwrap();
    node.call("invalidateblock", json!([first])).await.unwrap();
    node.pass(1).await.unwrap();
    for _ in 0..depth {
        node.mine_only(&[]).await.unwrap();
    }
}

async fn reorganise(pair: &Pair, depth: u64) {
    replace_blocks(pair, depth).await;
    pair.tick_above([NEVER, 0.0]).await;
}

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

#[tokio::test]
async fn an_escrow_that_never_confirms_is_cancelled() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    // His timeout would make the escrow impossible by itself.
    pair.kill(BOB).await;
    let (chain, mut escrow) = (&pair.chains[LEFT], String::new());
    let is_cancelled = async || {
        pair.tick_above([NEVER, 0.0]).await;
        let pooled =
            chain.node.call("getrawtransaction", json!([chain.pool(0.0).await[0], true])).await.unwrap();
        let is_escrow = pooled["vout"][0]["value"] == 0.51;
        if is_escrow {
            escrow = pooled["hex"].as_str().unwrap().into();
        }
        (!is_escrow).then_some(())
    };
    eventually("a cancellation", is_cancelled).await;
    assert_eq!(pair.finish(&deal).await[ALICE], [0, 0]);
    assert!(
        pair.chains[LEFT].node.mine_only(&[escrow]).await.unwrap_err().to_string().contains("missingorspent")
    );
    assert!(pair.command(ALICE, &format!("deal show {}", deal.id())).await.contains("cancellation"));
    pair.run(BOB).await;
    assert_eq!(pair.finish(&deal).await, [[0, 0], [0, 0]]);
}

#[tokio::test]
async fn a_lock_that_a_reorg_drops_is_not_relied_on() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    pair.tick().await;
    pair.kill(ALICE).await;
    reorganise(&pair, 1).await;
    let height = pair.chains[RIGHT].node.height().await.unwrap();
    for _ in 0..45 {
        pair.tick_above([NEVER, 0.0]).await;
    }
    assert_eq!(pair.chains[RIGHT].node.mined_since(height).await.unwrap(), []);
    assert_eq!(pair.finish(&deal).await[BOB], [0, 0]);
}

#[tokio::test]
async fn a_swap_completes_through_shallow_and_deep_reorgs() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 1).await;
    for depth in [1, 2] {
        for _ in 0..depth {
            pair.tick().await;
        }
        reorganise(&pair, depth).await;
    }
    assert_eq!(pair.finish(&deal).await, SWAPPED);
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
async fn they_finish_without_their_clients_files_too() {
    killed_at_every_step(true).await;
}

#[tokio::test]
async fn a_pruned_node_serves_an_agent_that_has_lost_its_file() {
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
async fn a_claim_that_a_deep_reorg_undoes_after_the_end_is_sent_again() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    let height = pair.chains[LEFT].node.height().await.unwrap();
    assert_eq!(pair.finish(&deal).await, SWAPPED);
    let (node, proxy) = (&pair.chains[LEFT].node, &pair.chains[LEFT].proxies[BOB]);
    let claim = node.mined_since(height).await.unwrap().pop().unwrap();
    proxy.ways().withholds = true;
    reorganise(&pair, 3).await;
    let sent = eventually("the claim", async || proxy.ways().withheld.pop()).await;
    let sent: Transaction = deserialize_hex(&sent).unwrap();
    assert_eq!(sent.input[0].previous_output, claim.input[0].previous_output);
}

#[tokio::test]
async fn an_agent_is_unhealthy_and_signs_nothing_while_a_deep_reorg_keeps_a_lock_undone() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 1).await;
    pair.tick().await;
    pair.tick().await;
    reorganise(&pair, 2).await;
    let status = pair.attempt(ALICE, "status").await;
    assert!(String::from_utf8_lossy(&status.stdout).contains("a reorg has undone"), "{status:?}");
    assert_eq!(status.status.code(), Some(3));
    assert!(pair.propose().await.unwrap_err().contains("a reorg has undone"));

    pair.tick().await;
    assert!(pair.attempt(ALICE, "status").await.status.success());
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_claim_that_pools_have_dropped_goes_out_in_new_bytes_at_every_block() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    let (node, proxy) = (&pair.chains[LEFT].node, &pair.chains[LEFT].proxies[BOB]);
    proxy.ways().withholds = true;
    let sent_thrice = async || {
        pair.tick().await;
        let mut sent = proxy.ways().withheld.clone();
        sent.dedup();
        (sent.len() >= 3).then_some(sent)
    };
    let sent = eventually("three sendings", sent_thrice).await;
    let id_of = |digits: &String| deserialize_hex::<Transaction>(digits).unwrap().compute_txid();
    assert!(sent.iter().all(|digits| id_of(digits) == id_of(&sent[0])));
    node.mine_only(&sent[2..3]).await.unwrap();
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_lock_is_not_bid_up_once_a_deep_reorg_has_undone_what_it_answers() {
    let pair = Pair::start().await;
    pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    let escrow = pair.chains[RIGHT].pool(0.0).await;
    replace_blocks(&pair, 2).await;
    for _ in 0..50 {
        pair.tick_above([NEVER, 50.0]).await;
    }
    assert_ne!(pair.chains[RIGHT].pool(0.0).await, escrow);
    assert!(pair.change(BOB, RIGHT).await > -200_000);
}

#[tokio::test]
async fn a_deep_reorg_in_one_deal_holds_up_no_other() {
    let pair = Pair::start().await;
    pair.begin().await;
    pair.tick_until_pooled(LEFT, 1).await;
    let undone = pair.chains[LEFT].pool(0.0).await;
    pair.tick().await;
    let other = pair.begin().await;
    pair.tick().await;
    replace_blocks(&pair, 2).await;
    let node = &pair.chains[LEFT].node;
    for _ in 0..20 {
        let mut left = pair.chains[LEFT].pool(0.0).await;
        let held = node.call("getmempooldescendants", json!([undone[0]])).await.unwrap();
        left.retain(|id| *id != undone[0] && !held.as_array().unwrap().contains(&json!(id)));
        pair.tick_with([left, pair.chains[RIGHT].pool(0.0).await]).await;
    }
    assert!(pair.has_finished(&other).await);
    // Alice's deposit for the first deal is still locked.
    assert_eq!(pair.changes().await, [[-50, 27], [50, -30]]);
}
