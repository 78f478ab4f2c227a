//! The standard `eth_` methods that Earnest uses.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use alloy_sol_types::SolCall;
use earnest_link::{Internet, Outside};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::rpc::endpoint::Endpoint;
use crate::rpc::node_errors::PoolRejection;
use crate::rpc::transport::{Delivery, Request, Transport};
use crate::rpc::types::{Header, Log, Receipt, Sent};
use crate::settings::Confirmations;
use crate::{Error, Message};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to one endpoint over HTTP. It keeps within rate limits, and tries a failed request again.
/// Its errors never quote a URL, which may hold an API key.
#[derive(Clone)]
pub struct Rpc {
    transport: Arc<Transport>,
}

impl Rpc {
    /// Prepares to call an `http` or `https` endpoint. An owner-only file may hold the value of the `Authorization`
    /// header. Sends nothing yet.
    pub fn new(url: &str, authorization_file: Option<&Path>) -> Result<Self, Error> {
        Self::through(&(Arc::new(Internet) as _), (url, authorization_file), None, REQUEST_TIMEOUT)
    }

    /// The same in any world. With a `chain_id`, an endpoint that serves another chain is not used.
    pub(crate) fn through(
        outside: &Arc<dyn Outside>,
        (url, authorization_file): (&str, Option<&Path>),
        chain_id: Option<u64>,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let endpoint = Endpoint::new(outside, url, authorization_file, timeout)?;
        Ok(Self { transport: Arc::new(Transport::new(endpoint, chain_id)) })
    }

    /// Whether the last request went unanswered.
    pub(crate) fn is_down(&self) -> bool {
        self.transport.is_down.load(Relaxed)
    }

    async fn make<T: DeserializeOwned>(&self, request: Request<'_>) -> Result<T, Error> {
        let method = request.method;
        let answer = self.transport.request(request).await?;
        serde_json::from_value(answer).map_err(|error| Error::Malformed { method, reason: error.to_string() })
    }

    async fn request<T: DeserializeOwned>(&self, method: &'static str, params: Value) -> Result<T, Error> {
        self.make(Request::new(method, params)).await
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
        self.view_at(contract, call, None).await
    }

    /// The same at a block, or else at the head. Most nodes keep the state of recent blocks only.
    pub(crate) async fn view_at<C: SolCall>(
        &self,
        to: Address,
        call: &C,
        height: Option<u64>,
    ) -> Result<C::Return, Error> {
        let block = height.map_or(json!("latest"), |height| json!(U64::from(height)));
        self.decode::<C>(json!([Message::call(to, call), block])).await
    }

    /// Calls an account as if it had this code. Not every node can.
    pub(crate) async fn view_with_code<C: SolCall>(
        &self,
        to: Address,
        code: &Bytes,
        call: &C,
    ) -> Result<C::Return, Error> {
        self.decode::<C>(json!([Message::call(to, call), "latest", { format!("{to:#x}"): { "code": code } }]))
            .await
    }

    async fn decode<C: SolCall>(&self, params: Value) -> Result<C::Return, Error> {
        let method = "eth_call";
        let answer: Bytes = self.request(method, params).await?;
        C::abi_decode_returns(&answer).map_err(|error| Error::Malformed { method, reason: error.to_string() })
    }

    pub(crate) async fn head(&self) -> Result<Header, Error> {
        self.make(Request::head()).await
    }

    /// The same, from a request that waits for no other.
    pub(crate) async fn urgent_head(&self) -> Result<Header, Error> {
        self.make(Request { is_urgent: true, ..Request::head() }).await
    }

    /// The latest block that is relied on when the head is `tip`.
    pub(crate) async fn confirmed(
        &self,
        tip: &Header,
        confirmations: Confirmations,
    ) -> Result<Header, Error> {
        let header = match confirmations {
            Confirmations::Blocks(count) if count.get() == 1 => *tip,
            Confirmations::Blocks(count) => self.header(tip.height().saturating_sub(count.get() - 1)).await?,
            Confirmations::Tag(tag) => self.named_header(tag).await?,
        };
        Ok(if header.height() < tip.height() && header.time_ms() <= tip.time_ms() { header } else { *tip })
    }

