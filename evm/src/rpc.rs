//! The standard `eth_` methods that Earnest uses, over HTTP.
//!
//! Answers are read into the few fields that we need, so chains that add or omit others still work.

use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use alloy_sol_types::SolCall;
use earnest_core::Stamp;
use reqwest::Url;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::Error;

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to one JSON-RPC endpoint. Its errors never quote the URL, which may hold an API key.
#[derive(Clone)]
pub struct Rpc {
    http: reqwest::Client,
    url: Url,
    timeout: Duration,
}

/// A block's header.
#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Header {
    number: U64,
    pub(crate) hash: B256,
    timestamp: U64,
    base_fee_per_gas: Option<U128>,
}

impl Header {
    pub(crate) fn height(&self) -> u64 {
        self.number.to()
    }

    pub(crate) fn time_ms(&self) -> u64 {
        self.timestamp.to::<u64>().saturating_mul(1000)
    }

    pub(crate) fn stamp(&self) -> Stamp {
        Stamp { height: self.height(), time_ms: self.time_ms() }
    }

    /// `None` on a chain without EIP-1559.
    pub(crate) fn base_fee(&self) -> Option<u128> {
        self.base_fee_per_gas.map(|fee| fee.to())
    }
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Log {
    pub(crate) topics: Vec<B256>,
    pub(crate) data: Bytes,
    pub(crate) block_number: U64,
    pub(crate) block_hash: B256,
    pub(crate) log_index: U64,
}

#[derive(Clone, Debug, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(crate) struct Receipt {
    pub(crate) status: U64,
    pub(crate) gas_used: U64,
    pub(crate) contract_address: Option<Address>,
}

/// What a transaction does, apart from who sends it and what it pays for gas.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
pub struct Message {
    /// The account called, or `None` to create a contract.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub to: Option<Address>,
    /// Native coin sent along, in wei.
    pub value: U256,
    /// The calldata, or the creation code.
    pub data: Bytes,
}

impl Message {
    /// A call that sends no coin.
    pub fn call(to: Address, call: &impl SolCall) -> Self {
        Self { to: Some(to), value: U256::ZERO, data: call.abi_encode().into() }
    }

    /// A payment of native coin.
    pub fn pay(to: Address, wei: U256) -> Self {
        Self { to: Some(to), value: wei, data: Bytes::new() }
    }

    /// The creation of a contract.
    pub fn create(code: Bytes) -> Self {
        Self { to: None, value: U256::ZERO, data: code }
    }
}

#[derive(Deserialize)]
struct Response {
    #[serde(default)]
    result: Value,
    error: Option<Refusal>,
}

#[derive(Deserialize)]
struct Refusal {
    message: String,
}

impl Rpc {
    /// Prepares to call an `http` or `https` endpoint. Sends nothing yet.
    pub fn new(url: &str) -> Result<Self, Error> {
        let url = Url::parse(url).ok().filter(|url| matches!(url.scheme(), "http" | "https"));
        let url = url.ok_or(Error::BadUrl)?;
        let builder = reqwest::Client::builder();
        let http = builder.tls_built_in_root_certs(url.scheme() == "https").build().map_err(unreachable)?;
        Ok(Self { http, url, timeout: REQUEST_TIMEOUT })
    }

    pub(crate) fn with_timeout(self, timeout: Duration) -> Self {
        Self { timeout, ..self }
    }

