//! What the search verifies, and what it says when it cannot.

use std::time::Duration;

use earnest_checker::{Budget, Findings, Gap, Guarantee, Rehearsal, Shape, Verdict, check};
use earnest_core::{Deviation, Scheme, StepName};

use crate::deals::{auction, complete, every_example, example, swap};

pub(crate) fn findings(deal: &Rehearsal) -> Findings {
    within(deal, Budget::default())
}

fn within(deal: &Rehearsal, budget: Budget) -> Findings {
    check(std::slice::from_ref(deal), budget, &|_, _| {}).remove(0)
}

pub(crate) fn assert_verified(label: &str, deal: &Rehearsal) {
    let found = findings(deal);
    assert_eq!(found.verdict(), Verdict::Verified, "{label}: {:?} {:?}", found.gap, found.counterexamples);
}

#[test]
fn every_hedged_example_is_verified_under_both_schemes() {
    for (name, deal) in every_example(false) {
        assert_verified(&name, &deal);
    }
}

#[test]
fn every_unhedged_example_is_safe_and_live_and_not_hedged() {
    for (name, deal) in every_example(true) {
        let found = findings(&deal);
        let verdicts: Vec<Verdict> = found.guarantees.into_values().collect();
        assert_eq!(verdicts, [Verdict::Verified, Verdict::Violated, Verdict::Verified], "{name}");
        let [shortest] = &found.counterexamples[..] else { panic!("{name}") };
        let history = deal.play_script(shortest.compliant(&deal), &shortest.script(&deal));
        assert!(!shortest.report(&deal, &history).guarantees.hedged, "{name}");
    }
}

#[test]
fn the_shortest_play_against_the_base_swap_is_one_escrow() {
    let (_, deal) = every_example(true).remove(0);
    let shortest = findings(&deal).counterexamples.remove(0);
    assert_eq!((shortest.guarantee, shortest.victim, shortest.calls.len()), (Guarantee::Hedged, Some(0), 1));
}

#[test]
fn there_are_as_many_digraphs_as_the_literature_counts() {
    assert_eq!([2, 3, 4].map(|parties| Shape::all(parties).len()), [1, 5, 83]);
}

#[test]
fn every_three_party_digraph_is_verified_under_both_schemes() {
    for scheme in [Scheme::Paths, Scheme::Tree] {
        for shape in Shape::all(3) {
            for deal in shape.swaps(scheme, true).unwrap() {
                assert_verified(&format!("{shape:?} {scheme}"), &deal);
            }
        }
    }
}

#[test]
fn auctions_with_ties_and_absent_bidders_are_verified() {
    for bids in [&[60][..], &[60, 60], &[70, 0, 70]] {
        assert_verified(&format!("{bids:?}"), &auction(bids));
    }
}

#[test]
fn long_rings_and_a_crowded_auction_are_verified() {
    let ring = |parties: usize| (0..parties).map(move |party| (party, (party + 1) % parties));
    assert_verified("paths", &swap("scheme='paths'", ring(20)));
    assert_verified("tree", &swap("scheme='tree'", ring(7)));
    assert_verified("auction", &auction(&[60, 0, 60, 70, 70]));
}

#[test]
fn each_kind_of_forfeit_is_reached() {
    let kinds = |name| findings(&example(name)).forfeits.into_iter().collect::<Vec<_>>();
    assert_eq!(kinds("two-cycles"), [StepName::EscrowPremium, StepName::RedemptionPremium]);
    assert_eq!(kinds("bootstrap"), [StepName::Premium, StepName::InnerPremium(2), StepName::InnerPremium(1)]);
}

#[test]
fn the_search_covers_whatever_the_simulator_plays() {
    for (name, deal) in every_example(false) {
        let (found, parties) = (findings(&deal), deal.rules.deal().parties.len());
        for seed in 0..150 {
            let victim = seed as usize % parties;
            let mut cast = vec![vec![Deviation::Random(seed)]; parties];
            cast[victim].clear();
            let history = deal.play(&cast);
            let standing = deal.rules.standing(victim, &history.states().iter().collect::<Vec<_>>());
            assert!(found.standings[victim].contains(&standing), "{name}, seed {seed}: {standing:?}");
        }
    }
}

#[test]
fn a_search_that_runs_out_is_incomplete() {
    let deal = example("two-cycles");
    let budgets = [
        (Budget { time: Duration::ZERO, ..Budget::default() }, Gap::Time),
        (Budget { memory: 20_000, ..Budget::default() }, Gap::Memory),
    ];
    for (budget, gap) in budgets {
        let found = within(&deal, budget);
        assert_eq!((found.verdict(), found.gap), (Verdict::Incomplete, Some(gap)));
        assert!(found.guarantees.values().all(|&verdict| verdict == Verdict::Incomplete));
    }
}

#[test]
fn a_deal_too_large_to_search_is_incomplete() {
    let found = findings(&swap("", complete(30)));
    assert_eq!((found.verdict(), found.gap), (Verdict::Incomplete, Some(Gap::TooLarge)));
}
