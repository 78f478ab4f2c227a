//! `earnest chain-node` and `earnest party-agent`.

use std::{backtrace::Backtrace, io::IsTerminal, net::SocketAddr, path::PathBuf, time::Duration};

use earnest_chain_node::Node;
use earnest_dealfile::Source;
use earnest_party_agent::{Agent, Switches};
use earnest_service::{
    CancellationToken, LogFormat, Tls, address, announce, daemon_shutdown_signal, flush_output,
    serve_metrics, start_logging,
};
use serde_json::json;

use super::agent_file::AgentFile;
use crate::{
    args::millis,
    output::{Exit, Failure},
    serve::agent_setup::{Setup, from_home},
};

#[derive(Clone, Copy, Debug, clap::ValueEnum)]
enum LogFormatArg {
    Text,
    Json,
}

/// What every daemon takes.
#[derive(Debug, clap::Args)]
pub(crate) struct DaemonArgs {
    /// error, warn, info, debug or trace
    #[arg(long, env = "EARNEST_LOG", default_value = "info")]
    log_level: tracing::Level,
    /// How log lines look
    #[arg(long, env = "EARNEST_LOG_FORMAT", value_enum, ignore_case = true, default_value = "text")]
    log_format: LogFormatArg,
    /// Serve Prometheus metrics at this address
    #[arg(long, value_name = "ADDRESS", value_parser = address::parse)]
    metrics: Option<SocketAddr>,
    /// Stop when standard input closes
    #[arg(long, hide = true)]
    supervised: bool,
}

impl DaemonArgs {
    /// Starts logs and metrics.
    pub(crate) fn start(&self) -> Result<(), Failure> {
        let format = match self.log_format {
            LogFormatArg::Text => LogFormat::Text,
            LogFormatArg::Json => LogFormat::Json,
        };
        start_logging(self.log_level, format);
        // The usual hook writes to stderr, and would wait for its reader.
        std::panic::set_hook(Box::new(|panic| {
            tracing::error!(backtrace = %Backtrace::capture(), "{panic}");
            if std::thread::current().name() == Some("main") {
                flush_output();
            }
        }));
        self.metrics.map(serve_metrics).transpose()?;
        Ok(())
    }

    /// Takes over the process's signals, and returns the one to stop.
    pub(crate) fn shutdown(&self) -> Result<CancellationToken, Failure> {
        Ok(daemon_shutdown_signal(self.supervised)?)
    }
}

/// A server's certificate.
#[derive(Debug, clap::Args)]
pub(crate) struct TlsArgs {
    /// Serve TLS with this PEM certificate chain
    #[arg(long, value_name = "FILE", requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The certificate's private key, in an owner-only PEM file
    #[arg(long, value_name = "FILE", requires = "tls_cert")]
    tls_key: Option<PathBuf>,
}

impl TlsArgs {
    pub(crate) fn tls(self) -> Option<Tls> {
        self.tls_cert
            .zip(self.tls_key)
            .map(|(cert, key)| Tls { cert: from_home(&cert), key: from_home(&key) })
    }
}

#[derive(Debug, clap::Args)]
pub(crate) struct NodeArgs {
    /// The genesis file
    #[arg(long, value_name = "FILE")]
    genesis: PathBuf,
    /// The data folder
    #[arg(long, value_name = "FOLDER")]
    data: PathBuf,
    /// Where to serve gRPC; port 0 takes any free port
    #[arg(long, value_name = "ADDRESS", default_value = "127.0.0.1:7300", value_parser = address::parse)]
    listen: SocketAddr,
    /// Make blocks only when MakeBlocks asks
    #[arg(long, hide = true)]
    manual: bool,
    /// How many transactions may wait for a block
    #[arg(long, value_name = "COUNT", default_value_t = 50_000)]
    mempool: usize,
    /// How long a subscriber may leave its stream unread
    #[arg(long, value_name = "DURATION", default_value = "30s", value_parser = millis)]
    subscriber_patience: u64,
    #[command(flatten)]
    tls: TlsArgs,
    #[command(flatten)]
    daemon: DaemonArgs,
}

pub(crate) async fn chain_node(args: NodeArgs) -> Result<Exit, Failure> {
    args.daemon.start()?;
    let shutdown = args.daemon.shutdown()?;
    let config = earnest_chain_node::Config {
        genesis: Source::read(&from_home(&args.genesis))?.settings()?,
        data: from_home(&args.data),
        listen: args.listen,
        tls: args.tls.tls(),
        manual: args.manual,
        mempool: args.mempool,
        subscriber_patience: Duration::from_millis(args.subscriber_patience),
    };
    let name = config.genesis.name.clone();
    let node = Node::open(config).await?;
    announce(&json!({ "chain": name, "chain_id": hex::encode(node.chain_id()), "url": node.url() }));
    node.serve(shutdown).await?;
    Ok(Exit::Held)
}

#[derive(Debug, clap::Args)]
pub(crate) struct AgentArgs {
    /// The agent's configuration file
    #[arg(long, value_name = "FILE", env = "EARNEST_CONFIG", default_value = "agent.toml")]
    config: PathBuf,
    /// Obey deviations that a deal is proposed or accepted with. They lose money
    #[arg(long, hide = true)]
    allow_deviations: bool,
    /// Die by SIGKILL at the Nth moment that is just before or after a write or a send
    #[arg(long, value_name = "N", requires = "allow_deviations", hide = true)]
    crash_at: Option<u64>,
    /// Take this chain as it now is, although it was reset or replaced
    #[arg(long, value_name = "CHAIN")]
    forget_chain: Vec<String>,
    #[command(flatten)]
    daemon: DaemonArgs,
}

pub(crate) async fn party_agent(args: AgentArgs) -> Result<Exit, Failure> {
    let setup = Setup::read(&args.config)?;
    args.daemon.start()?;
    // A prompt for the passphrase needs Ctrl-C and the terminal's input to itself.
    let early = (!std::io::stdin().is_terminal()).then(|| args.daemon.shutdown());
    let (home, identity) = setup.open_key()?;
    let shutdown = early.unwrap_or_else(|| args.daemon.shutdown())?;
    let chains = setup.chains(&identity)?;
    let (name, key) = (setup.config.name.clone(), hex::encode(identity.public_key()));
    let switches = Switches {
        allow_deviations: args.allow_deviations,
        crash_at: args.crash_at,
        forget_chains: args.forget_chain,
    };
    let file = AgentFile::new(&setup);
    let agent =
        Agent::open(home, setup.config, switches, identity, chains, shutdown).await?.configured_from(file);
    announce(&json!({ "name": name, "key": key, "control": agent.control_url(), "peer": agent.peer_url() }));
    agent.serve().await?;
    Ok(Exit::Held)
}
