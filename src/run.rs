//! `earnest run`.

use std::io::Write;

use earnest_coordinator::{Outside, Pace, Sandbox, rehearse_beside};
use earnest_core::{
    Deviation, duration_text,
    report::{Moment, Report},
};
use earnest_dealfile::DealFile;

use crate::{
    args::DealArgs,
    output::{Exit, Failure, list_text, print_json, print_table, say},
};

/// With a longer Δ than this, waiting for the wall clock would take minutes or days.
const LONGEST_REAL_DELTA_MS: u64 = 10_000;

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum ClockArg {
    /// Lockstep if Δ is above 10 s, otherwise real
    Auto,
    /// Blocks come by the wall clock
    Real,
    /// Blocks come as soon as every agent has acted, and idle time is skipped
    Lockstep,
}

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    deal: DealArgs,
    /// Make a party deviate, as in bob:halt@escrow. HOW is halt@STEP, skip@STEP[/OTHER], stall@STEP, late@STEP,
    /// eager@STEP, forge@STEP, crash@STEP, declare-loser, equivocate or random=SEED
    #[arg(long, value_name = "PARTY:HOW")]
    deviate: Vec<String>,
    /// How time passes
    #[arg(long, value_enum, ignore_case = true, default_value = "auto")]
    clock: ClockArg,
    /// Play on the running EVM chains that this file names, with real money. Other chains are started as usual
    #[arg(long, value_name = "FILE", conflicts_with = "clock")]
    evm: Option<std::path::PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) async fn run(args: Args) -> Result<Exit, Failure> {
    let (file, outside) = match &args.evm {
        Some(path) => crate::evm::load_deal(&args.deal, path).await?,
        None => (args.deal.load()?, Vec::new()),
    };
    let cast = Deviation::parse_all(&file.rules, &args.deviate)?;
    let printer = Printer::new(&file, args.json);
    let report = over_processes(&args, &file, &cast, &outside, |moment| printer.tell(moment)).await?;
    printer.conclude(&report);
    Ok(Exit::held_if(report.held()))
}

async fn over_processes(
    args: &Args,
    file: &DealFile,
    cast: &[Vec<Deviation>],
    outside: &[Outside],
    tell: impl FnMut(&Moment),
) -> Result<Report, Failure> {
    let pace = match args.clock {
        _ if !outside.is_empty() => Pace::Real,
        ClockArg::Auto if file.rules.deal().delta_ms > LONGEST_REAL_DELTA_MS => Pace::Lockstep,
        ClockArg::Lockstep => Pace::Lockstep,
        _ => Pace::Real,
    };
    let interrupt = earnest_service::shutdown_signal(false)?;
    let sandbox = Sandbox::new(&std::env::current_exe().map_err(Failure::unfinished)?).await?;
    let result =
        interrupt.run_until_cancelled(rehearse_beside(&sandbox, file, cast, pace, outside, tell)).await;
    sandbox.close().await;
    Ok(result.ok_or_else(|| Failure::unfinished("interrupted"))??)
}

/// Prints a deal as it is played: the timeline, then who gained and lost what, then the verdict.
pub(crate) struct Printer {
    json: bool,
    chain_width: usize,
}

impl Printer {
    pub(crate) fn new(file: &DealFile, json: bool) -> Self {
        let deal = file.rules.deal();
        let printer = Self {
            json,
            chain_width: deal.chains.iter().map(|chain| chain.name.chars().count()).max().unwrap_or(0),
        };
        let form = if deal.hedged { "Hedged" } else { "Unhedged" };
        let (steps, delta) = (file.rules.last_step(), duration_text(deal.delta_ms));
        printer.line(&format!("{form} {} deal: {steps} steps of Δ = {delta}\n", deal.kind_name()));
        printer
    }

    /// With `--json`, the timeline is progress, and goes to stderr.
    fn line(&self, text: &str) {
        if self.json {
            let _ = writeln!(std::io::stderr(), "{text}");
        } else {
            say!("{text}");
        }
    }

    pub(crate) fn tell(&self, moment: &Moment) {
        let seconds = moment.at_ms as f64 / 1e3;
        let time = match seconds.abs() {
            ..600.0 => format!("{seconds:.2}s"),
            ..7200.0 => format!("{:.1}m", seconds / 60.0),
            _ => format!("{:.1}h", seconds / 3600.0),
        };
        self.line(&format!(
            "{time:>7}  step {:<2} {:<width$}  {}",
            moment.step.max(1),
            moment.chain,
            moment.text,
            width = self.chain_width
        ));
    }

    pub(crate) fn conclude(&self, report: &Report) {
        if self.json {
            return print_json(report);
        }
        say!("");
        let rows = report.parties.iter().map(|(name, party)| {
            let play =
                if party.deviations.is_empty() { "complied".into() } else { party.deviations.join(", ") };
            let changes =
                party.assets.iter().map(|(asset, change)| format!("{} {asset}", change.with_sign()));
            let assets = if party.assets.is_empty() { "unchanged".into() } else { list_text(changes) };
            [name.clone(), play, party.premium_net.with_sign(), assets]
        });
        print_table(["party", "play", "net premium", "assets"], rows);
        say!("\n{}", report.verdict);
    }
}
