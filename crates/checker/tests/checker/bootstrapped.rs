//! Bootstrapped multi-party swaps: what they pay, that they are verified, and the mistakes that must not be.

use std::sync::Arc;

use earnest_checker::{Guarantee, Rehearsal, Shape, Soak};
use earnest_core::{Bootstrapped, Deal, Decimal, Kind, Mistake, Rules, Scheme, report::Outcome};

use crate::{
    deals::{example, parse, text},
    mistakes::assert_caught,
    scenarios::{nets, run},
    search::assert_verified,
};

fn ring(rounds: usize) -> Rehearsal {
    parse(&text("ring-bootstrapped").replace("rounds = 2", &format!("rounds = {rounds}")), false, None)
}

/// Each party has two level-1 deposits in the example, and the premium on each is 600.
#[test]
fn whoever_leaves_after_the_first_deposits_pays_for_the_next() {
    for (deviation, premiums) in [
        ("bob:halt@premium-2", ["0", "0", "0"]),
        ("bob:halt@vote-2", ["0", "0", "0"]),
        ("bob:halt@escrow-premium", ["3600", "-7200", "3600"]),
        ("bob:halt@vote", ["1200", "-2400", "1200"]),
        ("bob:halt@escrow", ["30000", "-50000", "20000"]),
    ] {
        let report = run(&example("ring-bootstrapped"), &[deviation]);
        assert_eq!(nets(&report), premiums, "{deviation}");
        assert!(report.held() && report.outcome != Outcome::Completed, "{deviation}");
    }
    let report = run(&example("ring-bootstrapped"), &["bob:halt@vote"]);
    assert_eq!(report.parties["alice"].premium_owed.to_string(), "1200");
}

#[test]
fn the_ring_is_verified_with_one_two_and_three_rounds() {
    for rounds in 1..=3 {
        assert_verified(&format!("{rounds} rounds"), &ring(rounds));
    }
}

#[test]
fn every_three_party_digraph_is_verified_with_two_rounds() {
    for shape in Shape::all(3) {
        let plain = shape.swaps(Scheme::Tree, true).unwrap().remove(0);
        let swap = Bootstrapped::new(plain.rules.deal().transfers().into(), 2, Some(Decimal::new(1, 2)));
        let deal = Deal { kind: Kind::Bootstrapped(swap), ..plain.rules.deal().clone() };
        assert_verified(
            &format!("{shape:?}"),
            &Rehearsal { rules: Arc::new(Rules::new(deal).unwrap()), ..plain },
        );
    }
}

#[test]
fn a_ring_of_eight_keeps_the_guarantees_against_random_coalitions() {
    let transfer = |from: usize| {
        format!(
            "[[transfer]]\nfrom='p{from}'\nto='p{}'\nchain='c{}'\nasset='A'\namount=1000\n",
            (from + 1) % 8,
            from % 3
        )
    };
    let transfers: String = (0..8).map(transfer).collect();
    let deal =
        parse(&format!("kind='multi-party'\npremium='1%'\npremium_rounds=3\n{transfers}"), false, None);
    let tally = Soak::Deal(deal).run(0..150).unwrap();
    assert!(tally.completed > 0 && tally.compensated > 0, "{tally:?}");
}

#[test]
fn mistakes_in_the_upper_levels() {
    for mistake in [Mistake::DepositWithoutCover, Mistake::VoteWithoutDeposits, Mistake::UnvotedLevelRefunded]
    {
        assert_caught(&ring(2), mistake, Guarantee::Hedged);
    }
}
