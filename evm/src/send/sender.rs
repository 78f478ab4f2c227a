//! A client's one way to send: it fetches what the outbox needs, and signs, broadcasts and saves what that decides.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use alloy_primitives::{Address, U256, keccak256};
use earnest_core::DealId;
use earnest_link::{Fees, Journal, Notes};
use earnest_service::lock;
use futures::future::join;
use tokio::time::Instant;

use crate::key::wallet::Draft;
use crate::rpc::endpoints::{Alive, Endpoints};
use crate::rpc::transport::{Cutoff, Delivery};
use crate::rpc::types::Header;
use crate::send::fees::{self, Market, Quote};
use crate::send::gas::{self, Prices};
use crate::send::order::Order;
use crate::send::outbox::{Outbox, Policy, Refused};
use crate::{Error, Wallet, assets};

const NOTE: &str = "outbox";

/// Enough to take a tip from one wei to any ceiling.
const MOST_BIDS: usize = 48;

/// How often the prices of storage and of a transaction are measured while nothing is sent.
const GAS_PERIOD: Duration = Duration::from_secs(3600);

/// What is kept outside the outbox's lock, for those who must not wait for a send.
#[derive(Default)]
struct Known {
    journal: Journal,
    /// What an earlier process had, until the outbox takes it.
    resumed: Option<Outbox>,
    saved: Vec<u8>,
    is_busy: bool,
    underfunded: Vec<DealId>,
    tip: Option<u128>,
    prices: Prices,
    /// The rollup's oracle, or that there is none, once that is known.
    oracle: Option<Option<Address>>,
    /// When the tip was last asked for, and when gas was last measured.
    tip_asked: Option<Instant>,
    gas_measured: Option<Instant>,
}

pub(crate) struct Sender {
    pub(crate) endpoints: Endpoints,
    pub(crate) policy: Policy,
    wallet: Wallet,
    /// The contract on which gas is measured.
    swap: Option<Address>,
    outbox: tokio::sync::Mutex<Outbox>,
    known: Mutex<Known>,
}

/// One turn at sending, with the endpoints that are at the chain's present.
pub(crate) struct Turn<'a> {
    pub(crate) sender: &'a Sender,
    pub(crate) outbox: tokio::sync::MutexGuard<'a, Outbox>,
    pub(crate) alive: Alive<'a>,
    began: Instant,
    /// The nonce of a secret that is on its way out for the first time.
    leaving: Option<(u64, Arc<Delivery>)>,
}

impl Sender {
    pub(crate) fn new(endpoints: Endpoints, wallet: Wallet, policy: Policy, swap: Option<Address>) -> Self {
        let outbox = Outbox::default().resumed(policy).into();
        Self { endpoints, policy, wallet, swap, outbox, known: Mutex::default() }
    }

    /// Another chain's or another account's outbox is of no use, so the note's name tells whose it is.
    fn note_name(&self) -> String {
        format!("{NOTE}/{}/{}", self.policy.chain_id, self.policy.account)
    }

    pub(crate) fn remember(&self, notes: &Notes, journal: Journal) {
        let resumed =
            notes.get(&self.note_name()).and_then(|text| serde_json::from_slice::<Outbox>(text).ok());
        let is_busy = resumed.as_ref().is_some_and(|outbox| !outbox.by_nonce.is_empty());
        *lock(&self.known) = Known { journal, resumed, is_busy, ..Known::default() };
    }

    /// Whether all that was sent is confirmed.
    pub(crate) fn is_idle(&self) -> bool {
        !lock(&self.known).is_busy
    }

    pub(crate) fn underfunded(&self) -> Vec<DealId> {
        lock(&self.known).underfunded.clone()
    }

    pub(crate) fn has_fee_oracle(&self) -> bool {
        lock(&self.known).oracle.flatten().is_some()
    }

    pub(crate) fn prices(&self) -> Prices {
        lock(&self.known).prices
    }

