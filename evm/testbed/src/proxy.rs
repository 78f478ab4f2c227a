//! A hosted endpoint in front of a node: it limits, lags, errs, and keeps a pool with geth's rules.

use std::net::Ipv4Addr;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use alloy_primitives::{Address, U64, keccak256};
use anyhow::{Context, Result};
use axum::extract::State;
use axum::http::{HeaderMap, StatusCode, header};
use axum::response::{IntoResponse, Response};
use axum::{Json, Router, routing};
use earnest_service::lock;
use serde_json::{Value, json};
use tokio::sync::watch;
use tokio::task::JoinHandle;

use crate::node::{Node, Shared};
use crate::pool::{Market, Pool};

/// What an endpoint offers. By default it passes everything on.
#[derive(Clone, Debug, Default)]
pub struct Service {
    /// The most requests in any second. More get status 429 and `Retry-After: 1`.
    pub requests_per_second: Option<u32>,
    /// The most credits in any second: a log query takes 255, an estimate 300, and all else 80.
    pub credits_per_second: Option<u32>,
    /// The most blocks in a log query.
    pub log_range: Option<u64>,
    /// How many blocks back it keeps state.
    pub state_depth: Option<u64>,
    /// How far `finalized` is behind the head. `safe` is half as far.
    pub finality_lag: u64,
    /// The height at which its node has stalled.
    pub stalled_at: Option<u64>,
    /// Whether its index of logs is stuck, so that every query finds none.
    pub hides_logs: bool,
    /// A method that it lacks.
    pub lacks: Option<&'static str>,
    /// Whether it says that it has taken each transaction, and drops it.
    pub swallows: bool,
    /// Changes each result, given the request's method and parameters.
    pub lie: Option<fn(&str, &Value, &mut Value)>,
    /// The `Authorization` header that it demands.
    pub authorization: Option<&'static str>,
    /// Requests that hold this text wait, for as long as it is set.
    pub holds: Option<&'static str>,
    /// Whether it answers everything with status 503.
    pub is_down: bool,
    /// With this, the account's transactions wait in a pool of its own until [`Proxy::release`].
    pub pool: Option<(Address, Market)>,
}

