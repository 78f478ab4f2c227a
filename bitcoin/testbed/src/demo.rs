//! What `bitcoin/demo` runs: starts a regtest node, funds the parties, and calls `earnest run`.

use std::{
    collections::BTreeMap,
    ffi::OsString,
    path::Path,
    process::{ExitCode, Stdio},
    time::Duration,
};

use anyhow::{Context, Result};
use bitcoin::{Amount, Transaction};
use earnest_bitcoin_testbed::Node;
use earnest_core::{Set, fold_name};
use earnest_dealfile::{DealFile, Options, Source};
use serde_json::{Value, json};
use tokio::process::Command;

const BAD_INPUT: u8 = 2;
const COULD_NOT_FINISH: u8 = 3;

const CHAIN: &str = "bitcoin";
/// At this pace the median time past is less than two seconds behind.
const BLOCK: Duration = Duration::from_millis(300);
const BLOCKS_IN_MEDIAN: u32 = 11;
const DELTA: &str = "12s";
const FOR_FEES: Amount = Amount::from_sat(1_000_000);

struct Request {
    earnest: OsString,
    /// The program that sets up EVM chains, if they are wanted.
    evm_demo: Option<OsString>,
    file: OsString,
    parsed: DealFile,
    /// Bitcoin's place in the deal.
    chain: usize,
    options: Vec<OsString>,
}

fn read_request() -> Result<Request> {
    let mut arguments = std::env::args_os().skip(1);
    let (earnest, file) = arguments.next().zip(arguments.next()).context("start this with bitcoin/demo")?;
    let mut options: Vec<OsString> = arguments.collect();
    let evm_demo = match options.extract_if(.., |option| option == "--evm").count() {
        0 => None,
        _ => Some(std::env::var_os("EVM_DEMO").context("start this with bitcoin/demo")?),
    };
    if !options.iter().any(|option| option.to_string_lossy().starts_with("--delta")) {
        options.extend(["--delta".into(), DELTA.into()]);
    }
    let bundled = file.to_str().filter(|name| !Path::new(name).is_file()).and_then(Source::example);
    let source = bundled.map_or_else(|| Source::read(Path::new(&file)), Ok)?;
    let unhedged = options.iter().any(|option| option == "--unhedged");
    let parsed = DealFile::parse(&source, &Options { unhedged, ..Options::default() })?;
    let chain = parsed.rules.deal().chains.iter().position(|chain| fold_name(&chain.name) == CHAIN);
    let chain = chain.with_context(|| format!("the deal has no chain named {CHAIN}"))?;
    parsed.rules.with_soft_chains(Set::default().with(chain))?;
    Ok(Request { earnest, evm_demo, file, parsed, chain, options })
}

/// Funds the parties, and returns what `earnest run --bitcoin` takes. Each gets several coins that would do, since
/// an offer whose start came too soon keeps one while `run` makes another.
async fn set_up(node: &Node, request: &Request) -> Result<Value> {
    let (rules, mut wallets, mut settings) = (&request.parsed.rules, BTreeMap::new(), Value::Null);
    for (party, name) in rules.deal().parties.iter().enumerate() {
        let stakes = rules.stakes(party, None).into_iter();
        let here = stakes.filter(|(contract, ..)| rules.sites()[*contract].chain == request.chain);
        let needed =
            u64::try_from(here.map(|(.., amount)| amount.units()).sum::<u128>()).map(Amount::from_sat).ok();
        let needed =
            needed.filter(|&needed| needed <= Amount::MAX_MONEY).context("there is not that much bitcoin")?;
        let wallet = node.enrol(&format!("party-{party}"), &[needed + FOR_FEES; 4]).await?;
        settings = node.settings(&wallet);
        wallets.insert(name, wallet.path);
    }
    node.mine(BLOCKS_IN_MEDIAN).await?;
    for (key, span) in [("block_interval", "1s"), ("inclusion_bound", "4s"), ("confirmation_bound", "4s")] {
        settings[key] = span.into();
    }
    settings["confirmations"] = 2.into();
    let name = &rules.deal().chains[request.chain].name;
    Ok(json!({ "chain": { name: { "bitcoin": settings, "wallets": wallets } } }))
}

async fn keep_mining(node: &Node) -> Result<u8> {
    let mut blocks = tokio::time::interval(BLOCK);
    blocks.set_missed_tick_behavior(tokio::time::MissedTickBehavior::Delay);
    loop {
        blocks.tick().await;
        node.mine(1).await?;
    }
}

async fn run(request: Request) -> Result<u8> {
    let node = Node::start(0).await?;
    let settings = node.path("chains.toml");
    std::fs::write(&settings, toml::to_string(&set_up(&node, &request).await?)?)?;
    let first_height = node.height().await?;

    let mut command = Command::new(request.evm_demo.as_ref().unwrap_or(&request.earnest));
    match request.evm_demo {
        Some(_) => command.arg(&request.earnest).arg(&request.file).args(["--except", CHAIN]),
        None => command.arg("run").arg(&request.file),
    };
    let is_json = request.options.iter().any(|option| option == "--json");
    command.arg("--bitcoin").arg(&settings).args(&request.options).kill_on_drop(true);
    let child = command.stdout(if is_json { Stdio::piped() } else { Stdio::inherit() }).spawn()?;
    let output = tokio::select! {
        output = child.wait_with_output() => output?,
        stopped = keep_mining(&node) => return stopped,
    };

    if !output.stdout.is_empty() {
        let mut report: Value = serde_json::from_slice(&output.stdout)?;
        let vbytes: usize = node.mined_since(first_height).await?.iter().map(Transaction::vsize).sum();
        report["vbytes"][&request.parsed.rules.deal().chains[request.chain].name] = vbytes.into();
        println!("{report:#}");
    }
    Ok(output.status.code().and_then(|code| code.try_into().ok()).unwrap_or(COULD_NOT_FINISH))
}

#[tokio::main]
async fn main() -> ExitCode {
    let finish = async |request| {
        let stop = earnest_service::shutdown_signal(false)?;
        stop.run_until_cancelled(run(request)).await.unwrap_or(Ok(COULD_NOT_FINISH))
    };
    let (error, status) = match read_request().map(finish) {
        Err(error) => (error, BAD_INPUT),
        Ok(running) => match running.await {
            Ok(status) => return status.into(),
            Err(error) => (error, COULD_NOT_FINISH),
        },
    };
    eprintln!("error: {error:#}");
    status.into()
}