    async fn request<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        let body = json!({ "jsonrpc": "2.0", "id": 1, "method": method, "params": params });
        let reply = self
            .http
            .post(self.url.clone())
            .timeout(self.timeout)
            .json(&body)
            .send()
            .await
            .map_err(unreachable)?;
        let status = reply.status();
        let bytes = reply.bytes().await.map_err(unreachable)?;
        // Providers send refusals under all sorts of HTTP statuses, so the body is read first.
        let malformed = |error: serde_json::Error| Error::Malformed { method, reason: error.to_string() };
        match serde_json::from_slice(&bytes) {
            _ if status == reqwest::StatusCode::TOO_MANY_REQUESTS => {
                Err(Error::Unreachable(status.to_string()))
            }
            Ok(Response { error: Some(Refusal { message }), .. }) => Err(Error::Refused { method, message }),
            _ if !status.is_success() => Err(Error::Unreachable(status.to_string())),
            Ok(Response { result, .. }) => serde_json::from_value(result).map_err(malformed),
            Err(error) => Err(malformed(error)),
        }
    }

    /// The chain's EIP-155 id.
    pub async fn chain_id(&self) -> Result<u64, Error> {
        Ok(self.request::<U64>("eth_chainId", json!([])).await?.to())
    }

    /// An account's native coin at the head, in wei.
    pub async fn balance(&self, account: Address) -> Result<U256, Error> {
        self.request("eth_getBalance", json!([account, "latest"])).await
    }

    /// Calls a view function at the head.
    pub async fn view<C: SolCall>(&self, contract: Address, call: &C) -> Result<C::Return, Error> {
        self.view_in(contract, call, json!("latest")).await
    }

    pub(crate) async fn view_at<C: SolCall>(
        &self,
        to: Address,
        call: &C,
        height: u64,
    ) -> Result<C::Return, Error> {
        self.view_in(to, call, json!(U64::from(height))).await
    }

    async fn view_in<C: SolCall>(&self, to: Address, call: &C, block: Value) -> Result<C::Return, Error> {
        let method = "eth_call";
        let answer: Bytes = self.request(method, json!([Message::call(to, call), block])).await?;
        C::abi_decode_returns(&answer).map_err(|error| Error::Malformed { method, reason: error.to_string() })
    }

    pub(crate) async fn head(&self) -> Result<Header, Error> {
        self.request("eth_getBlockByNumber", json!(["latest", false])).await
    }

    /// Fails with [`Error::Unsteady`] if the chain has no such block (any more).
    pub(crate) async fn header(&self, height: u64) -> Result<Header, Error> {
        let params = json!([U64::from(height), false]);
        self.request::<Option<Header>>("eth_getBlockByNumber", params).await?.ok_or(Error::Unsteady)
    }

    pub(crate) async fn code(&self, account: Address) -> Result<Bytes, Error> {
        self.request("eth_getCode", json!([account, "latest"])).await
    }

    /// The first nonce that no mined transaction has used.
    pub(crate) async fn mined_nonce(&self, account: Address) -> Result<u64, Error> {
        Ok(self.request::<U64>("eth_getTransactionCount", json!([account, "latest"])).await?.to())
    }

    /// The logs of `contract` whose first indexed argument is `subject`, in blocks `from..=to`.
    pub(crate) async fn logs(
        &self,
        contract: Address,
        subject: B256,
        from: u64,
        to: u64,
    ) -> Result<Vec<Log>, Error> {
        let filter = json!({
            "address": contract,
            "topics": [null, subject],
            "fromBlock": U64::from(from),
            "toBlock": U64::from(to),
        });
        self.request("eth_getLogs", json!([filter])).await
    }

    /// Fails with [`Error::Refused`] if the message would revert.
    pub(crate) async fn estimate_gas(&self, from: Address, message: &Message) -> Result<u64, Error> {
        let mut call = json!(message);
        call["from"] = json!(from);
        Ok(self.request::<U64>("eth_estimateGas", json!([call])).await?.to())
    }

    pub(crate) async fn gas_price(&self) -> Result<u128, Error> {
        Ok(self.request::<U128>("eth_gasPrice", json!([])).await?.to())
    }

    pub(crate) async fn suggested_tip(&self) -> Result<u128, Error> {
        Ok(self.request::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to())
    }

    pub(crate) async fn broadcast(&self, signed: &Bytes) -> Result<B256, Error> {
        self.request("eth_sendRawTransaction", json!([signed])).await
    }

    pub(crate) async fn receipt(&self, transaction: B256) -> Result<Option<Receipt>, Error> {
        self.request("eth_getTransactionReceipt", json!([transaction])).await
    }
}

fn unreachable(error: reqwest::Error) -> Error {
    let error = error.without_url();
    let mut cause: &dyn std::error::Error = &error;
    while let Some(deeper) = cause.source() {
        cause = deeper;
    }
    Error::Unreachable(cause.to_string())
}
