//! The port for Prometheus.

use std::{fmt::Display, net::SocketAddr, time::Duration};

use axum::{Router, routing::any};
use metrics_exporter_prometheus::PrometheusBuilder;
use tokio_util::sync::CancellationToken;

use crate::{
    ServiceError,
    net::port::{Site, bind},
};

const UPKEEP: Duration = Duration::from_secs(5);

/// Every daemon's metrics, without their prefix.
const HELP: &[(&str, &str)] = &[
    ("connections", "Open connections."),
    ("connections_shed_total", "Connections that were refused or closed to make room."),
    ("log_lines_dropped_total", "Log lines that nobody read in time."),
    ("node_height", "The latest block."),
    ("node_blocks_total", "Blocks in the chain, after the first."),
    ("node_block_lag_seconds", "How late block production is."),
    ("node_mempool_transactions", "Transactions that waited for the latest block."),
    ("node_transactions_total", "Transactions in blocks."),
    ("agent_healthy", "1 while the agent is doing its job."),
    ("agent_chain_usable", "1 while the agent can use the chain's node."),
    ("agent_unplayable_deals", "Deals that are damaged, or whose chain is not configured."),
    ("agent_block_lag_seconds", "How far the agent is behind the chain."),
    ("agent_live_deals", "Deals that have not ended."),
    ("agent_nearest_deadline_seconds", "Time to the next deadline of any deal."),
    ("agent_unsent_calls", "Calls that wait to be sent."),
    ("agent_missed_deadlines_total", "Deals in which the agent missed a deadline."),
    ("agent_disk_writable", "1 while the agent's store can be written."),
    ("agent_premiums_won", "Net premiums won, in each deal's premium unit."),
    ("agent_premiums_lost", "Net premiums lost, in each deal's premium unit."),
    ("agent_premiums_won_millionths_total", "Net premiums won, in millionths of a unit."),
    ("agent_premiums_lost_millionths_total", "Net premiums lost, in millionths of a unit."),
    ("coordinator_block_lag_seconds", "How long the chain's next block is overdue."),
    ("coordinator_live_deals", "Deals that have not been judged."),
    ("coordinator_nearest_deadline_seconds", "Time to the next deadline of any deal."),
    ("coordinator_deals_total", "Deals that have ended."),
    ("coordinator_premiums_won", "Net premiums won, in each deal's premium unit."),
    ("coordinator_premiums_lost", "Net premiums lost, in each deal's premium unit."),
    ("coordinator_premiums_won_millionths_total", "Net premiums won, in millionths of a unit."),
    ("coordinator_premiums_lost_millionths_total", "Net premiums lost, in millionths of a unit."),
];

fn describe() {
    for &(name, help) in HELP {
        match format!("earnest_{name}") {
            name if name.ends_with("_total") => metrics::describe_counter!(name, help),
            name => metrics::describe_gauge!(name, help),
        }
    }
}

/// Serves this process's metrics to Prometheus over HTTP, from a thread of its own so that no reader takes
/// time from the daemon's work.
pub fn serve_metrics(address: SocketAddr) -> Result<(), ServiceError> {
    let failed =
        |error: &dyn Display| ServiceError::Transport(format!("cannot serve metrics on {address}: {error}"));
    let (report, started) = std::sync::mpsc::channel();
    let serve = move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
        let served = runtime
            .map_err(Into::into)
            .and_then(|runtime| runtime.block_on(run(address, || _ = report.send(Ok(())))));
        let _ = report.send(served);
    };
    std::thread::Builder::new().name("metrics".into()).spawn(serve).map_err(|error| failed(&error))?;
    started.recv().map_err(|error| failed(&error))?.map_err(|error| failed(&error))
}

async fn run(
    address: SocketAddr,
    ready: impl FnOnce(),
) -> Result<(), Box<dyn std::error::Error + Send + Sync>> {
    let socket = bind(address)?;
    let recorder = PrometheusBuilder::new().install_recorder()?;
    describe();
    metrics::counter!("earnest_log_lines_dropped_total").increment(0);
    ready();
    let renderer = recorder.clone();
    let router = Router::new().route("/health", any("OK")).fallback(async move || renderer.render());
    tokio::spawn(Site::web(router, None, true).serve(socket, CancellationToken::new()));
    loop {
        tokio::time::sleep(UPKEEP).await;
        recorder.run_upkeep();
    }
}
