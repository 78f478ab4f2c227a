//! The calls that a node is asked, in a form that Bitcoin Core has answered since version 0.21.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Mutex,
    time::Duration,
};

use bitcoin::{
    Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, Transaction, Txid,
    consensus::{Decodable, encode},
};
use earnest_link::Outside;
use earnest_service::lock;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::rpc::Rpc;
use crate::{Error, Settings, fees::Rate, monitor::Reception};

const PATIENCE: Duration = Duration::from_secs(30);
/// For a question that the client can do without.
const SIDE_PATIENCE: Duration = Duration::from_secs(10);
/// The most that one search reads of a pool that cannot say who spends an output.
const MOST_POOL_READS: usize = 300;
/// A pass over all unspent outputs takes minutes, and the node makes one at a time.
const SCAN_PATIENCE: Duration = Duration::from_mins(30);
/// A node that has headers for more blocks than this beyond its tip is catching up.
const BLOCKS_IN_TRANSIT: u32 = 2;

const NOT_FOUND: i64 = -5;
const BAD_PARAMETER: i64 = -8;
const NO_INPUTS: i64 = -25;
const REJECTED: i64 = -26;
const ALREADY_MINED: i64 = -27;

pub(crate) struct Node {
    rpc: Rpc,
    network: Network,
    /// On a node that cannot say who spends an output: what each transaction in its pool spends.
    pool: Mutex<BTreeMap<Txid, Vec<OutPoint>>>,
}

/// The node's best chain.
#[derive(Clone, Debug, Deserialize)]
pub(crate) struct Tip {
    #[serde(rename = "blocks")]
    pub(crate) height: u32,
    #[serde(rename = "bestblockhash")]
    pub(crate) hash: BlockHash,
    /// The time that the next block's timelocks are held against.
    #[serde(rename = "mediantime")]
    pub(crate) median_time_s: u32,
    /// The first block that the node still has.
    #[serde(default, rename = "pruneheight")]
    pub(crate) first_kept: u32,
    chain: String,
    headers: u32,
    initialblockdownload: bool,
}

impl Tip {
    pub(crate) fn time_ms(&self) -> u64 {
        u64::from(self.median_time_s) * 1000
    }
}

#[derive(Clone, Copy, Debug, Deserialize)]
pub(crate) struct Header {
    pub(crate) hash: BlockHash,
    #[serde(rename = "time")]
    pub(crate) time_s: u32,
    #[serde(rename = "mediantime")]
    pub(crate) median_time_s: u32,
}

/// The unspent outputs that some descriptors match, as of one block.
#[derive(Deserialize)]
pub(crate) struct Scan {
    success: bool,
    pub(crate) height: u32,
    #[serde(rename = "bestblock")]
    pub(crate) hash: BlockHash,
    pub(crate) unspents: Vec<Unspent>,
}

impl Scan {
    pub(crate) fn empty(tip: &Tip) -> Self {
        Self { success: true, height: tip.height, hash: tip.hash, unspents: Vec::new() }
    }
}

#[derive(Deserialize)]
pub(crate) struct Unspent {
    txid: Txid,
    vout: u32,
    #[serde(rename = "scriptPubKey")]
    pub(crate) script: ScriptBuf,
    #[serde(with = "bitcoin::amount::serde::as_btc")]
    pub(crate) amount: Amount,
    pub(crate) height: u32,
    #[serde(rename = "desc")]
    pub(crate) descriptor: String,
    #[serde(default)]
    pub(crate) coinbase: bool,
}

impl Unspent {
    pub(crate) fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }
}

/// What a node says of its place in the network.
#[derive(Deserialize)]
pub(crate) struct Relay {
    /// As in 280100 for 28.1.
    pub(crate) version: u32,
    /// Whether it takes transactions from its peers, and not blocks alone.
    #[serde(rename = "localrelay")]
    pub(crate) hears_transactions: bool,
}

/// Turns one kind of refusal into `None`.
fn unless<T>(code: i64, answer: Result<T, Error>) -> Result<Option<T>, Error> {
    match answer {
        Err(Error::Refused { code: found, .. }) if found == code => Ok(None),
        answer => answer.map(Some),
    }
}

fn decode<T: Decodable>(method: &'static str, digits: String) -> Result<T, Error> {
    encode::deserialize_hex(&digits).map_err(|error| Error::Malformed { method, why: error.to_string() })
}

impl Node {
    pub(crate) fn new(settings: &Settings, outside: &dyn Outside) -> Result<Self, Error> {
        Ok(Self { rpc: Rpc::new(settings, outside)?, network: settings.network, pool: Mutex::default() })
    }

