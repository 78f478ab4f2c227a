//! An in-memory ethrex node on loopback, whose blocks, reorgs and faults its owner controls.

use std::collections::BTreeMap;
use std::net::Ipv4Addr;
use std::sync::Arc;

use alloy_primitives::{Address, Bytes, U256};
use anyhow::{Context, Result, ensure};
use axum::extract::State;
use axum::{Json, Router, routing};
use ethrex_blockchain::Blockchain;
use ethrex_blockchain::fork_choice::apply_fork_choice;
use ethrex_blockchain::payload::{BuildPayloadArgs, create_payload};
use ethrex_common::types::{BlockHeader, ELASTICITY_MULTIPLIER, Transaction};
use ethrex_common::{H256, H512};
use ethrex_rpc::utils::RpcRequest;
use ethrex_rpc::{ClientVersion, GasTipEstimator, NodeData, RpcApiContext, RpcErr};
use ethrex_storage::{EngineType, Store};
use serde_json::{Value, json};
use tokio::sync::{Mutex, Notify};
use tokio::task::JoinHandle;

use crate::logs;

const BLOCK_GAS: u64 = 30_000_000;

/// The ways in which a node can fall short, as hosted endpoints and busy chains do.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Refuse log queries that span more blocks than this.
    pub max_log_range: Option<u64>,
    /// Answer log queries with nothing, like a server whose index lags.
    pub hide_logs: bool,
    /// Say that an account has sent nothing, like a server that is behind.
    pub stale_nonce: bool,
    /// Leave out of blocks the transactions that tip less than this, in wei.
    pub min_tip: u64,
    /// Refuse every request.
    pub down: bool,
}

/// A running node. It stops serving when dropped.
pub struct Node {
    url: String,
    shared: Arc<Shared>,
    server: JoinHandle<std::io::Result<()>>,
}

pub(crate) struct Shared {
    context: RpcApiContext,
    /// Held through each request and each change of head, so that neither sees half of the other.
    faults: Mutex<Faults>,
    /// Signalled at each transaction sent.
    received: Notify,
}

impl Node {
    /// Starts a chain at `genesis_time` (in seconds) on which `funds` hold their wei.
    pub async fn start(chain_id: u64, genesis_time: u64, funds: &[(Address, U256)]) -> Result<Self> {
        let mut storage = Store::new("", EngineType::InMemory)?;
        storage.add_initial_state(serde_json::from_value(genesis(chain_id, genesis_time, funds))?).await?;
        let shared =
            Arc::new(Shared { context: context(storage), faults: Mutex::default(), received: Notify::new() });

        let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let router = Router::new().route("/", routing::post(serve)).with_state(shared.clone());
        Ok(Self { url, shared, server: tokio::spawn(axum::serve(listener, router).into_future()) })
    }

    /// Where it serves JSON-RPC.
    pub fn url(&self) -> &str {
        &self.url
    }

    pub(crate) fn shared(&self) -> Arc<Shared> {
        self.shared.clone()
    }

    /// Replaces the node's faults.
    pub async fn set_faults(&self, faults: Faults) {
        *self.shared.faults.lock().await = faults;
    }

    /// The latest block's header.
    pub async fn head(&self) -> Result<BlockHeader> {
        self.header(self.shared.context.storage.get_latest_block_number().await?)
    }

    fn header(&self, height: u64) -> Result<BlockHeader> {
        self.shared.context.storage.get_block_header(height)?.context("no such block")
    }

    /// The transactions that wait for a block, in the order of their nonces.
    pub fn pool(&self) -> Result<Vec<Transaction>> {
        let mut pool = self.shared.context.blockchain.mempool.content()?;
        pool.sort_by_key(Transaction::nonce);
        Ok(pool)
    }

    /// The time and the signed transactions of each block after `height`.
    pub async fn blocks_since(&self, height: u64) -> Result<Vec<(u64, Vec<Bytes>)>> {
        let mut blocks = Vec::new();
        for height in height + 1..=self.head().await?.number {
            let body = self.shared.context.storage.get_block_body(height).await?.context("no such block")?;
            let signed =
                body.transactions.iter().map(|transaction| transaction.encode_canonical_to_vec().into());
            blocks.push((self.header(height)?.timestamp, signed.collect()));
        }
        Ok(blocks)
    }

