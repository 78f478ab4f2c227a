//! A node's answers, with Core's codes and texts.

use std::sync::Arc;

use bitcoin::{Amount, BlockHash, OutPoint, Transaction, Txid, consensus::encode};
use serde::{Deserialize, de::DeserializeOwned};
use serde_json::{Value, json};

use super::{
    Entry, Estimator, World,
    chain::Stored,
    pool::{Pool, Pooled, totals},
    scan::{Wanted, scan},
    world::Node,
};
use crate::{
    Outage, Refusal, Reply,
    wire::{Call, Desk, Server},
};

const NO_SUCH_METHOD: i64 = -32601;
/// For a thousand virtual bytes.
const DEFAULT_MOST_RATE: Amount = Amount::from_sat(10_000_000);

type Answer = Result<Value, Refusal>;

fn param<T: DeserializeOwned>(call: &Call, place: usize) -> Result<T, Refusal> {
    call.param(place).map_err(|error| Refusal::new(-3, format!("Wrong type passed: {error}")))
}

/// Core takes `true` for 1.
fn verbosity(call: &Call, place: usize) -> Result<Option<u64>, Refusal> {
    let given: Value = param(call, place)?;
    Ok(given.as_u64().or(given.as_bool().map(u64::from)))
}

/// Core takes an amount as a number or as text.
fn amount(call: &Call, place: usize) -> Result<Option<Amount>, Refusal> {
    let given: Value = param(call, place)?;
    if given.is_null() {
        return Ok(None);
    }
    let coins = given.as_f64().or_else(|| given.as_str()?.parse().ok());
    coins
        .and_then(|coins| Amount::from_btc(coins).ok())
        .map(Some)
        .ok_or_else(|| Refusal::new(-3, "Invalid amount"))
}

fn btc(sats: u64) -> f64 {
    Amount::from_sat(sats).to_btc()
}

fn decode(digits: &str) -> Result<Transaction, Refusal> {
    let bytes = hex::decode(digits).ok();
    let transaction = bytes.and_then(|bytes| encode::deserialize(&bytes).ok());
    transaction.ok_or_else(|| Refusal::new(-22, "TX decode failed. Make sure the tx has at least one input."))
}

fn encoded(item: &impl encode::Encodable) -> Value {
    hex::encode(encode::serialize(item)).into()
}

fn not_modelled(what: &str) -> Refusal {
    Refusal::new(-8, format!("the model has no {what}"))
}

fn pooled<'a>(pool: &'a Pool, call: &Call) -> Result<&'a Pooled, Refusal> {
    pool.get(param(call, 0)?).ok_or_else(|| Refusal::new(-5, "Transaction not in mempool"))
}

fn describe(pool: &Pool, Pooled { entry, since_ms, since_height }: &Pooled) -> Value {
    let (ancestors, descendants) = (pool.with_ancestors(entry), pool.family_of(entry.txid));
    let ((ancestor_fees, ancestor_size), (descendant_fees, descendant_size)) =
        (totals(&ancestors), totals(&descendants));
    let parents = ancestors.iter().filter(|other| entry.spends_from(other));
    let children = descendants.iter().filter(|other| other.spends_from(entry));
    json!({
        "vsize": entry.vsize,
        "weight": entry.transaction.weight().to_wu(),
        "time": since_ms / 1000,
        "height": since_height,
        "descendantcount": descendants.len(),
        "descendantsize": descendant_size,
        "ancestorcount": ancestors.len(),
        "ancestorsize": ancestor_size,
        "wtxid": entry.wtxid,
        "fees": {
            "base": btc(entry.fee),
            "modified": btc(entry.fee),
            "ancestor": btc(ancestor_fees),
            "descendant": btc(descendant_fees),
        },
        "depends": Vec::from_iter(parents.map(|parent| parent.txid)),
        "spentby": Vec::from_iter(children.map(|child| child.txid)),
    })
}

impl Server for World {
    fn desk(&mut self, node: usize) -> Option<(&mut Desk, &[Outage])> {
        self.desk_of(node).map(|(desk, node)| (desk, node.faults.outages.as_slice()))
    }

