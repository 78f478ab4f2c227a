//! One account's transactions, from signing until they are confirmed.
//!
//! The outbox owns the account's nonces. It counts from the last mined one and never asks what is pending,
//! so it needs no storage: after a restart, it outbids whatever it had left in the node's pool.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, U256};

use crate::key::wallet::Draft;
use crate::rpc::delivery::Cutoff;
use crate::rpc::types::Header;
use crate::send::fees::{self, Market};
use crate::send::gas::{self, Gas};
use crate::send::pending::Pending;
use crate::settings::millis;
use crate::{Error, Message, Rpc, Settings, Wallet};

/// How hard to push transactions on one chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Policy {
    pub(crate) chain_id: u64,
    pub(crate) confirmations: u64,
    pub(crate) inclusion_bound_ms: u64,
    /// The most to bid for a unit of gas, in wei.
    pub(crate) fee_ceiling: u128,
}

impl Policy {
    pub(crate) fn of(settings: &Settings) -> Result<Self, Error> {
        settings.check()?;
        Ok(Self {
            chain_id: settings.chain_id,
            confirmations: settings.confirming_blocks(),
            inclusion_bound_ms: millis(settings.inclusion_bound),
            fee_ceiling: fees::wei(settings.max_fee_gwei)?,
        })
    }

    /// Nodes refuse a bid that the account could not pay in full.
    fn ceiling(self, held: U256, message: &Message, gas_limit: u64) -> u128 {
        let affordable = held.saturating_sub(message.value) / U256::from(gas_limit.max(1));
        affordable.saturating_to::<u128>().min(self.fee_ceiling)
    }
}

/// A transaction to get mined.
pub(crate) struct Order {
    pub(crate) message: Message,
    /// The last block time at which it is of use.
    pub(crate) deadline_ms: Option<u64>,
    /// If it has several calls, the earliest of their deadlines.
    pub(crate) first_deadline_ms: Option<u64>,
    pub(crate) cutoff: Option<Cutoff>,
    pub(crate) gas: Gas,
    /// Gas that the account must still be able to buy afterwards. `None` lets it spend its last coin.
    pub(crate) reserve_gas: Option<u64>,
    /// Unlike a call, a payment does harm if it is made twice, so its sender must learn for sure how it ended.
    pub(crate) is_payment: bool,
}

impl Order {
    /// An order with no deadline, which may take the account's last coin.
    pub(crate) fn plain(message: Message) -> Self {
        Self {
            message,
            deadline_ms: None,
            first_deadline_ms: None,
            cutoff: None,
            gas: Gas::EstimatePlus(0),
            reserve_gas: None,
            is_payment: false,
        }
    }
}

pub(crate) struct Outbox {
    rpc: Rpc,
    wallet: Wallet,
    policy: Policy,
    by_nonce: BTreeMap<u64, Pending>,
    /// The nonces of payments, each with its hashes once it has left `by_nonce`.
    payments: BTreeMap<u64, Vec<B256>>,
    /// The first nonce that no mined transaction had used at the last [`Outbox::note_mined`].
    mined_nonce: u64,
}

impl Outbox {
    pub(crate) fn new(rpc: Rpc, wallet: Wallet, policy: Policy) -> Self {
        Self { rpc, wallet, policy, by_nonce: BTreeMap::new(), payments: BTreeMap::new(), mined_nonce: 0 }
    }

    pub(crate) fn account(&self) -> Address {
        self.wallet.address()
    }

    /// Whether all that was sent is confirmed.
    pub(crate) fn is_empty(&self) -> bool {
        self.by_nonce.is_empty()
    }

    /// The messages sent and not yet seen in a block.
    pub(crate) fn pending(&self) -> impl Iterator<Item = &Message> {
        self.unmined().map(|sent| &sent.draft.message)
    }

    /// The hashes under which the transaction with this nonce was broadcast.
    pub(crate) fn hashes(&self, nonce: u64) -> &[B256] {
        let current = self.by_nonce.get(&nonce).map(|sent| &sent.hashes);
        current.or(self.payments.get(&nonce)).map_or(&[], Vec::as_slice)
    }

