//! Today's program, on the data folders that release f7a95a3 wrote and against the outputs that it gave.
//!
//! `record.rs` made the archive. It holds 8 deals that have ended, 17 that are half played and one offer that
//! waits for Bob: two-party swaps at five different steps, bootstrapped ones, multi-party ones under both
//! schemes, brokered deals and auctions.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(dead_code, reason = "the modules are shared with other targets")]

#[path = "../e2e/cli.rs"]
mod cli;
mod json;
mod saved;
mod stage;

use std::path::Path;

use earnest_proto::{encode_deal, open_terms, seal_terms};
use json::departures;
use saved::{HALF_PLAYED, Output, Saved, deal_text};
use stage::{ALICE, BOB, CAROL, Stage};

const ARCHIVE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/compat/f7a95a3.tar.gz");

async fn unpack() -> (Stage, Saved) {
    let stage = Stage::new(Path::new(cli::PROGRAM)).await;
    saved::tar(&stage.sandbox.path(""), "-xzf", Path::new(ARCHIVE), &["--no-same-owner"]);
    let saved = serde_json::from_slice(&std::fs::read(stage.sandbox.path(saved::FILE)).unwrap()).unwrap();
    (stage, saved)
}

#[track_caller]
fn still_hold(stage: &Stage, outputs: &[Output]) {
    let mut found = Vec::new();
    for saved in outputs {
        let today = Output::of(stage, &saved.words);
        found.extend(departures(&format!("{}: exit", saved.words), &saved.exit.into(), &today.exit.into()));
        found.extend(departures(&format!("{}: ", saved.words), &saved.json, &today.json));
    }
    assert!(!outputs.is_empty() && found.is_empty(), "{}", found.join("\n"));
}

/// These complete: 6 two-party swaps, 4 bootstrapped ones, 4 rings, and 3 each of the deal with two leaders,
/// the brokered deal and the auction. Bob walks away twice and pays 1 APRICOT each time. Alice cheats in one
/// auction: her 2 TIX go to Carol unpaid, and she pays each bidder 1 BANANA.
async fn has_final_balances(stage: &Stage) {
    let gains = [stage.gains(ALICE).await, stage.gains(BOB).await, stage.gains(CAROL).await];
    let expected = [
        "APR -4001090, APRICOT +2, BAN +4000390, BANANA -2, CHE +550, COIN +363, TIX -8",
        "APR +4001030, APRICOT -2, BAN -4000910, BANANA +1, CHE +180, COIN -60",
        "APR +60, BAN +520, BANANA +1, CHE -730, COIN -303, TIX +8",
    ];
    assert_eq!(gains, expected);
}

#[tokio::test]
async fn released_folders_open_and_their_deals_play_out() {
    let (mut stage, mut saved) = unpack().await;
    // Which party is first to relay a vote or a key is a race, so only calls that were recorded are compared.
    let replayed = saved.played_out.iter_mut().map(|output| &mut output.json);
    for document in replayed.chain(&mut saved.reports[..HALF_PLAYED]) {
        document.as_object_mut().unwrap().remove("timeline");
    }
    let offer = saved::reopen(&mut stage).await;
    still_hold(&stage, &saved.half_played);
    saved::play_out(&stage, &offer).await;
    has_final_balances(&stage).await;
    still_hold(&stage, &saved.played_out);
    let found = departures("reports", &saved.reports.into(), &saved::reports(&stage).await.into());
    assert!(found.is_empty(), "{}", found.join("\n"));
}

/// The second start finds whatever the first has migrated.
#[tokio::test]
async fn a_released_backup_plays_out_through_a_kill() {
    let (mut stage, _) = unpack().await;
    stage.folders[ALICE] = "alice-backup";
    saved::reopen(&mut stage).await;
    let offer = saved::reopen(&mut stage).await;
    saved::play_out(&stage, &offer).await;
    has_final_balances(&stage).await;
}

#[tokio::test]
async fn released_outputs_and_a_saved_counterexample_still_hold() {
    let (stage, saved) = unpack().await;
    still_hold(&stage, &saved.offline);
}

#[tokio::test]
async fn a_deal_file_gives_the_released_terms_and_they_give_the_released_id() {
    let (mut stage, saved) = unpack().await;
    saved::reopen(&mut stage).await;
    assert_eq!(saved.terms.len(), saved::KINDS.len());
    for terms in saved.terms {
        let released = open_terms(&hex::decode(&terms.hex).unwrap()).unwrap();
        let sealed_again = seal_terms((*released).clone()).unwrap();
        assert_eq!(sealed_again.id().to_string(), terms.id, "{}", terms.kind);
        let proposed = stage.propose(ALICE, &deal_text(&stage, &terms.kind), 0).await;
        let today = open_terms(&proposed.terms).unwrap();
        assert_eq!(encode_deal(today.rules.deal()), encode_deal(released.rules.deal()), "{}", terms.kind);
    }
}
