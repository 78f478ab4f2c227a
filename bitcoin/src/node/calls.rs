//! The calls that a node is asked, in a form that Bitcoin Core has answered since version 0.21.

use std::{collections::HashSet, sync::Mutex, time::Duration};

use bitcoin::{
    Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, Transaction, Txid,
    consensus::{Decodable, encode},
};
use earnest_link::Outside;
use earnest_service::lock;
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::rpc::Rpc;
use crate::{Error, Settings};

const PATIENCE: Duration = Duration::from_secs(30);
/// A pass over all unspent outputs takes minutes, and the node makes one at a time.
const SCAN_PATIENCE: Duration = Duration::from_mins(30);
/// A node that has headers for more blocks than this beyond its tip is catching up.
const BLOCKS_IN_TRANSIT: u32 = 2;

const NO_SUCH_METHOD: i64 = -32601;
const NOT_FOUND: i64 = -5;
const BAD_PARAMETER: i64 = -8;
const ALREADY_MINED: i64 = -27;

pub(crate) struct Node {
    rpc: Rpc,
    network: Network,
    /// On a node that cannot say who spends an output: the pool's transactions that spend no leg.
    irrelevant: Mutex<HashSet<Txid>>,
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
}

impl Unspent {
    pub(crate) fn outpoint(&self) -> OutPoint {
        OutPoint::new(self.txid, self.vout)
    }
}

/// What a node made of a transaction.
pub(crate) enum Reception {
    Taken,
    /// It would take one that paid more.
    Underpaid(Error),
    Refused(Error),
}

/// Turns one kind of refusal into `None`.
fn unless<T>(code: i64, answer: Result<T, Error>) -> Result<Option<T>, Error> {
    match answer {
        Err(Error::Refused { code: found, .. }) if found == code => Ok(None),
        answer => answer.map(Some),
    }
}

impl Node {
    pub(crate) fn new(settings: &Settings, outside: &dyn Outside) -> Result<Self, Error> {
        Ok(Self {
            rpc: Rpc::new(settings, outside)?,
            network: settings.network,
            irrelevant: Mutex::default(),
        })
    }

    async fn ask<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        self.rpc.call(method, params, PATIENCE).await
    }

    async fn ask_encoded<T: Decodable>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        let digits: String = self.ask(method, params).await?;
        encode::deserialize_hex(&digits).map_err(|error| Error::Malformed { method, why: error.to_string() })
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
        self.ask_encoded("getblock", json!([hash, 0])).await
    }

    /// The rate that should be mined within so many blocks, in satoshis for a virtual byte, if the node can tell.
    pub(crate) async fn estimate(&self, blocks: u64) -> Result<Option<u64>, Error> {
        let answer = match self.ask::<Value>("estimatesmartfee", json!([blocks, "economical"])).await {
            // One that relays no transactions keeps no estimates.
            Err(Error::Refused { .. }) => return Ok(None),
            answer => answer?,
        };
        let per_thousand = answer["feerate"].as_f64().and_then(|coins| Amount::from_btc(coins).ok());
        Ok(per_thousand.map(|amount| amount.to_sat().div_ceil(1000)))
    }

    /// Whether the node takes transactions from its peers, and not blocks alone.
    pub(crate) async fn hears_transactions(&self) -> Result<bool, Error> {
        Ok(self.ask::<Value>("getnetworkinfo", json!([])).await?["localrelay"] != false)
    }

    /// Whether an output exists, and no block and nothing in the pool spends it.
    pub(crate) async fn is_free(&self, outpoint: OutPoint) -> Result<bool, Error> {
        Ok(!self.ask::<Value>("gettxout", json!([outpoint.txid, outpoint.vout, true])).await?.is_null())
    }

    async fn pooled(&self, txid: Txid) -> Result<Option<Transaction>, Error> {
        unless(NOT_FOUND, self.ask_encoded("getrawtransaction", json!([txid])).await)
    }

    /// The transaction in the pool that spends an output. `may_matter` says whether one could be asked for later.
    pub(crate) async fn pooled_spender(
        &self,
        outpoint: OutPoint,
        may_matter: impl Fn(&Transaction) -> bool,
    ) -> Result<Option<Transaction>, Error> {
        #[derive(Deserialize)]
        struct Spent {
            spendingtxid: Option<Txid>,
        }
        let question = json!([[{ "txid": outpoint.txid, "vout": outpoint.vout }]]);
        if let Some([spent]) =
            unless(NO_SUCH_METHOD, self.ask::<[Spent; 1]>("gettxspendingprevout", question).await)?
        {
            let Some(txid) = spent.spendingtxid else { return Ok(None) };
            return self.pooled(txid).await;
        }
        if self.is_free(outpoint).await? {
            return Ok(None);
        }
        let pool: HashSet<Txid> = self.ask("getrawmempool", json!([])).await?;
        lock(&self.irrelevant).retain(|txid| pool.contains(txid));
        let unread: Vec<Txid> = pool.difference(&lock(&self.irrelevant)).copied().collect();
        for txid in unread {
            let Some(transaction) = self.pooled(txid).await? else { continue };
            if transaction.input.iter().any(|input| input.previous_output == outpoint) {
                return Ok(Some(transaction));
            }
            lock(&self.irrelevant).extend((!may_matter(&transaction)).then_some(txid));
        }
        Ok(None)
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

    /// An error means that the node may have taken it.
    pub(crate) async fn send(&self, transaction: &Transaction) -> Result<Reception, Error> {
        const KNOWN: [&str; 3] = ["txn-already-in-mempool", "txn-already-known", "txn-same-nonwitness-data"];
        const TOO_LOW: [&str; 4] = ["insufficient fee", "fee not met", "mempool full", "replacement-failed"];
        let error =
            match self.ask::<Txid>("sendrawtransaction", json!([encode::serialize_hex(transaction)])).await {
                Ok(_) | Err(Error::Refused { code: ALREADY_MINED, .. }) => return Ok(Reception::Taken),
                Err(error) => error,
            };
        let Error::Refused { message, .. } = &error else { return Err(error) };
        let says = |phrases: &[&str]| phrases.iter().any(|phrase| message.contains(phrase));
        Ok(match (says(&KNOWN), says(&TOO_LOW)) {
            (true, _) => Reception::Taken,
            (_, true) => Reception::Underpaid(error),
            _ => Reception::Refused(error),
        })
    }
}
