//! The `earnest` command line: it parses, calls a crate, and prints.

mod args;
mod chains;
mod help;
mod output;
mod price;
mod prove;
mod rehearse;
mod serve;
mod trade;

use std::{path::PathBuf, process::ExitCode};

use chains::{bitcoin, evm};
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::{Exit, Failure};
use price::{plan, quote};
use prove::{check, soak, sweep};
use rehearse::{bench, run};
use serve::{agent_setup, coordinator, daemons, init};
use trade::{client, deal, funds, upkeep};

/// Under load, the system's allocator takes a fifth of a daemon's time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Hedged cross-chain swaps, brokered deals and auctions: whoever walks away pays.
#[derive(Parser)]
#[command(
    version,
    after_help = "Exit status: 0 the guarantees held, 1 one was broken, 2 bad input, 3 could not finish."
)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Rehearse a deal with real agents, and judge it from the chains
    Run(run::Args),
    /// Show a deal's deadlines, premiums and each party's worst case
    Plan(plan::Args),
    /// Compare every way of walking away, with premiums and without
    Sweep(sweep::Args),
    /// Prove that no group of cheats can harm a party that complies
    Check(check::Args),
    /// Play many random cheats, for deals too large to prove
    Soak(soak::Args),
    /// Price a premium
    Quote(quote::Args),
    /// Measure throughput beside this machine's signature limit
    Bench(bench::Args),
    /// List the example deals, or print one
    Example {
        /// Such as two-party
        name: Option<String>,
    },
    /// Make a key and a commented agent.toml
    Init(init::Args),
    /// Make an agent's key
    Keygen(agent_setup::KeygenArgs),
    /// Propose, accept and follow deals through your agent
    Deal(deal::Args),
    /// Show what your agent owns
    Balance(client::Connection),
    /// Print where others can pay your agent on a chain
    Address(funds::AddressArgs),
    /// Draw development funds for your agent
    Faucet(funds::FaucetArgs),
    /// Pay an account out of what no deal has set aside
    Send(funds::SendArgs),
    /// Show your agent's key, health and chains
    ///
    /// It exits with 3 if the agent is not doing its job.
    Status(client::Connection),
    /// Copy your agent's key, deals and configuration to a new folder
    Backup(upkeep::BackupArgs),
    /// Find your unsettled deals on the chains, and take them up
    Recover(client::Connection),
    /// Have your agent read its peers, policy and limits again
    Reload(client::Connection),
    /// Have your agent finish its live deals and take no new ones
    Drain(upkeep::DrainArgs),
    /// Make keys for EVM chains, and deploy the contracts on one
    Evm(evm::Args),
    /// Make or restore a Bitcoin wallet
    Bitcoin(bitcoin::Args),
    /// Ask any daemon whether it is serving
    Health(client::HealthArgs),
    /// Run a development chain
    ChainNode(daemons::NodeArgs),
    /// Run an agent that holds one party's key and plays its deals
    PartyAgent(daemons::AgentArgs),
    /// Run a coordinator, with its dashboard, for a standing network
    Coordinator(coordinator::Args),
    /// Print a script that completes commands in your shell
    Completions {
        /// Which shell
        shell: clap_complete::Shell,
    },
    /// Print the manual page, or write all of them into a folder
    Man {
        /// Where to write them
        folder: Option<PathBuf>,
    },
    /// Keep a rehearsal's folder until standard input closes
    #[command(hide = true)]
    Janitor,
}

/// Runs a command that waits on sockets. Signatures and disks have threads of their own, so half the cores
/// are plenty, and fewer threads wake each other less.
fn block_on(command: impl Future<Output = Result<Exit, Failure>>) -> Result<Exit, Failure> {
    let workers = std::thread::available_parallelism().map_or(1, |cores| cores.get().div_ceil(2).min(8));
    let runtime = tokio::runtime::Builder::new_multi_thread()
        .worker_threads(workers)
        .max_blocking_threads(16)
        .enable_all()
        .build();
    let runtime = runtime.map_err(Failure::unfinished)?;
    let result = runtime.block_on(command);
    runtime.shutdown_background();
    result
}

fn main() -> ExitCode {
    let program = || help::explained(Cli::command());
    let cli = Cli::from_arg_matches(&program().get_matches()).unwrap_or_else(|error| error.exit());
    let result = match cli.command {
        Command::Run(args) => block_on(run::run(args)),
        Command::Plan(args) => plan::plan(&args),
        Command::Sweep(args) => sweep::sweep(&args),
        Command::Check(args) => check::check(&args),
        Command::Soak(args) => soak::soak(&args),
        Command::Quote(args) => quote::quote(&args),
        Command::Bench(args) => block_on(bench::bench(args)),
        Command::Example { name } => help::example(name.as_deref()),
        Command::Completions { shell } => help::completions(&program(), shell),
        Command::Man { folder } => help::man(program(), folder.as_deref()),
        Command::Init(args) => init::init(&args),
        Command::Keygen(args) => agent_setup::keygen(&args),
        Command::Deal(args) => block_on(deal::deal(args)),
        Command::Balance(args) => block_on(funds::balance(args)),
        Command::Faucet(args) => block_on(funds::faucet(args)),
        Command::Status(args) => block_on(upkeep::status(args)),
        Command::Backup(args) => block_on(upkeep::backup(args)),
        Command::Recover(args) => block_on(upkeep::recover(args)),
        Command::Send(args) => block_on(funds::send(args)),
        Command::Reload(args) => block_on(upkeep::reload(args)),
        Command::Drain(args) => block_on(upkeep::drain(args)),
        Command::Evm(args) => block_on(evm::evm(args)),
        Command::Bitcoin(args) => bitcoin::bitcoin(&args),
        Command::Address(args) => block_on(funds::address(args)),
        Command::Health(args) => block_on(client::health(args)),
        Command::ChainNode(args) => block_on(daemons::chain_node(args)),
        Command::PartyAgent(args) => block_on(daemons::party_agent(args)),
        Command::Coordinator(args) => block_on(coordinator::serve(args)),
        Command::Janitor => earnest_coordinator::janitor().map(|()| Exit::Held).map_err(Failure::unfinished),
    };
    let exit = result.unwrap_or_else(Failure::report);
    earnest_service::flush_output();
    exit.into()
}
