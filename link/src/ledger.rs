//! The client of the bundled development chain.

use std::{
    collections::VecDeque,
    sync::{
        Arc, Mutex,
        atomic::{AtomicU64, Ordering},
    },
    time::Duration,
};

use async_trait::async_trait;
use earnest_core::{Amount, Stamp, check_name, limits};
use earnest_proto::{
    ContractAddress, MAX_MESSAGE_BYTES, decode_call, encode_call, fixed,
    ledger::v1::{self as wire, ledger_service_client::LedgerServiceClient, transaction_body::Kind},
};
use earnest_service::{Dialler, lock, random, status_text};
use ed25519_dalek::SigningKey;
use futures::{StreamExt, stream::BoxStream};
use prost::Message;
use tokio::task::{JoinHandle, spawn_blocking};
use tonic::{Code, Response, Status, transport::Channel};

use crate::{Chain, ChainError, ChainInfo, Contract, Event, Head, KnownAsset, KnownChain, Outgoing, Update};

/// How long a transaction stays valid, beyond the inclusion bound. The contract enforces the real deadline.
const VALID_MS: u64 = 3_600_000;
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
}

fn malformed(error: impl ToString) -> ChainError {
    ChainError::Malformed(error.to_string())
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

fn head(header: Option<wire::Header>, interval_ms: u64) -> Result<Head, ChainError> {
    let header = header.ok_or_else(|| malformed("no header"))?;
    Ok(Head {
        height: header.height,
        hash: fixed(&header.hash, "hash").map_err(malformed)?,
        next_ms: header.time_ms.saturating_add(interval_ms),
        tip_ms: header.time_ms,
    })
}

/// The call in a receipt, if it has one that can be read and is worth telling.
fn event(receipt: wire::Receipt) -> Option<Event> {
    // Of two parties that relay or settle in one block, the second has done nothing wrong.
    if matches!(receipt.rejection(), wire::Rejection::AlreadyDone | wire::Rejection::NothingDue) {
        return None;
    }
    let (address, (call, proof)) =
        (ContractAddress::from_bytes(&receipt.address)?, decode_call(receipt.call.as_ref()?).ok()?);
    let reason = || receipt.reason.chars().filter(|c| !c.is_control()).take(200).collect();
    Some(Event {
        deal: address.deal,
        contract: address.contract,
        sequence: receipt.sequence,
        stamp: Stamp { height: receipt.height, time_ms: receipt.time_ms },
        rejection: (receipt.rejection != 0).then(reason),
        sender: receipt.sender,
        call,
        proof,
    })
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

    fn describe(&self, chain: &wire::GetChainResponse) -> Result<ChainInfo, ChainError> {
        let genesis = chain
            .genesis
            .as_ref()
            .filter(|genesis| genesis.block_interval_ms > 0 && !genesis.assets.is_empty());
        let genesis = genesis.ok_or_else(|| malformed("no genesis"))?;
        if earnest_core::fold_name(&genesis.name) != earnest_core::fold_name(&self.name) {
            return Err(ChainError::OtherChain {
                expected: self.name.clone(),
                found: format!("{:?}", genesis.name),
            });
        }
        let asset = |asset: &wire::Asset| {
            check_name(&asset.symbol).map_err(malformed)?;
            let decimals = u8::try_from(asset.decimals).ok().filter(|&decimals| decimals <= limits::DECIMALS);
            Ok(KnownAsset {
                symbol: asset.symbol.clone(),
                decimals: decimals.ok_or_else(|| malformed("decimals"))?,
                id: Vec::new(),
            })
        };
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: genesis.block_interval_ms,
                // A step must cover inclusion, and a block in which to notice what the last party did.
                least_delta_ms: genesis.inclusion_bound_ms.saturating_add(genesis.block_interval_ms),
                assets: genesis.assets.iter().map(asset).collect::<Result<_, ChainError>>()?,
            },
            id: chain.chain_id.clone(),
            account: self.key.verifying_key().to_bytes().to_vec(),
            accounts_are_keys: true,
            inclusion_bound_ms: genesis.inclusion_bound_ms,
            fee_reserve: Amount::ZERO,
            manual: chain.manual,
        })
    }

    fn body(&self, info: &ChainInfo, chain_id: &[u8], kind: Kind) -> wire::TransactionBody {
        let soonest = self.time_ms.load(Ordering::Relaxed).saturating_add(info.inclusion_bound_ms);
        wire::TransactionBody {
            chain_id: chain_id.to_vec(),
            sender: info.account.clone(),
            expires_ms: soonest.saturating_add(VALID_MS),
            nonce: self.nonce.fetch_add(1, Ordering::Relaxed),
            kind: Some(kind),
        }
    }

    fn call_body(&self, info: &ChainInfo, call: &Outgoing) -> wire::TransactionBody {
        let Contract { agreement, id } = &call.contract;
        let invocation = wire::Invocation {
            address: ContractAddress::of(agreement, *id).to_bytes().to_vec(),
            terms: if call.is_open { Vec::new() } else { agreement.encoded().to_vec() },
            call: Some(encode_call(&call.call, &call.proof)),
        };
        // Bound to the chain that the terms name, whichever chain the node has become.
        let binding = agreement.rules.sites().get(*id).and_then(|site| agreement.chains.get(site.chain));
        self.body(info, binding.map_or(&[], |binding| &binding.id), Kind::Invoke(invocation))
    }

    /// Takes as many calls as one request holds, and signs them on another thread, beginning at once.
    fn sign_some(
        &self,
        info: &ChainInfo,
        calls: &mut std::slice::Iter<'_, Outgoing>,
    ) -> Option<JoinHandle<Vec<wire::Transaction>>> {
        let (key, mut bodies, mut bytes) = (self.key.clone(), Vec::new(), 0);
        for body in calls.take(REQUEST_TRANSACTIONS).map(|call| self.call_body(info, call)) {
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
        let (Connection { mut client, info }, count) = (self.connection()?, transactions.len());
        let answer = within(silence(&info), client.submit(wire::SubmitRequest { transactions })).await?;
        let refusal = |admission: &wire::Admission| {
            (admission.rejection != 0).then(|| admission.rejection().as_str_name().into())
        };
        let refusals: Vec<_> = answer.admissions.iter().map(refusal).collect();
        if refusals.len() == count { Ok(refusals) } else { Err(malformed("too few admissions")) }
    }
}

