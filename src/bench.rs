//! `earnest bench`.

use std::{io::Write, time::Duration};

use earnest_bench::{Figures, Load};

use crate::output::{Exit, Failure, print_json, print_table, say};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How long to go on proposing deals
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The most of those deals to have in play at once; a huge number tests overload
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    in_play: u32,
    /// How many deals to have live at once in the test of scale
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(10..=40_000))]
    live_deals: u32,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

pub(crate) async fn bench(args: Args) -> Result<Exit, Failure> {
    let note = |text: &str| _ = writeln!(std::io::stderr(), "{text}");
    if cfg!(debug_assertions) {
        note("This is a debug build; build with --release for figures that mean something.");
    }
    let load = Load {
        duration: Duration::from_secs(args.seconds),
        in_play: args.in_play as usize,
        live_deals: args.live_deals as usize,
    };
    let program = std::env::current_exe().map_err(Failure::unfinished)?;
    let figures = earnest_bench::measure(&program, load, |part| note(&format!("measuring {part}")))
        .await
        .map_err(Failure::unfinished)?;
    if args.json {
        print_json(&figures)
    } else {
        print(&figures)
    }
    Ok(Exit::Held)
}

fn print(Figures { signatures, chain, deals, blocks, scale, .. }: &Figures) {
    let (sign, verify) = (signatures.sign_per_second, signatures.verify_per_second);
    say!("\nOne of {} cores makes {sign} signatures or checks {verify} a second.\n", signatures.cores);
    let rates = [
        ("transactions for each node CPU-second", [chain.tx_per_cpu_second, verify, chain.ratio_to_limit]),
        ("two-party deals a second", [deals.per_second, signatures.deals_limit, deals.ratio_to_limit]),
    ];
    let rows = rates.map(|(name, [rate, limit, ratio])| {
        [name.into(), rate.to_string(), limit.to_string(), ratio.to_string()]
    });
    print_table(["", "measured", "limit", "ratio"], rows);
    let [nodes, maker, taker, load] = deals.cpu_micros;
    say!(
        "\n{} of {} deals completed, and {} proposals were put off.",
        deals.completed,
        deals.proposed,
        deals.put_off
    );
    say!(
        "CPU for each deal: nodes {nodes} µs, maker {maker} µs, taker {taker} µs, load generator {load} µs.\n"
    );

    let rows =
        blocks.iter().map(|row| [row.deal.into(), row.short_delta.to_string(), row.long_delta.to_string()]);
    print_table(["honest deal", "blocks", "with Δ = 12h"], rows);

    say!("\n{} deals live at once, a tenth abandoned: {} completed.", scale.live_deals, scale.completed);
    say!("Peak memory: node {} MiB, agent {} MiB.", scale.node_peak_mib, scale.agent_peak_mib);
    say!("A killed agent had acted on all of them {} s after its start.\n", scale.restart_seconds);
    let rows = scale.work.iter().map(|row| {
        [
            row.idle_deals as f64,
            row.stored_deals as f64,
            row.node_micros_per_block,
            row.agent_micros_per_block,
        ]
        .map(|figure| figure.to_string())
    });
    print_table(["idle deals", "stored deals", "nodes µs/block", "agent µs/block"], rows);
    say!("\nMissed deadlines: {}.", deals.missed_deadlines);
}
