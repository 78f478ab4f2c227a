//! The requests to a node.

use std::{
    collections::{HashSet, VecDeque},
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use earnest_core::{Agreement, Amount, DealId};
use earnest_proto::{
    ContractAddress, MAX_MESSAGE_BYTES, TransactionId,
    ledger::v1::{self as wire, ledger_service_client::LedgerServiceClient, transaction_body::Kind},
};
use earnest_service::{Dialler, lock, random, status_text};
use ed25519_dalek::{SigningKey, VerifyingKey};
use futures::{StreamExt, stream::BoxStream};
use hex::FromHex;
use prost::Message;
use tokio::task::{JoinHandle, spawn_blocking};
use tonic::{Code, Response, Status, transport::Channel};

use super::{
    codec::{self, event, head, malformed},
    search::Search,
};
use crate::{Chain, ChainError, ChainInfo, Contract, Event, Head, KnownAsset, Outgoing, Remnant, Update};

/// How long a transaction stays valid, beyond the inclusion bound. The contract enforces the real deadline.
const VALID_MS: u64 = 3_600_000;
/// How many inclusion bounds a payment stays valid. Its sender can then know that one which is lost stays so.
const PAYMENT_BOUNDS: u64 = 10;
/// The wait for an answer that may be large, or that no deadline depends on.
const PATIENT: Duration = Duration::from_secs(10);
/// The most transactions in one request.
const REQUEST_TRANSACTIONS: usize = 256;
/// How many requests are being signed while the node checks the one before them.
const SIGNED_AHEAD: usize = 2;

/// A chain node, as one key sees it.
pub struct Ledger {
    name: String,
    dialler: Dialler,
    key: Arc<SigningKey>,
    /// Whether to stream only what concerns the key.
    filtered: bool,
    connection: Mutex<Option<Connection>>,
    time_ms: Arc<AtomicU64>,
    nonce: AtomicU64,
}

#[derive(Clone)]
struct Connection {
    client: LedgerServiceClient<Channel>,
    info: Arc<ChainInfo>,
    /// The time of block 0.
    start_ms: u64,
}

fn unreachable(status: &Status) -> ChainError {
    ChainError::Unreachable(status_text(status))
}

async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, ChainError> {
    let answer = tokio::time::timeout(limit, call).await.map_err(|_| ChainError::Silent)?;
    answer.map(Response::into_inner).map_err(|status| unreachable(&status))
}

/// How long a stream may be quiet before it counts as dead: two blocks, within sensible bounds.
fn silence(info: &ChainInfo) -> Duration {
    Duration::from_millis(info.known.block_interval_ms.saturating_mul(2).clamp(700, 10_000))
}

impl Ledger {
    /// The client of a party, which hears only of its own contracts. The node's chain must have this name.
    pub fn new(name: &str, dialler: Dialler, key: SigningKey) -> Self {
        // Any start will do: the nonce only keeps a repeated call from being taken for a replay.
        let nonce = AtomicU64::new(random().map_or(0, u64::from_le_bytes));
        let (connection, time_ms) = Default::default();
        Self { name: name.into(), dialler, key: Arc::new(key), filtered: true, connection, time_ms, nonce }
    }

    /// The client of an onlooker, which hears of every contract. Its key serves only to settle and to draw.
    pub fn observer(name: &str, dialler: Dialler, key: SigningKey) -> Self {
        Self { filtered: false, ..Self::new(name, dialler, key) }
    }

    fn connection(&self) -> Result<Connection, ChainError> {
        lock(&self.connection)
            .clone()
            .ok_or_else(|| ChainError::Unreachable("it has not answered yet".into()))
    }

    /// The expiry of a transaction that no deadline bounds.
    fn far_expiry_ms(&self, info: &ChainInfo) -> u64 {
        self.time_ms.load(Ordering::Relaxed).saturating_add(info.inclusion_bound_ms).saturating_add(VALID_MS)
    }

    fn next_nonce(&self) -> u64 {
        self.nonce.fetch_add(1, Ordering::Relaxed)
    }

    fn sign_payment(&self, info: &ChainInfo, kind: Kind, expires_ms: u64) -> wire::Transaction {
        let (chain_id, sender, nonce) = (info.id.clone(), info.account.clone(), self.next_nonce());
        wire::TransactionBody { chain_id, sender, expires_ms, nonce, kind: Some(kind) }.sign(&self.key)
    }

    /// Takes as many calls as one request holds, and signs them on another thread, beginning at once.
    fn sign_some(
        &self,
        info: &ChainInfo,
        calls: &mut std::slice::Iter<'_, Outgoing>,
        last_ms: fn(&Outgoing) -> u64,
    ) -> Option<JoinHandle<Vec<wire::Transaction>>> {
        let (key, mut bodies, mut bytes) = (self.key.clone(), Vec::new(), 0);
        for call in calls.take(REQUEST_TRANSACTIONS) {
            let expires_ms = self.far_expiry_ms(info).min(last_ms(call));
            let body = codec::call_body(&info.account, call, expires_ms, self.next_nonce());
            bytes += body.encoded_len();
            bodies.push(body);
            if bytes > MAX_MESSAGE_BYTES / 2 {
                break;
            }
        }
        (!bodies.is_empty())
            .then(|| spawn_blocking(move || bodies.iter().map(|body| body.sign(&key)).collect()))
    }

    async fn send(&self, transactions: Vec<wire::Transaction>) -> Result<Vec<Option<String>>, ChainError> {
        let (Connection { mut client, info, .. }, count) = (self.connection()?, transactions.len());
        let answer = within(silence(&info), client.submit(wire::SubmitRequest { transactions })).await?;
        let refusals: Vec<_> = answer.admissions.iter().map(codec::refusal).collect();
        if refusals.len() == count { Ok(refusals) } else { Err(malformed("too few admissions")) }
    }

    /// Sends calls, each to expire by `last_ms` of it.
    async fn send_calls(
        &self,
        calls: &[Outgoing],
        last_ms: fn(&Outgoing) -> u64,
    ) -> Result<Vec<Option<String>>, ChainError> {
        let (info, mut calls, mut refusals) = (self.connection()?.info, calls.iter(), Vec::new());
        let mut requests = std::iter::from_fn(|| self.sign_some(&info, &mut calls, last_ms));
        let mut signing: VecDeque<_> = requests.by_ref().take(SIGNED_AHEAD).collect();
        // They are sent one at a time, so that the node gets the calls in their order.
        while let Some(next) = signing.pop_front() {
            let signed = next.await.map_err(|_| ChainError::Refused("the process is stopping".into()))?;
            signing.extend(requests.next());
            refusals.extend(self.send(signed).await?);
        }
        Ok(refusals)
    }

    /// Hands each page of these contracts to `take`.
    async fn read_contracts(
        &self,
        mut addresses: &[[u8; 44]],
        mut take: impl FnMut(wire::Contract),
    ) -> Result<(), ChainError> {
        let (mut client, mut skip_calls) = (self.connection()?.client, 0u32);
        while !addresses.is_empty() {
            let asked = addresses.iter().take(2048).map(|address| address.to_vec()).collect();
            let request = wire::GetContractsRequest { addresses: asked, skip_calls };
            let page = within(PATIENT, client.get_contracts(request)).await?;
            if page.contracts.first().is_none_or(|first| !first.complete && first.calls.is_empty()) {
                return Err(malformed("an empty page"));
            }
            for contract in page.contracts {
                let read = skip_calls.saturating_add(contract.calls.len() as u32);
                skip_calls = if contract.complete { 0 } else { read };
                addresses = addresses.get(usize::from(contract.complete)..).unwrap_or_default();
                take(contract);
            }
        }
        Ok(())
    }

    /// The latest height. No request is cheaper than one for no contracts.
    async fn height(&self) -> Result<u64, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        Ok(within(silence(&info), client.get_contracts(wire::GetContractsRequest::default())).await?.height)
    }

    async fn search_receipts(
        &self,
        after: Option<u64>,
        known: &HashSet<DealId>,
    ) -> Result<Search, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let last = self.height().await?;
        let from_height = Some(after.map_or(0, |height| height.saturating_add(1)));
        let request = wire::SubscribeRequest { from_height, account: info.account.clone(), heartbeat_ms: 0 };
        let mut stream = within(PATIENT, client.subscribe(request)).await?;
        let mut search = Search::default();
        loop {
            let next =
                tokio::time::timeout(PATIENT, stream.message()).await.map_err(|_| ChainError::Silent)?;
            let message = next.map_err(|status| unreachable(&status))?.ok_or(ChainError::Silent)?;
            message.receipts.iter().for_each(|receipt| search.add_receipt(receipt, &info.account, known));
            if message.complete && message.header.is_some_and(|header| header.height >= last) {
                return Ok(search);
            }
        }
    }

    /// Makes a search's second and third passes.
    async fn complete(&self, mut search: Search) -> Result<Vec<Remnant>, ChainError> {
        self.read_contracts(&search.addresses(), |page| search.add_contract(&page)).await?;
        for height in search.heights() {
            self.search_block(height, &mut search).await?;
        }
        Ok(search.finish())
    }

    async fn search_block(&self, height: u64, search: &mut Search) -> Result<(), ChainError> {
        let (mut client, mut offset) = (self.connection()?.client, 0u32);
        loop {
            let page = within(PATIENT, client.get_block(wire::GetBlockRequest { height, offset })).await?;
            page.transactions.iter().for_each(|transaction| search.add_transaction(transaction));
            offset = offset.saturating_add(page.transactions.len() as u32);
            if page.transactions.is_empty() || page.header.is_none_or(|header| offset >= header.transactions)
            {
                return Ok(());
            }
        }
    }
}