    /// The fee market at these heads, with the last tip that was read.
    pub(crate) fn fees(&self, heads: &[Header]) -> Option<Fees> {
        let known = lock(&self.known);
        let market = Market::new(heads.iter().copied(), known.tip.unwrap_or(0));
        let (rate, per_call) =
            (assets::amount(U256::from(market.going())), assets::amount(U256::from(known.prices.l1_fee)));
        let payment_units = known.prices.gas(gas::PAYMENT);
        (!heads.is_empty()).then_some(Fees { rate, per_call, payment_units, quoted_in: ("gwei", 9) })
    }

    pub(crate) fn are_prices_stale(&self) -> bool {
        let period = Duration::from_millis(self.policy.inclusion_bound_ms / 2);
        lock(&self.known).tip_asked.is_none_or(|then| then.elapsed() >= period)
    }

    /// Reads all that fees depend on. What cannot be read stays as it was.
    pub(crate) async fn read_prices(&self) {
        if let Ok(alive) = self.endpoints.alive().await {
            self.read_prices_from(&alive).await;
        }
    }

    pub(crate) async fn read_prices_from(&self, alive: &Alive<'_>) {
        self.read_market(alive).await;
        if lock(&self.known).gas_measured.is_none_or(|then| then.elapsed() >= GAS_PERIOD) {
            self.measure_gas(alive).await;
        }
    }

    pub(crate) async fn measure_gas(&self, alive: &Alive<'_>) {
        let (Some(swap), account) = (self.swap, self.policy.account) else { return };
        let measured = alive.ask(|rpc| Prices::measure_gas(rpc, account, swap)).await;
        if let Some(mut prices) = measured.into_iter().flatten().reduce(Prices::lower) {
            let mut known = lock(&self.known);
            prices.l1_fee = known.prices.l1_fee;
            (known.prices, known.gas_measured) = (prices, Some(Instant::now()));
        }
    }

    pub(crate) async fn read_market(&self, alive: &Alive<'_>) -> Market {
        let oracle = {
            let mut known = lock(&self.known);
            known.tip_asked = Some(Instant::now());
            known.oracle
        };
        let l1_fees = async {
            match oracle {
                Some(None) => Vec::new(),
                _ => alive.ask(|rpc| Prices::read_l1_fee(rpc, oracle.flatten())).await.unwrap_or_default(),
            }
        };
        let (tips, l1_fees) = join(alive.ask(|rpc| fees::suggested_tip(rpc, alive.latest)), l1_fees).await;
        let mut known = lock(&self.known);
        let tips = Vec::from_iter(tips.into_iter().flatten());
        known.tip = tips.iter().copied().min().or(known.tip);
        if let Some(&(lowest, _)) = l1_fees.iter().min() {
            known.prices.l1_fee = lowest;
            // The search for an oracle ends only once every endpoint has said that there is none.
            let found = l1_fees.iter().find_map(|(_, oracle)| *oracle);
            let is_sure = found.is_some() || l1_fees.len() == alive.heads.len();
            known.oracle = known.oracle.or(is_sure.then_some(found));
        }
        let market = Market::new(alive.heads.iter().map(|(_, head)| *head), known.tip.unwrap_or(0));
        Market { highest_tip: tips.into_iter().max().unwrap_or(0), ..market }
    }