    async fn ask<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        self.rpc.call(method, params, PATIENCE).await
    }

    /// Fails unless the node is on the right network, and has caught up with it.
    pub(crate) async fn tip(&self) -> Result<Tip, Error> {
        let tip: Tip = self.ask("getblockchaininfo", json!([])).await?;
        if tip.chain != self.network.to_core_arg() {
            let found = Network::from_core_arg(&tip.chain).map_or(tip.chain, |network| network.to_string());
            return Err(Error::OtherNetwork { expected: self.network.to_string(), found });
        }
        if tip.initialblockdownload || tip.headers > tip.height.saturating_add(BLOCKS_IN_TRANSIT) {
            return Err(Error::Syncing { blocks: tip.height, headers: tip.headers });
        }
        Ok(tip)
    }

    /// Other coins' nodes call their networks by Bitcoin's names, so the first block is checked too.
    pub(crate) async fn genesis(&self) -> Result<BlockHash, Error> {
        let (found, expected) =
            (self.hash(0).await?, bitcoin::constants::genesis_block(self.network).block_hash());
        if found == expected || self.network == Network::Regtest {
            return Ok(found);
        }
        let found = format!("a chain that begins with {found}");
        Err(Error::OtherNetwork { expected: self.network.to_string(), found })
    }

    pub(crate) async fn hash(&self, height: u32) -> Result<BlockHash, Error> {
        self.ask("getblockhash", json!([height])).await
    }

    /// `None` if the chain is not that long.
    pub(crate) async fn hash_if_any(&self, height: u32) -> Result<Option<BlockHash>, Error> {
        unless(BAD_PARAMETER, self.hash(height).await)
    }

    pub(crate) async fn header(&self, hash: BlockHash) -> Result<Header, Error> {
        self.ask("getblockheader", json!([hash])).await
    }

    pub(crate) async fn header_at(&self, height: u32) -> Result<Header, Error> {
        self.header(self.hash(height).await?).await
    }

    pub(crate) async fn block(&self, hash: BlockHash) -> Result<Block, Error> {
        decode("getblock", self.ask("getblock", json!([hash, 0])).await?)
    }

    async fn ask_aside<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        self.rpc.call(method, params, SIDE_PATIENCE).await
    }

    /// The rate that should be mined within two blocks, if the node can tell.
    pub(crate) async fn estimate(&self) -> Result<Option<Rate>, Error> {
        let answer: Value = self.ask_aside("estimatesmartfee", json!([2, "economical"])).await?;
        let per_thousand = answer["feerate"].as_f64().and_then(|coins| Amount::from_btc(coins).ok());
        Ok(per_thousand.map(|amount| Rate(amount.to_sat())))
    }

    /// The highest tip among the branches of so many blocks or more that the node has had and left.
    pub(crate) async fn lost_branch(&self, blocks: u32) -> Result<Option<u32>, Error> {
        #[derive(Deserialize)]
        struct Branch {
            height: u32,
            branchlen: u32,
            status: String,
        }
        let branches: Vec<Branch> = self.ask_aside("getchaintips", json!([])).await?;
        let is_lost =
            |own: &Branch| own.branchlen >= blocks && ["valid-fork", "invalid"].contains(&&own.status[..]);
        Ok(branches.into_iter().filter(is_lost).map(|own| own.height).max())
    }

    /// Whether the node says that it does not hold version 3 to its rules, as Knots can be set to.
    pub(crate) async fn ignores_version_3(&self) -> bool {
        let pool: Value = self.ask_aside("getmempoolinfo", json!([])).await.unwrap_or_default();
        pool["truc_policy"].as_str().is_some_and(|policy| policy != "enforce")
    }

    pub(crate) async fn relay(&self) -> Result<Relay, Error> {
        self.ask("getnetworkinfo", json!([])).await
    }

    /// Whether the node is known to turn a transaction away for the data in its outputs. It is not sent.
    pub(crate) async fn refuses_data(&self, transaction: &Transaction) -> bool {
        let question = json!([[encode::serialize_hex(transaction)]]);
        let answer: Value = self.ask_aside("testmempoolaccept", question).await.unwrap_or_default();
        answer[0]["reject-reason"]
            .as_str()
            .is_some_and(|why| why == "scriptpubkey" || why.contains("datacarrier"))
    }

    /// Whether an output exists, and no block and nothing in the pool spends it.
    pub(crate) async fn is_free(&self, outpoint: OutPoint) -> Result<bool, Error> {
        Ok(!self.ask_aside::<Value>("gettxout", json!([outpoint.txid, outpoint.vout, true])).await?.is_null())
    }

    /// Whether an output exists, and no block spends it.
    pub(crate) async fn is_unspent(&self, outpoint: OutPoint) -> Result<bool, Error> {
        Ok(!self.ask::<Value>("gettxout", json!([outpoint.txid, outpoint.vout, false])).await?.is_null())
    }

    pub(crate) async fn pooled(&self, txid: Txid) -> Result<Option<Transaction>, Error> {
        let method = "getrawtransaction";
        unless(NOT_FOUND, self.ask_aside(method, json!([txid])).await)?
            .map(|digits| decode(method, digits))
            .transpose()
    }

    /// The transaction in the pool that spends an output.
    pub(crate) async fn pooled_spender(&self, outpoint: OutPoint) -> Result<Option<Transaction>, Error> {
        #[derive(Deserialize)]
        struct Spent {
            spendingtxid: Option<Txid>,
        }
        let question = json!([[{ "txid": outpoint.txid, "vout": outpoint.vout }]]);
        let spender = match self.ask_aside::<[Spent; 1]>("gettxspendingprevout", question).await {
            Ok([Spent { spendingtxid }]) => spendingtxid,
            // Old nodes lack it, and Core 31 fails it for an unspent output while an index is being built.
            Err(_) if matches!(self.is_free(outpoint).await, Ok(true)) => None,
            Err(_) => self.search_pool(outpoint).await?,
        };
        let Some(txid) = spender else { return Ok(None) };
        self.pooled(txid).await
    }

    async fn search_pool(&self, outpoint: OutPoint) -> Result<Option<Txid>, Error> {
        let pool: BTreeSet<Txid> = self.ask_aside("getrawmempool", json!([])).await?;
        lock(&self.pool).retain(|txid, _| pool.contains(txid));
        let unread: Vec<Txid> =
            pool.into_iter().filter(|txid| !lock(&self.pool).contains_key(txid)).collect();
        for &txid in unread.iter().take(MOST_POOL_READS) {
            let inputs = self.pooled(txid).await?.into_iter().flat_map(|transaction| transaction.input);
            lock(&self.pool).insert(txid, inputs.map(|input| input.previous_output).collect());
        }
        Ok(lock(&self.pool).iter().find(|(_, spent)| spent.contains(&outpoint)).map(|(txid, _)| *txid))
    }

    /// Each descriptor is matched at its first `addresses` indices. A pruned node can answer this too.
    pub(crate) async fn scan(&self, descriptors: &[String], addresses: u32) -> Result<Scan, Error> {
        let object = |descriptor| json!({ "desc": descriptor, "range": addresses.saturating_sub(1) });
        let params = json!(["start", descriptors.iter().map(object).collect::<Value>()]);
        let give_up = tokio::time::Instant::now() + SCAN_PATIENCE;
        loop {
            match self.rpc.call::<Scan>("scantxoutset", params.clone(), SCAN_PATIENCE).await {
                Err(Error::Refused { message, .. })
                    if message.contains("in progress") && tokio::time::Instant::now() < give_up =>
                {
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
                Ok(scan) if !scan.success => return Err(Error::Unreachable("it broke off a scan".into())),
                answer => return answer,
            }
        }
    }

    /// The client bounds its own bids, so the node is told to bound none.
    pub(crate) async fn send(&self, transaction: &Transaction) -> Reception {
        const KNOWN: [&str; 3] = ["txn-already-in-mempool", "txn-already-known", "txn-same-nonwitness-data"];
        const TOO_LOW: [&str; 4] = ["insufficient fee", "fee not met", "mempool full", "replacement-failed"];
        let is_among =
            |message: &str, phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
        let error = match self
            .ask::<Txid>("sendrawtransaction", json!([encode::serialize_hex(transaction), 0]))
            .await
        {
            Ok(txid) => {
                return Reception::Taken { is_in_pool: matches!(self.pooled(txid).await, Ok(Some(_))) };
            }
            Err(error) => error,
        };
        match &error {
            Error::Refused { code: ALREADY_MINED, .. } => Reception::Taken { is_in_pool: false },
            Error::Refused { message, .. } if is_among(message, &KNOWN) => {
                Reception::Taken { is_in_pool: true }
            }
            Error::Refused { message, .. } if is_among(message, &TOO_LOW) => Reception::Underpaid,
            Error::Refused { code: NO_INPUTS | REJECTED, .. } => Reception::Refused(error.to_string()),
            // Any other failure is no verdict on the transaction.
            _ => Reception::Unanswered(error.to_string()),
        }
    }
}