    /// Makes those blocks again.
    pub async fn replay(&self, blocks: &[(u64, Vec<Bytes>)]) -> Result<()> {
        for (time, transactions) in blocks {
            for signed in transactions {
                self.shared.answer("eth_sendRawTransaction", json!([signed])).await?;
            }
            ensure!(self.mine(*time).await? == transactions.len(), "the block at {time} is not as it was");
        }
        Ok(())
    }

    /// The gas used by all blocks after `height`.
    pub async fn gas_since(&self, height: u64) -> Result<u64> {
        (height + 1..=self.head().await?.number).map(|height| Ok(self.header(height)?.gas_used)).sum()
    }

    /// Makes a block at `time` (in seconds) from the pool, and returns how many transactions it took.
    pub async fn mine(&self, time: u64) -> Result<usize> {
        let faults = self.shared.faults.lock().await;
        let outbid = |transaction: &Transaction| transaction.max_priority_fee().unwrap_or(0) < faults.min_tip;
        let congested = self.pool()?.iter().any(outbid);
        self.extend(&self.head().await?, time, !congested).await
    }

    /// Makes a block so many seconds after the last.
    pub async fn mine_after(&self, seconds: u64) -> Result<usize> {
        self.mine(self.head().await?.timestamp + seconds).await
    }

    /// Makes an empty block so many seconds after the last, whatever waits in the pool.
    pub async fn mine_empty(&self, seconds: u64) -> Result<usize> {
        let _faults = self.shared.faults.lock().await;
        let head = self.head().await?;
        self.extend(&head, head.timestamp + seconds, false).await
    }

    /// Runs `work`, and makes a block one second after the last whenever it sends a transaction.
    pub async fn mining<T>(&self, work: impl Future<Output = T>) -> Result<T> {
        let mut work = std::pin::pin!(work);
        loop {
            tokio::select! {
                done = &mut work => return Ok(done),
                () = self.shared.received.notified() => {}
            }
            if !self.pool()?.is_empty() {
                self.mine_after(1).await?;
            }
        }
    }

    /// Replaces the last `depth` blocks with `depth + 1` empty ones. Their transactions are lost.
    pub async fn reorg(&self, depth: u64) -> Result<()> {
        let _faults = self.shared.faults.lock().await;
        let head = self.head().await?;
        let mut parent = self.header(head.number.checked_sub(depth).context("reorg past genesis")?)?;
        for _ in 0..=depth {
            let replaced = self.header(parent.number + 1).ok().filter(|old| old.number <= head.number);
            self.extend(&parent, replaced.map_or(parent.timestamp + 1, |old| old.timestamp), false).await?;
            parent = self.head().await?;
        }
        Ok(())
    }

    async fn extend(&self, parent: &BlockHeader, time: u64, fill: bool) -> Result<usize> {
        let RpcApiContext { storage, blockchain, .. } = &self.shared.context;
        let args = BuildPayloadArgs {
            parent: parent.hash(),
            timestamp: time,
            fee_recipient: ethrex_common::Address::repeat_byte(0xfe),
            // An empty block must differ from the one that it replaces.
            random: self.head().await?.hash(),
            withdrawals: Some(Vec::new()),
            beacon_root: Some(H256::zero()),
            slot_number: None,
            version: 3,
            elasticity_multiplier: ELASTICITY_MULTIPLIER,
            gas_ceil: BLOCK_GAS,
        };
        let empty = create_payload(&args, storage, Default::default())?;
        let built = if fill {
            blockchain.build_payload(empty)?
        } else {
            blockchain.build_payload_with_transactions(empty, Vec::new())?
        };
        let block = built.payload;
        blockchain.add_block(block.clone())?;
        apply_fork_choice(storage, block.hash(), H256::zero(), H256::zero(), None).await?;
        blockchain.remove_block_transactions_from_pool(&block)?;
        Ok(block.body.transactions.len())
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        self.server.abort();
    }
}

impl Shared {
    /// The whole JSON-RPC answer to a request, without HTTP.
    pub(crate) async fn answer(self: &Arc<Self>, method: &str, params: Value) -> Result<Value> {
        let request = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        Ok(serve(State(self.clone()), Json(serde_json::from_value(request)?)).await.0)
    }

