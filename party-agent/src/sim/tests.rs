//! The simulator's runs, and the proof that it can fail.

use std::{collections::BTreeMap, ops::Range, panic::AssertUnwindSafe};

use super::{judge::Verdict, mishaps::Kind, process::Flaw, soft, trace::Trace, world::World};

const USUAL_SEEDS: Range<u64> = 0..400;

fn run(seed: u64, flaw: Option<Flaw>, tells_story: bool) -> (Result<(), Verdict>, Trace) {
    let mut world = World::new(seed, flaw, Trace { lines: tells_story.then(Vec::new), ..Trace::default() });
    let verdict = std::panic::catch_unwind(AssertUnwindSafe(|| world.run()));
    (verdict.unwrap_or_else(|_| Err(Verdict::Other("it panicked".into()))), std::mem::take(&mut world.trace))
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("EARNEST_SEEDS").ok()?;
    let (first, end) = text.split_once("..").expect("write EARNEST_SEEDS=FIRST..END");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

/// Requires that every seed passes, and returns how often each thing happened.
fn run_all(seeds: &Range<u64>) -> BTreeMap<&'static str, u64> {
    let tells_story = std::env::var_os("EARNEST_TRACE").is_some();
    let (mut counts, mut failures) = (BTreeMap::<&str, u64>::new(), Vec::new());
    for seed in seeds.clone() {
        let (verdict, trace) = run(seed, None, tells_story);
        trace.lines.iter().flatten().for_each(|line| println!("{line}"));
        trace.counts.iter().for_each(|(kind, count)| *counts.entry(kind).or_default() += count);
        if let Err(Verdict::Lost(what) | Verdict::Other(what)) = verdict {
            println!("seed {seed}: {what}");
            failures.push(seed);
        }
    }
    println!("seeds {seeds:?}: {counts:#?}");
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");
    counts
}

#[test]
fn the_agent_keeps_its_money_on_soft_chains() {
    let counts = run_all(&(soft::FIRST_SEED..soft::FIRST_SEED + 300));
    for kind in
        ["fee spike", "deep reorg", "cancelled lock", "late lock", "recover", "glimpse", "PHASE_FINISHED"]
    {
        assert!(counts.contains_key(kind), "no run had a {kind}");
    }
}

#[test]
fn the_agent_keeps_its_money_through_every_seed() {
    let seeds = chosen_seeds().unwrap_or(USUAL_SEEDS);
    let counts = run_all(&seeds);
    let deals = [
        "two-party swap",
        "multi-party swap",
        "brokered deal",
        "auction",
        "sealed-bid auction",
        "repeated draft",
        "repeated offer",
    ];
    let events = [
        "recover",
        "cancelled",
        "power cut",
        "refused call",
        "glimpse",
        "PHASE_FINISHED",
        "PHASE_EXPIRED",
        "PHASE_REJECTED",
    ];
    for kind in
        Kind::ALL.map(Kind::name).into_iter().chain(deals).chain(events).filter(|_| seeds == USUAL_SEEDS)
    {
        assert!(counts.contains_key(kind), "no run had a {kind}");
    }
}

/// The machine may be paused between one node's telling its time and another's refusing to.
#[test]
fn pauses_while_nodes_are_slow_to_answer_leak_no_secret() {
    let has_both = |&seed: &u64| {
        let (verdict, trace) = run(seed, None, false);
        verdict.unwrap();
        ["rate limit", "sleep"].iter().all(|kind| trace.counts.contains_key(kind))
    };
    assert_eq!((38_570..38_770).filter(has_both).take(2).count(), 2);
}

#[test]
fn a_seed_gives_the_same_run_every_time() {
    for seed in 0..15 {
        assert_eq!(run(seed, None, true).1.lines, run(seed, None, true).1.lines, "seed {seed}");
    }
}

/// Finds a seed in which an agent with this flaw loses money, and requires that the real one does not.
fn is_caught(flaw: Flaw) {
    let loses = |seed: &u64| matches!(run(*seed, Some(flaw), false).0, Err(Verdict::Lost(_)));
    let seed = (0..5000).find(loses).expect("the flaw goes unnoticed");
    println!("{flaw:?} loses money in seed {seed}");
    run(seed, None, false).0.unwrap();
}

#[test]
fn an_agent_that_signs_a_draft_twice_is_caught() {
    is_caught(Flaw::TrustsDisk);
}

#[test]
fn an_agent_that_takes_old_blocks_for_the_present_is_caught() {
    is_caught(Flaw::TrustsStreams);
}
