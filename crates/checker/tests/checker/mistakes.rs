//! Each plausible misreading of the protocols must give a counterexample.

use std::sync::Arc;

use earnest_checker::{Guarantee, Rehearsal, Soak, Verdict};
use earnest_core::{Deviation, Mistake, Rules, Scheme};

use crate::{
    deals::{auction, complete, example, parse, swap, text},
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
pub(crate) fn assert_caught(sound: &Rehearsal, mistake: Mistake, guarantee: Guarantee) {
    assert_eq!(findings(sound).verdict(), Verdict::Verified);
    let deal = mistaken(sound, mistake);
    let found = findings(&deal);
    assert_eq!(
        found.guarantees[&guarantee],
        Verdict::Violated,
        "{mistake:?}: {:?} {:?}",
        found.guarantees,
        found.gap
    );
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
fn a_payout_that_depends_on_when_it_is_settled() {
    assert_caught(&example("ring"), Mistake::EarlyForfeit, Guarantee::Hedged);
}

#[test]
fn payouts_to_the_wrong_party_under_the_right_label() {
    assert_caught(&example("ring"), Mistake::RefundToRecipient, Guarantee::Safe);
    assert_caught(&example("ring"), Mistake::ForfeitToDepositor, Guarantee::Hedged);
}

#[test]
fn contracts_that_pay_out_less_or_more_than_they_took_in() {
    assert_caught(&example("ring"), Mistake::ShortPayout, Guarantee::Safe);
    assert_caught(&example("broker"), Mistake::TradesPaidTwice, Guarantee::Safe);
}

#[test]
fn wrong_amounts_that_are_accepted() {
    for name in ["two-party", "ring", "auction"] {
        assert_caught(&example(name), Mistake::ShortStake, Guarantee::Safe);
    }
    assert_caught(&example("auction"), Mistake::BidBelowReserve, Guarantee::Safe);
}

#[test]
fn a_wrong_sender_that_is_accepted() {
    assert_caught(&example("auction"), Mistake::AnySender, Guarantee::Safe);
}

#[test]
fn wrong_lists_of_signers_that_are_accepted() {
    assert_caught(&example("ring"), Mistake::RepeatedSigner, Guarantee::Safe);
    assert_caught(&example("ring"), Mistake::ForeignSigner, Guarantee::Safe);
    let tree = parse(text("ring"), false, Some(Scheme::Tree));
    assert_caught(&tree, Mistake::AnyFirstSigner, Guarantee::Hedged);
}

#[test]
fn calls_that_are_accepted_twice_or_late() {
    assert_caught(&example("two-party"), Mistake::RepeatedCall, Guarantee::Live);
    assert_caught(&example("ring"), Mistake::NoDeadline, Guarantee::Safe);
}

#[test]
fn money_that_is_due_and_is_not_collected() {
    for name in ["two-party", "ring", "auction"] {
        assert_caught(&example(name), Mistake::SettleIgnoresPremiums, Guarantee::Live);
        assert_caught(&example(name), Mistake::NobodySettles, Guarantee::Live);
    }
}

/// Five bidders are enough for the search to treat the rivals as interchangeable.
#[test]
fn unfair_auctions() {
    for bids in [&[60, 70][..], &[60, 70, 80, 90, 100]] {
        assert_caught(&auction(bids), Mistake::LowestBidWins, Guarantee::Safe);
        assert_caught(&auction(bids), Mistake::TieToFirstListed, Guarantee::Safe);
    }
}

#[test]
fn a_rehearsal_and_a_soak_go_by_balances_too() {
    let cases = [
        ("ring", Mistake::RefundToRecipient, "bob:halt@escrow"),
        ("ring", Mistake::ForfeitToDepositor, "alice:halt@redeem"),
        ("ring", Mistake::ShortPayout, "bob:stall@escrow"),
        ("broker", Mistake::TradesPaidTwice, "bob:stall@escrow"),
        ("two-party", Mistake::ShortStake, "bob:forge@escrow"),
        ("two-party", Mistake::SettleIgnoresPremiums, "alice:halt@escrow"),
        ("auction", Mistake::LowestBidWins, "bob:stall@bid"),
        ("auction", Mistake::TieToFirstListed, "b0:stall@bid"),
    ];
    for (name, mistake, how) in cases {
        let sound = if mistake == Mistake::TieToFirstListed { auction(&[60, 60]) } else { example(name) };
        let cast = Deviation::parse_all(&sound.rules, &[how]).unwrap();
        assert!(sound.report(&cast).held(), "{mistake:?}");
        let deal = mistaken(&sound, mistake);
        assert!(!deal.report(&cast).held(), "{mistake:?}");
        assert!(Soak::Deal(deal).run(0..2000).is_err(), "{mistake:?}");
    }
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
