//! The table of walk-aways.

use earnest_checker::Aftermath;

use crate::deals::{every_example, example};

fn nets(aftermath: &Aftermath) -> Vec<String> {
    aftermath.premium_net.values().map(ToString::to_string).collect()
}

#[test]
fn a_walk_away_costs_only_when_hedged() {
    let rows = example("two-party").sweep(|_, _| {}).unwrap();
    let row =
        |party: &str, step: &str| rows.iter().find(|row| row.party == party && row.step == step).unwrap();
    assert_eq!(rows.len(), 6);
    assert!(row("bob", "premium").unhedged.is_none());
    let (hedged, base) = (&row("bob", "escrow").hedged, row("bob", "escrow").unhedged.as_ref().unwrap());
    assert_eq!([nets(hedged), nets(base)], [["1", "-1"], ["0", "0"]]);
    assert_eq!((hedged.held, base.held), (true, false));
    assert_eq!(base.unpaid["alice"].to_string(), "1");
    let [idle] = &base.locked_in_vain[..] else { panic!("{base:?}") };
    assert_eq!(
        (idle.party.as_str(), idle.locked_ms),
        ("alice", 4 * example("two-party").rules.deal().delta_ms)
    );
}

#[test]
fn every_example_is_hedged_at_every_step_and_its_base_form_is_not() {
    for (name, deal) in every_example(false) {
        let rows = deal.sweep(|_, _| {}).unwrap();
        assert!(rows.iter().all(|row| row.hedged.held), "{name}");
        assert!(rows.iter().filter_map(|row| row.unhedged.as_ref()).any(|base| !base.held), "{name}");
    }
}
