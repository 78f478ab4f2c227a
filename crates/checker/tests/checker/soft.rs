//! Two-party swaps on chains whose deadlines are soft.

use earnest_checker::{Budget, Guarantee, Rehearsal, Soak, Verdict, check_all_amounts};
use earnest_core::{Action, Deviation, Mistake, report::Report};
use earnest_dealfile::{DealFile, Options, Source};

use crate::{
    deals::{example, parse, text},
    mistakes::assert_caught,
    search::{assert_verified, findings},
};

pub(crate) const PLACEMENTS: [&[&str]; 3] = [&["apricot"], &["banana"], &["apricot", "banana"]];

fn with_soft(deal: &str, chains: &[&str]) -> String {
    chains.iter().fold(deal.into(), |text, chain| format!("{text}\n[chain.{chain}]\nsoft_deadlines = true\n"))
}

pub(crate) fn soft(chains: &[&str], unhedged: bool) -> Rehearsal {
    parse(&with_soft(text("two-party"), chains), unhedged, None)
}

fn play(deal: &Rehearsal, how: &[&str]) -> Report {
    deal.report(&Deviation::parse_all(&deal.rules, how).unwrap())
}

#[test]
fn each_soft_move_puts_off_those_after_it() {
    let deadlines =
        |deal: Rehearsal| Vec::from_iter(deal.rules.plan().schedule.iter().map(|due| due.last_step));
    assert_eq!(
        PLACEMENTS.map(|chains| deadlines(soft(chains, false))),
        [[1, 2, 3, 5, 6, 7], [1, 2, 3, 4, 6, 8], [1, 2, 3, 5, 7, 9]]
    );
    assert_eq!(
        PLACEMENTS.map(|chains| deadlines(soft(chains, true))),
        [[1, 3, 4, 5], [1, 2, 4, 6], [1, 3, 5, 7]]
    );
}

#[test]
fn every_placement_is_verified_for_all_amounts() {
    for chains in PLACEMENTS {
        let deal = soft(chains, false);
        assert_verified(&format!("{chains:?}"), &deal);
        let found = check_all_amounts(&[deal], Budget::default(), &|_, _| {}).remove(0);
        assert_eq!(found.verdict(), Verdict::Verified, "{chains:?}: {:?}", found.gap);
    }
}

#[test]
fn the_base_form_is_safe_and_live_and_not_hedged() {
    for chains in PLACEMENTS {
        let verdicts: Vec<Verdict> = findings(&soft(chains, true)).guarantees.into_values().collect();
        assert_eq!(verdicts, [Verdict::Verified, Verdict::Violated, Verdict::Verified], "{chains:?}");
    }
}

#[test]
fn no_extra_step_can_be_dropped() {
    let [first, second, both] = PLACEMENTS;
    for (chain, mistake, guarantee) in [
        (first, Mistake::NoStepAfterFirstEscrow, Guarantee::Hedged),
        (second, Mistake::NoStepAfterSecondEscrow, Guarantee::Hedged),
        (second, Mistake::NoStepAfterSecret, Guarantee::Safe),
    ] {
        assert_caught(&soft(chain, false), mistake, guarantee);
        assert_caught(&soft(both, false), mistake, guarantee);
    }
}

#[test]
fn a_slow_timeout_is_caught() {
    let [first, second, both] = PLACEMENTS;
    assert_caught(&soft(first, false), Mistake::SlowTimeout, Guarantee::Hedged);
    assert_caught(&soft(second, false), Mistake::SlowTimeout, Guarantee::Safe);
    assert_caught(&soft(both, false), Mistake::SlowTimeout, Guarantee::Safe);
}

/// A deposit can be late only where the one before it can, and its own chain still takes it.
#[test]
fn a_late_deposit_is_caught() {
    assert_caught(&soft(PLACEMENTS[2], false), Mistake::LateDeposit, Guarantee::Hedged);
}

#[test]
fn a_timeout_that_comes_too_soon_is_caught() {
    assert_caught(&soft(PLACEMENTS[0], false), Mistake::EarlyTimeout, Guarantee::Safe);
}

#[test]
fn every_walk_away_pays_as_with_hard_deadlines() {
    let hard = example("two-party");
    for chains in PLACEMENTS {
        for party in ["alice", "bob"] {
            for step in ["premium", "escrow", "redeem"] {
                let how = format!("{party}:halt@{step}");
                let (found, expected) = (play(&soft(chains, false), &[&how]), play(&hard, &[&how]));
                assert!(
                    found.held() && found.locks.iter().all(|lock| lock.fate.is_some()),
                    "{chains:?} {how}"
                );
                for (found, expected) in found.parties.values().zip(expected.parties.values()) {
                    assert_eq!(
                        (&found.assets, &found.premium_coins),
                        (&expected.assets, &expected.premium_coins)
                    );
                }
            }
        }
    }
}

#[test]
fn a_late_move_that_beats_its_timeout_completes_the_deal() {
    let deal = soft(PLACEMENTS[2], false);
    for how in ["alice:late@escrow", "bob:late@escrow", "alice:late@redeem", "bob:late@redeem"] {
        let history = deal.play(&Deviation::parse_all(&deal.rules, &[how]).unwrap());
        for state in history.states() {
            assert!(state.has(Action::Reveal { key: 0 }), "{how}");
        }
    }
}

#[test]
fn random_coalitions_do_no_harm() {
    for chains in PLACEMENTS {
        let tally = Soak::Deal(soft(chains, false)).run(0..3000).unwrap();
        assert!(tally.completed > 0 && tally.compensated > 0);
    }
}

#[test]
fn other_deals_are_refused_by_name() {
    for (name, chain, words) in [
        ("bootstrap", "apricot", "a swap with 3 premium rounds cannot run on apricot"),
        ("ring", "banana", "a multi-party swap cannot run on banana"),
        ("broker", "coins", "a brokered deal cannot run on coins"),
        ("auction", "coins", "an auction cannot run on coins"),
    ] {
        let source = Source::new(name, with_soft(text(name), &[chain]).as_bytes()).unwrap();
        let error = DealFile::parse(&source, &Options::default()).unwrap_err().to_string();
        assert!(error.contains(words), "{error}");
    }
}
