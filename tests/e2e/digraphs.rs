//! Multi-party swaps and brokered deals.

use serde_json::json;

use crate::cli::{example, expect, play};

fn swap(edges: impl Iterator<Item = (usize, usize)>) -> String {
    let transfer = |(from, to): (usize, usize)| {
        format!(
            "[[transfer]]\nfrom = 'p{from}'\nto = 'p{to}'\nchain = 'c{}'\nasset = 'A{from}'\namount = {}\n",
            from % 3,
            100 + to
        )
    };
    format!("kind = 'multi-party'\npremium = 1\n{}", edges.map(transfer).collect::<String>())
}

#[test]
fn a_walk_away_from_two_cycles_pays_both_victims() {
    let rows = [
        ("", "completed | 0 0 0 | redeemed redeemed redeemed redeemed"),
        ("--scheme tree", "completed | 0 0 0 | redeemed redeemed redeemed redeemed"),
        ("carol:halt@escrow", "aborted | 2 4 -6 | refunded refunded refunded never-made"),
        ("carol:halt@vote --scheme tree", "aborted | 0 0 0 | never-made never-made never-made never-made"),
        ("carol:halt@escrow --unhedged", "aborted | 0 0 0 | refunded refunded refunded never-made | broken"),
    ];
    expect(&example("two-cycles"), &rows);
}

#[test]
fn every_deviation_leaves_the_others_safe_and_hedged() {
    for words in [
        "bob:skip@escrow/carol",
        "bob:stall@redemption-premium carol:stall@redeem bob:crash@redeem",
        "carol:late@redeem",
        "alice:eager@redeem bob:eager@escrow",
        "bob:forge@redemption-premium",
        "carol:forge@vote --scheme tree",
        "bob:random=7 carol:random=8 --scheme tree",
    ] {
        assert_eq!(
            play(&example("two-cycles"), words).1["guarantees"],
            json!({ "safe": true, "hedged": true }),
            "{words}"
        );
    }
}

#[test]
fn several_leaders_and_parallel_transfers_complete() {
    let edges = [(0, 1), (0, 1), (1, 0), (1, 2), (2, 1), (2, 0), (0, 2)];
    for scheme in ["paths", "tree"] {
        assert_eq!(play(&swap(edges.into_iter()), &format!("--scheme {scheme}")).1["outcome"], "completed");
    }
}

#[test]
fn a_ring_of_twenty_completes() {
    assert_eq!(play(&swap((0..20).map(|party| (party, (party + 1) % 20))), "").1["outcome"], "completed");
}

#[test]
fn a_complete_digraph_on_eight_completes() {
    let edges = (0..8).flat_map(|from| (0..8).map(move |to| (from, to))).filter(|(from, to)| from != to);
    assert_eq!(play(&swap(edges), "").1["outcome"], "completed");
}

#[test]
fn brokers_start_with_neither_asset_and_keep_a_coin() {
    for (name, words, brokers) in [
        ("broker", "", &["alice"][..]),
        ("broker", "--unhedged", &["alice"]),
        ("two-brokers", "", &["alice", "dave"]),
    ] {
        let (_, report) = play(&example(name), words);
        assert_eq!(report["outcome"], "completed");
        for broker in brokers {
            assert_eq!(report["parties"][broker]["assets"], json!({ "coins/COIN": "1" }));
        }
    }
}

#[test]
fn a_broker_cannot_take_the_coins_and_strand_the_tickets() {
    for words in ["alice:halt@trade", "alice:skip@trade/carol", "alice:skip@trade/carol --scheme tree"] {
        let (summary, report) = play(&example("broker"), words);
        assert!(summary.starts_with("aborted | -") && !summary.ends_with("broken"), "{words}: {summary}");
        assert_eq!(report["parties"]["alice"]["assets"], json!({}));
    }
}

#[test]
fn a_bootstrapped_ring_pays_at_each_level_and_survives_a_crash_at_each_vote() {
    let completed = "completed | 0 0 0 | redeemed redeemed redeemed";
    let rows = [
        ("bob:crash@vote-3 carol:crash@vote-2 alice:crash@vote", completed),
        ("--unhedged", completed),
        ("bob:halt@vote-3", "aborted | 0 0 0 | never-made never-made never-made"),
        ("bob:halt@premium-2", "aborted | 396 -792 396 | never-made never-made never-made"),
        ("bob:forge@vote", "aborted | 1200 -2400 1200 | never-made never-made never-made"),
    ];
    expect(&example("ring-bootstrapped").replace("rounds = 2", "rounds = 3"), &rows);
}
