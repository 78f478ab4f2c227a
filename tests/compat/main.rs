//! Today's program, on the data folders that each release wrote and against the outputs that it gave.
//!
//! `record.rs` makes the archives. Each holds deals that have ended, deals of every kind of its day that are half
//! played, and one offer that waits for Bob.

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
use saved::{Output, Saved, deal_text};
use stage::{ALICE, BOB, CAROL, Stage};

struct Recording {
    release: &'static str,
    /// How many of the coordinator's deals are caught in play.
    half_played: usize,
    /// What Alice, Bob and Carol have gained once all is over.
    gains: [&'static str; 3],
}

/// In both, Bob walks away twice and pays 1 APRICOT each time. Alice cheats in one auction: her 2 TIX go to Carol
/// unpaid, and she pays each bidder 1 BANANA.
const RECORDINGS: [Recording; 2] = [
    // These complete: 6 two-party swaps, 4 bootstrapped ones, 4 rings, and 3 each of the deal with two leaders, the
    // brokered deal and the auction.
    Recording {
        release: "f7a95a3",
        half_played: 17,
        gains: [
            "APR -4001090, APRICOT +2, BAN +4000390, BANANA -2, CHE +550, COIN +363, TIX -8",
            "APR +4001030, APRICOT -2, BAN -4000910, BANANA +1, CHE +180, COIN -60",
            "APR +60, BAN +520, BANANA +1, CHE -730, COIN -303, TIX +8",
        ],
    },
    // Those, and 3 each of the sealed auction, the bootstrapped ring and the swap with soft deadlines, and one swap
    // of 100 APR for 100 BAN whose secrets are salted.
    Recording {
        release: "8dc35da",
        half_played: 23,
        gains: [
            "APR -7001490, APRICOT +2, BAN +4000640, BANANA -2, CHE +3000550, COIN +723, TIX -14",
            "APR +7001430, APRICOT -2, BAN -7001160, BANANA +1, CHE +180, COIN -60",
            "APR +60, BAN +3000520, BANANA +1, CHE -3000730, COIN -663, TIX +14",
        ],
    },
];

/// The prices that those releases assumed for a percentage, and that a file must now state.
const PRICES: &str = "\n[price]\nAPR = 1\nBAN = 1\nCHE = 1\nAPRICOT = 1\nBANANA = 1\nCHERRY = 1\n";

impl Recording {
    async fn unpack(&self) -> (Stage, Saved) {
        let stage = Stage::new(Path::new(cli::PROGRAM)).await;
        let archive = format!("{}/tests/compat/{}.tar.gz", env!("CARGO_MANIFEST_DIR"), self.release);
        saved::tar(&stage.sandbox.path(""), "-xzf", Path::new(&archive), &["--no-same-owner"]);
        let saved: Saved =
            serde_json::from_slice(&std::fs::read(stage.sandbox.path(saved::FILE)).unwrap()).unwrap();
        for kind in saved.terms.iter().map(|terms| &terms.kind) {
            let text = deal_text(&stage, kind);
            if text.contains('%') && !text.contains("[price]") {
                std::fs::write(stage.sandbox.path(&format!("{kind}.deal.toml")), text + PRICES).unwrap();
            }
        }
        (stage, saved)
    }

    async fn has_final_balances(&self, stage: &Stage) {
        let gains = [stage.gains(ALICE).await, stage.gains(BOB).await, stage.gains(CAROL).await];
        assert_eq!(gains, self.gains, "{}", self.release);
    }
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

#[tokio::test]
async fn released_folders_open_and_their_deals_play_out() {
    for recording in RECORDINGS {
        let (mut stage, mut saved) = recording.unpack().await;
        // Which party is first to relay a vote or a key is a race, so only calls that were recorded are compared.
        let replayed = saved.played_out.iter_mut().map(|output| &mut output.json);
        for document in replayed.chain(&mut saved.reports[..recording.half_played]) {
            document.as_object_mut().unwrap().remove("timeline");
        }
        let offer = saved::reopen(&mut stage).await;
        // An agent is unhealthy from its start until it has searched its chains.
        for name in stage::NAMES {
            let status = format!("status --config {name}.toml");
            cli::eventually("good health", async || (Output::of(&stage, &status).exit == 0).then_some(()))
                .await;
        }
        still_hold(&stage, &saved.half_played);
        saved::play_out(&stage, &offer).await;
        recording.has_final_balances(&stage).await;
        still_hold(&stage, &saved.played_out);
        let found = departures("reports", &saved.reports.into(), &saved::reports(&stage).await.into());
        assert!(found.is_empty(), "{}", found.join("\n"));
    }
}

/// The second start finds whatever the first has migrated.
#[tokio::test]
async fn a_released_backup_plays_out_through_a_kill() {
    for recording in RECORDINGS {
        let (mut stage, _) = recording.unpack().await;
        stage.folders[ALICE] = "alice-backup";
        saved::reopen(&mut stage).await;
        let offer = saved::reopen(&mut stage).await;
        saved::play_out(&stage, &offer).await;
        recording.has_final_balances(&stage).await;
    }
}

#[tokio::test]
async fn released_outputs_and_a_saved_counterexample_still_hold() {
    for recording in RECORDINGS {
        let (stage, saved) = recording.unpack().await;
        still_hold(&stage, &saved.offline);
    }
}

#[tokio::test]
async fn a_deal_file_gives_the_released_terms_and_they_give_the_released_id() {
    for recording in RECORDINGS {
        let (mut stage, saved) = recording.unpack().await;
        saved::reopen(&mut stage).await;
        assert!(saved.terms.len() >= 6);
        for terms in saved.terms {
            let released = open_terms(&hex::decode(&terms.hex).unwrap()).unwrap();
            let sealed_again = seal_terms((*released).clone()).unwrap();
            assert_eq!(sealed_again.id().to_string(), terms.id, "{}", terms.kind);
            let proposed = stage.propose(ALICE, &deal_text(&stage, &terms.kind), 0).await;
            let today = open_terms(&proposed.terms).unwrap();
            assert_eq!(encode_deal(today.rules.deal()), encode_deal(released.rules.deal()), "{}", terms.kind);
        }
    }
}