    pub(crate) async fn height(&self) -> Result<u64> {
        Ok(self.context.storage.get_latest_block_number().await?)
    }
}

async fn serve(State(shared): State<Arc<Shared>>, Json(request): Json<RpcRequest>) -> Json<Value> {
    let faults = shared.faults.lock().await;
    let answer = match logs::heights(&request).map(|heights| heights.count() as u64) {
        _ if faults.down => Err(RpcErr::Internal("down for maintenance".into())),
        Some(range) if faults.max_log_range.is_some_and(|max| range > max) => {
            Err(RpcErr::BadParams("the block range is too wide".into()))
        }
        _ if faults.stale_nonce && request.method == "eth_getTransactionCount" => Ok(json!("0x0")),
        Some(_) if faults.hide_logs => Ok(json!([])),
        range => match ethrex_rpc::map_http_requests(&request, shared.context.clone()).await {
            Err(RpcErr::Internal(_)) if range.is_some() => {
                logs::search(&shared.context.storage, &request).await
            }
            Err(RpcErr::Internal(_)) if request.method == "eth_getTransactionReceipt" => {
                let lookup = RpcRequest::new("eth_getTransactionByHash", request.params.clone());
                match ethrex_rpc::map_http_requests(&lookup, shared.context.clone()).await {
                    Ok(transaction) => logs::receipt(&shared.context.storage, &transaction).await,
                    error => error,
                }
            }
            answer => answer,
        },
    };
    if request.method == "eth_sendRawTransaction" {
        shared.received.notify_one();
    }
    Json(ethrex_rpc::rpc_response(request.id, answer).unwrap_or_default())
}

fn genesis(chain_id: u64, time: u64, funds: &[(Address, U256)]) -> Value {
    let mut config = json!({
        "chainId": chain_id,
        "shanghaiTime": 0,
        "cancunTime": 0,
        "terminalTotalDifficulty": 0,
        "terminalTotalDifficultyPassed": true,
        "depositContractAddress": Address::ZERO,
    });
    for fork in ["homestead", "eip150", "eip155", "eip158", "byzantium", "constantinople", "petersburg"] {
        config[format!("{fork}Block")] = json!(0);
    }
    for fork in ["istanbul", "berlin", "london", "mergeNetsplit"] {
        config[format!("{fork}Block")] = json!(0);
    }
    let alloc: BTreeMap<_, _> = funds.iter().map(|(owner, wei)| (owner, json!({ "balance": wei }))).collect();
    json!({
        "config": config,
        "alloc": alloc,
        "coinbase": Address::ZERO,
        "difficulty": "0x0",
        "gasLimit": format!("{BLOCK_GAS:#x}"),
        "nonce": "0x0",
        "mixHash": H256::zero(),
        "timestamp": time.to_string(),
    })
}

/// Serves only the `eth_` methods, so a client that needs any other fails its tests.
fn context(storage: Store) -> RpcApiContext {
    let blockchain = Arc::new(Blockchain::default_with_store(storage.clone()));
    blockchain.set_synced();
    let unnamed = String::new;
    RpcApiContext {
        storage,
        blockchain,
        active_filters: Default::default(),
        syncer: None,
        peer_handler: None,
        node_data: NodeData {
            jwt_secret: Default::default(),
            local_p2p_node: ethrex_p2p::types::Node::new(Ipv4Addr::LOCALHOST.into(), 0, 0, H512::zero()),
            local_node_record: Default::default(),
            client_version: ClientVersion::new(
                unnamed(),
                unnamed(),
                unnamed(),
                unnamed(),
                unnamed(),
                unnamed(),
            ),
            extra_data: Default::default(),
        },
        gas_tip_estimator: Arc::new(Mutex::new(GasTipEstimator::new())),
        log_filter_handler: None,
        gas_ceil: BLOCK_GAS,
        // Only the engine API feeds this.
        block_worker_channel: tokio::sync::mpsc::unbounded_channel().0,
        ws: None,
        allowed_namespaces: Arc::new([ethrex_rpc::RpcNamespace::Eth].into()),
    }
}
