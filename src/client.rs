//! Reaching one's own agent, and the commands that ask about the agent as a whole.

use std::{net::Ipv4Addr, path::PathBuf, time::Duration};

use earnest_core::{Decimal, fold_name};
use earnest_proto::agent::v1 as api;
use earnest_service::{AgentClient, Dialler, Token};
use tonic_health::pb::{
    HealthCheckRequest, health_check_response::ServingStatus, health_client::HealthClient,
};

use crate::{
    agent_setup::Setup,
    output::{Exit, Failure, print_json, print_table, say, time_text},
};

/// Which agent to talk to, and how to print its answer.
#[derive(Debug, clap::Args)]
pub(crate) struct Connection {
    /// The agent's configuration file, which gives its address and token
    #[arg(long, global = true, value_name = "FILE", env = "EARNEST_CONFIG", default_value = "agent.toml")]
    config: PathBuf,
    /// The agent's control address, in place of the configuration's
    #[arg(long, global = true, value_name = "ADDRESS")]
    agent: Option<String>,
    /// The file that holds its token, in place of the configuration's
    #[arg(long, global = true, value_name = "FILE")]
    token_file: Option<PathBuf>,
    /// The certificate to trust there
    #[arg(long, global = true, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// Print one JSON document
    #[arg(long, global = true)]
    pub(crate) json: bool,
}

impl Connection {
    pub(crate) async fn open(&self) -> Result<AgentClient, Failure> {
        let (address, token_file, ca) = match (self.agent.clone(), self.token_file.clone()) {
            (Some(address), Some(token_file)) => (address, token_file, self.ca.clone()),
            (address, token_file) => {
                let config = Setup::read(&self.config)?.config;
                let mut own = config.control_address();
                if own.ip().is_unspecified() {
                    own.set_ip(Ipv4Addr::LOCALHOST.into());
                }
                let ca = self.ca.clone().or(config.control.tls.as_ref().map(|tls| tls.cert.clone()));
                (address.unwrap_or(own.to_string()), token_file.unwrap_or(config.token_path()), ca)
            }
        };
        let dialler = Dialler::new(&address, ca.as_deref())?;
        // An agent that was started a moment ago may not have its port yet.
        let mut answer = probe(&dialler).await;
        for _ in 0..30 {
            if answer.is_ok() {
                break;
            }
            tokio::time::sleep(Duration::from_millis(100)).await;
            answer = probe(&dialler).await;
        }
        answer.map_err(|why| {
            Failure::unfinished(format!(
                "no agent answers at {address} ({why}); is `earnest party-agent` running?"
            ))
        })?;
        Ok(dialler.agent(&Token::read(&token_file)?))
    }
}

async fn probe(dialler: &Dialler) -> Result<ServingStatus, String> {
    let mut client = HealthClient::new(dialler.channel());
    let answer =
        tokio::time::timeout(Duration::from_secs(5), client.check(HealthCheckRequest::default())).await;
    let answer =
        answer.map_err(|_| "it is silent")?.map_err(|status| earnest_service::status_text(&status))?;
    Ok(answer.get_ref().status())
}

#[derive(Debug, clap::Args)]
pub(crate) struct HealthArgs {
    /// A daemon's gRPC address
    address: String,
    /// The certificate to trust there
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
}

pub(crate) async fn health(args: HealthArgs) -> Result<Exit, Failure> {
    let status =
        probe(&Dialler::new(&args.address, args.ca.as_deref())?).await.map_err(Failure::unfinished)?;
    say!("{}", status.as_str_name());
    Ok(if status == ServingStatus::Serving { Exit::Held } else { Exit::Unfinished })
}

pub(crate) async fn status(connection: Connection) -> Result<Exit, Failure> {
    let status = connection.open().await?.get_status(api::GetStatusRequest {}).await?.into_inner();
    if connection.json {
        print_json(&status);
        return Ok(Exit::Held);
    }
    let or_ok = |problem: String| if problem.is_empty() { "ok".into() } else { problem };
    say!("name        {}\nkey         {}", status.name, status.key);
    say!("live deals  {}\nhealth      {}\n", status.live_deals, or_ok(status.problem));
    let rows = status
        .chains
        .into_iter()
        .map(|chain| [chain.name, chain.height.to_string(), time_text(chain.time_ms), or_ok(chain.problem)]);
    print_table(["chain", "height", "time", "health"], rows);
    Ok(Exit::Held)
}

pub(crate) async fn balance(connection: Connection) -> Result<Exit, Failure> {
    let found = connection.open().await?.get_balances(api::GetBalancesRequest {}).await?.into_inner();
    if connection.json {
        print_json(&found);
    } else {
        let rows = found.balances.into_iter().map(|own| [own.chain, own.asset, own.amount, own.reserved]);
        print_table(["chain", "asset", "balance", "reserved"], rows);
    }
    if found.problems.is_empty() {
        Ok(Exit::Held)
    } else {
        Err(Failure::unfinished(found.problems.join("; ")))
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct FaucetArgs {
    /// The chain
    chain: String,
    /// The coin or token
    asset: String,
    /// How much
    #[arg(allow_negative_numbers = true)]
    amount: String,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn faucet(args: FaucetArgs) -> Result<Exit, Failure> {
    let mut agent = args.connection.open().await?;
    let asking = agent.clone();
    let read = async || {
        let balances = asking.clone().get_balances(api::GetBalancesRequest {}).await?.into_inner().balances;
        let is_it = |own: &api::Balance| {
            fold_name(&own.chain) == fold_name(&args.chain) && fold_name(&own.asset) == fold_name(&args.asset)
        };
        Ok::<_, Failure>(balances.into_iter().find(is_it).unwrap_or_default())
    };
    if args.amount.parse::<Decimal>() == Ok(Decimal::ZERO) {
        return Err(Failure::input("the amount is zero"));
    }
    let before = read().await?;
    agent
        .draw(api::DrawRequest {
            chain: args.chain.clone(),
            asset: args.asset.clone(),
            amount: args.amount.clone(),
        })
        .await?;
    for _ in 0..600 {
        let now = read().await?;
        if now.amount != before.amount {
            if args.connection.json {
                print_json(&now)
            } else {
                say!("You have {} {} on {}.", now.amount, now.asset, now.chain)
            }
            return Ok(Exit::Held);
        }
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    Err(Failure::unfinished("the draw was sent, and no block has brought it within a minute"))
}

#[derive(Debug, clap::Args)]
pub(crate) struct BackupArgs {
    /// A new folder, on the agent's machine. It can serve as an agent's data folder
    folder: PathBuf,
    #[command(flatten)]
    connection: Connection,
}

pub(crate) async fn backup(args: BackupArgs) -> Result<Exit, Failure> {
    let path = std::path::absolute(&args.folder).map_err(Failure::input)?.into_os_string().into_string();
    let path = path.map_err(|_| Failure::input("the folder's path is not UTF-8"))?;
    args.connection.open().await?.backup(api::BackupRequest { path: path.clone() }).await?;
    if args.connection.json {
        print_json(&serde_json::json!({ "path": path }))
    } else {
        say!("The agent's key and deals are in {path}.")
    }
    Ok(Exit::Held)
}
