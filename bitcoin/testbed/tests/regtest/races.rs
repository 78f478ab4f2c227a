//! A counterparty that moves late, shows its secret in the pool alone, or pays the wrong output.

use bitcoin::{Amount, OutPoint, ScriptBuf, TxIn, TxOut, Witness, consensus::encode};
use earnest_bitcoin::probe::Leg;
use earnest_core::{Action, Agreement};
use serde_json::json;

use crate::{
    pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually},
    proxy::Ways,
};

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
    (deal, pair.seize_next(ALICE, RIGHT).await)
}

#[tokio::test]
async fn a_late_escrow_that_beats_the_timeout_is_answered_in_the_extra_step() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let escrow = pair.seize_next(ALICE, LEFT).await;
    beat_timeout(&pair, LEFT, escrow).await;
    pair.run(ALICE).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn whoever_escrows_late_and_then_leaves_pays_for_it() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let escrow = pair.seize_next(ALICE, LEFT).await;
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
    pair.seize_next(BOB, LEFT).await;
    let premium = Leg::of(&deal, 0).unwrap().output(1).unwrap().clone();
    let off_by = |value| TxOut { value, ..premium.clone() };
    let outputs = vec![premium.clone(), off_by(premium.value - Amount::ONE_SAT), off_by(premium.value * 2)];
    pair.chains[LEFT].node.pay(outputs).await.unwrap();
    assert_eq!(pair.finish(&deal).await, [[0, 0], [0, 0]]);
    assert_eq!(pair.change(ALICE, LEFT).await, 0);
}

#[tokio::test]
async fn a_timeout_that_is_dressed_as_an_escrow_does_not_displace_the_real_one() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    let (node, leg) = (pair.chains[LEFT].node.clone(), Leg::of(&deal, 0).unwrap());
    let (premium, open) = (leg.output(1).unwrap().clone(), ScriptBuf::builder().push_int(1).into_script());
    let funds = TxOut { value: Amount::from_sat(50_000_000), script_pubkey: open.to_p2wsh() };
    node.pay(vec![premium, funds]).await.unwrap();
    let decoy = pair.chains[LEFT].pool(0.0).await.remove(0).parse().unwrap();
    pair.tick().await;
    pair.tick_until_pooled(LEFT, 1).await;
    pair.kill(BOB).await;
    pair.tick_until_pooled(LEFT, 2).await;
    let real = pair.chains[LEFT].pool(0.0).await.remove(0);
    for _ in 0..40 {
        pair.tick().await;
    }

    let timeout = Action::Timeout { level: 1 };
    let mut fake = leg.claim(timeout, OutPoint::new(decoy, 0), ScriptBuf::new(), Amount::ZERO).unwrap();
    let witness = Witness::from_slice(&[open]);
    fake.input.push(TxIn { previous_output: OutPoint::new(decoy, 1), witness, ..TxIn::default() });
    fake.output[0] = leg.output(0).unwrap().clone();
    let key = pair.chains[LEFT].wallets[BOB].keys.key_in(&deal, 0).unwrap().1.secret;
    leg.sign_claim(&mut fake, timeout, None, &key).unwrap();
    pair.tick_with([vec![encode::serialize_hex(&fake)], Vec::new()]).await;
    assert_eq!(pair.finish(&deal).await[ALICE], [1, 0]);
    assert!(node.call("gettxout", json!([real, 0])).await.unwrap().is_null());
}

/// Makes blocks on both chains, and waits for no agent.
async fn mine_empty(pair: &Pair, blocks: usize) {
    for chain in std::iter::repeat_n(&pair.chains, blocks).flatten() {
        chain.node.pass(1800).await.unwrap();
        chain.node.mine_only(&[]).await.unwrap();
    }
}

/// Confirms Bob's escrow, and has Alice's node go down as she answers it.
async fn fail_to_redeem(pair: &Pair) {
    let proxy = &pair.chains[RIGHT].proxies[ALICE];
    proxy.ways().fails_sends = true;
    pair.chains[RIGHT].node.mine(2).await.unwrap();
    mine_empty(pair, 1).await;
    eventually("a try at redeeming", async || proxy.ways().withheld.pop()).await;
}

#[tokio::test]
async fn a_secret_that_the_node_never_got_is_not_sent_after_its_deadline() {
    let pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    fail_to_redeem(&pair).await;
    mine_empty(&pair, 75).await;
    let proxy = &pair.chains[RIGHT].proxies[ALICE];
    proxy.ways().fails_sends = false;
    proxy.ways().withholds = true;
    proxy.ways().withheld.clear();
    pair.tick().await;
    pair.tick().await;
    assert_eq!(proxy.ways().withheld, [""; 0]);
    assert_eq!(pair.finish(&deal).await, [[1, -3], [-1, 3]]);
}

#[tokio::test]
async fn nor_is_it_sent_through_a_node_that_comes_back_with_its_old_tip() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(BOB).await;
    fail_to_redeem(&pair).await;
    pair.kill(ALICE).await;
    let old_tip = pair.chains[RIGHT].node.call("getblockchaininfo", json!([])).await.unwrap();
    mine_empty(&pair, 100).await;
    *pair.chains[RIGHT].proxies[ALICE].ways() = Ways { stale_tip: Some(old_tip), ..Ways::default() };
    pair.run(ALICE).await;

    // She takes her asset back on the other chain, which shows that she has looked at the deal.
    eventually("her timeout", async || pair.chains[LEFT].pool(0.0).await.pop()).await;
    let is_behind = async || {
        let status = pair.attempt(ALICE, "status").await;
        String::from_utf8_lossy(&status.stdout).contains("behind").then_some(())
    };
    eventually("word that the node is behind", is_behind).await;
    assert_eq!(pair.chains[RIGHT].pool(0.0).await, [""; 0]);
    pair.chains[RIGHT].proxies[ALICE].ways().stale_tip = None;
    pair.run(BOB).await;
    assert_eq!(pair.finish(&deal).await, [[1, -3], [-1, 3]]);
}
