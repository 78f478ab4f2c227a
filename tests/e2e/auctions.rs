//! Auctions. The statuses are the lot's, then Bob's bid's, then Carol's.

use crate::cli::{example, expect};

const BOB_WINS: &str = "completed | 0 0 0 | redeemed redeemed refunded";
const FAILS: &str = "aborted | -2 1 1 | refunded refunded refunded";

#[test]
fn the_highest_bid_wins_whatever_a_loser_does() {
    let rows = [
        ("", BOB_WINS),
        ("--unhedged", BOB_WINS),
        ("carol:halt@bid", "completed | 0 0 0 | redeemed redeemed never-made"),
        ("carol:halt@challenge alice:stall@declare", BOB_WINS),
        ("bob:forge@bid", "completed | 0 0 0 | redeemed never-made redeemed"),
        ("bob:late@bid", "completed | 0 0 0 | redeemed never-made redeemed"),
    ];
    expect(&example("auction"), &rows);
}

#[test]
fn a_seller_who_cheats_or_leaves_pays_each_bidder() {
    let rows = [
        ("alice:halt@declare", FAILS),
        ("alice:equivocate", FAILS),
        ("alice:equivocate carol:stall@challenge bob:stall@challenge", FAILS),
        ("alice:declare-loser", "partial | -2 1 1 | redeemed refunded refunded"),
        ("alice:halt@declare --unhedged", "aborted | 0 0 0 | refunded refunded refunded | broken"),
    ];
    expect(&example("auction"), &rows);
}

#[test]
fn ties_go_to_the_earlier_bid() {
    let tied = example("auction").replace("bid = 100", "bid = 120");
    expect(
        &tied,
        &[("carol:stall@bid", BOB_WINS), ("bob:stall@bid", "completed | 0 0 0 | redeemed refunded redeemed")],
    );
}

#[test]
fn with_no_bid_at_the_reserve_all_is_returned() {
    let unwanted = example("auction").replace("bid = 120", "bid = 49").replace("bid = 100", "");
    expect(&unwanted, &[("", "aborted | 0 0 0 | refunded never-made never-made")]);
}
