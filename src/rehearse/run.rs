//! `earnest run`.

use std::path::{Path, PathBuf};

use earnest_coordinator::{Coalition, Pace, RunError, Sandbox, rehearse, rehearse_against};
use earnest_core::{Deviation, report::Report};

use crate::{
    args::{DealArgs, Overrides},
    output::{Exit, Failure, Tone},
    rehearse::outside::load_deal,
    rehearse::printer::Printer,
    rehearse::replay::{Replay, Saved, keys_in},
    rehearse::sim::rehearsal,
    serve::coordinator::{Remote, title},
};

/// With a longer Δ than this, waiting for the wall clock would take minutes or days.
const LONGEST_REAL_DELTA_MS: u64 = 10_000;
/// The names of a coordinator's chains are not known beforehand.
const REMOTE_CHAIN_WIDTH: usize = 8;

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
#[command(after_help = "DEAL may also be a counterexample that `earnest check` saved, which ends in .json.")]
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
    evm: Option<PathBuf>,
    /// The same for a running Bitcoin node
    #[arg(long, value_name = "FILE", conflicts_with_all = ["clock", "coordinator"])]
    bitcoin: Option<PathBuf>,
    /// Play in one process, on a virtual clock
    #[arg(long, conflicts_with_all = ["clock", "evm", "bitcoin"])]
    sim: bool,
    #[command(flatten)]
    remote: Remote,
    /// Also draw the deal, in one HTML file that needs no other
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

impl Args {
    /// The files that name running chains.
    fn chain_files(&self) -> Vec<&Path> {
        self.evm.iter().chain(&self.bitcoin).map(PathBuf::as_path).collect()
    }

    /// Refuses, before anything is played, a report that has nowhere to go or would replace another kind of file.
    fn check_report(&self) -> Result<(), Failure> {
        let Some(path) = &self.report else { return Ok(()) };
        let is_page =
            path.extension().is_some_and(|end| ["html", "htm"].iter().any(|e| end.eq_ignore_ascii_case(e)));
        let has_folder = path.parent().is_some_and(|folder| folder.as_os_str().is_empty() || folder.is_dir());
        let why = match (has_folder && !path.is_dir(), path.is_file() && !is_page) {
            (false, _) => "name a file in a folder that exists",
            (true, true) => "it exists and is no report; name a file that ends in .html",
            (true, false) => return Ok(()),
        };
        Err(Failure::input(format!("cannot write the report to {}: {why}", path.display())))
    }

    /// Prints how the deal ended, and draws it if that was asked for.
    fn conclude(&self, printer: &Printer, report: &Report) -> Result<(), Failure> {
        printer.conclude(report);
        let Some(path) = &self.report else { return Ok(()) };
        let page = earnest_dashboard::report_file(&title(&self.deal), report);
        Ok(std::fs::write(path, page).map_err(earnest_service::ServiceError::at(path))?)
    }
}

pub(crate) async fn run(args: Args) -> Result<Exit, Failure> {
    args.check_report()?;
    args.remote.warn_of_unused();
    if let Some(address) = &args.remote.coordinator {
        // This is for the warnings alone. The coordinator reads the file against its own chains, and may refuse it.
        let _ =
            DealArgs { overrides: Overrides { scheme: None, ..args.deal.overrides }, ..args.deal.clone() }
                .load();
        let printer = Printer::with_width(REMOTE_CHAIN_WIDTH, args.json);
        let report = args.remote.play(address, &args.deal, &args.deviate, &printer).await?;
        args.conclude(&printer, &report)?;
        return Ok(Exit::held_if(report.held()));
    }
    if Saved::is_named(&args.deal.deal) {
        return replay(&args).await;
    }
    let (file, outside) = match args.chain_files()[..] {
        [] => (args.deal.load()?, Vec::new()),
        ref paths => load_deal(&args.deal, paths).await?,
    };
    let cast = Deviation::parse_all(&file.rules, &args.deviate)?;
    let printer = Printer::new(&file, args.json);
    let pace = match args.clock {
        _ if !outside.is_empty() => Pace::Real,
        ClockArg::Auto if file.rules.deal().delta_ms > LONGEST_REAL_DELTA_MS => Pace::Lockstep,
        ClockArg::Lockstep => Pace::Lockstep,
        _ => Pace::Real,
    };
    let report = if args.sim {
        printer.told(rehearsal(&file).report(&cast))
    } else {
        over_processes(async |sandbox| {
            rehearse(sandbox, &file, &cast, pace, &outside, |moment| printer.tell(moment)).await
        })
        .await?
    };
    args.conclude(&printer, &report)?;
    Ok(Exit::held_if(report.held()))
}

/// Plays a saved counterexample: the coalition by its script, and the compliant parties for themselves.
async fn replay(args: &Args) -> Result<Exit, Failure> {
    let overrides = &args.deal.overrides;
    let is_changed = overrides.unhedged || overrides.scheme.is_some() || overrides.delta.is_some();
    if is_changed
        || !args.chain_files().is_empty()
        || !args.deviate.is_empty()
        || matches!(args.clock, ClockArg::Real)
    {
        return Err(Failure::input("a counterexample fixes the deal, the deviations and the clock"));
    }
    let Replay { file, counterexample, script } = Replay::read(&args.deal.deal)?;
    let (printer, deal) = (Printer::new(&file, args.json), rehearsal(&file));
    let coalition = Coalition { compliant: counterexample.compliant(&deal), script: &script, keys_in };
    let mut report = if args.sim {
        printer.told(counterexample.report(&deal, &deal.play_script(coalition.compliant, &script)))
    } else {
        over_processes(async |sandbox| {
            rehearse_against(sandbox, &file, &coalition, |moment| printer.tell(moment)).await
        })
        .await?
    };
    counterexample.blame(&mut report);
    args.conclude(&printer, &report)?;
    let recurred = counterexample.is_shown_by(&report);
    if !recurred {
        printer.line(
            Tone::Plain,
            "The violation did not recur. It may need the compliant party's calls to be slow.",
        );
    }
    Ok(Exit::held_if(report.held() && !recurred))
}

async fn over_processes(
    play: impl AsyncFnOnce(&Sandbox) -> Result<Report, RunError>,
) -> Result<Report, Failure> {
    let interrupt = earnest_service::shutdown_signal(false)?;
    let sandbox = Sandbox::new(&std::env::current_exe().map_err(Failure::unfinished)?).await?;
    let result = interrupt.run_until_cancelled(play(&sandbox)).await;
    sandbox.close().await;
    Ok(result.ok_or_else(|| Failure::unfinished("interrupted"))??)
}