#[async_trait]
impl Chain for Ledger {
    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let limit = self.connection().map_or(Duration::from_secs(2), |old| silence(&old.info));
        let mut client = LedgerServiceClient::new(self.dialler.channel());
        let chain = within(limit, client.get_chain(wire::GetChainRequest {})).await?;
        let info = self.describe(&chain)?;
        self.time_ms.store(chain.head.map_or(0, |head| head.time_ms), Ordering::Relaxed);
        *lock(&self.connection) = Some(Connection { client, info: Arc::new(info.clone()) });
        Ok(info)
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        let Connection { mut client, info } = self.connection()?;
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
        let Connection { mut client, info } = self.connection()?;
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
            let message = message?;
            let head = head(message.header, interval_ms)?;
            time_ms.store(head.tip_ms, Ordering::Relaxed);
            let events = message.receipts.into_iter().filter_map(event).collect();
            let head = message.complete.then_some(head);
            Ok(Update {
                events,
                overheard: Vec::new(),
                head,
                landmark: head.map(|head| (head.height, head.hash)),
            })
        };
        Ok(messages.map(update).boxed())
    }

    async fn calls(&self, mut contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let (mut client, mut events, mut skip_calls) = (self.connection()?.client, Vec::new(), 0u32);
        while !contracts.is_empty() {
            let address = |contract: &Contract| {
                ContractAddress::of(&contract.agreement, contract.id).to_bytes().to_vec()
            };
            let addresses = contracts.iter().take(2048).map(address).collect();
            let page =
                within(PATIENT, client.get_contracts(wire::GetContractsRequest { addresses, skip_calls }))
                    .await?;
            if page.contracts.first().is_none_or(|first| !first.complete && first.calls.is_empty()) {
                return Err(malformed("an empty page"));
            }
            for contract in page.contracts {
                skip_calls = if contract.complete {
                    0
                } else {
                    skip_calls.saturating_add(contract.calls.len() as u32)
                };
                contracts = contracts.get(usize::from(contract.complete)..).unwrap_or_default();
                events.extend(contract.calls.into_iter().filter_map(event));
            }
        }
        Ok(events)
    }

    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        let (info, mut calls, mut refusals) = (self.connection()?.info, calls.iter(), Vec::new());
        let mut requests = std::iter::from_fn(|| self.sign_some(&info, &mut calls));
        let mut signing: VecDeque<_> = requests.by_ref().take(SIGNED_AHEAD).collect();
        // They are sent one at a time, so that the node gets the calls in their order.
        while let Some(next) = signing.pop_front() {
            let signed = next.await.map_err(|_| ChainError::Refused("the process is stopping".into()))?;
            signing.extend(requests.next());
            refusals.extend(self.send(signed).await?);
        }
        Ok(refusals)
    }

    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        let Connection { mut client, info } = self.connection()?;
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
            self.send(vec![self.body(&info, &info.id, Kind::Draw(payment)).sign(&self.key)]).await?;
        refusals.into_iter().flatten().next().map_or(Ok(()), |reason| Err(ChainError::Refused(reason)))
    }

    async fn pending(&self) -> Result<u32, ChainError> {
        Ok(within(PATIENT, self.connection()?.client.get_chain(wire::GetChainRequest {})).await?.pending)
    }

    async fn make_blocks(&self, count: u64) -> Result<Head, ChainError> {
        let Connection { mut client, info } = self.connection()?;
        let made =
            within(PATIENT, client.make_blocks(wire::MakeBlocksRequest { count, as_if_late: false })).await?;
        head(made.head, info.known.block_interval_ms)
    }
}
