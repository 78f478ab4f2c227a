//! Statements, against the balances of real plays.
#![cfg(test)]

mod deals;
mod table;
mod trial;

use std::collections::BTreeMap;

use earnest_core::{Amount, Scheme, statement::Balance};
use earnest_dealfile::{DealFile, EXAMPLES, Options, Source};
use fastrand::Rng;

use crate::{table::Script, trial::Trial};

fn text(name: &str) -> String {
    Source::example(name).unwrap().text().into()
}

fn example(name: &str) -> DealFile {
    deals::parse(&text(name), &Options::default())
}

fn column(trial: &Trial<'_>, figure: fn(&Balance) -> i128) -> BTreeMap<String, i128> {
    let figures = trial.statement.balances.iter().map(|balance| (balance.key(), figure(balance)));
    figures.filter(|(_, figure)| *figure != 0).collect()
}

/// Tries each party's statement, and gives the trials for a look at how close the plays came.
fn try_all<'a>(file: &'a DealFile, label: &'a str, plays: usize, rng: &mut Rng) -> Vec<Trial<'a>> {
    let one = |me| {
        let mut trial = Trial::new(file, me, label);
        let changes = trial.play(&Script::default(), rng);
        if !file.rules.deal().transfers().is_empty() {
            assert_eq!(changes, column(&trial, |balance| balance.if_completed), "{label}");
        }
        trial.single_deviations(rng);
        trial.coalitions(plays, rng);
        trial
    };
    (0..file.bids.len()).map(one).collect()
}

fn assert_reached(trial: &Trial<'_>, label: &str) {
    assert_eq!(trial.lost_online, column(trial, |balance| balance.most_lost_online.signed()), "{label}");
    assert_eq!(trial.lost_offline, column(trial, |balance| balance.most_lost_offline.signed()), "{label}");
}

#[test]
fn no_play_of_an_example_ends_worse_than_its_statement() {
    let mut rng = Rng::with_seed(1);
    for (name, text) in EXAMPLES {
        // The table plays hard deadlines only.
        let text = &text.replace("soft_deadlines = true", "");
        let forms = [(false, Scheme::Paths), (false, Scheme::Tree), (true, Scheme::Tree)];
        for (unhedged, scheme) in forms.into_iter().skip(usize::from(*name == "ring-bootstrapped")) {
            let file =
                deals::parse(text, &Options { unhedged, scheme: Some(Some(scheme)), ..Options::default() });
            try_all(&file, &format!("{name}, {scheme}, unhedged: {unhedged}"), 100, &mut rng);
        }
    }
}

#[test]
fn no_play_of_a_generated_deal_ends_worse_than_its_statement() {
    for seed in 0..150 {
        let mut rng = Rng::with_seed(seed);
        let text = deals::generate(&mut rng);
        try_all(&deals::parse(&text, &Options::default()), &text, 40, &mut rng);
    }
}

#[test]
fn some_play_reaches_every_bound_of_a_two_party_swap_a_ring_and_an_auction() {
    let one_coin = |name| text(name).replace("\"banana\"", "\"apricot\"").replace("\"BAN\"", "\"APRICOT\"");
    // Under the second price only a tie makes a bidder pay its whole bid.
    let first_price = |name| text(name).replace("second-price", "first-price");
    let bundled = ["two-party", "bootstrap", "ring", "auction", "sealed-auction"].map(first_price);
    for text in bundled.into_iter().chain(["two-party", "bootstrap"].map(one_coin)) {
        let file = deals::parse(&text, &Options::default());
        for trial in try_all(&file, &text, 1500, &mut Rng::with_seed(2)) {
            assert_reached(&trial, &text);
        }
    }
}

#[test]
fn a_lopsided_rate_shows_in_coins() {
    let text = text("two-party").replace("= 1 #", "= 1000 #").replace("premium = 2", "premium = 2000")
        + "[chain.banana]\ncoins_per_premium_unit = 0.000001";
    let lines = deals::parse(&text, &Options::default()).rules.statement(1, None).summary().lines(None);
    assert_eq!(
        lines,
        [
            "If the deal completes, you give 50 BAN on banana, and get 100 APR on apricot.",
            "Otherwise, by staying online, you lose at most 1000 APRICOT on apricot.",
            "By going offline, you lose at most 50 BAN on banana and 1000 APRICOT on apricot.",
            "If others walk away after you escrow, at worst you collect 0.003 BANANA on banana, and forfeit \
             1000 APRICOT on apricot.",
        ]
    );
}

#[test]
fn under_the_second_price_a_bid_is_the_most_that_is_paid() {
    let file = example("sealed-auction");
    let lines = file.rules.statement(2, file.bids[2]).summary().lines(None);
    assert_eq!(lines[0], "If you win, you give at most 150 COIN on coins, and get 2 TIX on tickets.");
}

#[test]
fn a_bid_that_is_not_yet_chosen_comes_on_top() {
    let rules = example("auction").rules;
    let lines = |party, bid| rules.statement(party, bid).summary().lines(Some(rules.name(party)));
    assert_eq!(
        lines(1, None),
        [
            "If bob wins, bob gives whatever bob bids in COIN on coins, and gets 2 TIX on tickets.",
            "Otherwise, by staying online, bob loses nothing.",
            "By going offline, bob loses at most whatever bob bids in COIN on coins.",
            "If bob bids and the auction fails, at worst bob collects 1 COINS on coins.",
        ]
    );
    assert_eq!(
        lines(1, Some(Amount::from(60_000_000)))[2],
        "By going offline, bob loses at most 60 COIN on coins."
    );
    assert_eq!(
        lines(0, None)[0],
        "If the lot is sold, alice gives 2 TIX on tickets, and gets at least 50 COIN on coins."
    );
    assert_eq!(rules.plan().parties["bob"].open_bid.as_deref(), Some("coins/COIN"));
}

#[test]
fn the_plan_has_each_partys_statement() {
    let plan = example("two-party").rules.plan();
    let maps = |name: &str| {
        let party = &plan.parties[name];
        [&party.if_completed, &party.most_lost_online, &party.most_lost_offline].map(|map| {
            map.iter().map(|(key, amount)| format!("{key} {amount}")).collect::<Vec<_>>().join(", ")
        })
    };
    assert_eq!(maps("alice"), ["banana/BAN 50, apricot/APR -100", "", "banana/BANANA 3"]);
    assert_eq!(
        maps("bob"),
        ["apricot/APR 100, banana/BAN -50", "apricot/APRICOT 1", "banana/BAN 50, apricot/APRICOT 1"]
    );
}
