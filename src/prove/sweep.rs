//! `earnest sweep`.

use earnest_checker::{Aftermath, WalkAway};
use earnest_core::duration_text;
use serde::Serialize;

use crate::{
    args::DealArgs,
    output::{Exit, Failure, print_json, print_table, say},
    rehearse::sim::{Progress, rehearsal},
};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    #[command(flatten)]
    deal: DealArgs,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

#[derive(Serialize)]
struct Sweep {
    delta_ms: u64,
    #[serde(skip_serializing_if = "Option::is_none")]
    unit: Option<String>,
    walk_aways: Vec<WalkAway>,
}

pub(crate) fn sweep(args: &Args) -> Result<Exit, Failure> {
    let deal = rehearsal(&args.deal.load()?);
    let walk_aways = {
        let progress = Progress::new("walk-aways");
        deal.sweep(|done, all| progress.show(done as u64, all as u64)).map_err(Failure::input)?
    };
    // The unhedged half is there to fail, so only the hedged half sets the exit status.
    let held = walk_aways.iter().all(|row| row.hedged.held);
    let unit = deal.rules.unit_name().map(Into::into);
    let sweep = Sweep { delta_ms: deal.rules.deal().delta_ms, unit, walk_aways };
    if args.json {
        print_json(&sweep);
    } else {
        print(&sweep);
    }
    Ok(Exit::held_if(held))
}

fn lines(items: impl Iterator<Item = String>) -> String {
    items.reduce(|text, line| format!("{text}\n{line}")).unwrap_or_else(|| "-".into())
}

/// What was locked in vain, and who was paid or left unpaid.
fn cells(aftermath: &Aftermath, delta_ms: u64) -> [String; 2] {
    let locked = aftermath.locked_in_vain.iter().map(|idle| {
        format!(
            "{} {} {}, {:.1}Δ",
            idle.party,
            idle.amount,
            idle.asset,
            idle.locked_ms as f64 / delta_ms as f64
        )
    });
    let nets = aftermath.premium_coins.iter().flat_map(|(party, coins)| {
        coins.iter().map(move |(coin, net)| format!("{party} {} {coin}", net.with_sign()))
    });
    [lines(locked), lines(nets.chain(aftermath.unpaid.keys().map(|party| format!("{party} unpaid"))))]
}

fn print(sweep: &Sweep) {
    let rows = sweep.walk_aways.iter().map(|row| {
        let [locked, paid] = cells(&row.hedged, sweep.delta_ms);
        let absent = || ["no such step".into(), String::new()];
        let [base_locked, base_paid] =
            row.unhedged.as_ref().map_or_else(absent, |base| cells(base, sweep.delta_ms));
        [format!("{} at {}", row.party, row.step), locked, paid, base_locked, base_paid]
    });
    print_table(
        ["\nwalks away", "HEDGED\nlocked in vain", "\npremiums", "UNHEDGED\nlocked in vain", "\npremiums"],
        rows,
    );
    let wronged = |pick: fn(&WalkAway) -> Option<&Aftermath>| {
        sweep.walk_aways.iter().filter_map(pick).filter(|aftermath| !aftermath.held).count()
    };
    say!(
        "\nWalk-aways that leave a compliant party unpaid: {} hedged, {} unhedged. Δ = {}.",
        wronged(|row| Some(&row.hedged)),
        wronged(|row| row.unhedged.as_ref()),
        duration_text(sweep.delta_ms)
    );
}