    /// Sends an order, and returns its nonce. [`Outbox::note_mined`] must come first.
    ///
    /// A broadcast that got no answer counts as sent: it may have arrived, and [`Outbox::tend`] repeats it.
    pub(crate) async fn send(&mut self, head: &Header, order: Order) -> Result<u64, Error> {
        let account = self.account();
        let held = self.rpc.balance(account).await?;
        let market = Market::read(&self.rpc, head).await?;
        let around = |estimate: u64, spare| {
            (gas::with_margin(estimate).saturating_add(spare), estimate.saturating_add(estimate / 16))
        };
        let (gas_limit, least_gas) = match order.gas {
            Gas::Limit(limit) => (limit, limit),
            Gas::Measured { estimate, spare } => around(estimate, spare),
            Gas::EstimatePlus(spare) => {
                around(self.rpc.estimate_gas(account, &order.message, order.cutoff).await?, spare)
            }
        };
        if let Some(reserve_gas) = order.reserve_gas {
            let needed =
                self.committed(gas_limit.saturating_add(reserve_gas)).saturating_add(order.message.value);
            if held < needed {
                return Err(Error::ShortOfCoin { account, held, needed });
            }
        }
        let ceiling = self.policy.ceiling(held, &order.message, gas_limit);
        // It would wait in the pool, for all to read.
        if order.cutoff.is_some_and(Cutoff::guards_secret) && ceiling < market.floor() {
            return Err(Error::BadConfig(
                "the secret is kept back: gas costs more than max_fee_gwei or the account's balance allows",
            ));
        }

        let nonce = (self.mined_nonce..u64::MAX)
            .find(|nonce| !self.by_nonce.contains_key(nonce))
            .ok_or(Error::Unsteady)?;
        let Policy { chain_id, inclusion_bound_ms, .. } = self.policy;
        let due_ms = head
            .time_ms()
            .saturating_add(inclusion_bound_ms)
            .min(order.first_deadline_ms.or(order.deadline_ms).unwrap_or(u64::MAX));
        let fees = market.bid(fees::doublings(head.time_ms(), due_ms, inclusion_bound_ms), ceiling);
        let draft = Draft { chain_id, nonce, gas_limit, fees, message: order.message };
        let mut pending = Pending::new(draft, due_ms, order.deadline_ms, order.cutoff);
        pending.least_gas = least_gas;
        let filler = self.filler();
        let pending = self.by_nonce.entry(nonce).or_insert(pending);
        match pending.broadcast(&self.rpc, &self.wallet, market, ceiling).await {
            // An earlier try may be in a pool, so only the use of its nonce can tell.
            Err(error @ Error::Refused { .. }) if order.is_payment && pending.delivery.may_have_arrived() => {
                tracing::warn!(%error, nonce, "a payment was refused after it may have arrived");
                pending.abandon(filler);
            }
            Err(error) if matches!(error, Error::Refused { .. }) || !pending.delivery.may_have_arrived() => {
                // Kept, it would hold up every later transaction.
                self.by_nonce.remove(&nonce);
                return Err(error);
            }
            Err(error) => tracing::warn!(%error, nonce, "a transaction may not have arrived"),
            Ok(()) => {}
        }
        if order.is_payment {
            self.payments.entry(nonce).or_default();
        }
        Ok(nonce)
    }

    /// To be called at each new head. Sends again all that is not in a block, a reorg's victims included,
    /// at a higher fee where time is short.
    pub(crate) async fn tend(&mut self, head: &Header) -> Result<(), Error> {
        self.note_mined(head).await?;
        let nonces: Vec<u64> = self.unmined().map(|sent| sent.draft.nonce).collect();
        if nonces.is_empty() {
            return Ok(());
        }
        let mut outcome = Ok(());
        if !self.by_nonce.contains_key(&self.mined_nonce) {
            // A reorg took a transaction from before our restart, and ours cannot be mined past the gap.
            outcome = self.send(head, Order::plain(self.filler())).await.map(drop);
        }

        let market = Market::read(&self.rpc, head).await?;
        let held = self.rpc.balance(self.account()).await?;
        for nonce in nonces {
            let doublings = self.urgency(nonce, head.time_ms());
            let filler = self.filler();
            let Some(sent) = self.by_nonce.get_mut(&nonce) else { continue };
            let last_ms = sent.delivery.send_by_ms().or(sent.deadline_ms);
            let is_late = last_ms.is_some_and(|last_ms| head.time_ms() > last_ms);
            let is_lost = sent.draft.message != filler && (is_late || held < sent.draft.message.value);
            if is_lost {
                sent.abandon(filler);
            }
            let draft = &mut sent.draft;
            let ceiling = self.policy.ceiling(held, &draft.message, draft.gas_limit).min(sent.node_ceiling);
            let wanted = market.bid(doublings, ceiling);
            if is_lost || draft.fees.falls_short(wanted, market, ceiling) {
                draft.fees = draft.fees.replacement(wanted, ceiling).unwrap_or(draft.fees);
            }
            outcome = outcome.and(sent.broadcast(&self.rpc, &self.wallet, market, ceiling).await);
        }
        outcome
    }

    /// The coin that pending transactions may take, plus `gas` more, all at the highest fee.
    fn committed(&self, gas: u64) -> U256 {
        let cost = |gas: u64| U256::from(gas) * U256::from(self.policy.fee_ceiling);
        self.unmined().fold(cost(gas), |sum, Pending { draft, .. }| {
            sum.saturating_add(draft.message.value).saturating_add(cost(draft.gas_limit))
        })
    }

    fn unmined(&self) -> impl Iterator<Item = &Pending> {
        self.by_nonce.values().filter(|sent| sent.mined_by.is_none())
    }

    /// Marks what is mined, unmarks what a reorg took, and forgets what is confirmed.
    pub(crate) async fn note_mined(&mut self, head: &Header) -> Result<(), Error> {
        self.mined_nonce = self.rpc.mined_nonce(self.account()).await?;
        let height = head.height();
        self.by_nonce.retain(|nonce, sent| {
            if let Some(hashes) = self.payments.get_mut(nonce) {
                hashes.clone_from(&sent.hashes);
            }
            sent.mined_by = (*nonce < self.mined_nonce).then(|| sent.mined_by.unwrap_or(height));
            sent.mined_by.is_none_or(|mined_by| height <= mined_by.saturating_add(self.policy.confirmations))
        });
        Ok(())
    }

    /// A transaction holds up all later ones, so it is as urgent as the most urgent of them. One that is past
    /// its deadline has no urgency of its own.
    fn urgency(&self, nonce: u64, now_ms: u64) -> u32 {
        self.by_nonce
            .range(nonce..)
            .filter(|(_, sent)| sent.deadline_ms.is_none_or(|deadline_ms| now_ms < deadline_ms))
            .map(|(_, sent)| fees::doublings(now_ms, sent.due_ms, self.policy.inclusion_bound_ms))
            .max()
            .unwrap_or(0)
    }

    /// A message that does nothing but use a nonce.
    fn filler(&self) -> Message {
        Message::pay(self.account(), U256::ZERO)
    }
}
