//! Conservation and the three guarantees, over seeded random deals and coalitions.

use std::sync::Arc;

use earnest_checker::{Rehearsal, Soak, Tally};
use earnest_core::{Mistake, Rules};

use crate::deals::{every_example, example};

fn play(soak: &Soak, seeds: std::ops::Range<u64>) -> Tally {
    soak.run(seeds).unwrap_or_else(|failure| panic!("{failure} {:?}", failure.deviations))
}

#[test]
fn small_random_deals_keep_the_guarantees() {
    let tally = play(&Soak::Random { most_parties: 5 }, 0..4000);
    assert_eq!(tally.deals(), 4000);
    let least = [tally.completed, tally.partial, tally.aborted, tally.compensated].into_iter().min();
    assert!(least > Some(40), "the coalitions are too tame: {tally:?}");
}

#[test]
fn deals_of_up_to_twelve_parties_keep_the_guarantees() {
    let tally = play(&Soak::Random { most_parties: 12 }, 10_000..10_300);
    assert!(tally.completed > 0 && tally.compensated > 0, "{tally:?}");
}

#[test]
fn every_example_keeps_the_guarantees() {
    for (name, deal) in every_example(false) {
        let tally = play(&Soak::Deal(deal), 0..200);
        assert!(tally.completed > 0 && tally.compensated > 0, "{name}: {tally:?}");
    }
}

#[test]
fn a_seed_always_plays_the_same() {
    let soak = Soak::Random { most_parties: 4 };
    assert_eq!(play(&soak, 0..100), play(&soak, 0..100));
    assert_eq!(soak.run_on(3.try_into().unwrap(), 0..300, &|_| {}), soak.run(0..300));
    assert_ne!(play(&soak, 0..100), play(&soak, 100..200));
}

#[test]
fn a_failure_names_the_seed_that_repeats_it() {
    let sound = example("ring");
    let rules = Rules::with_mistake(sound.rules.deal().clone(), Mistake::FlatRedemptionPremium).unwrap();
    let soak = Soak::Deal(Rehearsal { rules: Arc::new(rules), ..sound });
    let failure = soak.run(0..1000).unwrap_err();
    assert!(failure.to_string().starts_with(&format!("seed {}: ", failure.seed)));
    assert_eq!(soak.run_on(3.try_into().unwrap(), 0..1000, &|_| {}).as_ref(), Err(&failure));
    assert_eq!(soak.run(failure.seed..failure.seed + 1), Err(failure));
}
