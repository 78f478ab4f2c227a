//! The reductions that a question can turn off, against the search without them.

use std::sync::Arc;

use earnest_core::{Auction, Decimal, Kind, Mistake, Pricing, Rules, Scheme, SealedAuction};

use super::{Answer, Budget, Purse, Question};
use crate::{Rehearsal, Shape, generate};

fn ask(question: Question<'_>) -> Answer {
    super::answer(question, &Purse::new(Budget::default())).unwrap()
}

fn with(deal: &Rehearsal, mistake: Option<Mistake>) -> Rehearsal {
    let rules = mistake.map(|mistake| Rules::with_mistake(deal.rules.deal().clone(), mistake).unwrap());
    Rehearsal { rules: rules.map_or(deal.rules.clone(), Arc::new), ..deal.clone() }
}

fn auction(bids: &[u64]) -> Rehearsal {
    let (lot_amount, reserve) = (2.into(), 50.into());
    let sale = Auction { lot_asset: 0, lot_amount, payment_asset: 1, reserve, premium: Decimal::ONE };
    let deal = generate::deal(bids.len() + 1, &[Decimal::ONE; 2], Kind::Auction(sale));
    let bids = [None].into_iter().chain(bids.iter().map(|&bid| Some(bid.into()))).collect();
    Rehearsal { rules: Arc::new(Rules::new(deal).unwrap()), bids, block_intervals_ms: vec![100; 2] }
}

fn sealed(bids: &[u64], ceiling: u64, pricing: Pricing) -> Rehearsal {
    let open = auction(bids);
    let mut deal = open.rules.deal().clone();
    let Kind::Auction(sale) = deal.kind else { unreachable!() };
    deal.kind = Kind::SealedAuction(SealedAuction::new(sale, ceiling.into(), pricing));
    Rehearsal { rules: Arc::new(Rules::new(deal).unwrap()), ..open }
}

#[test]
fn renaming_the_rivals_loses_no_payoff_and_no_violation() {
    let mistakes = [Mistake::BiddersDoNotRelay, Mistake::LowestBidWins, Mistake::TieToFirstListed];
    renaming_loses_nothing(&auction(&[60, 50, 60, 70]), &mistakes);
}

#[test]
fn nor_does_it_where_bids_are_sealed() {
    let sound = sealed(&[60, 50, 60], 100, Pricing::SecondPrice);
    renaming_loses_nothing(&sound, &[Mistake::UnopenedBidSetsPrice, Mistake::OpensTooSoon]);
}

fn renaming_loses_nothing(sound: &Rehearsal, mistakes: &[Mistake]) {
    for mistake in mistakes.iter().copied().map(Some).chain([None]) {
        let deal = with(sound, mistake);
        for victim in 0..3 {
            let question = Question::new(&deal, Some(victim));
            let [all, few] = [false, true].map(|renames_rivals| ask(Question { renames_rivals, ..question }));
            assert!(few.states < all.states);
            // Rules that go by a bidder's number break the reduction's premise, and must still be caught.
            let is_blind = mistake != Some(Mistake::TieToFirstListed);
            let found =
                |answer: Answer| (answer.standings, answer.broken, is_blind && answer.keeps_timetable);
            assert_eq!(found(few), found(all), "{mistake:?}, party {victim}");
        }
    }
}

#[test]
fn a_few_amounts_stand_for_every_bid_of_the_rivals() {
    let mistakes = [Mistake::UnopenedBidSetsPrice, Mistake::LowestBidWins, Mistake::TieToFirstListed];
    let mut violations = 0;
    for pricing in [Pricing::FirstPrice, Pricing::SecondPrice] {
        // Two amounts lie between the reserve and the first bidder's bid, and two above it.
        let sound = sealed(&[53, 50, 55], 55, pricing);
        for mistake in mistakes.map(Some).into_iter().chain([None]) {
            let deal = with(&sound, mistake);
            for victim in 0..if mistake.is_some() { 2 } else { 4 } {
                let question = Question::new(&deal, Some(victim));
                let [all, few] =
                    [true, false].map(|tries_every_bid| ask(Question { tries_every_bid, ..question }));
                assert!(few.states < all.states);
                violations += all.broken.len();
                let found = |answer: Answer| (answer.standings, answer.broken, answer.forfeits);
                assert_eq!(found(few), found(all), "{pricing:?}, {mistake:?}, party {victim}");
            }
        }
    }
    assert!(violations >= mistakes.len());
}

#[test]
fn the_timetable_is_kept_only_where_the_search_of_all_compliant_plays_finds_no_fault() {
    let mut deals = vec![auction(&[60, 60]), auction(&[70, 60])];
    for scheme in [Scheme::Paths, Scheme::Tree] {
        let shapes = [Shape::all(2), Shape::all(3)].concat();
        deals.extend(shapes.iter().take(3).flat_map(|shape| shape.swaps(scheme, true).unwrap()));
    }
    let mistakes = [Mistake::NoTimeToRelay, Mistake::ShortPayout, Mistake::LowestBidWins];
    let mut failures = 0;
    for (place, sound) in deals.iter().enumerate() {
        for mistake in mistakes.map(Some).into_iter().chain([None]) {
            let deal = with(sound, mistake);
            let mut parties = 0..deal.rules.deal().parties.len();
            let is_kept = parties.all(|party| ask(Question::new(&deal, Some(party))).keeps_timetable);
            let is_live = ask(Question::new(&deal, None)).broken.is_empty();
            assert!(is_live || !is_kept, "deal {place}, {mistake:?}");
            assert!(is_kept || mistake.is_some(), "deal {place}");
            failures += usize::from(!is_live);
        }
    }
    assert!(failures > deals.len());
}