    fn answer(&mut self, number: usize, call: &Call) -> Answer {
        let (node, tip) = (self.node(number), &self.chain.tip);
        let method = if node.faults.lacks.contains(&call.method) { "" } else { call.method.as_str() };
        match method {
            "getblockchaininfo" => Ok(self.chain_info(node)),
            "getblockcount" => Ok(tip.height.into()),
            "getbestblockhash" => Ok(json!(tip.hash)),
            "getblockhash" => {
                let block =
                    u32::try_from(param::<i64>(call, 0)?).ok().and_then(|height| self.chain.at(height));
                Ok(json!(block.ok_or_else(|| Refusal::new(-8, "Block height out of range"))?.hash))
            }
            "getblockheader" => match verbosity(call, 1)? {
                Some(0) => Ok(encoded(&self.stored(call)?.header)),
                _ => Ok(self.header(self.stored(call)?)),
            },
            "getblock" => self.block(node, call),
            "gettxout" => self.txout(node, call),
            "scantxoutset" => match param::<String>(call, 0)?.as_str() {
                "start" => scan(&self.chain, &param::<Vec<Wanted>>(call, 1)?),
                "abort" => Ok(false.into()),
                "status" => Ok(Value::Null),
                other => Err(Refusal::new(-8, format!("Invalid action '{other}'"))),
            },
            "scanblocks" | "getblockfilter" => {
                Err(Refusal::new(-1, "Index is not enabled for filtertype basic"))
            }
            "getnetworkinfo" => Ok(self.network_info(node)),
            "estimatesmartfee" => self.estimate(node, call),
            "getmempoolinfo" => Ok(self.pool_info(node)),
            "getrawmempool" => Ok(match verbosity(call, 0)? {
                Some(1..) => node
                    .pool
                    .0
                    .iter()
                    .map(|it| (it.entry.txid.to_string(), describe(&node.pool, it)))
                    .collect(),
                _ => node.pool.entries().map(|entry| json!(entry.txid)).collect(),
            }),
            "getmempoolentry" => Ok(describe(&node.pool, pooled(&node.pool, call)?)),
            "getrawtransaction" => raw_transaction(node, call),
            "gettxspendingprevout" => spenders(node, call),
            "testmempoolaccept" => self.test_accept(node, call),
            "sendrawtransaction" => self.send(number, call),
            _ => Err(Refusal::new(NO_SUCH_METHOD, "Method not found")),
        }
    }

