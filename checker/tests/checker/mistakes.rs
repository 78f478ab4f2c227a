//! Each plausible misreading of the protocols must give a counterexample.

use std::sync::Arc;

use earnest_checker::{Gap, Guarantee, Rehearsal, Verdict};
use earnest_core::{Mistake, Rules, Scheme};

use crate::{
    deals::{complete, example, parse, swap, text},
    search::findings,
};

pub(crate) fn mistaken(sound: &Rehearsal, mistake: Mistake) -> Rehearsal {
    let rules = Rules::with_mistake(sound.rules.deal().clone(), mistake).unwrap();
    Rehearsal { rules: Arc::new(rules), ..sound.clone() }
}

pub(crate) fn two_rounds(amounts: [&str; 2]) -> Rehearsal {
    let text = text("bootstrap").replace("premium_rounds = 3", "premium_rounds = 2");
    let text =
        amounts.iter().fold(text, |text, amount| text.replacen("= 1_000_000", &format!("= {amount}"), 1));
    parse(&text, false, None)
}

/// The deal is verified as shipped. With the mistake it breaks the guarantee, in a play that the
/// mistaken contracts accept call by call.
fn assert_caught(sound: &Rehearsal, mistake: Mistake, guarantee: Guarantee) {
    assert_eq!(findings(sound).verdict(), Verdict::Verified);
    let deal = mistaken(sound, mistake);
    let found = findings(&deal);
    assert_eq!(found.guarantees[&guarantee], Verdict::Violated, "{:?} {:?}", found.guarantees, found.gap);
    let shortest = found.counterexamples.iter().find(|found| found.guarantee == guarantee).unwrap();
    assert!(shortest.is_shown_by(&shortest.report(&deal, &shortest.history(&deal).unwrap())));
}

#[test]
fn a_leader_that_gives_up() {
    assert_caught(&example("two-party"), Mistake::LeaderGivesUp, Guarantee::Hedged);
}

#[test]
fn a_lock_whose_premium_is_not_in_force() {
    assert_caught(&two_rounds(["500", "500"]), Mistake::LockWithoutPremium, Guarantee::Hedged);
}

#[test]
fn a_bootstrap_premium_that_is_not_held_over() {
    assert_caught(&example("bootstrap"), Mistake::NoHoldOver, Guarantee::Hedged);
}

#[test]
fn an_unactivated_transfer() {
    assert_caught(&example("ring"), Mistake::UnactivatedTransfer, Guarantee::Hedged);
}

#[test]
fn one_deadline_for_every_hashkey_of_a_swap() {
    assert_caught(&example("ring"), Mistake::FlatHashkeyDeadline, Guarantee::Safe);
}

#[test]
fn one_deadline_for_every_hashkey_of_an_auction() {
    assert_caught(&example("auction"), Mistake::FlatHashkeyDeadline, Guarantee::Safe);
}

#[test]
fn redemption_premiums_without_passthrough() {
    assert_caught(&example("ring"), Mistake::FlatRedemptionPremium, Guarantee::Hedged);
}

#[test]
fn a_leader_that_reveals_with_an_incoming_transfer_missing() {
    assert_caught(&example("two-cycles"), Mistake::RevealWithoutIncoming, Guarantee::Safe);
}

#[test]
fn an_idle_leader_that_keeps_its_key() {
    assert_caught(
        &swap("scheme='paths'\nleaders=['p0','p1']", complete(3)),
        Mistake::IdleLeaderKeepsKey,
        Guarantee::Hedged,
    );
}

#[test]
fn a_contract_that_rejects_a_premium_after_the_key() {
    let deal = swap("scheme='paths'\nleaders=['p0','p1']", complete(3));
    assert_caught(&deal, Mistake::RejectPremiumAfterKey, Guarantee::Hedged);
}

#[test]
fn activation_without_votes() {
    assert_caught(
        &parse(text("ring"), false, Some(Scheme::Tree)),
        Mistake::ActivateWithoutVotes,
        Guarantee::Hedged,
    );
}

#[test]
fn relaying_only_the_votes_on_outgoing_contracts() {
    assert_caught(
        &parse(text("ring"), false, Some(Scheme::Tree)),
        Mistake::RelayOutgoingVotesOnly,
        Guarantee::Hedged,
    );
}

#[test]
fn bidders_that_do_not_relay() {
    assert_caught(&example("auction"), Mistake::BiddersDoNotRelay, Guarantee::Safe);
}

#[test]
fn a_secret_for_a_level_that_was_never_locked() {
    assert_caught(&two_rounds(["500", "500"]), Mistake::SecretWithoutLock, Guarantee::Hedged);
}

#[test]
fn bootstrapped_premiums_without_their_floor() {
    assert_caught(&two_rounds(["1", "60_000"]), Mistake::NoPremiumFloor, Guarantee::Hedged);
}

#[test]
fn deadlines_that_an_honest_relay_can_miss() {
    assert_caught(&example("ring"), Mistake::NoTimeToRelay, Guarantee::Live);
}

#[test]
fn a_payout_that_depends_on_when_it_is_settled_is_never_verified() {
    let found = findings(&mistaken(&example("ring"), Mistake::EarlyForfeit));
    assert_eq!(found.verdict(), Verdict::Incomplete);
    assert!(matches!(found.gap, Some(Gap::UnstablePayout(_))), "{:?}", found.gap);
}

#[test]
fn a_replay_against_a_prompt_party_shows_the_same_harm() {
    for (name, mistake) in [("ring", Mistake::FlatHashkeyDeadline), ("auction", Mistake::BiddersDoNotRelay)] {
        let deal = mistaken(&parse(&format!("delta = \"1h\"\n{}", text(name)), false, None), mistake);
        let shortest = findings(&deal).counterexamples.remove(0);
        let history = deal.play_script(shortest.compliant(&deal), &shortest.script(&deal));
        assert!(!shortest.report(&deal, &history).guarantees.safe, "{name}");
    }
}
