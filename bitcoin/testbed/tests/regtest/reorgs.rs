//! Blocks that are replaced, before their calls are confirmed and after.

use bitcoin::{
    Transaction,
    consensus::encode::{deserialize_hex, serialize_hex},
};
use earnest_bitcoin::probe::Leg;
use serde_json::json;

use crate::pair::{ALICE, BOB, LEFT, NEVER, Pair, RIGHT, SWAPPED, eventually};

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
    pair.stall_left(1).await;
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
    pair.stall_left(45).await;
    assert_eq!(pair.chains[RIGHT].node.mined_since(height).await.unwrap(), []);
    pair.finish_above(&deal, [0.0; 2]).await;
    // Blocks have passed his timeout over, so it pays up to half of his deposit.
    assert!((-510_000..0).contains(&pair.change(BOB, LEFT).await));
    assert_eq!(pair.change(BOB, RIGHT).await, 0);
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

/// Undoes Alice's escrow while Bob's answer waits in the pool, which he must then cancel and never bid up.
async fn undone_under_a_pooled_lock(restarts: bool) {
    let mut pair = Pair::start().await;
    pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    let escrow = pair.chains[RIGHT].pool(0.0).await;
    replace_blocks(&pair, 2).await;
    if restarts {
        pair.kill(BOB).await;
        pair.run(BOB).await;
    }
    for _ in 0..50 {
        pair.tick_above([NEVER, 50.0]).await;
    }
    assert_ne!(pair.chains[RIGHT].pool(0.0).await, escrow);
    assert!(pair.change(BOB, RIGHT).await > -200_000);
}

#[tokio::test]
async fn a_lock_is_not_bid_up_once_a_deep_reorg_has_undone_what_it_answers() {
    undone_under_a_pooled_lock(false).await;
}

#[tokio::test]
async fn nor_is_it_after_a_restart() {
    undone_under_a_pooled_lock(true).await;
}

#[tokio::test]
async fn a_lock_that_is_undone_for_good_is_not_answered_and_the_premium_under_it_comes_back() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    pair.kill(ALICE).await;
    pair.chains[RIGHT].proxies[BOB].ways().withholds = true;
    pair.tick().await;
    pair.tick().await;
    assert!(!pair.chains[RIGHT].proxies[BOB].ways().withheld.is_empty(), "Bob has relied on her escrow");
    reorganise(&pair, 2).await;
    pair.stall_left(1).await;
    pair.chains[RIGHT].proxies[BOB].ways().withholds = false;
    let escrow = pair.chains[LEFT].pool(0.0).await;
    pair.stall_left(120).await;
    assert_eq!(pair.changes().await[BOB], [-1, 0]);
    assert!(!pair.has_finished(&deal).await);

    pair.kill(BOB).await;
    pair.run(BOB).await;
    pair.run(ALICE).await;
    until_replaced(&pair, &escrow).await;
    assert_eq!(pair.finish(&deal).await[BOB], [0, 0]);
}

/// Makes empty blocks on `left` until the first of these transactions has left its pool.
async fn until_replaced(pair: &Pair, pooled: &[String]) {
    let is_replaced = async || {
        pair.stall_left(1).await;
        (!pair.chains[LEFT].pool(0.0).await.contains(&pooled[0])).then_some(())
    };
    eventually("a replacement", is_replaced).await;
}

#[tokio::test]
async fn a_depositor_does_not_time_out_under_an_escrow_that_was_confirmed() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    let height = pair.chains[LEFT].node.height().await.unwrap();
    pair.tick().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(ALICE).await;
    pair.stall_left(40).await;
    pair.kill(BOB).await;
    // Alice has his asset. Her escrow is undone, so long ago that the node's pool does not take it back.
    replace_blocks(&pair, pair.chains[LEFT].node.height().await.unwrap() - height).await;
    pair.run(BOB).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_deposit_comes_back_when_its_escrow_is_undone_for_good_after_the_end() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    let (height, escrow) =
        (pair.chains[LEFT].node.height().await.unwrap(), pair.chains[LEFT].pool(0.0).await);
    pair.kill(ALICE).await;
    let unaware = pair.snapshot(ALICE);
    pair.run(ALICE).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
    pair.kill(ALICE).await;
    replace_blocks(&pair, pair.chains[LEFT].node.height().await.unwrap() - height).await;
    pair.stall_left(40).await;
    // An Alice who never saw her escrow confirmed cancels it.
    unaware.restore();
    pair.run(ALICE).await;
    until_replaced(&pair, &escrow).await;
    for _ in 0..6 {
        pair.tick().await;
    }
    assert_eq!(pair.changes().await[BOB], [0, -30]);
}

#[tokio::test]
async fn a_deep_reorg_in_one_deal_holds_up_no_other() {
    let pair = Pair::start().await;
    let leg = Leg::of(&pair.begin().await, 0).unwrap();
    pair.tick_until_pooled(LEFT, 1).await;
    pair.tick().await;
    let other = pair.begin().await;
    pair.tick().await;
    replace_blocks(&pair, 2).await;
    for _ in 0..20 {
        let mut left = Vec::new();
        for id in pair.chains[LEFT].pool(0.0).await {
            let paid = pair.chains[LEFT].pooled(&id).await.output.remove(0);
            left.extend([0, 1].iter().all(|&level| *leg.output(level).unwrap() != paid).then_some(id));
        }
        pair.tick_with([left, pair.chains[RIGHT].pool(0.0).await]).await;
    }
    assert!(pair.has_finished(&other).await);
    // Alice's deposit for the first deal is still locked.
    assert_eq!(pair.changes().await, [[-50, 27], [50, -30]]);
}

/// Undoes all of a swap on `left`, after the deposit's deadline, and leaves it in the pool for some blocks. Alice is
/// gone by then, with Bob's asset, so only her old escrow can pay him.
async fn undone_back_to_the_deposit(has_ended: bool, restarts: bool) {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let height = pair.chains[LEFT].node.height().await.unwrap();
    pair.tick_until_pooled(LEFT, 3).await;
    pair.stall_left(1).await;
    pair.kill(ALICE).await;
    for _ in 0..30 {
        pair.tick_above([if has_ended { 0.0 } else { NEVER }, 0.0]).await;
    }
    assert_eq!(pair.has_finished(&deal).await, has_ended);
    let chain = &pair.chains[LEFT];
    let undone = chain.node.mined_since(height).await.unwrap();
    replace_blocks(&pair, chain.node.height().await.unwrap() - height).await;
    // A node keeps only the transactions of the last ten blocks that it disconnects.
    for lock in &undone[..2] {
        chain.node.call("sendrawtransaction", json!([serialize_hex(lock)])).await.unwrap();
    }
    if restarts {
        pair.kill(BOB).await;
        pair.run(BOB).await;
    }
    pair.stall_left(12).await;
    for _ in 0..6 {
        pair.tick().await;
    }
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_deposit_that_was_confirmed_is_never_replaced_or_cancelled() {
    for (has_ended, restarts) in [(false, false), (false, true), (true, false)] {
        undone_back_to_the_deposit(has_ended, restarts).await;
    }
}