/// What may befall one request.
#[derive(Clone, Copy, Debug)]
pub enum Mishap {
    /// It is refused in these words.
    Refusal(&'static str),
    /// It gets status 429, and is told to wait a second.
    Limit,
    /// It reaches the node, and its answer is status 502.
    LostAnswer,
    /// It reaches the node, and is then refused in these words.
    LateRefusal(&'static str),
}

/// A running endpoint. It stops serving when dropped.
pub struct Proxy {
    url: String,
    inner: Arc<Inner>,
    server: JoinHandle<std::io::Result<()>>,
}

struct Inner {
    node: Arc<Shared>,
    service: watch::Sender<Service>,
    /// Every request that has come.
    requests: watch::Sender<Vec<String>>,
    books: Mutex<Books>,
}

#[derive(Default)]
struct Books {
    /// The time and the cost in credits of each request that was let in.
    served: Vec<(Instant, u32)>,
    limited: usize,
    mishaps: Vec<(&'static str, Mishap)>,
    pool: Pool,
}

impl Proxy {
    /// Starts an endpoint for a node.
    pub async fn start(node: &Node, service: Service) -> Result<Self> {
        let (service, requests) = (watch::Sender::new(service), watch::Sender::default());
        let inner = Arc::new(Inner { node: node.shared(), service, requests, books: Mutex::default() });
        let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, 0)).await?;
        let url = format!("http://{}", listener.local_addr()?);
        let router = Router::new().route("/", routing::post(serve)).with_state(inner.clone());
        Ok(Self { url, inner, server: tokio::spawn(axum::serve(listener, router).into_future()) })
    }

    /// Where it serves JSON-RPC.
    pub fn url(&self) -> &str {
        &self.url
    }

    /// Changes what it offers.
    pub fn change(&self, change: impl FnOnce(&mut Service)) {
        self.inner.service.send_modify(change);
    }

    /// Has a mishap befall the next request for `method` that no other awaits.
    pub fn spoil(&self, method: &'static str, mishap: Mishap) {
        lock(&self.inner.books).mishaps.push((method, mishap));
    }

    /// How many of the requests so far hold this text.
    pub fn count(&self, text: &str) -> usize {
        count(&self.inner.requests.borrow(), text)
    }

    /// Waits until so many requests have held this text.
    pub async fn sees(&self, text: &str, times: usize) {
        let _ = self.inner.requests.subscribe().wait_for(|requests| count(requests, text) >= times).await;
    }

    /// How many requests went over its rate limit.
    pub fn limited(&self) -> usize {
        lock(&self.inner.books).limited
    }

    /// The tip of every transaction that its pool has taken.
    pub fn tips(&self) -> Vec<u64> {
        lock(&self.inner.books).pool.tips.clone()
    }

    /// Hands the node the transactions that pay enough for the next block.
    pub async fn release(&self) -> Result<()> {
        let (_, market) = self.inner.service.borrow().pool.context("it keeps no pool")?;
        let worthwhile = lock(&self.inner.books).pool.take_worthwhile(market);
        for raw in worthwhile {
            self.inner.node.answer("eth_sendRawTransaction", json!([raw])).await?;
        }
        Ok(())
    }
}

impl Drop for Proxy {
    fn drop(&mut self) {
        self.server.abort();
    }
}

fn count(requests: &[String], text: &str) -> usize {
    requests.iter().filter(|request| request.contains(text)).count()
}

fn number(value: &Value) -> Option<u64> {
    Some(value.as_str()?.parse::<U64>().ok()?.to())
}

fn refusal(message: &str) -> Value {
    json!({ "jsonrpc": "2.0", "id": 1, "error": { "code": -32000, "message": message } })
}

impl Books {
    fn admits(&mut self, service: &Service, method: &str) -> bool {
        let cost = match method {
            "eth_getLogs" => 255,
            "eth_estimateGas" => 300,
            _ => 80,
        };
        self.served.retain(|(time, _)| time.elapsed() < Duration::from_secs(1));
        let spent: u32 = self.served.iter().map(|(_, cost)| cost).sum();
        let is_over = service.requests_per_second.is_some_and(|most| self.served.len() >= most as usize)
            || service.credits_per_second.is_some_and(|most| spent + cost > most);
        self.limited += usize::from(is_over);
        self.served.extend((!is_over).then_some((Instant::now(), cost)));
        !is_over
    }

