//! Whole agents, down to their JSON-RPC requests, in a world of models. `docs/simulator.md` tells how to use it.

#![allow(
    clippy::unwrap_used,
    clippy::expect_used,
    clippy::panic,
    unreachable_pub,
    reason = "all of this is a test"
)]

mod chains;
mod harm;
mod judge;
mod keys;
mod mishaps;
mod peers;
mod plan;
mod pool;
mod process;
mod rival;
mod run;
mod settings;
mod story;
mod strangers;
mod themes;
mod user;
mod world;

use std::{
    collections::BTreeMap,
    ops::Range,
    panic::catch_unwind,
    sync::{
        Mutex,
        atomic::{AtomicU64, Ordering},
    },
};

use judge::Failure;
use story::Story;

const USUAL_SEEDS: Range<u64> = 0..112;

fn play(seed: u64, keeps_lines: bool) -> (Result<(), Failure>, Story) {
    let (outcome, story) = story::record(keeps_lines, || catch_unwind(|| run::Run::new(seed).play()).ok());
    (story.panic.clone().map_or_else(|| outcome.unwrap(), |panic| Err(Failure::Other(panic))), story)
}

fn chosen_seeds() -> Option<Range<u64>> {
    let text = std::env::var("EARNEST_SEEDS").ok()?;
    let (first, end) = text.split_once("..").expect("write EARNEST_SEEDS=FIRST..END");
    Some(first.parse().unwrap()..end.parse().unwrap())
}

/// In the first, an endpoint tells a hundredth of the true tip for days. In the second, the damaged copy of a
/// database cannot be closed.
#[test]
fn seeds_with_rare_dangers_pass() {
    for seed in [198, 305] {
        if let (Err(Failure::Lost(what) | Failure::Other(what)), _) = play(seed, false) {
            panic!("seed {seed}: {what}");
        }
    }
}

#[test]
fn whole_agents_keep_their_promises_in_every_seed() {
    let (seeds, tells_story) =
        (chosen_seeds().unwrap_or(USUAL_SEEDS), std::env::var_os("EARNEST_TRACE").is_some());
    let (next, tally) = (AtomicU64::new(seeds.start), Mutex::new((BTreeMap::<&str, u64>::new(), Vec::new())));
    let work = || {
        while let Some(seed) = Some(next.fetch_add(1, Ordering::Relaxed)).filter(|seed| seeds.contains(seed))
        {
            let (outcome, story) = play(seed, tells_story);
            let (counts, failures) = &mut *tally.lock().unwrap();
            story.lines.iter().flatten().for_each(|line| println!("{line}"));
            story.counts.iter().for_each(|(kind, count)| *counts.entry(kind).or_default() += count);
            if let Err(Failure::Lost(what) | Failure::Other(what)) = outcome {
                let had = mishaps::Kind::ALL
                    .iter()
                    .map(|kind| kind.1)
                    .filter(|name| story.counts.contains_key(name));
                println!("seed {seed} {:?}: {what}", Vec::from_iter(had));
                failures.push(seed);
            }
        }
    };
    std::thread::scope(|scope| {
        (0..std::thread::available_parallelism().map_or(1, usize::from))
            .for_each(|_| drop(scope.spawn(work)));
    });
    let (counts, mut failures) = tally.into_inner().unwrap();
    failures.sort_unstable();
    println!("seeds {seeds:?}: {counts:?}");
    assert!(failures.is_empty(), "these seeds fail: {failures:?}");

    let others = [
        "swap",
        "ring",
        "auction",
        "sealed auction",
        "policy",
        "refused trick",
        "last moment",
        "theft",
        "pin",
        "cycle",
        "flood",
        "power cut",
    ];
    for kind in mishaps::Kind::ALL.iter().map(|kind| kind.1).chain(others).filter(|_| seeds == USUAL_SEEDS) {
        assert!(counts.contains_key(kind), "no run had a {kind}");
    }
}

#[test]
fn a_seed_gives_the_same_run_every_time() {
    for seed in chosen_seeds().unwrap_or(0..6) {
        let [one, other] = [(); 2].map(|()| play(seed, true).1);
        let lines = one.lines.iter().flatten().zip(other.lines.iter().flatten());
        lines.for_each(|(one, other)| assert_eq!(one, other, "seed {seed}"));
        assert_eq!(one.digest, other.digest, "seed {seed} made other requests");
    }
}
