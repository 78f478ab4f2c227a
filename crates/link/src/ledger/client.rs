//! The requests to a node.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use earnest_core::Amount;
use earnest_proto::{
    ContractAddress, MAX_MESSAGE_BYTES,
    ledger::v1::{self as wire, ledger_service_client::LedgerServiceClient, transaction_body::Kind},
};
use earnest_service::{Dialler, lock, random, status_text};
use ed25519_dalek::SigningKey;
use futures::{StreamExt, stream::BoxStream};
use prost::Message;
use tokio::{
    task::{JoinHandle, spawn_blocking},
    time::Instant,
};
use tonic::{Code, Response, Status, transport::Channel};

use super::{
    codec::{self, event, head, malformed},
    payments::Payments,
};
use crate::{
    Chain, ChainError, ChainInfo, Contract, Development, Event, Head, Journal, Notes, Outgoing, Preparation,
    Present, Sent, Tracked, Update,
};

/// How long a transaction stays valid, beyond the inclusion bound. The contract enforces the real deadline.
const VALID_MS: u64 = 3_600_000;
/// The wait for an answer that may be large, or that no deadline depends on.
pub(super) const PATIENT: Duration = Duration::from_secs(10);
/// The bounds of the guess at a round trip, when no answer has come.
const SLOW_TRIPS_MS: (u64, u64) = (250, 3000);
/// The most transactions in one request.
const REQUEST_TRANSACTIONS: usize = 256;
/// How many requests are being signed while the node checks the one before them.
const SIGNED_AHEAD: usize = 2;

/// A chain node, as one key sees it.
pub struct Ledger {
    name: String,
    dialler: Dialler,
    pub(super) key: Arc<SigningKey>,
    /// Whether to stream only what concerns the key.
    filtered: bool,
    connection: Mutex<Option<Connection>>,
    time_ms: Arc<AtomicU64>,
    nonce: AtomicU64,
    /// How long the last answer took, or a guess if none came.
    round_trip_ms: AtomicU64,
    pub(super) payments: Mutex<Payments>,
}

#[derive(Clone)]
pub(super) struct Connection {
    pub(super) client: LedgerServiceClient<Channel>,
    pub(super) info: Arc<ChainInfo>,
    /// The time of block 0.
    start_ms: u64,
}

pub(super) fn unreachable(status: &Status) -> ChainError {
    ChainError::Unreachable(status_text(status))
}

pub(super) async fn within<T>(
    limit: Duration,
    call: impl Future<Output = Result<Response<T>, Status>>,
) -> Result<T, ChainError> {
    content(tokio::time::timeout(limit, call).await.map_err(|_| ChainError::Silent)?)
}

fn content<T>(answer: Result<Response<T>, Status>) -> Result<T, ChainError> {
    answer.map(Response::into_inner).map_err(|status| unreachable(&status))
}

impl Ledger {
    /// The client of a party, which hears only of its own contracts. The node's chain must have this name.
    pub fn new(name: &str, dialler: Dialler, key: SigningKey) -> Self {
        // Any start will do: the nonce only keeps a repeated call from being taken for a replay.
        let nonce = AtomicU64::new(random().map_or(0, u64::from_le_bytes));
        let (connection, time_ms, round_trip_ms, payments) = Default::default();
        Self {
            name: name.into(),
            dialler,
            key: Arc::new(key),
            filtered: true,
            connection,
            time_ms,
            nonce,
            round_trip_ms,
            payments,
        }
    }

    /// The client of an onlooker, which hears of every contract. Its key serves only to settle and to draw.
    pub fn observer(name: &str, dialler: Dialler, key: SigningKey) -> Self {
        Self { filtered: false, ..Self::new(name, dialler, key) }
    }

    pub(super) fn connection(&self) -> Result<Connection, ChainError> {
        lock(&self.connection)
            .clone()
            .ok_or_else(|| ChainError::Unreachable("it has not answered yet".into()))
    }

    /// How long an answer may take, or a stream be quiet, before the connection counts as dead: two blocks, within
    /// sensible bounds, and a few round trips.
    fn silence(&self) -> Duration {
        let blocks_ms =
            self.connection().map_or(2000, |own| own.info.known.block_interval_ms.saturating_mul(2));
        Duration::from_millis(blocks_ms.clamp(700, 10_000) + 3 * self.round_trip_ms.load(Ordering::Relaxed))
    }

    /// Waits for an answer that should be prompt. Silence may be a slow link, so the next wait is then longer.
    async fn promptly<T>(&self, asking: impl Future<Output = T>) -> Result<T, ChainError> {
        let (asked, (least_ms, most_ms)) = (Instant::now(), SLOW_TRIPS_MS);
        let answer = tokio::time::timeout(self.silence(), asking).await;
        let trip_ms = match answer {
            Ok(_) => u64::try_from(asked.elapsed().as_millis()).unwrap_or(most_ms),
            Err(_) => (2 * self.round_trip_ms.load(Ordering::Relaxed)).max(least_ms),
        };
        self.round_trip_ms.store(trip_ms.min(most_ms), Ordering::Relaxed);
        answer.map_err(|_| ChainError::Silent)
    }

    /// The expiry of a transaction that no deadline bounds.
    fn far_expiry_ms(&self, info: &ChainInfo) -> u64 {
        self.time_ms.load(Ordering::Relaxed).saturating_add(info.inclusion_bound_ms).saturating_add(VALID_MS)
    }

    fn next_nonce(&self) -> u64 {
        self.nonce.fetch_add(1, Ordering::Relaxed)
    }

