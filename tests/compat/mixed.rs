//! An agent of release f7a95a3 deals with one of today. `.ci/compat` builds the release and runs this.
//!
//!     EARNEST_RELEASE=PATH/TO/earnest cargo test --test mixed

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(dead_code, reason = "the modules are shared with other targets")]

#[path = "../e2e/cli.rs"]
mod cli;
mod stage;

use std::path::Path;

use earnest_coordinator::Sandbox;
use earnest_proto::agent::v1::Phase;
use stage::{ALICE, BOB, CAROL, Stage};

const SWAP: &str = r#"
kind = "two-party"
premium = "10%"
transfer = [
  { from = "alice", to = "bob", chain = "apricot", asset = "APR", amount = 1000 },
  { from = "bob", to = "alice", chain = "banana", asset = "BAN", amount = 500 },
]
"#;

/// Each of Alice and Bob proposes each deal. Both are leaders in the last, so each version's secret and
/// signature must satisfy the other.
async fn all_deals_complete(released: &[usize]) {
    let release = std::env::var_os("EARNEST_RELEASE").expect("set EARNEST_RELEASE to the released program");
    let release = std::path::absolute(release).unwrap();
    let mut stage = Stage::new(Path::new(cli::PROGRAM)).await;
    for &party in released {
        stage.guests.insert(party, Sandbox::new(&release).await.unwrap());
    }
    stage.found().await;
    stage.start().await;
    let two_rounds = format!("premium_rounds = 2\n{SWAP}");
    let deals: [(&str, &[usize]); 3] = [
        (SWAP, &[ALICE, BOB]),
        (&two_rounds, &[ALICE, BOB]),
        (include_str!("two-leaders.toml"), &[ALICE, BOB, CAROL]),
    ];
    for (text, parties) in deals {
        for proposer in [ALICE, BOB] {
            let id = stage.propose(proposer, text, 0).await.summary.unwrap().id;
            for &party in parties.iter().filter(|&&party| party != proposer) {
                stage.accept(party, &id).await;
            }
            for &party in parties {
                stage.reaches(party, &id, Phase::Active).await;
            }
        }
    }
    stage.play_out().await;
    let gains = [stage.gains(ALICE).await, stage.gains(BOB).await, stage.gains(CAROL).await];
    let expected =
        ["APR -4060, BAN +2060, CHE +100", "APR +4020, BAN -2140, CHE +120", "APR +40, BAN +80, CHE -220"];
    assert_eq!(gains, expected);
}

#[tokio::test]
async fn alice_runs_the_release() {
    all_deals_complete(&[ALICE]).await;
}

#[tokio::test]
async fn all_but_alice_run_the_release() {
    all_deals_complete(&[BOB, CAROL]).await;
}