    /// Waits for the outbox, and asks nothing.
    pub(crate) async fn outbox(&self) -> tokio::sync::MutexGuard<'_, Outbox> {
        let mut outbox = self.outbox.lock().await;
        if let Some(resumed) = lock(&self.known).resumed.take() {
            *outbox = resumed.resumed(self.policy);
        }
        outbox
    }

    /// Queues the outbox for the disk, if it has changed. The result tells whether it got there within `patience`.
    pub(crate) fn save(
        &self,
        outbox: &Outbox,
        patience: Duration,
    ) -> impl Future<Output = bool> + Send + use<> {
        let (text, mut known) = (serde_json::to_vec(outbox).unwrap_or_default(), lock(&self.known));
        (known.is_busy, known.underfunded) = (!outbox.by_nonce.is_empty(), outbox.underfunded());
        let journal = if known.saved == text { Journal::default() } else { known.journal.clone() };
        known.saved.clone_from(&text);
        journal.write(vec![(self.note_name(), Some(text))], patience)
    }

    /// Waits for the outbox, and brings it up to the chain's head.
    pub(crate) async fn turn(&self) -> Result<Turn<'_>, Error> {
        let (mut outbox, began, account) = (self.outbox().await, Instant::now(), self.policy.account);
        let alive = self.endpoints.alive().await?;
        let counts = alive.ask(|rpc| async move { rpc.mined_nonce(account).await }).await?;
        outbox.note_mined(&counts, (alive.latest.height(), alive.latest.time_ms()));
        Ok(Turn { sender: self, outbox, alive, began, leaving: None })
    }

    /// To be called at each new head. Sends again what a pool or a reorg has lost, and raises bids.
    pub(crate) async fn rebroadcast(&self) -> Result<(), Error> {
        let mut turn = self.turn().await?;
        if turn.outbox.unmined().next().is_none() {
            return Ok(());
        }
        let (quote, mut outcome) = (turn.quote().await?, Ok(()));
        for nonce in turn.outbox.next_round(&quote) {
            outcome = outcome.and(turn.broadcast(nonce, &quote, &Arc::default()).await);
        }
        outcome
    }
}

