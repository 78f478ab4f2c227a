//! The standard `eth_` methods that Earnest uses.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, B256, Bytes, U64, U128, U256};
use alloy_sol_types::SolCall;
use earnest_link::{Internet, Outside};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use crate::rpc::delivery::{Cutoff, Delivery};
use crate::rpc::endpoint::Endpoint;
use crate::rpc::transport::{Request, Transport};
use crate::rpc::types::{Header, Log, Receipt, Sent};
use crate::{Error, Message};

const REQUEST_TIMEOUT: Duration = Duration::from_secs(20);

/// A connection to one chain over HTTP. It keeps within rate limits, and tries a failed request again.
/// Its errors never quote a URL, which may hold an API key.
#[derive(Clone)]
pub struct Rpc {
    transport: Arc<Transport>,
}

impl Rpc {
    /// Prepares to call an `http` or `https` endpoint. An owner-only file may hold the value of the `Authorization`
    /// header. Sends nothing yet.
    pub fn new(url: &str, authorization_file: Option<&Path>) -> Result<Self, Error> {
        Self::among(&(Arc::new(Internet) as _), [(url, authorization_file)], 0, REQUEST_TIMEOUT)
    }

    /// Uses the first of these endpoints, and the next whenever one fails.
    pub(crate) fn among<'a>(
        outside: &Arc<dyn Outside>,
        endpoints: impl IntoIterator<Item = (&'a str, Option<&'a Path>)>,
        chain_id: u64,
        timeout: Duration,
    ) -> Result<Self, Error> {
        let endpoints = endpoints.into_iter().map(|(url, file)| Endpoint::new(outside, url, file, timeout));
        Ok(Self { transport: Arc::new(Transport::new(endpoints.collect::<Result<_, _>>()?, chain_id)) })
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
        let head = self.make(Request::head()).await?;
        self.transport.present_ms(&head);
        Ok(head)
    }

    /// The time of the latest block, from a request that waits for no other.
    pub(crate) async fn present_ms(&self) -> Result<u64, Error> {
        let head = self.make(Request { is_urgent: true, ..Request::head() }).await?;
        Ok(self.transport.present_ms(&head))
    }

    /// Changes to an endpoint whose head is later than this, if there is one.
    pub(crate) async fn seek_later_than(&self, time_ms: u64) {
        self.transport.seek_later_than(time_ms).await;
    }

    /// Changes to the next endpoint. One that leaves logs out still answers, so no request would fail over by itself.
    pub(crate) fn leave_endpoint(&self) {
        self.transport.leave_endpoint();
    }

    /// Fails with [`Error::Unsteady`] if the chain has no such block (any more).
    pub(crate) async fn header(&self, height: u64) -> Result<Header, Error> {
        self.named_header(U64::from(height)).await
    }

    /// The same, for a block's number or tag.
    pub(crate) async fn named_header(&self, name: impl Serialize) -> Result<Header, Error> {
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

    /// Fails with [`Error::Refused`] if the message would revert. The node sees the message, so this heeds
    /// a secret's cutoff.
    pub(crate) async fn estimate_gas(
        &self,
        from: Address,
        message: &Message,
        cutoff: Option<Cutoff>,
    ) -> Result<u64, Error> {
        let mut call = json!(message);
        call["from"] = json!(from);
        let delivery = Some(&mut Delivery::new(cutoff));
        let request = Request { delivery, ..Request::new("eth_estimateGas", json!([call])) };
        Ok(self.make::<U64>(request).await?.to())
    }

    pub(crate) async fn gas_price(&self) -> Result<u128, Error> {
        Ok(self.request::<U128>("eth_gasPrice", json!([])).await?.to())
    }

    pub(crate) async fn suggested_tip(&self) -> Result<u128, Error> {
        Ok(self.request::<U128>("eth_maxPriorityFeePerGas", json!([])).await?.to())
    }

    /// Fails with [`Error::Rejected`] if the delivery's cutoff has passed.
    pub(crate) async fn broadcast(&self, signed: &Bytes, delivery: &mut Delivery) -> Result<(), Error> {
        let request = Request::new("eth_sendRawTransaction", json!([signed]));
        self.transport.request(Request { delivery: Some(delivery), ..request }).await.map(drop)
    }

    pub(crate) async fn receipt(&self, transaction: B256) -> Result<Option<Receipt>, Error> {
        self.request("eth_getTransactionReceipt", json!([transaction])).await
    }
}
