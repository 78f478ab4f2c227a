//! `earnest soak`.

use std::{num::NonZero, path::PathBuf, time::Instant};

use earnest_checker::{Budget, Soak, Tally};
use earnest_core::limits;
use serde::Serialize;

use crate::{
    args::{Overrides, deal_source, read_deal},
    output::{Exit, Failure, Tone, print_json, say, say_in},
    rehearse::sim::{Progress, rehearsal},
};

#[derive(Debug, clap::Args)]
#[command(group = clap::ArgGroup::new("changes").args(["unhedged", "scheme", "delta"]).multiple(true).requires("deal"))]
pub(crate) struct Args {
    /// A deal file, the name of an example, or - for standard input [default: a new random deal for each seed]
    deal: Option<PathBuf>,
    #[command(flatten)]
    overrides: Overrides,
    /// How many deals to play
    #[arg(long, default_value = "10000")]
    deals: NonZero<u64>,
    /// The seed of the first. Each further deal has the next seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// The most parties in a random deal
    #[arg(long, default_value_t = 12, conflicts_with = "deal")]
    #[arg(value_parser = clap::value_parser!(u8).range(2..=limits::PARTIES as i64))]
    parties: u8,
    /// How many deals are played at once [default: one for each core]
    #[arg(long)]
    threads: Option<NonZero<usize>>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
#[serde(tag = "verdict", rename_all = "lowercase")]
enum Summary {
    Held {
        deals: u64,
        #[serde(flatten)]
        tally: Tally,
    },
    Violated(earnest_checker::Failure),
}

pub(crate) fn soak(args: &Args) -> Result<Exit, Failure> {
    let soak = match &args.deal {
        Some(path) => Soak::Deal(rehearsal(&read_deal(&deal_source(path)?, &args.overrides.options())?)),
        None => Soak::Random { most_parties: args.parties.into() },
    };
    let (deals, started) = (args.deals.get(), Instant::now());
    let end = args
        .seed
        .checked_add(deals)
        .ok_or_else(|| Failure::input("--seed plus --deals must be below 2^64"))?;
    let result = {
        let (progress, threads) = (Progress::new("deals"), args.threads.unwrap_or(Budget::default().threads));
        soak.run_on(threads, args.seed..end, &|done| progress.show(done, deals))
    };
    let summary = result.map_or_else(Summary::Violated, |tally| Summary::Held { deals, tally });
    match &summary {
        _ if args.json => print_json(&summary),
        Summary::Held { tally: Tally { completed, partial, aborted, compensated }, .. } => {
            let (seed, seconds) = (args.seed, started.elapsed().as_secs_f64());
            say!(
                "Played {deals} deals from seed {seed} in {seconds:.2} s: {completed} completed, {partial} went through in part, and {aborted} were aborted. In {compensated}, a compliant party was paid a premium."
            );
            say_in(Tone::Good, "The guarantees held in every one.");
        }
        Summary::Violated(failure) => {
            say!("violated: {failure}\nThe deviations: {}", failure.deviations.join(" "));
            say!("To play it again, repeat the command with: --seed {} --deals 1", failure.seed);
        }
    }
    Ok(Exit::held_if(matches!(summary, Summary::Held { .. })))
}
