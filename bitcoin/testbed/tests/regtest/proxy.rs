//! Stands between one agent and a node, and can hold its transactions back or play a pruned node.

use std::sync::{Arc, Mutex, MutexGuard};

use axum::{Router, extract::State, routing::post};
use bitcoin::{Transaction, consensus::encode};
use earnest_bitcoin_testbed::Node;
use serde_json::{Value, json};

#[derive(Default)]
pub(crate) struct Ways {
    /// While it is set, transactions go no further than `withheld`.
    pub(crate) withholds: bool,
    /// The same, and the node seems to be starting.
    pub(crate) fails_sends: bool,
    pub(crate) withheld: Vec<String>,
    /// The first block that has not been pruned.
    pub(crate) first_kept: u64,
    /// In satoshis for a virtual byte.
    pub(crate) estimate: Option<u32>,
    /// The methods that fail.
    pub(crate) broken: &'static [&'static str],
    /// Whether the node seems to run with `blocksonly`.
    pub(crate) is_deaf: bool,
    /// What it says of its tip in place of the truth, as a node does that has started and has no peers yet.
    pub(crate) stale_tip: Option<Value>,
}

pub(crate) struct Proxy {
    pub(crate) url: String,
    ways: Arc<Mutex<Ways>>,
}

async fn result(node: &Node, ways: &Mutex<Ways>, method: &str, params: &Value) -> Result<Value, Value> {
    let forward = async |method: &str, params: Value| {
        let complaint =
            |error: anyhow::Error| serde_json::from_str(error.to_string().split_once(": ")?.1).ok();
        node.call(method, params)
            .await
            .map_err(|error| complaint(error).unwrap_or(json!({ "code": -1, "message": "down" })))
    };
    let (withholds, first_kept, estimate) =
        ways.lock().map(|ways| (ways.withholds, ways.first_kept, ways.estimate)).unwrap();
    if let Some(tip) = ways.lock().unwrap().stale_tip.clone().filter(|_| method == "getblockchaininfo") {
        return Ok(tip);
    }
    match (method, estimate) {
        _ if ways.lock().unwrap().broken.contains(&method) => {
            Err(json!({ "code": -1, "message": "not now" }))
        }
        ("sendrawtransaction", _) if ways.lock().unwrap().fails_sends => {
            ways.lock().unwrap().withheld.push(params[0].to_string());
            Err(json!({ "code": -28, "message": "Loading block index" }))
        }
        ("sendrawtransaction", _) if withholds => {
            let digits = params[0].as_str().unwrap();
            ways.lock().unwrap().withheld.push(digits.into());
            Ok(json!(encode::deserialize_hex::<Transaction>(digits).unwrap().compute_txid()))
        }
        ("getnetworkinfo", _) if ways.lock().unwrap().is_deaf => {
            Ok(json!({ "localrelay": false, "version": 290000 }))
        }
        ("estimatesmartfee", Some(rate)) => Ok(json!({ "feerate": f64::from(rate) / 1e5 })),
        ("getblock", _)
            if forward("getblockheader", json!([params[0]])).await?["height"].as_u64() < Some(first_kept) =>
        {
            Err(json!({ "code": -1, "message": "Block not available (pruned data)" }))
        }
        ("getblockchaininfo", _) if first_kept > 0 => {
            let mut info = forward(method, params.clone()).await?;
            (info["pruned"], info["pruneheight"]) = (true.into(), first_kept.into());
            Ok(info)
        }
        _ => forward(method, params.clone()).await,
    }
}

impl Proxy {
    pub(crate) async fn start(node: Arc<Node>) -> Self {
        let answer = async |State((node, ways)): State<(Arc<Node>, Arc<Mutex<Ways>>)>, body: String| {
            let request: Value = serde_json::from_str(&body).unwrap();
            match result(&node, &ways, request["method"].as_str().unwrap(), &request["params"]).await {
                Ok(result) => json!({ "result": result }).to_string(),
                Err(error) => json!({ "error": error }).to_string(),
            }
        };
        let (listener, ways) = (tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap(), Arc::default());
        let url = format!("http://{}", listener.local_addr().unwrap());
        let router = Router::new().route("/", post(answer)).with_state((node, Arc::clone(&ways)));
        tokio::spawn(async { axum::serve(listener, router).await });
        Self { url, ways }
    }

    pub(crate) fn ways(&self) -> MutexGuard<'_, Ways> {
        self.ways.lock().unwrap()
    }
}
