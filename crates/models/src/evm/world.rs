//! The chain, the pool and the clock together, and the harness's hold on them.

use std::sync::Arc;

use alloy_primitives::{Address, B256, Bytes, U256};
use fastrand::Rng;

use super::{
    Config, Faults, Mined, Transaction,
    chain::{Busy, Chain, Prices},
    contracts::FAUCET,
    execution::execute,
    host::{Setting, State},
    pool::{Pool, Waiting, check_nonce},
};
use crate::{
    Refusal, Reply, Request,
    market::Price,
    wire::{Desk, serve},
};

/// A chain with its pool and endpoints. Prices are in wei. A copy is cheap, so one set-up can serve many runs.
#[derive(Clone)]
pub struct World {
    pub(super) config: Config,
    pub(super) chain: Chain,
    pub(super) pool: Pool,
    pub(super) endpoints: Vec<Faults>,
    pub(super) desk: Desk,
    rng: Rng,
    now_ms: u64,
    next_block_ms: u64,
    next_step_ms: u64,
    base_fee: Price,
    tip: Price,
    l1_per_byte: Price,
    unsigned_made: u64,
}

impl World {
    /// A chain of empty blocks, with no endpoint yet.
    pub fn new(config: Config) -> Self {
        let mut state = State::default();
        state.account_mut(FAUCET).balance = U256::MAX >> 1;
        let Config { seed, chain_id, now_ms, history, block_ms, base_fee, tip, .. } = config;
        let prices = Prices { base_fee, tip, l1_per_byte: config.l1_fee_per_byte };
        let first_ms = now_ms.saturating_sub(history * block_ms);
        let mut chain = Chain::new(state, first_ms, Rng::with_seed(seed ^ chain_id).u64(..), prices);
        if history > 0 {
            chain.extend(history, first_ms + block_ms, block_ms, prices);
        }
        Self::upon(chain, 0, config)
    }

    fn upon(chain: Chain, unsigned_made: u64, config: Config) -> Self {
        let now_ms = config.now_ms.max(chain.time_ms(chain.head));
        Self {
            chain,
            pool: Pool::default(),
            endpoints: Vec::new(),
            desk: Desk::new(config.seed),
            rng: Rng::with_seed(config.seed),
            now_ms,
            next_block_ms: if config.block_ms == 0 { u64::MAX } else { now_ms + config.block_ms },
            next_step_ms: 0,
            base_fee: Price::steady(config.base_fee),
            tip: Price::steady(config.tip),
            l1_per_byte: Price::steady(config.l1_fee_per_byte),
            unsigned_made,
            config,
        }
    }

    /// A world that has this one's blocks and one more, and goes on under another seed and settings.
    /// It has no endpoint yet.
    pub fn fork(&self, config: Config) -> Self {
        let mut fork = Self::upon(self.chain.clone(), self.unsigned_made, config);
        fork.mine(1);
        fork
    }

    /// Adds a good endpoint. They are numbered from 0.
    pub fn add_endpoint(&mut self) -> usize {
        self.endpoints.push(Faults::default());
        self.endpoints.len() - 1
    }

    /// What is wrong with an endpoint, to be changed at will. Panics if it was never added.
    pub fn faults(&mut self, endpoint: usize) -> &mut Faults {
        self.desk.changed();
        &mut self.endpoints[endpoint]
    }

    /// An endpoint's response to the body of an HTTP request, or `None` if none ever comes.
    pub fn handle(&mut self, endpoint: usize, request: &[u8]) -> Option<Reply> {
        serve(self, endpoint, request)
    }

    /// Starts or stops keeping requests.
    pub fn listen(&mut self, is_on: bool) {
        self.desk.listen(is_on);
    }

    /// The requests that were kept since the last call.
    pub fn take_requests(&mut self) -> Vec<Request> {
        self.desk.take_requests()
    }

    /// Lets time pass, and mines the blocks that fall due.
    pub fn advance(&mut self, now_ms: u64) {
        let gap_ms = self.config.block_ms;
        while gap_ms > 0 && self.next_block_ms <= now_ms {
            let (first_ms, mut last_ms) = (self.next_block_ms, now_ms);
            if [&self.base_fee, &self.tip, &self.l1_per_byte].into_iter().any(Price::wanders) {
                if self.next_step_ms <= first_ms {
                    for price in [&mut self.base_fee, &mut self.tip, &mut self.l1_per_byte] {
                        price.step(&mut self.rng);
                    }
                    self.next_step_ms = first_ms + self.config.wander_ms.max(1);
                }
                last_ms = last_ms.min(self.next_step_ms - 1);
            }
            let blocks = (last_ms - first_ms) / gap_ms + 1;
            self.produce(blocks, first_ms, gap_ms);
            self.next_block_ms = first_ms + blocks * gap_ms;
        }
        self.now_ms = self.now_ms.max(now_ms);
    }

