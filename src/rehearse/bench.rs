//! `earnest bench`.

use std::time::Duration;

use earnest_bench::{Figures, Load};

use crate::output::{Exit, Failure, note, print_json, print_table, say};

#[derive(Debug, clap::Args)]
pub(crate) struct Args {
    /// How long to go on proposing deals
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u64).range(1..=600))]
    seconds: u64,
    /// The most of those deals to have in play at once; a huge number tests overload
    #[arg(long, default_value_t = 3000, value_parser = clap::value_parser!(u32).range(1..=10_000_000))]
    in_play: u32,
    /// How many deals to offer in the test of scale, to be live at once
    #[arg(long, default_value_t = 10_000, value_parser = clap::value_parser!(u32).range(10..=100_000))]
    live_deals: u32,
    /// The Δ of those deals, from 2s to 1h; the shorter it is, the fewer an agent takes
    #[arg(long, default_value = "10s", value_parser = live_delta)]
    live_delta: Duration,
    /// Print one JSON document
    #[arg(long)]
    json: bool,
}

fn live_delta(text: &str) -> Result<Duration, &'static str> {
    let allowed = Duration::from_secs(2)..=Duration::from_secs(3600);
    let delta = humantime::parse_duration(text).ok().filter(|delta| allowed.contains(delta));
    delta.ok_or("write a time from 2s to 1h, such as 1m")
}

pub(crate) async fn bench(args: Args) -> Result<Exit, Failure> {
    if cfg!(debug_assertions) {
        note("This is a debug build; build with --release for figures that mean something.");
    }
    let load = Load {
        duration: Duration::from_secs(args.seconds),
        in_play: args.in_play as usize,
        live_deals: args.live_deals as usize,
    };
    let program = std::env::current_exe().map_err(Failure::unfinished)?;
    let tell = |part: &str| note(&format!("measuring {part}"));
    let figures =
        earnest_bench::measure(&program, load, args.live_delta, tell).await.map_err(Failure::unfinished)?;
    if args.json {
        print_json(&figures)
    } else {
        print(&figures)
    }
    match figures.deals.missed_deadlines {
        0 => Ok(Exit::Held),
        missed => Err(Failure::unfinished(format!("an agent missed a deadline in {missed} of the deals"))),
    }
}

fn print(Figures { signatures, chain, keys, deals, blocks, scale, .. }: &Figures) {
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
        "CPU for each deal: nodes {nodes} µs, maker {maker} µs, taker {taker} µs, load generator {load} µs."
    );
    say!(
        "Payments for each node CPU-second: {} from {} keys, and {} from one.\n",
        keys.tx_per_cpu_second,
        keys.keys,
        keys.one_key_tx_per_cpu_second
    );

    let rows =
        blocks.iter().map(|row| [row.deal.into(), row.short_delta.to_string(), row.long_delta.to_string()]);
    print_table(["honest deal", "blocks", "with Δ = 12h"], rows);

    say!(
        "\n{} deals live at once with Δ = {}, and {} refused. A tenth were abandoned, and {} completed.",
        scale.live_deals,
        earnest_core::duration_text(scale.delta_ms),
        scale.refused,
        scale.completed
    );
    say!(
        "The other side stalled {} calls to the last block. The slowest answer took {} s.",
        scale.stalled_calls,
        scale.slowest_answer_seconds
    );
    say!("Peak memory: node {} MiB, agent {} MiB.", scale.node_peak_mib, scale.agent_peak_mib);
    say!(
        "A killed agent had a call on chain in each of {} deals {} s after its start.\n",
        scale.live_deals + scale.refused,
        scale.restart_seconds
    );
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
