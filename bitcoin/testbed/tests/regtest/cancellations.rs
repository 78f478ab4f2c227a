//! Locks that miss their deadlines, and that nobody must be able to mine afterwards.

use bitcoin::{Amount, consensus::encode::serialize_hex};
use earnest_bitcoin::probe::Leg;
use earnest_core::Agreement;

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

#[tokio::test]
async fn an_escrow_that_never_confirms_is_cancelled() {
    let mut pair = Pair::start().await;
    let deal = pair.begin().await;
    pair.tick_until_pooled(LEFT, 2).await;
    // His timeout would make the escrow impossible by itself.
    pair.kill(BOB).await;
    let (chain, mut escrow) = (&pair.chains[LEFT], String::new());
    let is_cancelled = async || {
        pair.stall_left(1).await;
        let pooled = chain.pooled(&chain.pool(0.0).await[0]).await;
        let is_escrow = pooled.output[0].value == Amount::from_sat(51_000_000);
        if is_escrow {
            escrow = serialize_hex(&pooled);
        }
        (!is_escrow).then_some(())
    };
    eventually("a cancellation", is_cancelled).await;
    assert_cancelled(&pair, &deal, escrow).await;
    assert!(pair.command(ALICE, &format!("deal show {}", deal.id())).await.contains("cancellation"));
    pair.run(BOB).await;
    pair.finish_above(&deal, [0.0; 2]).await;
    // Her cancellation has outbid an escrow that had climbed to half of the premiums at the most.
    assert!((-1_510_000..0).contains(&pair.change(ALICE, LEFT).await));
    for (party, chain) in [(ALICE, RIGHT), (BOB, LEFT), (BOB, RIGHT)] {
        assert!((-10_000..=0).contains(&pair.change(party, chain).await));
    }
}

/// Plays until Alice has made her escrow, which no node gets, and stops both agents.
async fn seize_escrow(pair: &mut Pair) -> String {
    let escrow = pair.seize_next(ALICE, LEFT).await;
    pair.kill(BOB).await;
    escrow
}

async fn assert_cancelled(pair: &Pair, deal: &Agreement, escrow: String) {
    pair.finish_above(deal, [0.0; 2]).await;
    let mined = pair.chains[LEFT].node.mine_only(&[escrow]).await;
    assert!(mined.unwrap_err().to_string().contains("missingorspent"));
}

async fn pass_the_escrows_deadline(pair: &Pair) {
    pair.stall_left(45).await;
}

#[tokio::test]
async fn so_is_its_first_version_once_a_higher_bid_has_taken_another_coin() {
    let mut pair = Pair::start().await;
    // One coin pays for this at 40 sat/vB, and not at 100.
    pair.deal_file = pair.deal_file.replace("amount = 0.5", "amount = 0.9998");
    let deal = pair.begin().await;
    let first = seize_escrow(&mut pair).await;
    pair.chains[LEFT].proxies[ALICE].ways().estimate = Some(100);
    pair.run(ALICE).await;
    pair.stall_left(2).await;
    let chain = &pair.chains[LEFT];
    assert_eq!(chain.pooled(&chain.pool(90.0).await[0]).await.input.len(), 3);
    pair.kill(ALICE).await;
    pass_the_escrows_deadline(&pair).await;
    pair.run(ALICE).await;
    assert_cancelled(&pair, &deal, first).await;
}

#[tokio::test]
async fn so_is_one_that_a_restored_disk_has_no_record_of() {
    let mut pair = Pair::start().await;
    // It is older than Bob's signature and his pre-signature.
    let deal = pair.propose().await.unwrap();
    pair.kill(ALICE).await;
    let snapshot = pair.snapshot(ALICE);
    pair.run(ALICE).await;
    pair.accept(&deal).await.unwrap();
    let escrow = seize_escrow(&mut pair).await;
    pass_the_escrows_deadline(&pair).await;
    snapshot.restore();
    pair.run(ALICE).await;
    assert_cancelled(&pair, &deal, escrow).await;
}

/// Alice gives up her escrow in one deal, since Bob never deposits, and its coin goes to the escrow of the next.
async fn restarted_with_a_coin_that_has_moved_on(loses_notes: bool) {
    let mut pair = Pair::start().await;
    let small = pair.deal_file.clone();
    pair.deal_file = small.replace("amount = 0.5", "amount = 1.2");
    let first = pair.begin().await;
    pair.kill(BOB).await;
    // Her own deposit on the other chain keeps the deal open.
    pair.stall_left(40).await;
    pair.run(BOB).await;
    pair.stall_left(1).await;
    pair.deal_file = small;
    let deal = pair.begin().await;
    let leg = Leg::of(&deal, 0).unwrap();
    let is_escrowing = async || {
        pair.tick().await;
        pair.chains[LEFT].pools(leg.output(0).unwrap()).await.then_some(())
    };
    eventually("her escrow", is_escrowing).await;
    assert!(!pair.has_finished(&first).await);
    let height = pair.chains[LEFT].node.height().await.unwrap();
    pair.kill(ALICE).await;
    if loses_notes {
        pair.lose_notes(ALICE);
    }
    pair.run(ALICE).await;
    pair.tick().await;
    assert_eq!(pair.finish(&deal).await[ALICE][LEFT], SWAPPED[ALICE][LEFT]);
    let mined = pair.chains[LEFT].node.mined_since(height).await.unwrap();
    assert_eq!(mined.len(), 2, "the escrow and its redemption");
    assert_eq!(pair.changes().await[BOB][RIGHT], SWAPPED[BOB][RIGHT]);
}

#[tokio::test]
async fn a_cancellation_never_takes_a_coin_that_has_gone_on_to_a_later_deal() {
    for loses_notes in [false, true] {
        restarted_with_a_coin_that_has_moved_on(loses_notes).await;
    }
}
