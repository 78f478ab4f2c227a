//! What `evm/demo` runs: starts a node for each chain of a deal, deploys, funds, and calls `earnest run`.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::path::{Path, PathBuf};
use std::process::{ExitCode, Stdio};
use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use alloy_primitives::U256;
use anyhow::{Context, Result, bail};
use earnest_core::{Funds, Kind, fold_name};
use earnest_dealfile::{DealFile, Options, Source};
use earnest_evm::Message;
use earnest_evm_testbed::fixtures::{self, Token};
use earnest_evm_testbed::{Config, Network};
use serde_json::{Value, json};
use tokio::task::JoinSet;

const BAD_INPUT: u8 = 2;
const COULD_NOT_FINISH: u8 = 3;

const FIRST_CHAIN_ID: u64 = 31_337;
const NFT_ID: u64 = 1;
const INCLUSION_BOUND_S: u64 = 3;
/// The blocks that set a chain up are dated before the present, so that those of the deal keep real time.
const SET_UP_S: u64 = 60;

struct Request {
    earnest: OsString,
    file: OsString,
    parsed: DealFile,
    /// The chains to put on EVM nodes, by their place in the deal.
    chains: Vec<usize>,
    /// The asset to make an ERC-721 token of.
    nft: Option<String>,
    options: Vec<OsString>,
}

/// A chain that is ready for the deal.
struct Stage {
    name: String,
    network: Network,
    /// Its table in the file that `earnest run --evm` takes.
    table: Value,
    /// The last block before the deal.
    set_up: u64,
}

fn read_request() -> Result<Request> {
    let mut arguments = std::env::args_os().skip(1);
    let (earnest, file) = arguments.next().zip(arguments.next()).context("start this with evm/demo")?;
    let mut options: Vec<OsString> = arguments.collect();
    let bundled = file.to_str().filter(|name| !Path::new(name).is_file()).and_then(Source::example);
    let source = bundled.map_or_else(|| Source::read(Path::new(&file)), Ok)?;
    let unhedged = options.iter().any(|option| option == "--unhedged");
    // The scheme changes no party's assets, and `run` checks the one that it is given.
    let parsed = DealFile::parse(&source, &Options { unhedged, ..Options::default() })?;
    if !options.iter().any(|option| option.to_string_lossy().starts_with("--scheme")) {
        earnest_evm::check_supported(&parsed.rules)?;
    }

    let deal = parsed.rules.deal();
    let mut chains: Vec<usize> = (0..deal.chains.len()).collect();
    if let Some(only) = take_option(&mut options, "--only")? {
        chains.retain(|&chain| fold_name(&deal.chains[chain].name) == fold_name(&only));
        if chains.is_empty() {
            bail!("the deal has no chain named {only}");
        }
    }
    // `bitcoin/demo` leaves out the chain that it has started itself.
    if let Some(except) = take_option(&mut options, "--except")? {
        chains.retain(|&chain| fold_name(&deal.chains[chain].name) != fold_name(&except));
    }
    let nft = take_option(&mut options, "--nft")?;
    if let Some(nft) =
        nft.as_ref().filter(|nft| deal.assets.iter().all(|asset| fold_name(&asset.symbol) != fold_name(nft)))
    {
        bail!("the deal has no asset named {nft}");
    }
    Ok(Request { earnest, file, parsed, chains, nft, options })
}

/// Removes one of the demo's own options, and returns its value.
fn take_option(options: &mut Vec<OsString>, name: &str) -> Result<Option<String>> {
    let Some(place) = options.iter().position(|option| option == name) else { return Ok(None) };
    let value =
        options.get(place + 1).with_context(|| format!("{name} needs a name"))?.to_string_lossy().into();
    options.drain(place..place + 2);
    Ok(Some(value))
}

fn now() -> Result<Duration> {
    Ok(SystemTime::now().duration_since(UNIX_EPOCH)?)
}

