//! CPU time of the search and of the simulator. `cargo bench -p earnest-checker`.

use std::{error::Error, slice};

use cpu_time::ProcessTime;
use earnest_checker::{Budget, Rehearsal, Shape, Soak, Verdict, check};
use earnest_core::Scheme;
use earnest_dealfile::{DealFile, Options, Source};

/// What TLC is reported to need for the paper's authors' model of `two-cycles`. It is not run here.
const TLC_CPU_SECONDS: f64 = 140.0;
const SOAKED: u64 = 20_000;

type Outcome<T> = Result<T, Box<dyn Error>>;

fn example(name: &str) -> Outcome<Rehearsal> {
    let file = DealFile::parse(&Source::example(name).ok_or("no such example")?, &Options::default())?;
    Ok(Rehearsal { rules: file.rules, bids: file.bids, block_intervals_ms: file.block_intervals_ms })
}

/// The median of five runs, in CPU-seconds over all threads.
fn median(work: impl Fn() -> Outcome<()>) -> Outcome<f64> {
    let mut seconds = [0.0; 5];
    for run in &mut seconds {
        let start = ProcessTime::now();
        work()?;
        *run = start.elapsed().as_secs_f64();
    }
    seconds.sort_by(f64::total_cmp);
    Ok(seconds[2])
}

fn verify(deals: &[Rehearsal]) -> Outcome<()> {
    let findings = check(deals, Budget::default(), &|_, _| {});
    let are_verified = findings.iter().all(|found| found.verdict() == Verdict::Verified);
    if are_verified { Ok(()) } else { Err("a deal was not verified".into()) }
}

fn main() -> Outcome<()> {
    let soak = Soak::Deal(example("two-party")?);
    let play = median(|| Ok(soak.run(0..SOAKED).map(drop)?))? / SOAKED as f64;
    println!("soak two-party: {:.0} deals a CPU-second", 1.0 / play);
    let report = |name: &str, seconds: f64| {
        println!("check {name}: {seconds:.4} CPU-seconds, as long as {:.0} soaked deals", seconds / play);
    };
    for name in ["two-party", "bootstrap", "ring", "broker", "two-brokers", "auction", "two-cycles"] {
        let deal = example(name)?;
        let seconds = median(|| verify(slice::from_ref(&deal)))?;
        report(name, seconds);
        if name == "two-cycles" {
            println!("  1/{:.0} of TLC's reported {TLC_CPU_SECONDS} CPU-seconds", TLC_CPU_SECONDS / seconds);
        }
    }
    let mut swaps = Vec::new();
    for shape in Shape::all(3) {
        swaps.extend(shape.swaps(Scheme::Paths, true)?);
    }
    report("all three-party digraphs", median(|| verify(&swaps))?);
    Ok(())
}
