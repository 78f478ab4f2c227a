//! `earnest sweep`.

use earnest_checker::{Aftermath, WalkAway};
use earnest_core::{Decimal, duration_text, premium_change_text};
use serde::Serialize;

use crate::{
    args::DealArgs,
    output::{Exit, Failure, print_json, print_table, say, warn},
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
    if args.deal.overrides.unhedged {
        warn("--unhedged does nothing here, since a sweep plays both forms");
    }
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

/// What was locked in vain, and who was paid or left unpaid.
fn cell(aftermath: &Aftermath, sweep: &Sweep) -> String {
    let locked = aftermath.locked_in_vain.iter().map(|idle| {
        let deltas = idle.locked_ms as f64 / sweep.delta_ms as f64;
        format!("{}'s {:#} {} stuck {deltas:.1}Δ", idle.party, idle.amount, idle.asset)
    });
    let nets = aftermath.premium_coins.iter().flat_map(|(party, coins)| {
        let net = aftermath.premium_net.get(party).filter(|_| coins.len() > 1);
        let net = net.map(|&net| format!("  so nets {}", premium_change_text(net, sweep.unit.as_deref())));
        let changes = coins.iter().map(move |(balance, change)| {
            let coin = balance.split_once('/').map_or(balance.as_str(), |(_, coin)| coin);
            match *change > Decimal::ZERO {
                true => format!("{party} gets {change:#} {coin}"),
                false => format!("{party} pays {:#} {coin}", change.negated()),
            }
        });
        changes.chain(net)
    });
    let lines = locked.chain(nets).chain(aftermath.unpaid.keys().map(|party| format!("{party} is not paid")));
    lines.reduce(|text, line| format!("{text}\n{line}")).unwrap_or_else(|| "no harm is done".into())
}

fn print(sweep: &Sweep) {
    let rows = sweep.walk_aways.iter().map(|row| {
        let unhedged = row.unhedged.as_ref().map_or("has no such step".into(), |base| cell(base, sweep));
        [format!("{} at {}", row.party, row.step), cell(&row.hedged, sweep), unhedged]
    });
    print_table(["walks away", "hedged", "unhedged"], rows);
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
