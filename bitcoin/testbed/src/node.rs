//! The node's process, and its blocks.

use std::{
    net::TcpListener,
    path::{Path, PathBuf},
    process::Stdio,
    sync::atomic::{AtomicU32, AtomicU64, Ordering},
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use bitcoin::{Block, Transaction, consensus::encode};
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::process::{Child, Command};

use crate::faucet;

/// Debian's build of Bitcoin Core 0.21 with other constants. `BITCOIND` names another program.
const LITECOIND: &str = "/usr/lib/litecoin/litecoind";
const OFFLINE: &str = "-regtest -networkactive=0 -connect=0 -listen=0 -listenonion=0 -discover=0 -dns=0 -dnsseed=0 \
                       -rpcbind=127.0.0.1 -rpcallowip=127.0.0.1 -acceptnonstdtxn=0 -disablewallet -dbcache=4 -par=1";
const FOR_LITECOIND: &str = "-upnp=0 -mempoolreplacement=1 -vbparams=mweb:-2:0";
const FOR_KNOTS: &str = "-corepolicy -fixedseeds=0 -natpmp=0 -torexecute=0";

/// litecoind enforces timelocks only from height 1351.
const TEMPLATE_BLOCKS: u32 = 1360;
const TEMPLATE_TIME_S: u64 = 1_700_000_000;
const STARTUP: Duration = Duration::from_secs(120);

/// A node that talks to no peer. Dropping it kills the process and removes its folder.
pub struct Node {
    child: Child,
    folder: TempDir,
    url: String,
    http: reqwest::Client,
    /// The height of the last reward that the faucet has spent.
    pub(crate) spent_rewards: AtomicU32,
    time_s: AtomicU64,
}

fn program() -> PathBuf {
    std::env::var_os("BITCOIND").map_or(LITECOIND.into(), PathBuf::from)
}

fn copy_folder(from: &Path, to: &Path) -> Result<()> {
    std::fs::create_dir_all(to)?;
    for entry in std::fs::read_dir(from)? {
        let entry = entry?;
        match entry.file_type()?.is_dir() {
            true => copy_folder(&entry.path(), &to.join(entry.file_name()))?,
            false => drop(std::fs::copy(entry.path(), to.join(entry.file_name()))?),
        }
    }
    Ok(())
}

/// A data folder with the first blocks in it. They take a quarter of a minute, so it is kept among the build's files.
async fn template(chain: u64) -> Result<PathBuf> {
    let builds = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../target");
    let name = program().file_name().context("BITCOIND names no program")?.to_string_lossy().into_owned();
    let template = builds.join(format!("regtest-{name}-{chain}"));
    std::fs::create_dir_all(&builds)?;
    let turn = std::fs::File::create(template.with_extension("lock"))?;
    let _turn = tokio::task::spawn_blocking(move || turn.lock().map(|()| turn)).await??;
    if !template.exists() {
        let mut node = Node::launch(program(), tempfile::tempdir_in(&builds)?).await?;
        node.set_time(TEMPLATE_TIME_S + chain).await?;
        node.call("generatetodescriptor", json!([TEMPLATE_BLOCKS, faucet::descriptor()?])).await?;
        node.call("stop", json!([])).await?;
        node.child.wait().await?;
        std::fs::rename(node.folder.path(), &template)?;
    }
    Ok(template)
}

impl Node {
    async fn launch(program: PathBuf, folder: TempDir) -> Result<Self> {
        let port = TcpListener::bind("127.0.0.1:0")?.local_addr()?.port();
        let own = if program.ends_with("litecoind") { FOR_LITECOIND } else { FOR_KNOTS };
        let mut command = Command::new(&program);
        command.args(OFFLINE.split_whitespace()).args(own.split_whitespace()).arg(format!("-rpcport={port}"));
        command.arg(format!("-datadir={}", folder.path().display())).stdout(Stdio::null()).kill_on_drop(true);
        let child = command.spawn().with_context(|| {
            format!(
                "cannot start {}; install Debian's litecoind, or name Bitcoin Knots in BITCOIND",
                program.display()
            )
        })?;
        let http =
            reqwest::Client::builder().no_proxy().pool_idle_timeout(Duration::from_secs(15)).build()?;
        let (url, began) = (format!("http://127.0.0.1:{port}"), Instant::now());
        let mut node =
            Self { child, folder, url, http, spent_rewards: 0.into(), time_s: TEMPLATE_TIME_S.into() };
        while let Err(error) = node.height().await {
            ensure!(
                node.child.try_wait()?.is_none() && began.elapsed() < STARTUP,
                "the node did not start: {error}"
            );
            tokio::time::sleep(Duration::from_millis(50)).await;
        }
        Ok(node)
    }

    /// Starts a node whose last block is years old, so that it takes itself to be syncing until it gets another.
    /// Nodes with different numbers share no block but the first.
    pub async fn start(chain: u64) -> Result<Self> {
        let folder = tempfile::Builder::new().prefix("earnest-regtest-").tempdir()?;
        copy_folder(&template(chain).await?, folder.path())?;
        Self::launch(program(), folder).await
    }

    /// Starts a `litecoind` with these blocks, one to a line in hexadecimal, and its clock at the time of the last.
    pub async fn replay(blocks: &str) -> Result<Self> {
        let node = Self::launch(LITECOIND.into(), tempfile::tempdir()?).await?;
        for digits in blocks.lines() {
            node.set_time(encode::deserialize_hex::<Block>(digits)?.header.time.into()).await?;
            let refusal = node.call("submitblock", json!([digits])).await?;
            ensure!(refusal.is_null(), "the node refuses a block: {refusal}");
        }
        Ok(node)
    }

    /// Where it takes JSON-RPC.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// A path in its folder.
    pub fn path(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// The result of a request.
    pub async fn call(&self, method: &str, params: Value) -> Result<Value> {
        let cookie = std::fs::read_to_string(self.path("regtest/.cookie"))?;
        let (user, password) = cookie.split_once(':').context("the cookie is empty")?;
        let request = self.http.post(&self.url).basic_auth(user, Some(password));
        let mut answer: Value =
            request.json(&json!({ "method": method, "params": params })).send().await?.json().await?;
        if !answer["error"].is_null() {
            bail!("{method}: {}", answer["error"]);
        }
        Ok(answer["result"].take())
    }

    /// The height of its tip.
    pub async fn height(&self) -> Result<u64> {
        self.call("getblockcount", json!([])).await?.as_u64().context("no height")
    }

    /// The block at a height.
    pub async fn block(&self, height: u64) -> Result<Block> {
        let digits =
            self.call("getblock", json!([self.call("getblockhash", json!([height])).await?, 0])).await?;
        Ok(encode::deserialize_hex(digits.as_str().context("no block")?)?)
    }

    /// The transactions in the blocks above a height, without the rewards.
    pub async fn mined_since(&self, height: u64) -> Result<Vec<Transaction>> {
        let mut transactions = Vec::new();
        for height in height + 1..=self.height().await? {
            transactions.extend(self.block(height).await?.txdata.into_iter().skip(1));
        }
        Ok(transactions)
    }

    /// Sets the clock that its blocks are dated by. Zero is the real one.
    pub async fn set_time(&self, time_s: u64) -> Result<()> {
        self.time_s.store(time_s, Ordering::Relaxed);
        self.call("setmocktime", json!([time_s])).await.map(drop)
    }

    /// Moves that clock on.
    pub async fn pass(&self, seconds: u64) -> Result<()> {
        self.set_time(self.time_s.load(Ordering::Relaxed) + seconds).await
    }

    /// Makes blocks, with all that the pool holds.
    pub async fn mine(&self, blocks: u32) -> Result<()> {
        self.call("generatetodescriptor", json!([blocks, faucet::descriptor()?])).await.map(drop)
    }

    /// Makes a block with just these transactions. Each is an id in the pool, or a whole one in hexadecimal.
    pub async fn mine_only(&self, transactions: &[String]) -> Result<()> {
        self.call("generateblock", json!([faucet::descriptor()?, transactions])).await.map(drop)
    }
}
