//! The commands that look after the agent as a whole.

use std::{path::PathBuf, time::Duration};

use earnest_proto::agent::v1 as api;

use super::client::Connection;
use crate::output::{Exit, Failure, print_json, print_table, say, time_text, warn};

pub(crate) async fn status(connection: Connection) -> Result<Exit, Failure> {
    let mut agent = connection.open().await?;
    let faults = agent.trader.get_faults(api::GetFaultsRequest {}).await?.into_inner().faults;
    let status = agent.api.get_status(api::GetStatusRequest {}).await?.into_inner();
    let exit = if faults.is_empty() { Exit::Held } else { Exit::Unfinished };
    if connection.json {
        #[derive(serde::Serialize)]
        struct WithFaults {
            #[serde(flatten)]
            status: api::GetStatusResponse,
            faults: Vec<String>,
        }
        print_json(&WithFaults { status, faults });
        return Ok(exit);
    }
    let or_ok = |problem: String| if problem.is_empty() { "ok".into() } else { problem };
    let health = if faults.is_empty() { or_ok(status.problem) } else { faults.join("\n            ") };
    say!("name        {}\nkey         {}", status.name, status.key);
    say!("live deals  {}\nhealth      {health}\n", status.live_deals);
    let rows = status
        .chains
        .into_iter()
        .map(|chain| [chain.name, chain.height.to_string(), time_text(chain.time_ms), or_ok(chain.problem)]);
    print_table(["chain", "height", "time", "health"], rows);
    Ok(exit)
}

pub(crate) async fn recover(connection: Connection) -> Result<Exit, Failure> {
    let found = connection.open().await?.trader.recover(api::RecoverRequest {}).await?.into_inner();
    if connection.json {
        print_json(&found);
    } else {
        for deal in &found.deals {
            let note = if deal.problem.is_empty() { String::new() } else { format!(": {}", deal.problem) };
            say!("Took up the {} deal {}{note}.", deal.kind, deal.id);
        }
        found.salvaged.iter().for_each(|line| say!("In {line}"));
        if !found.deals.is_empty() {
            say!("Keep the agent running until they end; `earnest deal list --live` shows them.");
        } else if found.salvaged.is_empty() && found.problems.is_empty() {
            say!("Nothing to recover: the agent has every deal of yours that the chains show.");
        }
    }
    if found.problems.is_empty() {
        Ok(Exit::Held)
    } else {
        Err(Failure::unfinished(format!(
            "the search is incomplete; run it again: {}",
            found.problems.join("; ")
        )))
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct BackupArgs {
    /// A new folder, on the agent's machine. An agent can run from it, or take it as its data folder
    folder: PathBuf,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn backup(args: BackupArgs) -> Result<Exit, Failure> {
    let path = std::path::absolute(&args.folder).map_err(Failure::input)?.into_os_string().into_string();
    let path = path.map_err(|_| Failure::input("the folder's path is not UTF-8"))?;
    args.connection.open().await?.api.backup(api::BackupRequest { path: path.clone() }).await?;
    if args.connection.json {
        print_json(&serde_json::json!({ "path": path }))
    } else {
        say!("The agent's key, deals and configuration are in {path}.");
        say!("To restore, stop this agent and run `earnest party-agent --config {path}/agent.toml`.");
        say!("The backup holds no passphrase or password, so keep those elsewhere.");
    }
    Ok(Exit::Held)
}

pub(crate) async fn reload(connection: Connection) -> Result<Exit, Failure> {
    let warnings = connection.open().await?.trader.reload(api::ReloadRequest {}).await?.into_inner().warnings;
    warnings.iter().for_each(|warning| warn(warning));
    if connection.json {
        print_json(&serde_json::json!({ "warnings": warnings }));
    } else {
        say!("The file's peers, policy and limits are in force.");
    }
    Ok(Exit::Held)
}

#[derive(Debug, clap::Args)]
pub(crate) struct DrainArgs {
    /// Return only once the last live deal has ended
    #[arg(long)]
    wait: bool,
    /// Take new deals again, as a restart also does
    #[arg(long, conflicts_with = "wait")]
    resume: bool,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn drain(args: DrainArgs) -> Result<Exit, Failure> {
    let (mut agent, mut told) = (args.connection.open().await?, None);
    loop {
        // Asked each time, so that an agent which restarts meanwhile is drained again.
        let live =
            agent.trader.drain(api::DrainRequest { resume: args.resume }).await?.into_inner().live_deals;
        let is_last = live == 0 || !args.wait;
        match live {
            _ if args.connection.json && is_last => {
                print_json(&serde_json::json!({ "draining": !args.resume, "live_deals": live }))
            }
            _ if args.connection.json || told.replace(live) == Some(live) => {}
            _ if args.resume => say!("The agent takes new deals again."),
            0 => say!("The agent takes no new deal and has no live one, so it can be stopped."),
            1 => say!("The agent takes no new deal. Keep it running: one deal is still live."),
            _ => say!("The agent takes no new deal. Keep it running: {live} deals are still live."),
        }
        if is_last {
            return Ok(Exit::Held);
        }
        tokio::time::sleep(Duration::from_millis(500)).await;
    }
}
