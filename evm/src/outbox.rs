//! One account's transactions, from signing until they are confirmed.
//!
//! The outbox owns the account's nonces. It counts from the last mined one and never asks what is pending,
//! so it needs no storage: after a restart, it outbids whatever it had left in the node's pool.

use std::collections::BTreeMap;

use alloy_primitives::{Address, B256, U256, keccak256};

use crate::fees::{self, Market};
use crate::rpc::Header;
use crate::wallet::Draft;
use crate::{Error, Message, Rpc, Wallet};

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
    /// Nodes refuse a bid that the account could not pay in full.
    fn ceiling(self, held: U256, message: &Message, gas_limit: u64) -> u128 {
        let affordable = held.saturating_sub(message.value) / U256::from(gas_limit.max(1));
        affordable.saturating_to::<u128>().min(self.fee_ceiling)
    }
}

/// How much gas to allow a transaction.
#[derive(Clone, Copy)]
pub(crate) enum Gas {
    /// The node's estimate, and this much for what may change before it is mined.
    /// A message that would revert fails its estimate, and so costs nothing.
    EstimatePlus(u64),
    Limit(u64),
}

/// A transaction to get mined.
pub(crate) struct Order {
    pub(crate) message: Message,
    /// The last block time at which it is of use.
    pub(crate) deadline_ms: Option<u64>,
    pub(crate) gas: Gas,
    /// Gas that the account must still be able to buy afterwards. `None` lets it spend its last coin.
    pub(crate) reserve_gas: Option<u64>,
}

impl Order {
    /// An order with no deadline, which may take the account's last coin.
    pub(crate) fn plain(message: Message) -> Self {
        Self { message, deadline_ms: None, gas: Gas::EstimatePlus(0), reserve_gas: None }
    }
}

struct Sent {
    draft: Draft,
    /// Every version broadcast, since any of them may be the one mined.
    hashes: Vec<B256>,
    /// When it should be in a block.
    due_ms: u64,
    deadline_ms: Option<u64>,
    /// The head at which its nonce was first seen used.
    mined_by: Option<u64>,
}

pub(crate) struct Outbox {
    rpc: Rpc,
    wallet: Wallet,
    policy: Policy,
    by_nonce: BTreeMap<u64, Sent>,
}

impl Outbox {
    pub(crate) fn new(rpc: Rpc, wallet: Wallet, policy: Policy) -> Self {
        Self { rpc, wallet, policy, by_nonce: BTreeMap::new() }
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
        self.by_nonce.get(&nonce).map_or(&[], |sent| &sent.hashes)
    }

    /// Sends an order, and returns its nonce.
    pub(crate) async fn send(&mut self, head: &Header, order: Order) -> Result<u64, Error> {
        let mined_nonce = self.note_mined(head).await?;
        let gas_limit = match order.gas {
            Gas::Limit(limit) => limit,
            Gas::EstimatePlus(spare) => {
                let estimate = self.rpc.estimate_gas(self.account(), &order.message).await?;
                estimate.saturating_add(estimate / 5).saturating_add(spare)
            }
        };
        let held = self.rpc.balance(self.account()).await?;
        if let Some(reserve_gas) = order.reserve_gas {
            let needed =
                self.committed(gas_limit.saturating_add(reserve_gas)).saturating_add(order.message.value);
            if held < needed {
                return Err(Error::ShortOfCoin { account: self.account(), held, needed });
            }
        }

        let nonce = (mined_nonce..u64::MAX)
            .find(|nonce| !self.by_nonce.contains_key(nonce))
            .ok_or(Error::Unsteady)?;
        let Policy { chain_id, inclusion_bound_ms, .. } = self.policy;
        let due_ms =
            head.time_ms().saturating_add(inclusion_bound_ms).min(order.deadline_ms.unwrap_or(u64::MAX));
        let ceiling = self.policy.ceiling(held, &order.message, gas_limit);
        let doublings = fees::doublings(head.time_ms(), due_ms, inclusion_bound_ms);
        let fees = Market::read(&self.rpc, head).await?.bid(doublings, ceiling);
        let draft = Draft { chain_id, nonce, gas_limit, fees, message: order.message };
        // Recorded first: a broadcast that fails without an answer may still have arrived.
        let sent = Sent { draft, hashes: Vec::new(), due_ms, deadline_ms: order.deadline_ms, mined_by: None };
        self.by_nonce.insert(nonce, sent);
        let outcome = self.broadcast(nonce, ceiling).await;
        if matches!(outcome, Err(Error::Refused { .. })) {
            // Kept, it would hold up every later transaction.
            self.by_nonce.remove(&nonce);
        }
        outcome.map(|()| nonce)
    }

