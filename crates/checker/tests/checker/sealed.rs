//! Sealed auctions: what they pay, that they are verified, and the mistakes that must not be.

use earnest_checker::{Gap, Guarantee, Rehearsal};
use earnest_core::{Mistake, report::Fault};

use crate::{
    deals::{parse, text},
    mistakes::{assert_caught, mistaken},
    scenarios::{assets, nets, run},
    search::{assert_verified, findings},
};

/// The example under a price rule, with these bids for Bob, Carol and Dave.
pub(crate) fn sealed(pay: &str, bids: impl IntoIterator<Item = u32>) -> Rehearsal {
    let head = text("sealed-auction").split("[[bidder]]").next().unwrap().replace("second-price", pay);
    let bidder = |(name, bid)| format!("[[bidder]]\nname='{name}'\nbid={bid}\n");
    parse(
        &(head + &["bob", "carol", "dave"].into_iter().zip(bids).map(bidder).collect::<String>()),
        false,
        None,
    )
}

const BIDS: [u32; 3] = [120, 150, 130];

#[test]
fn the_winner_pays_the_price_and_whoever_leaves_pays_the_party_harmed() {
    for (pay, bids, deviations, sale, premiums) in [
        ("second-price", BIDS, &[][..], Some(("carol", 130)), ["0", "0", "0", "0"]),
        ("second-price", BIDS, &["dave:halt@open"], Some(("carol", 120)), ["0", "0", "1", "-1"]),
        ("second-price", BIDS, &["dave:forge@open"], Some(("carol", 120)), ["0", "0", "1", "-1"]),
        ("second-price", BIDS, &["dave:late@open"], Some(("carol", 120)), ["0", "0", "1", "-1"]),
        ("second-price", BIDS, &["dave:stall@open"], Some(("carol", 130)), ["0", "0", "0", "0"]),
        ("second-price", BIDS, &["dave:halt@commit"], Some(("carol", 120)), ["0", "0", "0", "0"]),
        (
            "second-price",
            BIDS,
            &["bob:halt@premium", "dave:halt@premium"],
            Some(("carol", 50)),
            ["0", "0", "0", "0"],
        ),
        ("second-price", BIDS, &["alice:halt@declare"], None, ["-3", "1", "1", "1"]),
        ("second-price", BIDS, &["alice:halt@declare", "bob:halt@open"], None, ["-2", "-1", "2", "1"]),
        (
            "second-price",
            BIDS,
            &["bob:halt@open", "carol:halt@open", "dave:halt@open"],
            None,
            ["3", "-1", "-1", "-1"],
        ),
        ("second-price", [200, 200, 49], &["bob:stall@commit"], Some(("carol", 200)), ["0", "0", "0", "0"]),
        (
            "second-price",
            [200, 200, 49],
            &["bob:stall@open", "carol:stall@commit"],
            Some(("bob", 200)),
            ["0", "0", "0", "0"],
        ),
        ("first-price", BIDS, &[], Some(("carol", 150)), ["0", "0", "0", "0"]),
        ("first-price", BIDS, &["carol:halt@open"], Some(("dave", 130)), ["1", "0", "-1", "0"]),
    ] {
        let report = run(&sealed(pay, bids), deviations);
        assert_eq!(nets(&report), premiums, "{pay} {deviations:?}");
        for name in ["bob", "carol", "dave"] {
            let price = sale.filter(|(winner, _)| *winner == name).map(|(_, price)| price);
            let changes = price.map(|price| vec!["2 tickets/TIX".to_owned(), format!("-{price} coins/COIN")]);
            assert_eq!(assets(&report, name), changes.unwrap_or_default(), "{pay} {deviations:?}");
        }
        assert!(report.held(), "{pay} {deviations:?}");
    }
}

#[test]
fn a_bidder_that_opens_early_has_only_itself_to_blame() {
    let report = run(&sealed("second-price", BIDS), &["bob:eager@open", "dave:stall@commit"]);
    assert_eq!(report.faults, [Fault::Exposed { party: 1 }]);
    assert!(report.held());
}

#[test]
fn three_bidders_are_verified_under_both_prices_with_ties_and_at_the_limits() {
    for pay in ["first-price", "second-price"] {
        assert_verified(pay, &sealed(pay, [50, 200, 200]));
    }
}

#[test]
fn a_bidder_that_opens_too_soon() {
    let sound = sealed("first-price", BIDS);
    assert_caught(&sound, Mistake::OpensTooSoon, Guarantee::Safe);
    let deal = mistaken(&sound, Mistake::OpensTooSoon);
    let verdict = findings(&deal).counterexamples[0].judged(&deal).unwrap().verdict;
    assert!(verdict.contains("a rival committed after seeing its bid"), "{verdict}");
}

#[test]
fn a_bidder_that_opens_by_the_other_chains_clock() {
    assert_caught(&sealed("first-price", BIDS), Mistake::OpensByOtherClock, Guarantee::Safe);
}

#[test]
fn a_rival_that_can_shut_a_bidder_out() {
    let found = findings(&mistaken(&sealed("first-price", BIDS), Mistake::OpeningEndsCommitments));
    assert!(matches!(found.gap, Some(Gap::ShutOut(_))), "{:?}", found.gap);
}

#[test]
fn a_bid_above_the_ceiling() {
    for pay in ["first-price", "second-price"] {
        assert_caught(&sealed(pay, BIDS), Mistake::BidAboveCeiling, Guarantee::Safe);
    }
}

#[test]
fn an_unopened_bid_that_counts_toward_the_price() {
    assert_caught(&sealed("second-price", BIDS), Mistake::UnopenedBidSetsPrice, Guarantee::Safe);
}

#[test]
fn a_seller_that_declares_too_soon_and_a_tie_that_goes_astray() {
    assert_caught(&sealed("first-price", BIDS), Mistake::DeclaresTooSoon, Guarantee::Safe);
    assert_caught(&sealed("first-price", BIDS), Mistake::TieToFirstListed, Guarantee::Safe);
}
