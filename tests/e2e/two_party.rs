//! Two-party swaps, with and without bootstrapped premiums.

use serde_json::json;

use crate::cli::{earnest, example, expect, play};

const SWAPPED: &str = "completed | 0 0 | redeemed redeemed";
const NEVER_LOCKED: &str = "aborted | 0 0 | never-made never-made";

#[test]
fn an_honest_swap_takes_six_blocks_whatever_delta_is() {
    for delta in ["1400ms", "12h"] {
        let (summary, report) = play(&example("two-party"), &format!("--delta {delta}"));
        assert_eq!((summary.as_str(), &report["blocks"]), (SWAPPED, &json!(6)));
        assert_eq!(
            report["parties"]["alice"]["assets"],
            json!({ "apricot/APR": "-100", "banana/BAN": "50" })
        );
    }
}

#[test]
fn an_honest_swap_completes_by_the_wall_clock() {
    let ran = earnest(&["run", "two-party", "--clock", "real", "--delta", "1m"]);
    assert_eq!(ran.code, 0, "{}", ran.stderr);
    assert!(
        ran.stdout.contains("bob receives 100 APR from alice") && ran.stdout.contains("The deal completed")
    );
}

#[test]
fn whoever_walks_away_pays() {
    let rows = [
        ("bob:halt@premium", NEVER_LOCKED),
        ("alice:halt@escrow", NEVER_LOCKED),
        ("bob:halt@escrow", "aborted | 1 -1 | refunded never-made"),
        ("alice:halt@redeem", "aborted | -2 2 | refunded refunded"),
        ("bob:halt@redeem", "partial | 1 -1 | refunded redeemed"),
        ("bob:skip@premium bob:eager@escrow", "partial | 0 0 | never-made redeemed"),
        ("alice:halt@redeem bob:halt@redeem", "aborted | -2 2 | refunded refunded"),
        ("alice:halt@escrow bob:halt@premium", NEVER_LOCKED),
        ("bob:halt@escrow --unhedged", "aborted | 0 0 | refunded never-made | broken"),
    ];
    expect(&example("two-party"), &rows);
}

#[test]
fn stalling_and_crashing_are_compliant() {
    let stall_all = ["alice", "bob"]
        .map(|party| ["premium", "escrow", "redeem"].map(|step| format!("{party}:stall@{step}")))
        .concat();
    let (summary, report) = play(&example("two-party"), &stall_all.join(" "));
    assert_eq!((summary.as_str(), &report["blocks"]), (SWAPPED, &json!(24)));
    for step in ["premium", "escrow", "redeem"] {
        let (summary, report) = play(&example("two-party"), &format!("alice:crash@{step} bob:crash@{step}"));
        assert_eq!((summary.as_str(), &report["parties"]["bob"]["compliant"]), (SWAPPED, &json!(true)));
    }
}

#[test]
fn late_and_forged_calls_are_rejected_and_paid_for() {
    for (deviation, summary, reason) in [
        ("bob:late@escrow", "aborted | 1 -1 | refunded never-made", "deadline has passed"),
        ("alice:late@redeem", "aborted | -2 2 | refunded refunded", "deadline has passed"),
        ("bob:forge@escrow", "aborted | 1 -1 | refunded never-made", "amount is not"),
        ("alice:forge@premium", NEVER_LOCKED, "amount is not"),
        ("bob:forge@redeem", "partial | 1 -1 | refunded redeemed", "does not open"),
    ] {
        let (found, report) = play(&example("two-party"), deviation);
        assert_eq!(found, summary, "{deviation}");
        assert!(report["timeline"].to_string().contains(reason), "{deviation}");
    }
}

#[test]
fn bootstrapped_premiums_cover_each_level() {
    let rows = [
        ("", SWAPPED),
        ("bob:halt@premium-2", "aborted | 1 -1 | never-made never-made"),
        ("alice:halt@premium-1", "aborted | -100 100 | never-made never-made"),
        ("alice:halt@redeem", "aborted | -10000 10000 | refunded refunded"),
    ];
    expect(&example("bootstrap"), &rows);
}

#[test]
fn chains_may_differ_in_coin_rate_and_pace() {
    let chains = "[chain.apricot]\ncoins_per_premium_unit = 0.5\ndecimals = 2\nblock_interval = '200ms'\n\
                  [chain.banana]\ncoins_per_premium_unit = 30\nblock_interval = '700ms'\n";
    let (summary, report) = play(&(example("two-party") + chains), "alice:halt@redeem");
    assert_eq!(summary, "aborted | -2 2 | refunded refunded");
    let timeline = report["timeline"].to_string();
    assert!(
        timeline.contains("alice forfeits 90 BANANA") && timeline.contains("bob forfeits 0.5 APRICOT"),
        "{timeline}"
    );
}