    /// When the next block comes.
    pub fn next_block_ms(&self) -> u64 {
        self.next_block_ms
    }

    /// No block comes by itself before this time.
    pub fn stall(&mut self, until_ms: u64) {
        self.next_block_ms = self.next_block_ms.max(until_ms);
    }

    /// Mines blocks at once, all with the present time.
    pub fn mine(&mut self, blocks: u64) {
        if blocks > 0 {
            self.produce(blocks, self.now_ms, 0);
        }
    }

    /// Adds blocks at the present prices. Only the first can take anything, and those in which a wait ends.
    fn produce(&mut self, blocks: u64, first_ms: u64, gap_ms: u64) {
        let (mut next, prices) = (Some(self.chain.head + 1), self.prices());
        self.chain.extend(blocks, first_ms, gap_ms, prices);
        self.desk.changed();
        while let Some(height) = next.filter(|height| *height <= self.chain.head) {
            if let Some(first) = self.pool.take_best(self.chain.state(height), height, prices) {
                let (mut block, mut taken) = (self.new_block(), Some(first));
                while let Some(transaction) = taken {
                    block.push(transaction, self.setting(height), prices);
                    taken = self.pool.take_best(&block.state, height, prices);
                }
                self.pool.prune(&block.state, prices);
                self.chain.fill(height, block);
            }
            next = self.pool.0.iter().map(|waiting| waiting.from_height).filter(|from| *from > height).min();
        }
    }

    fn new_block(&self) -> Busy {
        Busy { mined: Vec::new(), state: self.state().clone() }
    }

    pub(super) fn setting(&self, height: u64) -> Setting {
        let (time_s, base_fee) = (self.chain.time_ms(height) / 1000, self.chain.prices(height).base_fee);
        Setting { chain_id: self.config.chain_id, height, time_s, base_fee }
    }

    /// Runs gifts in a block that is empty so far.
    fn fill_with(&mut self, height: u64, gifts: impl IntoIterator<Item = Arc<Transaction>>) -> Option<Mined> {
        let mut block = self.new_block();
        gifts.into_iter().for_each(|gift| block.push(gift, self.setting(height), self.chain.prices(height)));
        let last = block.mined.last()?.clone();
        self.chain.fill(height, block);
        Some(last)
    }

    fn add_empty_block(&mut self) {
        self.chain.extend(1, self.now_ms, 0, self.prices());
        self.desk.changed();
    }

    fn unsigned(
        &mut self,
        from: Address,
        to: Option<Address>,
        value: U256,
        input: Bytes,
    ) -> Arc<Transaction> {
        self.unsigned_made += 1;
        let hash = U256::from(self.unsigned_made).into();
        Arc::new(Transaction { hash, ..Transaction::unsigned(from, to, value, input) })
    }

    pub(super) fn mine_gift(&mut self, to: Option<Address>, value: U256, input: Bytes) -> Option<Mined> {
        let gift = self.unsigned(FAUCET, to, value, input);
        self.add_empty_block();
        self.fill_with(self.height(), [gift])
    }

    /// Replaces the last `depth` blocks with one more than that, which hold only the harness's gifts.
    /// What is undone goes back to the pool if `keep` is set, and otherwise is forgotten.
    pub fn reorg(&mut self, depth: u64, keep: bool) {
        let (from, later) = (self.height().saturating_sub(depth) + 1, std::mem::take(&mut self.pool.0));
        let undone = self.chain.replace(from, self.rng.u64(..));
        self.add_empty_block();
        for (height, block) in undone {
            let transactions = block.mined.iter().map(|mined| mined.transaction.clone());
            let (gifts, others): (Vec<_>, Vec<_>) = transactions.partition(|it| it.from == FAUCET);
            self.fill_with(height, gifts);
            for transaction in others.into_iter().filter(|_| keep) {
                self.wait(transaction.nonce.is_none(), transaction);
            }
        }
        self.pool.0.extend(later);
    }