    fn take_mishap(&mut self, method: &str) -> Option<Mishap> {
        let place = self.mishaps.iter().position(|(spoilt, _)| *spoilt == method)?;
        Some(self.mishaps.remove(place).1)
    }
}

async fn serve(State(inner): State<Arc<Inner>>, headers: HeaderMap, Json(request): Json<Value>) -> Response {
    let method = request["method"].as_str().unwrap_or_default();
    let text = request.to_string();
    inner.requests.send_modify(|requests| requests.push(text.clone()));
    let _ = inner
        .service
        .subscribe()
        .wait_for(|service| service.holds.is_none_or(|held| !text.contains(held)))
        .await;
    let service = inner.service.borrow().clone();

    if service.is_down {
        return StatusCode::SERVICE_UNAVAILABLE.into_response();
    }
    if headers.get(header::AUTHORIZATION).and_then(|value| value.to_str().ok()) != service.authorization {
        return StatusCode::UNAUTHORIZED.into_response();
    }
    let is_admitted = lock(&inner.books).admits(&service, method);
    let mishap = if is_admitted { lock(&inner.books).take_mishap(method) } else { Some(Mishap::Limit) };
    let answer = match mishap {
        Some(Mishap::Refusal(message)) => Ok(refusal(message)),
        Some(Mishap::Limit) if service.credits_per_second.is_some() => {
            return (StatusCode::TOO_MANY_REQUESTS, Json(refusal("project ID request rate exceeded")))
                .into_response();
        }
        Some(Mishap::Limit) => {
            return (StatusCode::TOO_MANY_REQUESTS, [(header::RETRY_AFTER, "1")]).into_response();
        }
        _ => inner.answer(&service, method, request["params"].clone()).await,
    };
    match (answer, mishap) {
        (Err(_), _) | (_, Some(Mishap::LostAnswer)) => StatusCode::BAD_GATEWAY.into_response(),
        (_, Some(Mishap::LateRefusal(message))) => Json(refusal(message)).into_response(),
        (Ok(answer), _) => Json(answer).into_response(),
    }
}

impl Inner {
    async fn answer(&self, service: &Service, method: &str, mut params: Value) -> Result<Value> {
        let head = service.stalled_at.unwrap_or(self.node.height().await?);
        match method {
            _ if service.lacks == Some(method) => {
                return Ok(refusal(&format!("the method {method} does not exist/is not available")));
            }
            "eth_sendRawTransaction" if service.swallows => return Ok(json!({ "result": keccak256("") })),
            "eth_getLogs" if service.hides_logs => return Ok(json!({ "result": [] })),
            "eth_getLogs" => {
                let span = number(&params[0]["toBlock"]).zip(number(&params[0]["fromBlock"]));
                if span.zip(service.log_range).is_some_and(|((to, from), most)| to - from >= most) {
                    return Ok(refusal("the query exceeds the block range of this plan"));
                }
            }
            "eth_call" | "eth_getCode" => match number(&params[1]) {
                Some(height) if height > head => return Ok(refusal("header not found")),
                Some(height) if service.state_depth.is_some_and(|depth| head - height > depth) => {
                    return Ok(refusal("missing trie node"));
                }
                _ => {}
            },
            "eth_getBlockByNumber" => {
                let tags =
                    [("latest", 0), ("safe", service.finality_lag / 2), ("finalized", service.finality_lag)];
                if let Some((_, lag)) = tags.into_iter().find(|(tag, _)| params[0] == *tag) {
                    params[0] = json!(U64::from(head.saturating_sub(lag)));
                }
            }
            _ => {}
        }
        let mut answer = match service.pool {
            Some((account, market)) => self.answer_in(market, account, method, params.clone()).await?,
            None => self.node.answer(method, params.clone()).await?,
        };
        if let Some(lie) = service.lie {
            let mut result = answer["result"].clone();
            lie(method, &params, &mut result);
            if result != answer["result"] {
                answer = json!({ "result": result });
            }
        }
        Ok(answer)
    }

    async fn answer_in(
        &self,
        market: Market,
        account: Address,
        method: &str,
        params: Value,
    ) -> Result<Value> {
        if method == "eth_sendRawTransaction" {
            let nonce = self.node.answer("eth_getTransactionCount", json!([account, "latest"])).await?;
            let nonce = number(&nonce["result"]).context("no nonce")?;
            let raw: alloy_primitives::Bytes = serde_json::from_value(params[0].clone())?;
            let added = lock(&self.books).pool.add(raw.clone(), market, nonce);
            return Ok(
                added.map_or_else(|message| refusal(&message), |()| json!({ "result": keccak256(raw) }))
            );
        }
        let mut answer = self.node.answer(method, params).await?;
        let Some(result) = answer.get_mut("result").filter(|result| !result.is_null()) else {
            return Ok(answer);
        };
        match method {
            "eth_getBlockByNumber" => result["baseFeePerGas"] = json!(U64::from(market.base_fee)),
            "eth_maxPriorityFeePerGas" => *result = json!(U64::from(market.suggested_tip)),
            "eth_estimateGas" => {
                *result = json!(U64::from(number(result).context("no gas")? + market.extra_gas))
            }
            _ => {}
        }
        Ok(answer)
    }
}
