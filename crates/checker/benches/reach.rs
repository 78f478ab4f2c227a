//! CPU time of the large checks, one run each. `cargo bench -p earnest-checker --bench reach`.
//!
//! Arguments choose other checks: `digraphs-N`, `amounts-N` (the same for all amounts), `complete-N`,
//! `ring-tree-N`, `ring-paths-N`, `auction-N` and `tied-auction-N`. `seconds-N` sets the time budget of those after it.

use std::{error::Error, time::Duration};

use cpu_time::ProcessTime;
use earnest_checker::{Budget, Findings, Rehearsal, Shape, Verdict, check, check_all_amounts};
use earnest_core::Scheme;
use earnest_dealfile::{DealFile, Options, Source};

const USUAL: [&str; 6] =
    ["digraphs-4", "complete-4", "auction-8", "tied-auction-8", "ring-tree-12", "ring-paths-20"];

type Outcome<T> = Result<T, Box<dyn Error>>;

fn parse(text: &str) -> Outcome<Vec<Vec<Rehearsal>>> {
    let file = DealFile::parse(&Source::new("deal.toml", text.as_bytes())?, &Options::default())?;
    Ok(vec![vec![Rehearsal {
        rules: file.rules,
        bids: file.bids,
        block_intervals_ms: file.block_intervals_ms,
    }]])
}

fn swap(scheme: &str, arcs: impl Iterator<Item = (usize, usize)>) -> String {
    arcs.fold(format!("kind='multi-party'\npremium=1\nscheme='{scheme}'\n"), |text, (from, to)| {
        format!("{text}[[transfer]]\nfrom='p{from}'\nto='p{to}'\nchain='c'\nasset='A'\namount=100\n")
    })
}

fn auction(bids: impl Iterator<Item = usize>) -> Outcome<String> {
    let example = Source::example("auction").ok_or("no such example")?;
    let head = example.text().split("[[bidder]]").take(1).collect();
    Ok(bids
        .enumerate()
        .fold(head, |text, (place, bid)| format!("{text}[[bidder]]\nname='b{place}'\nbid={bid}\n")))
}

/// The deals of one check, in groups that count as verified only together.
fn deals(family: &str, size: usize) -> Outcome<Vec<Vec<Rehearsal>>> {
    let ring = (0..size).map(|from| (from, (from + 1) % size));
    let pairs = (0..size).flat_map(|from| (0..size).map(move |to| (from, to)));
    match family {
        "digraphs" | "amounts" => {
            Shape::all(size).iter().map(|shape| Ok(shape.swaps(Scheme::Paths, true)?)).collect()
        }
        "complete" => parse(&swap("tree", pairs.filter(|(from, to)| from != to))),
        "ring-tree" => parse(&swap("tree", ring)),
        "ring-paths" => parse(&swap("paths", ring)),
        "auction" => parse(&auction((0..size).map(|place| 60 + 10 * place))?),
        "tied-auction" => parse(&auction((0..size).map(|_| 60))?),
        _ => Err(format!("there is no check {family}").into()),
    }
}

fn main() -> Outcome<()> {
    let mut names: Vec<String> = std::env::args().skip(1).filter(|name| !name.starts_with('-')).collect();
    if names.is_empty() {
        names = USUAL.map(String::from).into();
    }
    let mut budget = Budget { memory: usize::try_from(16u64 << 30)?, ..Budget::default() };
    for name in names {
        let (family, size) = name.rsplit_once('-').ok_or("a name ends in a number, as in ring-tree-12")?;
        if family == "seconds" {
            budget.time = Duration::from_secs(size.parse()?);
            continue;
        }
        let start = ProcessTime::now();
        let groups = deals(family, size.parse()?)?;
        let run = if family == "amounts" { check_all_amounts } else { check };
        let findings = run(&groups.concat(), budget, &|_, _| {});
        let mut verdicts = findings.iter().map(Findings::verdict);
        let worst: Vec<_> =
            groups.iter().filter_map(|group| verdicts.by_ref().take(group.len()).max()).collect();
        let count = |verdict| worst.iter().filter(|&&worst| worst == verdict).count();
        println!(
            "{name}: {} of {} verified and {} violated ({} deals), in {:.2} CPU-seconds",
            count(Verdict::Verified),
            groups.len(),
            count(Verdict::Violated),
            findings.len(),
            start.elapsed().as_secs_f64()
        );
        findings.iter().filter_map(|found| found.gap.as_ref()).take(1).for_each(|gap| println!("  {gap}"));
    }
    Ok(())
}
