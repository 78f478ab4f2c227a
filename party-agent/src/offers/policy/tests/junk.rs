//! The bounds on strangers that take too long, or too many keys, to show with processes.

use earnest_core::{Amount, Party};
use earnest_dealfile::{Options, Source};
use earnest_proto::agent::v1::Phase;

use super::{deals, desk};
use crate::{
    engine::{book::Book, chains::Slot, funds, trade::Trade},
    offers::{
        share, unbacked,
        waiting::{TOO_MANY, Waiting},
    },
};

const CHAINS: [[&str; 3]; 3] =
    [["apricot", "APRICOT", "APR"], ["banana", "BANANA", "BAN"], ["cherry", "CHERRY", "CHE"]];

fn book(keys: &str, knows_zero: bool, fee: u64) -> Book {
    let policy = format!("least_premium = '1%'\nlongest_lock = '3d'\nasset = []\n{keys}");
    desk::book(desk::config(&policy, knows_zero), &CHAINS, fee)
}

fn offer(book: &Book, example: &str, me: Party, start_ms: u64) -> Trade {
    let file = deals::parse(Source::example(example).unwrap().text(), &Options::default());
    desk::offer(book, file.rules, me, start_ms)
}

#[test]
fn a_stranger_is_one_even_in_a_deal_that_a_peer_proposes() {
    let (plain, book) = (book("", true, 1), book("kinds_for_strangers = ['multi-party']", true, 1));
    let text = Source::example("ring").unwrap().text().to_owned();
    let tree = Options { scheme: Some(Some(earnest_core::Scheme::Tree)), ..Options::default() };
    let ring = desk::offer(&book, deals::parse(&text, &tree).rules, 1, 0);
    assert!(!book.is_stranger(&ring.agreement.keys[ring.proposer]));
    assert!(desk::judge(&plain, &ring).unwrap_err().contains("not one of the kinds_for_strangers"));
    assert!(desk::judge(&book, &ring).unwrap_err().contains("fees before a stranger"));
}

#[test]
fn a_waiting_offer_keeps_its_place_for_its_turn_and_no_longer() {
    let (mut book, mut waiting) = (book("", false, 0), Waiting::default());
    book.config.max_live_deals = 3;
    let [first, second] = [1, 2].map(|start_ms| offer(&book, "two-party", 1, start_ms));
    let id = first.agreement.id();
    assert_eq!(waiting.seat(&book, (&first, false), |_| false), Ok(None));
    book.deals.insert(id, Box::new(first));
    book.now_ms = 29_999;
    assert_eq!(waiting.seat(&book, (&second, false), |_| false), Err(TOO_MANY));
    book.now_ms = 30_000;
    assert_eq!(waiting.seat(&book, (&second, false), |_| true), Err(TOO_MANY), "its user is accepting it");
    assert_eq!(waiting.seat(&book, (&second, false), |_| false), Ok(Some(id)));
}

#[test]
fn deals_that_cannot_be_revoked_get_half_of_a_balance_or_a_cap() {
    // Each takes 100 APR and 3 BANANA, and only the coin has a price.
    for (keys, apr, places) in [("", 600, 3), ("", 599, 2), ("", 100, 1), ("largest_exposure = 12", 600, 2)] {
        let mut book = book(keys, false, 0);
        for (slot, symbol, whole) in [(0, "APR", apr), (1, "BANANA", 1000)] {
            book.chains[Slot(slot)]
                .purse
                .end_reading([(symbol, Amount::from(whole * 1_000_000).into())].into_iter());
        }
        for start_ms in 0..5 {
            let deal = Trade { is_unattended: true, ..offer(&book, "two-party", 0, start_ms) };
            if unbacked::find_place(&mut book, &deal).is_ok() {
                let id = deal.agreement.id();
                book.deals.insert(id, Box::new(deal));
                book.await_deposit(id);
            }
        }
        assert_eq!(book.awaiting_deposit.len(), places, "{keys} {apr}");
        let revocable = offer(&book, "two-party", 1, 0);
        assert_eq!(unbacked::find_place(&mut book, &revocable), Ok(()));
    }
}

#[test]
fn a_signature_is_taken_back_only_for_an_offer_that_then_fits() {
    // Of what the agent locks, only a premium of 1 APRICOT has a price. The second offer has one of 3 BANANA.
    for (cap, is_revoked) in [(3, true), (2, false)] {
        let mut book = book(&format!("largest_exposure = {cap}"), false, 0);
        let old = Trade { is_unattended: true, phase: Phase::Signed, ..offer(&book, "two-party", 1, 0) };
        let id = old.agreement.id();
        book.deals.insert(id, Box::new(old));
        book.count_exposure(id);
        book.await_deposit(id);
        book.now_ms = 60_000;
        let new = offer(&book, "two-party", 0, 1);
        assert_eq!(unbacked::make_room_under_caps(&mut book, &new).is_none(), is_revoked);
        assert_eq!(book.awaiting_deposit.is_empty(), is_revoked);
    }
}

/// Signs swaps with party 0 for as long as the agent would, and lets each be backed by a deposit.
fn backed_deals(book: &mut Book, ban: u64) -> usize {
    for (slot, symbol, whole) in [(0, "APRICOT", 1_000_000), (1, "BAN", ban)] {
        book.chains[Slot(slot)]
            .purse
            .end_reading([(symbol, Amount::from(whole * 1_000_000).into())].into_iter());
    }
    let signs = |start_ms: &u64| {
        let deal = Trade { is_unattended: true, ..offer(book, "two-party", 1, *start_ms) };
        let id = deal.agreement.id();
        if book.has_stranger(&deal) && unbacked::find_place(book, &deal).is_err() {
            return false;
        }
        let (has_time, load) = (share::has_time(book, &deal), book.load_of(&deal));
        book.deals.insert(id, Box::new(deal));
        book.count_exposure(id);
        book.workload.add(load);
        has_time
            && unbacked::make_way_for(book, id).is_ok()
            && funds::reserve(book.deals.get_mut(&id).unwrap(), &mut book.chains).is_ok()
    };
    (0..40).take_while(signs).count()
}

#[test]
fn deposits_buy_strangers_no_more_than_their_share() {
    // Each deal takes 50 BAN, and 1 call in 0.9 s.
    let plenty = 1_000_000;
    for (keys, places, calls, ban, of_strangers, of_a_peer) in [
        ("", 30, 2000, plenty, 10, 40),
        ("", 1000, 12, plenty, 5, 10),
        ("", 1000, 2000, 500, 5, 10),
        ("", 1000, 2000, 50, 1, 1),
        ("largest_exposure_per_peer = 1_000_000", 1000, 2000, 500, 10, 10),
    ] {
        for (is_peer, expected) in [(false, of_strangers), (true, of_a_peer)] {
            let mut book = book(keys, is_peer, 0);
            (book.config.max_live_deals, book.config.max_calls_per_second) = (places, calls);
            book.chains.slots().for_each(|slot| book.chains[slot].habits.batch_size = 10_000);
            assert_eq!(backed_deals(&mut book, ban), expected, "{keys} {places} {calls} {ban} {is_peer}");
        }
    }
}