#[async_trait]
impl Chain for Ledger {
    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let limit = self.connection().map_or(Duration::from_secs(2), |old| silence(&old.info));
        let mut client = LedgerServiceClient::new(self.dialler.channel());
        let chain = within(limit, client.get_chain(wire::GetChainRequest {})).await?;
        let info = codec::describe(&self.name, self.key.verifying_key().to_bytes(), &chain)?;
        let start_ms = chain.genesis.map_or(0, |genesis| genesis.start_ms);
        self.time_ms.store(chain.head.map_or(0, |head| head.time_ms), Ordering::Relaxed);
        *lock(&self.connection) = Some(Connection { client, info: Arc::new(info.clone()), start_ms });
        Ok(info)
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let request = client.get_block(wire::GetBlockRequest { height, offset: u32::MAX });
        match tokio::time::timeout(silence(&info), request).await.map_err(|_| ChainError::Silent)? {
            Ok(block) => Ok(Some(head(block.into_inner().header, 0)?.hash)),
            Err(status) if status.code() == Code::NotFound => Ok(None),
            Err(status) => Err(unreachable(&status)),
        }
    }

    async fn updates(
        &self,
        after: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let (silence, interval_ms, time_ms) =
            (silence(&info), info.known.block_interval_ms, self.time_ms.clone());
        let request = wire::SubscribeRequest {
            from_height: after.map(|height| height.saturating_add(1)),
            account: if self.filtered { info.account.clone() } else { Vec::new() },
            heartbeat_ms: (silence.as_millis() * 3 / 5) as u32,
        };
        let messages = futures::stream::unfold(
            within(silence, client.subscribe(request)).await?,
            move |mut stream| async move {
                match tokio::time::timeout(silence, stream.message()).await {
                    Ok(message) => {
                        Some((message.transpose()?.map_err(|status| unreachable(&status)), stream))
                    }
                    Err(_) => Some((Err(ChainError::Silent), stream)),
                }
            },
        );
        let update = move |message: Result<wire::SubscribeResponse, ChainError>| {
            let update = codec::update(message?, interval_ms)?;
            if let Some(head) = update.head {
                time_ms.store(head.tip_ms, Ordering::Relaxed);
            }
            Ok(update)
        };
        Ok(messages.map(update).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let address = |contract: &Contract| ContractAddress::of(&contract.agreement, contract.id).to_bytes();
        let (addresses, mut events) = (contracts.iter().map(address).collect::<Vec<_>>(), Vec::new());
        self.read_contracts(&addresses, |page| events.extend(page.calls.into_iter().filter_map(event)))
            .await?;
        Ok(events)
    }

    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        self.send_calls(calls, |_| u64::MAX).await
    }

    async fn submit_timely(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        self.send_calls(calls, |call| call.deadline_ms).await
    }

    async fn present_ms(&self) -> Result<u64, ChainError> {
        let Connection { info, start_ms, .. } = self.connection()?;
        let time_ms =
            start_ms.saturating_add(self.height().await?.saturating_mul(info.known.block_interval_ms));
        self.time_ms.fetch_max(time_ms, Ordering::Relaxed);
        Ok(time_ms)
    }

    async fn deals(&self, after: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<Remnant>, ChainError> {
        self.complete(self.search_receipts(after, known).await?).await
    }

    async fn terms_of(&self, deal: DealId, start_ms: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(self.complete(Search::for_deal(deal, start_ms)).await?.pop().and_then(|found| found.terms))
    }

    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let answer =
            within(PATIENT, client.get_balances(wire::GetBalancesRequest { account: account.to_vec() }))
                .await?;
        let of = |asset: &KnownAsset| {
            let balance = answer.balances.iter().find(|balance| balance.asset == asset.symbol);
            balance.and_then(|balance| balance.amount.parse().ok()).ok_or_else(|| malformed("balance"))
        };
        info.known.assets.iter().map(of).collect()
    }

    async fn draw(&self, account: &[u8], asset: &str, amount: Amount) -> Result<(), ChainError> {
        let info = self.connection()?.info;
        let mut stock = info.known.assets.iter().zip(self.balances(&[]).await?);
        let (known, left) = (stock.find(|(known, _)| known.symbol == asset))
            .ok_or_else(|| ChainError::Refused(format!("the chain has no asset {asset:?}")))?;
        if left < amount {
            return Err(ChainError::Refused(format!(
                "the faucet holds only {} {asset}",
                left.decimal(known.decimals)
            )));
        }
        let payment = wire::Payment { to: account.to_vec(), asset: asset.into(), amount: amount.to_string() };
        let refusals =
            self.send(vec![self.sign_payment(&info, Kind::Draw(payment), self.far_expiry_ms(&info))]).await?;
        refusals.into_iter().flatten().next().map_or(Ok(()), |reason| Err(ChainError::Refused(reason)))
    }

    /// Money sent to bytes that are no key is lost, so they are refused.
    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        let bytes = <[u8; 32]>::from_hex(text.trim()).ok();
        let key = bytes.and_then(|bytes| VerifyingKey::from_bytes(&bytes).ok());
        let key = key.filter(|key| !key.is_weak() && key.to_edwards().is_torsion_free());
        let wrong = || {
            let why = match bytes {
                Some(_) => "one of its digits must be wrong",
                None => "an account here is one, as 64 hex digits, or a peer's name",
            };
            ChainError::Refused(format!("{text:?} is not a public key; {why}"))
        };
        key.map(|key| key.to_bytes().to_vec()).ok_or_else(wrong)
    }

    async fn pay(&self, to: &[u8], asset: &str, amount: Amount) -> Result<Vec<u8>, ChainError> {
        let info = self.connection()?.info;
        let expires_ms =
            self.present_ms().await?.saturating_add(info.inclusion_bound_ms.saturating_mul(PAYMENT_BOUNDS));
        let payment = wire::Payment { to: to.to_vec(), asset: asset.into(), amount: amount.to_string() };
        let transaction = self.sign_payment(&info, Kind::Pay(payment), expires_ms);
        let id = TransactionId::new(expires_ms, &transaction.body);
        // After an error it may have arrived all the same, and only its receipt or its expiry can tell.
        let refusal = self.send(vec![transaction]).await.into_iter().flatten().flatten().next();
        refusal.map_or(Ok(id.0.to_vec()), |reason| Err(ChainError::Refused(reason)))
    }

    async fn is_paid(&self, payment: &[u8]) -> Result<bool, ChainError> {
        let expires_ms = payment.first_chunk().map_or(0, |bytes| u64::from_be_bytes(*bytes));
        let (has_expired, mut client) = (self.present_ms().await? >= expires_ms, self.connection()?.client);
        let asking = client.get_receipt(wire::GetReceiptRequest { transaction_id: payment.to_vec() });
        let receipt = match tokio::time::timeout(PATIENT, asking).await.map_err(|_| ChainError::Silent)? {
            Ok(answer) => answer.into_inner().receipt,
            Err(status) if status.code() == Code::NotFound => None,
            Err(status) => return Err(unreachable(&status)),
        };
        match receipt {
            Some(receipt) if receipt.rejection != 0 => {
                Err(ChainError::Refused(receipt.rejection().as_str_name().into()))
            }
            None if has_expired => Err(ChainError::Refused("it expired before any block took it".into())),
            receipt => Ok(receipt.is_some()),
        }
    }

    async fn pending(&self) -> Result<u32, ChainError> {
        Ok(within(PATIENT, self.connection()?.client.get_chain(wire::GetChainRequest {})).await?.pending)
    }

    async fn make_blocks(&self, count: u64) -> Result<Head, ChainError> {
        let Connection { mut client, info, .. } = self.connection()?;
        let made =
            within(PATIENT, client.make_blocks(wire::MakeBlocksRequest { count, as_if_late: false })).await?;
        head(made.head, info.known.block_interval_ms)
    }
}
