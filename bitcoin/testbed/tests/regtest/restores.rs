//! Agents that start with their keys and wallets, and no record of a deal.

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

/// Makes blocks until a party's changes are these.
async fn until_changed(pair: &Pair, party: usize, expected: [i64; 2]) {
    for _ in 0..120 {
        pair.tick().await;
        if pair.changes().await[party] == expected {
            return;
        }
    }
    panic!("the changes are {:?}", pair.changes().await);
}

/// Plays until both escrows are confirmed, with Alice stopped before she can redeem, and then stops Bob too.
async fn escrowed(pair: &mut Pair) -> earnest_core::Agreement {
    let deal = pair.begin().await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(ALICE).await;
    pair.tick().await;
    pair.kill(BOB).await;
    pair.tick().await;
    deal
}

#[tokio::test]
async fn a_backup_that_is_one_deal_old_relays_a_confirmed_secret_unasked() {
    let mut pair = Pair::start().await;
    pair.kill(BOB).await;
    let backup = pair.snapshot(BOB);
    pair.run(BOB).await;
    pair.tick().await;
    let deal = escrowed(&mut pair).await;
    pair.run(ALICE).await;
    until_changed(&pair, ALICE, SWAPPED[ALICE]).await;
    pair.tick().await;
    backup.restore();
    pair.run(BOB).await;
    eventually("Bob's redemption", async || pair.chains[LEFT].pool(0.0).await.pop()).await;
    pair.kill(BOB).await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);
}

#[tokio::test]
async fn with_no_database_an_escrow_is_taken_back_once_the_node_has_its_block() {
    let mut pair = Pair::start().await;
    escrowed(&mut pair).await;
    pair.lose_database(BOB);
    let height = pair.chains[RIGHT].node.height().await.unwrap();
    pair.chains[RIGHT].proxies[BOB].ways().first_kept = height;
    pair.run(BOB).await;
    pair.tick().await;
    let names_the_pruning = async || {
        let status = pair.attempt(BOB, "status").await;
        (!status.status.success() && String::from_utf8_lossy(&status.stdout).contains("pruned")).then_some(())
    };
    eventually("word of the pruning", names_the_pruning).await;

    pair.chains[RIGHT].proxies[BOB].ways().first_kept = 0;
    until_changed(&pair, BOB, [-1, 3]).await;
}
