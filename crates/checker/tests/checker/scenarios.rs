//! Named deviations on every kind of deal, in the simulator.

use earnest_checker::Rehearsal;
use earnest_core::{
    Deviation, Status,
    report::{MomentKind, Outcome, Report},
};

use crate::deals::{auction, complete, every_example, example, parse, swap, text};

pub(crate) fn run(deal: &Rehearsal, deviations: &[&str]) -> Report {
    deal.report(&Deviation::parse_all(&deal.rules, deviations).unwrap())
}

pub(crate) fn nets(report: &Report) -> Vec<String> {
    report.parties.values().map(|party| party.premium_net.to_string()).collect()
}

fn statuses(report: &Report) -> Vec<Status> {
    report.transfers.iter().map(|transfer| transfer.status).collect()
}

pub(crate) fn assets(report: &Report, party: &str) -> Vec<String> {
    report.parties[party].assets.iter().map(|(asset, change)| format!("{change} {asset}")).collect()
}

#[test]
fn the_two_party_swap_pays_as_the_paper_says() {
    use Status::{NeverMade, Redeemed, Refunded};
    for (deviations, premiums, transfers) in [
        (&[][..], ["0", "0"], [Redeemed, Redeemed]),
        (&["bob:halt@premium"], ["0", "0"], [NeverMade, NeverMade]),
        (&["alice:halt@escrow"], ["0", "0"], [NeverMade, NeverMade]),
        (&["bob:halt@escrow"], ["1", "-1"], [Refunded, NeverMade]),
        (&["alice:halt@redeem"], ["-2", "2"], [Refunded, Refunded]),
        (&["bob:halt@redeem"], ["1", "-1"], [Refunded, Redeemed]),
        (&["bob:skip@premium", "bob:eager@escrow"], ["0", "0"], [NeverMade, Redeemed]),
    ] {
        let report = run(&example("two-party"), deviations);
        assert_eq!(nets(&report), premiums, "{deviations:?}");
        assert_eq!(statuses(&report), transfers, "{deviations:?}");
        assert!(report.held(), "{deviations:?}");
    }
}

#[test]
fn the_plan_warns_of_every_asset_that_leaving_can_cost() {
    let mut losses = 0;
    for (name, deal) in every_example(false) {
        let plan = deal.rules.plan();
        for (party, own) in &plan.parties {
            let halts = own.steps.iter().map(|step| format!("{party}:halt@{step}"));
            let half_done = plan.parties.keys().map(|other| format!("{party}:skip@redeem/{other}"));
            for how in halts.chain(half_done) {
                let Ok(cast) = Deviation::parse_all(&deal.rules, &[&how]) else { continue };
                let is_safe = deal.report(&cast).parties[party].safe;
                assert!(is_safe || !own.offline_asset_loss.is_empty(), "{name} {how}");
                losses += usize::from(!is_safe);
            }
        }
    }
    assert!(losses > 0);
    assert_eq!(example("ring").rules.plan().parties["alice"].offline_asset_loss, []);
}

#[test]
fn the_story_tells_only_what_happened() {
    let report = run(&example("two-party"), &["alice:halt@escrow", "bob:halt@redeem"]);
    assert!(report.verdict.starts_with("The deal was aborted after alice walked away at escrow:"));
    let report = run(&example("two-party"), &["bob:halt@escrow"]);
    assert!(report.timeline.iter().all(|moment| moment.kind != MomentKind::Rejected));
}

#[test]
fn a_base_deal_that_names_no_premium_is_not_hedged() {
    let bare = text("two-party").replace("premium = ", "# ");
    assert!(!run(&parse(&bare, true, None), &["bob:halt@escrow"]).guarantees.hedged);
}

#[test]
fn the_base_swap_leaves_the_victim_unpaid() {
    let report = run(&parse(text("two-party"), true, None), &["bob:halt@escrow"]);
    assert_eq!(nets(&report), ["0", "0"]);
    assert!(report.guarantees.safe && !report.guarantees.hedged);
}

#[test]
fn an_honest_swap_takes_six_blocks_however_long_delta_is() {
    for head in ["", "delta = \"300days\"\n"] {
        let deal = parse(&format!("{head}{}", text("two-party")), false, None);
        assert_eq!(run(&deal, &[]).blocks, 6);
        assert_eq!(nets(&run(&deal, &["bob:halt@escrow"])), ["1", "-1"]);
    }
}

