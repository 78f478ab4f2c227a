//! The proof for all premiums, against searches with premiums that are given.

use std::slice;

use earnest_checker::{Budget, Findings, Gap, Guarantee, Rehearsal, Shape, Verdict, check_all_amounts};
use earnest_core::{Decimal, Mistake, Scheme};

use crate::{
    deals::{example, parse, text},
    mistakes::mistaken,
    search::findings,
};

fn for_all(deal: &Rehearsal) -> Findings {
    check_all_amounts(slice::from_ref(deal), Budget::default(), &|_, _| {}).remove(0)
}

#[test]
fn swaps_hold_for_all_premiums_and_for_each_that_is_drawn() {
    let mut rng = fastrand::Rng::with_seed(1);
    let mut deals = vec![example("two-party")];
    for scheme in [Scheme::Paths, Scheme::Tree] {
        deals.extend(Shape::all(3).iter().map(|shape| shape.swaps(scheme, true).unwrap().remove(0)));
    }
    for deal in deals {
        let found = for_all(&deal);
        assert_eq!(found.verdict(), Verdict::Verified, "{:?}", found.gap);
        let draw = |_| Decimal::new(rng.i128(1..1000), rng.u8(0..5));
        let premiums: Vec<Decimal> = deal.rules.legs().iter().map(draw).collect();
        let drawn = findings(&deal.with_premiums(&premiums).unwrap());
        assert_eq!((drawn.verdict(), drawn.states), (Verdict::Verified, found.states), "{premiums:?}");
    }
}

#[test]
fn a_mistake_that_equal_premiums_hide_is_shown_with_others() {
    for scheme in [Scheme::Paths, Scheme::Tree] {
        for mistake in [Mistake::OnePremiumForAll, Mistake::PremiumCap] {
            let deal = mistaken(&parse(text("ring"), false, Some(scheme)), mistake);
            assert_eq!(findings(&deal).verdict(), Verdict::Verified);
            let found = for_all(&deal);
            assert_eq!(
                found.guarantees[&Guarantee::Hedged],
                Verdict::Violated,
                "{mistake:?} {:?}",
                found.gap
            );
            let (repriced, play) =
                (deal.with_premiums(&found.premiums.unwrap()).unwrap(), &found.counterexamples[0]);
            assert!(!play.report(&repriced, &play.history(&repriced).unwrap()).guarantees.hedged);
        }
    }
}

#[test]
fn hedged_is_not_called_verified_where_other_amounts_were_never_tried() {
    let found = for_all(&mistaken(&example("ring"), Mistake::ShortPayout));
    assert_eq!(found.guarantees[&Guarantee::Safe], Verdict::Violated);
    assert_ne!(found.guarantees[&Guarantee::Hedged], Verdict::Verified);
}

#[test]
fn other_deals_are_out_of_reach() {
    for name in ["bootstrap", "broker", "auction"] {
        let found = for_all(&example(name));
        assert_eq!(found.verdict(), Verdict::Incomplete);
        assert!(matches!(found.gap, Some(Gap::OutOfReach(_))), "{name}");
    }
}