    pub(super) fn sign_payment(&self, info: &ChainInfo, kind: Kind, expires_ms: u64) -> wire::Transaction {
        let (chain_id, sender, nonce) = (info.id.clone(), info.account.clone(), self.next_nonce());
        wire::TransactionBody { chain_id, sender, expires_ms, nonce, kind: Some(kind) }.sign(&self.key)
    }

    /// Takes as many calls as one request holds, and signs them on another thread, beginning at once.
    fn sign_some(
        &self,
        info: &ChainInfo,
        calls: &mut std::slice::Iter<'_, Outgoing>,
    ) -> Option<JoinHandle<Vec<wire::Transaction>>> {
        let (key, mut bodies, mut bytes) = (self.key.clone(), Vec::new(), 0);
        for call in calls.take(REQUEST_TRANSACTIONS) {
            let expires_ms = self.far_expiry_ms(info).min(call.deadline_ms);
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

    pub(super) async fn send(&self, transactions: Vec<wire::Transaction>) -> Result<Vec<Sent>, ChainError> {
        let (mut client, count) = (self.connection()?.client, transactions.len());
        let answer = content(self.promptly(client.submit(wire::SubmitRequest { transactions })).await?)?;
        let answers: Vec<_> = answer.admissions.iter().map(codec::sent).collect();
        if answers.len() == count { Ok(answers) } else { Err(malformed("too few admissions")) }
    }

    /// Hands each page of these contracts to `take`.
    pub(super) async fn read_contracts(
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

    /// The time of the latest block.
    pub(super) async fn present_ms(&self) -> Result<u64, ChainError> {
        let Connection { info, start_ms, .. } = self.connection()?;
        let time_ms =
            start_ms.saturating_add(self.height().await?.saturating_mul(info.known.block_interval_ms));
        self.time_ms.fetch_max(time_ms, Ordering::Relaxed);
        Ok(time_ms)
    }

    /// The latest height. No request is cheaper than one for no contracts.
    pub(super) async fn height(&self) -> Result<u64, ChainError> {
        let mut client = self.connection()?.client;
        Ok(content(self.promptly(client.get_contracts(wire::GetContractsRequest::default())).await?)?.height)
    }
}

#[async_trait]
impl Chain for Ledger {
    fn remember(&self, notes: Notes, journal: Journal) {
        *lock(&self.payments) = Payments::restore(&notes, journal);
    }

    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let mut client = LedgerServiceClient::new(self.dialler.channel());
        let chain = content(self.promptly(client.get_chain(wire::GetChainRequest {})).await?)?;
        let info = codec::describe(&self.name, self.key.verifying_key().to_bytes(), &chain)?;
        let start_ms = chain.genesis.map_or(0, |genesis| genesis.start_ms);
        self.time_ms.store(chain.head.map_or(0, |head| head.time_ms), Ordering::Relaxed);
        *lock(&self.connection) = Some(Connection { client, info: Arc::new(info.clone()), start_ms });
        Ok(info)
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        let mut client = self.connection()?.client;
        let request = client.get_block(wire::GetBlockRequest { height, offset: u32::MAX });
        match self.promptly(request).await? {
            Ok(block) => Ok(Some(head(block.into_inner().header, 0)?.hash)),
            Err(status) if status.code() == Code::NotFound => Ok(None),
            Err(status) => Err(unreachable(&status)),
        }
    }

    async fn updates(
        &self,
        after: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let (Connection { mut client, info, .. }, silence) = (self.connection()?, self.silence());
        let (interval_ms, time_ms) = (info.known.block_interval_ms, self.time_ms.clone());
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

    async fn present(&self) -> Result<Present, ChainError> {
        Ok(Present { time_ms: self.present_ms().await?, ..Present::default() })
    }

    /// The node refuses a contract's second first call, and its stream has all the account's contracts.
    async fn prepare(&self, _: &Contract) -> Result<Preparation, ChainError> {
        Ok(Preparation::default())
    }

    fn track(&self, _: &Tracked) {}

    fn forget(&self, _: &Contract) {}

    /// Each call expires at its deadline, so the node puts a late secret in no block.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        let (info, mut calls, mut answers) = (self.connection()?.info, calls.iter(), Vec::new());
        let mut requests = std::iter::from_fn(|| self.sign_some(&info, &mut calls));
        let mut signing: VecDeque<_> = requests.by_ref().take(SIGNED_AHEAD).collect();
        // They are sent one at a time, so that the node gets the calls in their order.
        while let Some(next) = signing.pop_front() {
            let signed = next.await.map_err(|_| ChainError::Refused("the process is stopping".into()))?;
            signing.extend(requests.next());
            answers.extend(self.send(signed).await?);
        }
        Ok(answers)
    }

    fn development(&self) -> Option<&dyn Development> {
        Some(self)
    }
}

#[async_trait]
impl Development for Ledger {
    async fn draw(&self, account: &[u8], asset: &str, amount: Amount) -> Result<(), ChainError> {
        let info = self.connection()?.info;
        let mut stock = info.known.assets.iter().zip(self.amounts(&[]).await?);
        let (known, left) = (stock.find(|(known, _)| known.symbol == asset))
            .ok_or_else(|| ChainError::Refused(format!("the chain has no asset {asset:?}")))?;
        if left < amount {
            return Err(ChainError::Refused(format!(
                "the faucet holds only {} {asset}",
                left.decimal(known.decimals)
            )));
        }
        let payment = wire::Payment { to: account.to_vec(), asset: asset.into(), amount: amount.to_string() };
        let draw = self.sign_payment(&info, Kind::Draw(payment), self.far_expiry_ms(&info));
        self.send(vec![draw])
            .await?
            .into_iter()
            .collect::<Sent>()
            .map_err(|why| ChainError::Refused(why.to_string()))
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