    /// Fails with [`Error::Unsteady`] if the chain has no such block (any more).
    pub(crate) async fn header(&self, height: u64) -> Result<Header, Error> {
        self.named_header(U64::from(height)).await
    }

    /// The same, for a block's number or tag.
    async fn named_header(&self, name: impl Serialize) -> Result<Header, Error> {
        let params = json!([name, false]);
        self.request::<Option<Header>>("eth_getBlockByNumber", params).await?.ok_or(Error::Unsteady)
    }

    pub(crate) async fn code(&self, account: Address) -> Result<Bytes, Error> {
        self.request("eth_getCode", json!([account, "latest"])).await
    }

    pub(crate) async fn code_at(&self, account: Address, height: u64) -> Result<Bytes, Error> {
        self.request("eth_getCode", json!([account, U64::from(height)])).await
    }

    /// The first nonce that no mined transaction has used.
    pub(crate) async fn mined_nonce(&self, account: Address) -> Result<u64, Error> {
        Ok(self.request::<U64>("eth_getTransactionCount", json!([account, "latest"])).await?.to())
    }

    /// The logs of `contract` in blocks `from..=to`: all, or those whose first indexed argument is `subject`.
    pub(crate) async fn logs(
        &self,
        contract: Address,
        subject: Option<B256>,
        from: u64,
        to: u64,
    ) -> Result<Vec<Log>, Error> {
        let filter = json!({
            "address": contract,
            "topics": subject.map_or(json!([]), |subject| json!([null, subject])),
            "fromBlock": U64::from(from),
            "toBlock": U64::from(to),
        });
        self.request("eth_getLogs", json!([filter])).await
    }

    /// The calldata of the transaction that made a log. Nodes forget old hashes, but not places in blocks.
    pub(crate) async fn calldata(&self, log: &Log) -> Result<Bytes, Error> {
        #[derive(Deserialize)]
        struct Transaction {
            input: Bytes,
        }
        let unplaced = || Error::Malformed { method: "eth_getLogs", reason: "no transactionIndex".into() };
        let params = json!([log.block_number, log.transaction_index.ok_or_else(unplaced)?]);
        let found: Option<Transaction> =
            self.request("eth_getTransactionByBlockNumberAndIndex", params).await?;
        Ok(found.ok_or(Error::Unsteady)?.input)
    }

    /// An account's transactions in a block, in order.
    pub(crate) async fn sent_in(&self, height: u64, account: Address) -> Result<Vec<Sent>, Error> {
        #[derive(Deserialize)]
        struct Block {
            transactions: Vec<Sent>,
        }
        let params = json!([U64::from(height), true]);
        let block: Option<Block> = self.request("eth_getBlockByNumber", params).await?;
        let mut transactions = block.ok_or(Error::Unsteady)?.transactions;
        transactions.retain(|sent| sent.from == Some(account));
        Ok(transactions)
    }

    /// What a message would return if it were sent now.
    pub(crate) async fn rehearse(&self, from: Address, message: &Message) -> Result<Bytes, Error> {
        let mut call = json!(message);
        call["from"] = json!(from);
        self.request("eth_call", json!([call, "latest"])).await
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

    /// Fails with [`Error::Rejected`] if the delivery's cutoff has passed.
    pub(crate) async fn broadcast(&self, signed: &Bytes, delivery: &Delivery) -> Result<(), Error> {
        let request = Request::new("eth_sendRawTransaction", json!([signed]));
        match self.transport.request(Request { delivery: Some(delivery), ..request }).await {
            Err(Error::Refused { message, .. })
                if PoolRejection::of(&message) == Some(PoolRejection::Known) =>
            {
                Ok(())
            }
            answer => answer.map(drop),
        }
    }

    pub(crate) async fn receipt(&self, transaction: B256) -> Result<Option<Receipt>, Error> {
        self.request("eth_getTransactionReceipt", json!([transaction])).await
    }
}