    /// To be called at each new head. Sends again all that is not in a block, a reorg's victims included,
    /// at a higher fee where time is short.
    pub(crate) async fn tend(&mut self, head: &Header) -> Result<(), Error> {
        let mined_nonce = self.note_mined(head).await?;
        let Some(last) = self.unmined().last().map(|sent| sent.draft.nonce) else { return Ok(()) };
        if !self.by_nonce.contains_key(&mined_nonce) {
            // A reorg took a transaction from before our restart, and ours cannot be mined past the gap.
            self.send(head, Order::plain(self.filler())).await?;
        }

        let market = Market::read(&self.rpc, head).await?;
        let held = self.rpc.balance(self.account()).await?;
        let nonces: Vec<u64> = self.by_nonce.range(mined_nonce..=last).map(|(nonce, _)| *nonce).collect();
        let mut outcome = Ok(());
        for nonce in nonces {
            let doublings = self.urgency(nonce, head.time_ms());
            let filler = self.filler();
            let Some(Sent { draft, deadline_ms, .. }) = self.by_nonce.get_mut(&nonce) else { continue };
            // What can no longer succeed must not hold up the rest, but its nonce has to be used.
            let is_late = deadline_ms.is_some_and(|deadline_ms| head.time_ms() > deadline_ms);
            let is_lost = draft.message != filler && (is_late || held < draft.message.value);
            if is_lost {
                draft.message = filler;
            }
            let ceiling = self.policy.ceiling(held, &draft.message, draft.gas_limit);
            let wanted = market.bid(doublings, ceiling);
            if is_lost || draft.fees.falls_short(wanted, market) {
                draft.fees = draft.fees.replacement(wanted, ceiling).unwrap_or(draft.fees);
            }
            outcome = outcome.and(self.broadcast(nonce, ceiling).await);
        }
        outcome
    }

    /// The coin that pending transactions may take, plus `gas` more, all at the highest fee.
    fn committed(&self, gas: u64) -> U256 {
        let cost = |gas: u64| U256::from(gas) * U256::from(self.policy.fee_ceiling);
        self.unmined().fold(cost(gas), |sum, Sent { draft, .. }| {
            sum.saturating_add(draft.message.value).saturating_add(cost(draft.gas_limit))
        })
    }

    fn unmined(&self) -> impl Iterator<Item = &Sent> {
        self.by_nonce.values().filter(|sent| sent.mined_by.is_none())
    }

    /// Marks what is mined, unmarks what a reorg took, and forgets what is confirmed.
    pub(crate) async fn note_mined(&mut self, head: &Header) -> Result<u64, Error> {
        let mined_nonce = self.rpc.mined_nonce(self.account()).await?;
        let (height, confirmations) = (head.height(), self.policy.confirmations);
        self.by_nonce.retain(|nonce, sent| {
            sent.mined_by = (*nonce < mined_nonce).then(|| sent.mined_by.unwrap_or(height));
            sent.mined_by.is_none_or(|mined_by| height <= mined_by.saturating_add(confirmations))
        });
        Ok(mined_nonce)
    }

    /// A transaction holds up all later ones, so it is as urgent as the most urgent of them.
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

    async fn broadcast(&mut self, nonce: u64, ceiling: u128) -> Result<(), Error> {
        let Some(sent) = self.by_nonce.get_mut(&nonce) else { return Ok(()) };
        let was_sent = !sent.hashes.is_empty();
        loop {
            let signed = self.wallet.sign(&sent.draft)?;
            let hash = keccak256(&signed);
            let is_new = sent.hashes.last() != Some(&hash);
            if is_new {
                tracing::debug!(%hash, nonce, fees = ?sent.draft.fees, "sending a transaction");
                sent.hashes.push(hash);
            }
            let (method, message) = match self.rpc.broadcast(&signed).await {
                Err(Error::Refused { method, message }) => (method, message),
                other => return other.map(drop),
            };
            // Refusals have no standard codes, but nodes agree on these words.
            let says = |words: &[&str]| words.iter().any(|word| message.to_lowercase().contains(word));
            // A used nonce means that it is mined only if it was sent before. Otherwise another took its place.
            let is_mined = was_sent && says(&["nonce too low", "nonce for account too low"]);
            if is_mined || says(&["already", "known transaction"]) || (!is_new && says(&["replace"])) {
                return Ok(());
            }
            let fees = sent.draft.fees;
            match fees.replacement(fees.doubled(), ceiling) {
                Some(higher) if says(&["underpriced", "replace"]) => sent.draft.fees = higher,
                _ => return Err(Error::Refused { method, message }),
            }
        }
    }
}