/// Gives every party ample coin, and four times the tokens that it may need: an offer whose start came too soon
/// keeps its share set aside until the next block, while `run` makes another.
async fn set_up(request: &Request, chain: usize) -> Result<Stage> {
    let (rules, deal) = (&request.parsed.rules, request.parsed.rules.deal());
    let network = Network::start(FIRST_CHAIN_ID + chain as u64, now()?.as_secs() - SET_UP_S).await?;
    let coin = deal.chains[chain].coin.clone();
    let mut evm = json!(Config { coin: coin.clone(), ..network.config(1, 1, INCLUSION_BOUND_S)? });
    if request.options.iter().any(|option| option == "--bitcoin") {
        evm["bitcoin_contract"] = json!(network.deploy_for_bitcoin().await?);
    } else if !matches!(deal.kind, Kind::TwoParty(_)) {
        evm["deals_contract"] = json!(network.deploy_deals().await?);
    }
    let mut tokens = BTreeMap::new();
    let is_nft = |symbol: &str| request.nft.as_ref().is_some_and(|nft| fold_name(nft) == fold_name(symbol));
    for asset in deal.assets.iter().filter(|asset| asset.chain == chain && asset.symbol != coin) {
        let code = if is_nft(&asset.symbol) {
            fixtures::ticket()?
        } else {
            fixtures::token("DEMO", asset.decimals)?
        };
        let token = network.transact(Message::create(code)).await?.created.context("no token was created")?;
        tokens.insert(&asset.symbol[..], token);
        if is_nft(&asset.symbol) {
            evm["nfts"][&asset.symbol] = json!({ "contract": token, "id": NFT_ID });
        } else {
            evm["tokens"][&asset.symbol] = json!(token);
        }
    }
    let mut keystores = BTreeMap::<&str, PathBuf>::new();
    for (party, name) in deal.parties.iter().enumerate() {
        let file = format!("party-{party}");
        let owner = network.enrol(&file, U256::ONE << 120).await?.address();
        keystores.insert(name, network.keystore(&file));
        for (contract, action, amount) in rules.stakes(party, request.parsed.bids[party]) {
            let is_here = rules.sites()[contract].chain == chain && action.funds() == Some(Funds::Asset);
            let (symbol, _) = rules.currency(contract, Funds::Asset);
            if let Some(&token) = tokens.get(symbol).filter(|_| is_here) {
                let amount =
                    if is_nft(symbol) { U256::from(NFT_ID) } else { U256::from(amount.units()) << 2 };
                network.transact(Message::call(token, &Token::mintCall { owner, amount })).await?;
            }
        }
    }
    let (name, table) = (deal.chains[chain].name.clone(), json!({ "evm": evm, "keystores": keystores }));
    Ok(Stage { name, table, set_up: network.node.head().await?.number, network })
}

/// Makes a block at every whole second.
async fn keep_time(stage: Arc<Stage>) -> Result<()> {
    loop {
        let second = now()?.as_secs().max(stage.network.node.head().await?.timestamp + 1);
        tokio::time::sleep(Duration::from_secs(second).saturating_sub(now()?)).await;
        stage.network.node.mine(second).await?;
    }
}

async fn run(request: Request) -> Result<u8> {
    let (mut stages, mut miners) = (Vec::new(), JoinSet::new());
    for &chain in &request.chains {
        let stage = Arc::new(set_up(&request, chain).await?);
        miners.spawn(keep_time(stage.clone()));
        stages.push(stage);
    }
    let tables: BTreeMap<_, _> = stages.iter().map(|stage| (&stage.name, &stage.table)).collect();
    let settings = tempfile::NamedTempFile::new()?;
    std::fs::write(&settings, toml::to_string(&json!({ "chain": tables }))?)?;

    let is_json = request.options.iter().any(|option| option == "--json");
    let mut earnest = tokio::process::Command::new(&request.earnest);
    earnest.arg("run").arg(&request.file).arg("--evm").arg(settings.path()).args(&request.options);
    earnest.stdout(if is_json { Stdio::piped() } else { Stdio::inherit() }).kill_on_drop(true);
    let output = tokio::select! {
        output = earnest.spawn()?.wait_with_output() => output?,
        Some(stopped) = miners.join_next() => return stopped?.map(|()| COULD_NOT_FINISH),
    };

    if !output.stdout.is_empty() {
        let mut report: Value = serde_json::from_slice(&output.stdout)?;
        for stage in &stages {
            report["gas"][&stage.name] = stage.network.node.gas_since(stage.set_up).await?.into();
        }
        println!("{report:#}");
    }
    Ok(output.status.code().and_then(|code| code.try_into().ok()).unwrap_or(COULD_NOT_FINISH))
}

async fn run_until_stopped(request: Request) -> Result<u8> {
    let stop = earnest_service::shutdown_signal(false)?;
    stop.run_until_cancelled(run(request)).await.unwrap_or(Ok(COULD_NOT_FINISH))
}

#[tokio::main]
async fn main() -> ExitCode {
    let outcome = match read_request() {
        Ok(request) => run_until_stopped(request).await.map_err(|error| (error, COULD_NOT_FINISH)),
        Err(error) => Err((error, BAD_INPUT)),
    };
    ExitCode::from(outcome.unwrap_or_else(|(error, status)| {
        eprintln!("error: {error:#}");
        status
    }))
}