#[test]
fn a_walk_away_from_two_cycles_pays_both_victims() {
    assert_eq!(nets(&run(&example("two-cycles"), &["carol:halt@escrow"])), ["2", "4", "-6"]);
}

#[test]
fn a_broker_starts_with_nothing_and_keeps_one_coin() {
    assert_eq!(assets(&run(&example("broker"), &[]), "alice"), ["1 coins/COIN"]);
    let report = run(&example("two-brokers"), &[]);
    assert_eq!([assets(&report, "alice"), assets(&report, "dave")], [["1 coins/COIN"]; 2]);
}

#[test]
fn large_swaps_complete() {
    for deal in [swap("", (0..20).map(|party| (party, (party + 1) % 20))), swap("", complete(8))] {
        assert_eq!(run(&deal, &[]).outcome, Outcome::Completed);
    }
}

#[test]
fn an_auction_goes_to_the_highest_bid_and_a_tie_to_the_earlier() {
    let winner = |bids: &[u32], deviations: &[&str]| run(&auction(bids), deviations).transfers[0].to.clone();
    assert_eq!(winner(&[60, 70, 0], &[]).as_deref(), Some("b1"));
    assert_eq!(winner(&[70, 70], &["b0:stall@bid"]).as_deref(), Some("b1"));
    assert_eq!(winner(&[70, 70], &["b1:stall@bid"]).as_deref(), Some("b0"));
    assert_eq!(winner(&[70, 60], &["b1:halt@challenge"]).as_deref(), Some("b0"));
    assert_eq!(winner(&[0, 0], &[]), None);
}

#[test]
fn a_seller_that_cheats_or_leaves_pays_every_bidder() {
    for deviations in [
        &["alice:halt@declare"][..],
        &["alice:declare-loser"],
        &["alice:equivocate"],
        &["alice:equivocate", "alice:stall@declare", "bob:stall@challenge", "carol:stall@challenge"],
    ] {
        let report = run(&example("auction"), deviations);
        assert_eq!(nets(&report), ["-2", "1", "1"], "{deviations:?}");
        assert!(report.held(), "{deviations:?}");
    }
}

/// Plays one way of deviating at every step of every party of every example.
fn everywhere(unhedged: bool, way: &str, verify: impl Fn(&Report, &str, &str)) {
    for (name, deal) in every_example(unhedged) {
        for (party, plan) in &deal.rules.plan().parties {
            for step in &plan.steps {
                let how = format!("{party}:{way}@{step}");
                let report = run(&deal, &[&how]);
                let label = format!("{name} {how}: {}", report.verdict);
                assert!(report.guarantees.safe && (unhedged || report.guarantees.hedged), "{label}");
                assert!(report.locks.iter().all(|lock| lock.fate.is_some()), "{label}");
                verify(&report, step, &label);
            }
        }
    }
}

#[test]
fn stalling_and_crashing_still_complete_the_deal() {
    for (unhedged, way) in [(false, "stall"), (false, "crash"), (true, "stall"), (true, "crash")] {
        everywhere(unhedged, way, |report, _, label| {
            assert_eq!(report.outcome, Outcome::Completed, "{label}");
            assert!(nets(report).iter().all(|net| net == "0"), "{label}");
        });
    }
}

#[test]
fn no_deviation_harms_a_compliant_party() {
    for unhedged in [false, true] {
        for way in ["halt", "skip", "eager"] {
            everywhere(unhedged, way, |report, _, label| {
                assert_eq!(report.parties.values().filter(|party| !party.compliant).count(), 1, "{label}");
            });
        }
    }
}

#[test]
fn late_and_forged_calls_are_refused() {
    for (unhedged, way) in [(false, "late"), (false, "forge"), (true, "late"), (true, "forge")] {
        everywhere(unhedged, way, |report, step, label| {
            let was_refused = report.timeline.iter().any(|moment| moment.kind == MomentKind::Rejected);
            // An honest seller leaves nothing to challenge.
            let is_idle = step == "challenge";
            // Bitcoin takes a late call until the other party's timeout.
            let is_soft = way == "late" && label.starts_with("btc-usdc");
            assert!(was_refused || is_idle || is_soft, "{label}");
        });
    }
}

#[test]
fn skipping_one_counterparty_leaves_the_other_served() {
    let report = run(&example("two-cycles"), &["bob:skip@escrow/carol"]);
    assert_eq!(statuses(&report)[1..3], [Status::Refunded, Status::NeverMade]);
    assert!(report.held());
}