impl Turn<'_> {
    pub(crate) async fn quote(&self) -> Result<Quote, Error> {
        let (alive, account) = (&self.alive, self.sender.policy.account);
        let balances = alive.ask(|rpc| async move { rpc.balance(account).await });
        let (balances, market) = join(balances, self.sender.read_market(alive)).await;
        let balance = balances?.into_iter().max().unwrap_or_default().saturating_to();
        let (height, time_ms) = (alive.lowest_height(), alive.latest.time_ms());
        Ok(Quote { height, time_ms, earliest_ms: alive.earliest_ms(), market, balance })
    }

    /// Gives orders their nonces. See [`Outbox::admit`].
    pub(crate) fn admit(
        &mut self,
        mut orders: Vec<Order>,
        quote: &Quote,
        must_land: bool,
    ) -> Result<Vec<u64>, Error> {
        let prices = self.sender.prices();
        orders.iter_mut().for_each(|order| order.l1_fee = prices.for_bytes(order.message.data.len()).l1_fee);
        self.outbox.policy.filler_gas = prices.gas(gas::PAYMENT);
        self.outbox.admit(orders, quote, must_land)
    }

    /// Sends a call after its approvals, and returns its nonce. With `send_by_ms` it holds a secret, which is in no
    /// request once the chain's time has passed that.
    pub(crate) async fn send(&mut self, orders: Vec<Order>, send_by_ms: Option<u64>) -> Result<u64, Error> {
        let quote = self.quote().await?;
        let cutoff = match send_by_ms {
            None => None,
            Some(time_ms) => {
                let left_ms =
                    time_ms.checked_sub(quote.time_ms).ok_or(earnest_core::Rejection::PastDeadline)?;
                Some(Cutoff {
                    time_ms,
                    instant: self.began + Duration::from_millis(left_ms.min(u32::MAX.into())),
                })
            }
        };
        let nonces = self.admit(orders, &quote, cutoff.is_some())?;
        for (place, &nonce) in nonces.iter().enumerate() {
            if let Err(error) = self.launch(nonce, &quote, cutoff).await {
                nonces[place + 1..]
                    .iter()
                    .for_each(|&later| self.outbox.withdraw(later, false, quote.time_ms));
                return Err(error);
            }
        }
        nonces.last().copied().ok_or(Error::Unsteady)
    }

    /// Broadcasts a transaction for the first time. After an error no more is done for it.
    pub(crate) async fn launch(
        &mut self,
        nonce: u64,
        quote: &Quote,
        cutoff: Option<Cutoff>,
    ) -> Result<(), Error> {
        let delivery = Arc::new(Delivery::new(cutoff));
        self.leaving = cutoff.map(|_| (nonce, delivery.clone()));
        let outcome = self.broadcast(nonce, quote, &delivery).await;
        self.leaving = None;
        match outcome {
            // It may have arrived. And a secret that any server has read is out, so it must now land.
            Err(error)
                if delivery.has_left()
                    && (cutoff.is_some()
                        || delivery.is_unsure()
                        || !matches!(error, Error::Refused { .. })) =>
            {
                tracing::warn!(%error, nonce, "a transaction may not have arrived");
                Ok(())
            }
            Err(error) => {
                self.outbox.withdraw(nonce, delivery.has_left(), quote.time_ms);
                Err(error)
            }
            Ok(()) => Ok(()),
        }
    }

    /// Signs the present version of a transaction.
    pub(crate) fn sign(&mut self, nonce: u64) -> Result<alloy_primitives::Bytes, Error> {
        let sent = self.outbox.by_nonce.get(&nonce).ok_or(Error::Unsteady)?;
        let (chain_id, message) = (self.sender.policy.chain_id, sent.order.message.clone());
        let signed = self.sender.wallet.sign(&Draft {
            chain_id,
            nonce,
            gas_limit: sent.gas_limit,
            bid: sent.bid,
            message,
        })?;
        tracing::debug!(hash = %keccak256(&signed), nonce, bid = ?sent.bid, "sending a transaction");
        self.outbox.note_signed(nonce, keccak256(&signed));
        Ok(signed)
    }

    /// The endpoint that took a claim may drop it. So those that found it too dear get a version that they take,
    /// which displaces the dearer one nowhere.
    async fn send_cheaper(
        &mut self,
        nonce: u64,
        quote: &Quote,
        delivery: &Arc<Delivery>,
    ) -> Result<(), Error> {
        let Some(sent) = self.outbox.by_nonce.get(&nonce).filter(|sent| sent.order.saves > 0).cloned() else {
            return Ok(());
        };
        let ceilings = std::iter::successors(Some(sent.bid.max / 2), |ceiling| Some(ceiling / 2));
        for ceiling in ceilings.take_while(|ceiling| *ceiling > quote.market.base()).take(MOST_BIDS / 4) {
            let (bid, message) =
                (quote.market.offer(sent.bid.producers_part(), ceiling), sent.order.message.clone());
            let draft = Draft {
                chain_id: self.sender.policy.chain_id,
                nonce,
                gas_limit: sent.order.gas.least,
                bid,
                message,
            };
            if matches!(
                self.sender.endpoints.broadcast(&self.sender.wallet.sign(&draft)?, delivery).await,
                Ok(false)
            ) {
                break;
            }
        }
        Ok(())
    }

    /// Sends a transaction, and changes its bid for as long as the pools' refusals show a way.
    async fn broadcast(&mut self, nonce: u64, quote: &Quote, delivery: &Arc<Delivery>) -> Result<(), Error> {
        let mut bids = 0;
        loop {
            let signed = self.sign(nonce)?;
            let (method, message) = match self.sender.endpoints.broadcast(&signed, delivery).await {
                Err(Error::Refused { method, message }) => (method, message),
                Ok(is_too_dear) => {
                    self.outbox.note_pooled(nonce, quote);
                    return if is_too_dear {
                        self.send_cheaper(nonce, quote, delivery).await
                    } else {
                        Ok(())
                    };
                }
                Err(error) => return Err(error),
            };
            bids += 1;
            match self.outbox.note_refused(nonce, &message, quote) {
                Refused::Again if bids < MOST_BIDS => {}
                Refused::Wait => return Ok(()),
                _ => return Err(Error::Refused { method, message }),
            }
        }
    }
}

/// Only a payment waits for the disk.
impl Drop for Turn<'_> {
    fn drop(&mut self) {
        // Kept, a secret that has not left would go out later with no cutoff.
        if let Some((nonce, _)) = self.leaving.take().filter(|(_, delivery)| !delivery.has_left()) {
            self.outbox.withdraw(nonce, false, 0);
        }
        drop(self.sender.save(&self.outbox, Duration::ZERO));
    }
}