    fn envelope(call: &Call, answer: Answer) -> Reply {
        let (status, result, error) = match answer {
            Ok(result) => (200, result, Value::Null),
            Err(refusal) => {
                (if refusal.code == NO_SUCH_METHOD { 404 } else { 500 }, Value::Null, refusal.to_json())
            }
        };
        Reply {
            status,
            body: format!(r#"{{"result":{result},"error":{error},"id":{}}}"#, call.id).into_bytes(),
        }
    }
}

fn raw_transaction(node: &Node, call: &Call) -> Answer {
    if verbosity(call, 1)?.is_some_and(|level| level > 0) || param::<Option<BlockHash>>(call, 2)?.is_some() {
        return Err(not_modelled("such form of getrawtransaction"));
    }
    const ABSENT: &str = "No such mempool transaction. Use -txindex or provide a block hash to enable blockchain \
        transaction queries. Use gettransaction for wallet transactions.";
    Ok(encoded(&node.pool.get(param(call, 0)?).ok_or_else(|| Refusal::new(-5, ABSENT))?.entry.transaction))
}

fn spenders(node: &Node, call: &Call) -> Answer {
    #[derive(Deserialize)]
    struct Output {
        txid: Txid,
        vout: u32,
    }
    let (outputs, options): (Vec<Output>, Value) = (param(call, 0)?, param(call, 1)?);
    if !options.is_null() && node.faults.version < 310_000 {
        // Core answers a call with too many parameters with the method's help.
        return Err(Refusal::new(-1, r#"gettxspendingprevout [{"txid":"hex","vout":n},...]"#));
    }
    if outputs.is_empty() {
        return Err(Refusal::new(-8, "Invalid parameter, outputs are missing"));
    }
    let needs_index = options["mempool_only"].as_bool().map_or(node.faults.index_building, |only| !only);
    let answer = |Output { txid, vout }| match node.pool.spender(OutPoint::new(txid, vout)) {
        Some(spender) => Ok(json!({ "txid": txid, "vout": vout, "spendingtxid": spender.txid })),
        None if needs_index => {
            Err(Refusal::new(-1, "Mempool lacks a relevant spend, and txospenderindex is unavailable."))
        }
        None => Ok(json!({ "txid": txid, "vout": vout })),
    };
    outputs.into_iter().map(answer).collect()
}

fn check_most_rate(entry: &Entry, call: &Call) -> Result<(), Refusal> {
    let most = amount(call, 1)?.unwrap_or(DEFAULT_MOST_RATE);
    if most >= Amount::ONE_BTC {
        return Err(Refusal::new(-8, "Fee rates larger than or equal to 1BTC/kvB are not accepted"));
    }
    if most > Amount::ZERO && entry.fee > (most.to_sat() * entry.vsize).div_ceil(1000) {
        return Err(Refusal::new(-25, "Fee exceeds maximum configured by user (e.g. -maxtxfee, maxfeerate)"));
    }
    Ok(())
}

impl World {
    fn first_kept(&self, node: &Node) -> u32 {
        node.faults.keeps_blocks.map_or(0, |kept| (self.height() + 1).saturating_sub(kept.max(1)))
    }

    fn chain_info(&self, node: &Node) -> Value {
        let tip = &self.chain.tip;
        let mut info = json!({
            "chain": self.config.network.to_core_arg(),
            "blocks": tip.height,
            "headers": tip.height + if node.faults.syncing { 1000 } else { 0 },
            "bestblockhash": tip.hash,
            "time": tip.header.time,
            "mediantime": tip.median_time_s,
            "initialblockdownload": node.faults.syncing,
            "pruned": node.faults.keeps_blocks.is_some(),
        });
        if node.faults.keeps_blocks.is_some() {
            info["pruneheight"] = self.first_kept(node).into();
        }
        info
    }

    fn network_info(&self, node: &Node) -> Value {
        let (version, relay_fee) = (node.faults.version, btc(self.policy(node).relay_rate()));
        json!({
            "version": version,
            "subversion": format!("/Satoshi:{}.{}.{}/", version / 10_000, version / 100 % 100, version % 100),
            "localrelay": !node.faults.blocks_only,
            "networkactive": true,
            "connections": 10,
            "relayfee": relay_fee,
            "incrementalfee": relay_fee,
        })
    }

    /// For a thousand virtual bytes.
    fn least_accepted(&self, node: &Node) -> u64 {
        let policy = self.policy(node);
        policy.least_rate.saturating_mul(1000).max(policy.relay_rate())
    }

    fn pool_info(&self, node: &Node) -> Value {
        let ((fees, vsize), relay_fee) = (totals(node.pool.entries()), btc(self.policy(node).relay_rate()));
        json!({
            "loaded": true,
            "size": node.pool.0.len(),
            "bytes": vsize,
            "total_fee": btc(fees),
            "mempoolminfee": btc(self.least_accepted(node)),
            "minrelaytxfee": relay_fee,
            "incrementalrelayfee": relay_fee,
            "fullrbf": true,
        })
    }

    fn estimate(&self, node: &Node, call: &Call) -> Answer {
        let target: i64 = param(call, 0)?;
        if node.faults.blocks_only {
            return Err(Refusal::new(-32603, "Fee estimation disabled"));
        }
        if !(1..=1008).contains(&target) {
            return Err(Refusal::new(-8, "Invalid conf_target, must be between 1 and 1008"));
        }
        let rate = match node.faults.estimator {
            Estimator::Current | Estimator::Lagging(0) => self.fee_rate(),
            Estimator::Lagging(blocks) => {
                let height = (self.height() + 1).saturating_sub(blocks).max(1);
                self.chain.at(height).map_or(self.fee_rate(), |block| block.fee_rate)
            }
            Estimator::Fixed(rate) => rate,
            Estimator::Empty => {
                return Ok(json!({ "errors": ["Insufficient data or no feerate found"], "blocks": 0 }));
            }
        };
        let rate = rate.saturating_mul(1000).max(self.least_accepted(node));
        Ok(json!({ "feerate": btc(rate), "blocks": target.max(2) }))
    }

    fn stored(&self, call: &Call) -> Result<&Arc<Stored>, Refusal> {
        self.chain
            .by_hash
            .get(&param::<BlockHash>(call, 0)?)
            .ok_or_else(|| Refusal::new(-5, "Block not found"))
    }

    fn header(&self, block: &Stored) -> Value {
        let is_best = self.chain.at(block.height).is_some_and(|best| best.hash == block.hash);
        let mut header = json!({
            "hash": block.hash,
            "confirmations": if is_best { i64::from(self.height() - block.height) + 1 } else { -1 },
            "height": block.height,
            "time": block.header.time,
            "mediantime": block.median_time_s,
            "nTx": block.entries.len() + 1,
        });
        if block.height > 0 {
            header["previousblockhash"] = json!(block.header.prev_blockhash);
        }
        if let Some(next) = self.chain.at(block.height + 1).filter(|_| is_best) {
            header["nextblockhash"] = json!(next.hash);
        }
        header
    }

    fn block(&self, node: &Node, call: &Call) -> Answer {
        let stored = self.stored(call)?;
        if stored.height < self.first_kept(node) {
            return Err(Refusal::new(-1, "Block not available (pruned data)"));
        }
        match verbosity(call, 1)? {
            Some(0) => Ok(encoded(&stored.block())),
            None | Some(1) => {
                let mut block = self.header(stored);
                block["tx"] = stored.block().txdata.iter().map(|it| json!(it.compute_txid())).collect();
                Ok(block)
            }
            Some(_) => Err(not_modelled("decoded transactions")),
        }
    }

    fn txout(&self, node: &Node, call: &Call) -> Answer {
        let (outpoint, no_pool) = (OutPoint::new(param(call, 0)?, param(call, 1)?), Pool::default());
        let pool = if param::<Option<bool>>(call, 2)?.unwrap_or(true) { &node.pool } else { &no_pool };
        let output = pool.output(&self.chain, outpoint).filter(|_| pool.spender(outpoint).is_none());
        Ok(output.map_or(Value::Null, |output| {
            json!({
                "bestblock": self.chain.tip.hash,
                "confirmations": self.chain.coins.get(&outpoint).map_or(0, |coin| self.height() - coin.height + 1),
                "value": output.value.to_btc(),
                "scriptPubKey": { "hex": output.script_pubkey },
                "coinbase": false,
            })
        }))
    }

    fn is_mined(&self, txid: Txid) -> bool {
        self.chain.coins.range(OutPoint::new(txid, 0)..=OutPoint::new(txid, u32::MAX)).next().is_some()
    }

    /// A transaction that the node would take. Core tries its own rules before the caller's limit.
    fn vetted(&self, node: &Node, transaction: &Transaction, call: &Call) -> Result<Arc<Entry>, Refusal> {
        let entry = node.pool.resolve(&self.chain, transaction)?;
        node.pool.admit(&self.chain, &entry, self.policy(node))?;
        check_most_rate(&entry, call)?;
        Ok(entry)
    }

    fn test_accept(&self, node: &Node, call: &Call) -> Answer {
        let [digits]: [String; 1] = call.param(0).map_err(|_| not_modelled("packages"))?;
        let transaction = decode(&digits)?;
        let txid = transaction.compute_txid();
        let mut verdict = match self.vetted(node, &transaction, call) {
            _ if node.pool.get(txid).is_some() => json!({ "reject-reason": "txn-already-in-mempool" }),
            _ if self.is_mined(txid) => json!({ "reject-reason": "txn-already-known" }),
            Ok(entry) => json!({ "vsize": entry.vsize, "fees": { "base": btc(entry.fee) } }),
            Err(Refusal { code: -26, message, .. }) => json!({ "reject-reason": message.split(',').next() }),
            Err(Refusal { code: -25, message, .. }) if message.starts_with("Fee") => {
                json!({ "reject-reason": "max-fee-exceeded" })
            }
            Err(Refusal { code: -25, .. }) => json!({ "reject-reason": "missing-inputs" }),
            Err(refusal) => return Err(refusal),
        };
        verdict["allowed"] = verdict.get("reject-reason").is_none().into();
        (verdict["txid"], verdict["wtxid"]) = (json!(txid), json!(transaction.compute_wtxid()));
        Ok(json!([verdict]))
    }

    fn send(&mut self, number: usize, call: &Call) -> Answer {
        // What a repeated announcement does depends on the time, so this answer is never reused.
        self.desk.changed();
        let (node, transaction) = (self.node(number), decode(&param::<String>(call, 0)?)?);
        let (txid, most_burnt) = (transaction.compute_txid(), amount(call, 2)?.unwrap_or_default());
        if transaction.output.iter().any(|it| it.script_pubkey.is_op_return() && it.value > most_burnt) {
            return Err(Refusal::new(
                -25,
                "Unspendable output exceeds maximum configured by user (maxburnamount)",
            ));
        }
        if self.is_mined(txid) {
            return Err(Refusal::new(-27, "Transaction outputs already in utxo set"));
        }
        let entry = match node.pool.get(txid) {
            Some(pooled) => pooled.entry.clone(),
            None => self.vetted(node, &transaction, call)?,
        };
        self.broadcast(number, &entry)?;
        Ok(json!(txid))
    }
}
