//! A counterparty that moves late, shows its secret in the pool alone, or pays the wrong output.

use bitcoin::{Amount, TxOut};
use earnest_bitcoin::probe::Leg;
use earnest_core::Agreement;

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

/// Plays on until a party has made its next transaction on a chain, which the node never gets. Its agent then stops.
async fn seize_next(pair: &mut Pair, party: usize, chain: usize) -> String {
    pair.chains[chain].proxies[party].ways().withholds = true;
    let seized = async || {
        pair.tick().await;
        pair.chains[chain].proxies[party].ways().withheld.pop()
    };
    let seized = eventually("a transaction", seized).await;
    pair.kill(party).await;
    pair.chains[chain].proxies[party].ways().withholds = false;
    seized
}

/// Waits for the other party's timeout, and mines a late transaction in its place.
async fn beat_timeout(pair: &Pair, chain: usize, late: String) {
    pair.tick_until_pooled(chain, 1).await;
    let mut blocks = [Vec::new(), Vec::new()];
    blocks[chain].push(late);
    pair.tick_with(blocks).await;
}

async fn until_alice_would_redeem(pair: &mut Pair) -> (Agreement, String) {
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    (deal, seize_next(pair, ALICE, RIGHT).await)
}

#[tokio::test]
async fn a_late_escrow_that_beats_the_timeout_is_answered_in_the_extra_step() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let escrow = seize_next(&mut pair, ALICE, LEFT).await;
    beat_timeout(&pair, LEFT, escrow).await;
    pair.run(ALICE).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn whoever_escrows_late_and_then_leaves_pays_for_it() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let escrow = seize_next(&mut pair, ALICE, LEFT).await;
    beat_timeout(&pair, LEFT, escrow).await;
    // Bob's own premium stays with her asset, and hers covers it.
    assert_eq!(pair.finish(&deal).await[BOB], [-1, 3]);
    pair.run(ALICE).await;
    assert_eq!(pair.finish(&deal).await, [[1, -3], [-1, 3]]);
}

#[tokio::test]
async fn a_late_redemption_that_beats_the_timeout_leaves_time_to_relay_its_secret() {
    let mut pair = Pair::start().await;
    let (deal, redemption) = until_alice_would_redeem(&mut pair).await;
    beat_timeout(&pair, RIGHT, redemption).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn a_secret_in_the_pool_is_used_although_no_block_ever_holds_it() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 3).await;
    eventually("Bob's redemption", async || pair.chains[LEFT].pool(0.0).await.pop()).await;
    pair.tick_above([0.0, f64::MAX]).await;
    assert_eq!(pair.changes().await[BOB][LEFT], 50);
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn an_output_with_the_wrong_amount_or_outpoint_is_no_deposit() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    seize_next(&mut pair, BOB, LEFT).await;
    let premium = Leg::of(&deal, 0).unwrap().output(1).unwrap().clone();
    let off_by = |value| TxOut { value, ..premium.clone() };
    let outputs = vec![premium.clone(), off_by(premium.value - Amount::ONE_SAT), off_by(premium.value * 2)];
    pair.chains[LEFT].node.pay(outputs).await.unwrap();
    assert_eq!(pair.finish(&deal).await, [[0, 0], [0, 0]]);
    assert_eq!(pair.change(ALICE, LEFT).await, 0);
}
