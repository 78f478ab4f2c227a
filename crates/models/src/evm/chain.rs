//! The blocks. Nothing is kept for an empty one: its time, hash and prices are worked out when they are asked for.

use std::sync::Arc;

use alloy_primitives::{Address, B256, Log, U256};
use fastrand::Rng;

use super::{
    Transaction,
    execution::execute,
    host::{Setting, State},
    rollup::l1_fee,
};

/// A transaction in the chain. It reads as its [`Transaction`], and its prices are in wei.
#[derive(Clone, Debug)]
pub struct Mined {
    /// The transaction.
    pub transaction: Arc<Transaction>,
    /// Its block.
    pub height: u64,
    /// Its block's timestamp.
    pub time_ms: u64,
    /// The base fee and the tip that its block asked.
    pub going_rate: u128,
    /// Whether it did not revert.
    pub succeeded: bool,
    /// The gas that it paid for.
    pub gas_used: u64,
    /// What it paid for each.
    pub price: u128,
    /// What it paid apart from gas.
    pub l1_fee: u128,
    /// All that it paid in fees.
    pub fee: u128,
    /// Its logs.
    pub logs: Vec<Log>,
    /// The contract that it made.
    pub created: Option<Address>,
    pub(super) used_nonce: u64,
}

impl std::ops::Deref for Mined {
    type Target = Transaction;

    fn deref(&self) -> &Transaction {
        &self.transaction
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(super) struct Prices {
    pub(super) base_fee: u128,
    pub(super) tip: u128,
    pub(super) l1_per_byte: u128,
}

impl Prices {
    pub(super) fn l1_fee(self, transaction: &Transaction) -> u128 {
        l1_fee(transaction.raw.len(), self.l1_per_byte)
    }

    /// What its sender must hold.
    pub(super) fn most_cost(self, transaction: &Transaction) -> U256 {
        transaction
            .value
            .saturating_add(transaction.most_fee())
            .saturating_add(U256::from(self.l1_fee(transaction)))
    }
}

/// A block that holds transactions, and the state after it.
#[derive(Clone, Default)]
pub(super) struct Busy {
    pub(super) mined: Vec<Mined>,
    pub(super) state: State,
}

impl Busy {
    /// The sender must be able to pay.
    pub(super) fn push(&mut self, transaction: Arc<Transaction>, setting: Setting, prices: Prices) {
        let (from, price, l1_fee) =
            (transaction.from, transaction.price(prices.base_fee), prices.l1_fee(&transaction));
        // The whole fee is set aside while the code runs.
        let set_aside = U256::from(transaction.gas_limit) * U256::from(price) + U256::from(l1_fee);
        self.state.account_mut(from).balance -= set_aside;
        let outcome = execute(&self.state, setting, &transaction);
        let (succeeded, gas_used, created) = (outcome.output().is_ok(), outcome.gas_used, outcome.created);
        let fee = price.saturating_mul(gas_used.into()).saturating_add(l1_fee);
        self.state.apply(outcome.journal.changes);
        let sender = self.state.account_mut(from);
        let used_nonce = sender.nonce;
        sender.nonce += 1;
        sender.balance += set_aside - U256::from(fee);
        self.mined.push(Mined {
            transaction,
            height: setting.height,
            time_ms: setting.time_s * 1000,
            going_rate: prices.base_fee.saturating_add(prices.tip),
            succeeded,
            gas_used,
            price,
            l1_fee,
            fee,
            logs: outcome.journal.logs,
            created,
            used_nonce,
        });
    }
}

/// Values, each of which holds from one height until the next one's. The first is for height 0.
#[derive(Clone)]
struct Steps<T>(Vec<(u64, T)>);

impl<T> Steps<T> {
    fn at(&self, height: u64) -> &(u64, T) {
        match self.0.last() {
            Some(last) if last.0 <= height => last,
            _ => &self.0[self.0.partition_point(|(from, _)| *from <= height) - 1],
        }
    }

    /// Takes out those from a height on.
    fn cut(&mut self, height: u64) -> Vec<(u64, T)> {
        self.0.split_off(self.0.partition_point(|(from, _)| *from < height))
    }
}

#[derive(Clone)]
pub(super) struct Chain {
    pub(super) head: u64,
    /// A block's time, and the gap to each that follows.
    times_ms: Steps<(u64, u64)>,
    /// Each reorg has its own.
    salts: Steps<u64>,
    prices: Steps<Prices>,
    busy: Steps<Arc<Busy>>,
}

/// A block's hash ends in its height, so that it can be found.
pub(super) fn block_hash(salt: u64, height: u64) -> B256 {
    let mut hash = B256::ZERO;
    Rng::with_seed(salt ^ height).fill(&mut hash[..24]);
    hash[24..].copy_from_slice(&height.to_be_bytes());
    hash
}

impl Chain {
    pub(super) fn new(state: State, time_ms: u64, salt: u64, prices: Prices) -> Self {
        Self {
            head: 0,
            times_ms: Steps(vec![(0, (time_ms, 0))]),
            salts: Steps(vec![(0, salt)]),
            prices: Steps(vec![(0, prices)]),
            busy: Steps(vec![(0, Arc::new(Busy { mined: Vec::new(), state }))]),
        }
    }

    pub(super) fn time_ms(&self, height: u64) -> u64 {
        let &(from, (first_ms, gap_ms)) = self.times_ms.at(height);
        first_ms + (height - from) * gap_ms
    }

    pub(super) fn hash(&self, height: u64) -> B256 {
        block_hash(self.salts.at(height).1, height)
    }

    pub(super) fn prices(&self, height: u64) -> Prices {
        self.prices.at(height).1
    }

    pub(super) fn state(&self, height: u64) -> &State {
        &self.busy.at(height).1.state
    }

    pub(super) fn last_busy_height(&self) -> u64 {
        self.busy.at(self.head).0
    }

    /// The blocks that hold transactions, between two heights and at them.
    pub(super) fn blocks(&self, from: u64, to: u64) -> impl DoubleEndedIterator<Item = &[Mined]> {
        let [start, end] =
            [from, to.saturating_add(1)].map(|at| self.busy.0.partition_point(|step| step.0 < at));
        self.busy.0[start..end.max(start)].iter().map(|(_, block)| block.mined.as_slice())
    }

    /// Adds empty blocks.
    pub(super) fn extend(&mut self, blocks: u64, first_ms: u64, gap_ms: u64, prices: Prices) {
        let next = self.head + 1;
        if self.time_ms(next) != first_ms || (blocks > 1 && self.times_ms.at(next).1.1 != gap_ms) {
            self.times_ms.0.push((next, (first_ms, gap_ms)));
        }
        if self.prices(next) != prices {
            self.prices.0.push((next, prices));
        }
        self.head += blocks;
    }

    /// Gives transactions to a block that comes after all that have any.
    pub(super) fn fill(&mut self, height: u64, block: Busy) {
        self.busy.0.push((height, Arc::new(block)));
    }

    /// Swaps the blocks from a height on for empty ones with other hashes, and gives those that were not empty.
    pub(super) fn replace(&mut self, from: u64, salt: u64) -> Vec<(u64, Arc<Busy>)> {
        self.salts.cut(from);
        self.salts.0.push((from, salt));
        self.busy.cut(from)
    }
}