    pub(super) fn wait(&mut self, is_favoured: bool, transaction: Arc<Transaction>) {
        let missed = if is_favoured { 0 } else { self.rng.u64(..=self.config.most_blocks_missed) };
        self.pool.insert(Waiting { transaction, from_height: self.height() + 1 + missed, is_favoured });
        self.desk.changed();
    }

    /// Has the next block begin with a call from any account. It needs no signature, and pays no fee.
    pub fn inject(&mut self, from: Address, to: Address, wei: u128, input: Bytes) -> B256 {
        let transaction = self.unsigned(from, Some(to), U256::from(wei), input);
        self.wait(true, transaction.clone());
        transaction.hash
    }

    /// Has a signed transaction mined as soon as its nonce is due, whatever it pays and whatever it replaces.
    pub fn submit_raw(&mut self, raw: &[u8]) -> Result<B256, Refusal> {
        let transaction = Arc::new(Transaction::decode(raw, self.config.chain_id)?);
        check_nonce(&transaction, self.state())?;
        self.wait(true, transaction.clone());
        Ok(transaction.hash)
    }

    /// Drops a transaction from the pool.
    pub fn evict(&mut self, hash: B256) {
        self.pool.0.retain(|waiting| waiting.transaction.hash != hash);
        self.desk.changed();
    }

    /// What a call would return in the last block.
    pub fn call(&self, from: Address, to: Address, input: Bytes) -> Result<Bytes, Refusal> {
        let message = Transaction::unsigned(from, Some(to), U256::ZERO, input);
        execute(self.state(), self.setting(self.height()), &message).output()
    }

    pub(super) fn state(&self) -> &State {
        self.chain.state(self.chain.head)
    }

    /// What the next block asks.
    pub(super) fn prices(&self) -> Prices {
        Prices { base_fee: self.base_fee.now, tip: self.tip.now, l1_per_byte: self.l1_per_byte.now }
    }

    /// The next block's base fee.
    pub fn base_fee(&self) -> u128 {
        self.base_fee.now
    }

    /// The least tip that it takes.
    pub fn tip(&self) -> u128 {
        self.tip.now
    }

    /// What it charges for a byte, apart from gas.
    pub fn l1_fee(&self) -> u128 {
        self.l1_per_byte.now
    }

    /// Holds the base fee at one price, from the next block on.
    pub fn set_base_fee(&mut self, wei: u128) {
        self.base_fee = Price::steady(wei);
    }

    /// The same for the tip.
    pub fn set_tip(&mut self, wei: u128) {
        self.tip = Price::steady(wei);
    }

    /// The same for the L1 fee of a byte.
    pub fn set_l1_fee(&mut self, wei: u128) {
        self.l1_per_byte = Price::steady(wei);
    }

    /// Lets the base fee move, by up to an eighth at a step, to and within these bounds.
    pub fn wander(&mut self, low: u128, high: u128) {
        self.base_fee.wander(low, high);
    }

    /// The same for the tip.
    pub fn wander_tip(&mut self, low: u128, high: u128) {
        self.tip.wander(low, high);
    }

    /// The same for the L1 fee of a byte.
    pub fn wander_l1_fee(&mut self, low: u128, high: u128) {
        self.l1_per_byte.wander(low, high);
    }

    /// The last block's height.
    pub fn height(&self) -> u64 {
        self.chain.head
    }

    /// Its timestamp.
    pub fn time_ms(&self) -> u64 {
        self.chain.time_ms(self.chain.head) / 1000 * 1000
    }

    /// The height of the last block that holds a transaction.
    pub fn last_busy_height(&self) -> u64 {
        self.chain.last_busy_height()
    }

    /// Whether the pool holds a transaction.
    pub fn has_pending(&self) -> bool {
        !self.pool.0.is_empty()
    }

    /// What the pool holds.
    pub fn pool(&self) -> impl Iterator<Item = &Transaction> {
        self.pool.transactions()
    }

    /// Every transaction in the chain, in order.
    pub fn mined(&self) -> impl DoubleEndedIterator<Item = &Mined> {
        self.chain.blocks(0, self.chain.head).flatten()
    }

    /// All that an account has paid in fees.
    pub fn fees_paid(&self, account: Address) -> u128 {
        self.mined().filter(|mined| mined.from == account).map(|mined| mined.fee).sum()
    }
}
