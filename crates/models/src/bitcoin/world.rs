//! The chain, the pools and the clock together, and the harness's hold on them.

use std::sync::Arc;

use bitcoin::{
    Amount, OutPoint, Script, ScriptBuf, Transaction, TxIn, TxOut, Txid, Wtxid, absolute::LockTime,
    hashes::Hash, transaction::Version,
};
use fastrand::Rng;
use rustc_hash::FxHashMap;

use super::{
    Coin, Config, Entry, Faults, Mined,
    acceptance::Policy,
    chain::Chain,
    pool::{Pool, Pooled},
};
use crate::{
    Refusal, Reply, Request,
    market::Price,
    wire::{Desk, serve},
};

/// A node does not announce the very same transaction to a peer again until its filter has rolled over.
const ANNOUNCEMENT_REMEMBERED_MS: u64 = 2 * 3_600_000;
const MINERS: usize = 0;

/// Which pools are meant.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Reach {
    /// The miners' and every node's. Where one pool must answer, it is the miners'.
    Everyone,
    /// The miners' alone.
    Miners,
    /// One node's alone.
    Node(usize),
}

pub(super) struct Node {
    pub(super) pool: Pool,
    pub(super) faults: Faults,
}

/// A chain with its miners and nodes. Its methods panic if they are given a node that was never added.
pub struct World {
    pub(super) config: Config,
    pub(super) chain: Chain,
    /// The miners', and then the others.
    nodes: Vec<Node>,
    pub(super) desk: Desk,
    rng: Rng,
    now_ms: u64,
    next_block_ms: u64,
    going_rate: Price,
    least_rate: u64,
    gifts: Vec<Arc<Entry>>,
    gifts_made: u32,
    announced_ms: FxHashMap<Wtxid, u64>,
}

impl World {
    /// A chain with some history, and no node yet.
    pub fn new(config: Config) -> Self {
        let mut world = Self {
            chain: Chain::new(config.network),
            nodes: Vec::new(),
            desk: Desk::new(config.seed),
            rng: Rng::with_seed(config.seed),
            now_ms: config.now_ms,
            next_block_ms: u64::MAX,
            going_rate: Price::steady(config.fee_rate.into()),
            least_rate: 0,
            gifts: Vec::new(),
            gifts_made: 0,
            announced_ms: FxHashMap::default(),
            config,
        };
        world.push_node();
        for age in (0..world.config.history).rev() {
            world.connect(world.now_s().saturating_sub(age * 600), Vec::new());
        }
        world.schedule();
        world
    }

    fn push_node(&mut self) {
        let faults = Faults { version: self.config.version, ..Faults::default() };
        self.nodes.push(Node { pool: Pool::default(), faults });
    }

    /// Adds a good node with an empty pool. They are numbered from 0.
    pub fn add_node(&mut self) -> usize {
        self.push_node();
        self.nodes.len() - 2
    }

    pub(super) fn node(&self, node: usize) -> &Node {
        &self.nodes[node + 1]
    }

    pub(super) fn desk_of(&mut self, node: usize) -> Option<(&mut Desk, &Node)> {
        Some((&mut self.desk, self.nodes.get(node + 1)?))
    }

    /// What is wrong with a node, to be changed at will.
    pub fn faults(&mut self, node: usize) -> &mut Faults {
        self.desk.changed();
        &mut self.nodes[node + 1].faults
    }

    /// A node's response to the body of an HTTP request, or `None` if none ever comes.
    pub fn handle(&mut self, node: usize, request: &[u8]) -> Option<Reply> {
        serve(self, node, request)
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
        while self.next_block_ms <= now_ms && self.next_block_ms < u64::MAX {
            self.now_ms = self.now_ms.max(self.next_block_ms);
            let is_empty = self.rng.u32(..1000) < self.config.empty_per_mille;
            self.mine_one(is_empty);
            self.schedule();
        }
        self.now_ms = self.now_ms.max(now_ms);
        self.trim();
    }

    fn schedule(&mut self) {
        if self.config.mean_gap_ms > 0 {
            let gap_ms = -(1.0 - self.rng.f64()).ln() * self.config.mean_gap_ms as f64;
            self.next_block_ms = self.now_ms + (gap_ms as u64).min(self.config.longest_gap_ms).max(1);
        }
    }

    /// When the next block comes.
    pub fn next_block_ms(&self) -> u64 {
        self.next_block_ms
    }

    /// No block comes by itself before this time.
    pub fn stall(&mut self, until_ms: u64) {
        self.next_block_ms = self.next_block_ms.max(until_ms);
    }

    /// Mines blocks at once.
    pub fn mine(&mut self, blocks: u32) {
        (0..blocks).for_each(|_| self.mine_one(false));
    }

    fn now_s(&self) -> u32 {
        u32::try_from(self.now_ms / 1000).unwrap_or(u32::MAX)
    }

    fn mine_one(&mut self, is_empty: bool) {
        self.trim();
        let entries = if is_empty { Vec::new() } else { self.nodes[MINERS].pool.select(self.fee_rate()) };
        let (now_s, error_s) = (self.now_s(), self.config.clock_error_s);
        let time_s = self.rng.u32(now_s.saturating_sub(error_s)..=now_s.saturating_add(error_s));
        self.connect(time_s, entries);
        self.going_rate.step(&mut self.rng);
    }

    fn connect(&mut self, time_s: u32, entries: Vec<Arc<Entry>>) {
        let entries = [std::mem::take(&mut self.gifts), entries].concat();
        if !entries.is_empty() {
            self.nodes.iter_mut().for_each(|node| node.pool.confirm(&entries));
        }
        self.chain.connect(time_s, self.fee_rate(), entries);
        self.desk.changed();
    }

    /// Replaces the last `depth` blocks with one more than that, which hold only the harness's gifts.
    /// What is undone goes back to the pools if `keep` is set, and otherwise is forgotten.
    pub fn reorg(&mut self, depth: u32, keep: bool) {
        let mut undone: Vec<_> = (0..depth).map_while(|_| self.chain.disconnect()).collect();
        undone.reverse();
        let (gifts, entries): (Vec<_>, Vec<_>) =
            undone.iter().flat_map(|block| block.entries.iter().cloned()).partition(|entry| entry.is_gift());
        self.gifts.extend(gifts);
        for time_s in undone.iter().map(|block| block.header.time).chain([self.now_s()]) {
            self.connect(time_s, Vec::new());
        }
        let (since_ms, since_height) = (self.now_ms, self.height());
        for Node { pool, .. } in &mut self.nodes {
            let returned = entries.iter().filter(|_| keep).cloned();
            let returned = returned.map(|entry| Pooled { entry, since_ms, since_height });
            for pooled in returned.chain(std::mem::take(&mut pool.0)) {
                if pool.check_spendable(&self.chain, &pooled.entry).is_ok() {
                    pool.0.push(pooled);
                }
            }
        }
        self.announced_ms.clear();
        self.trim();
    }

    /// Pays to a script, out of nothing, in the next block.
    pub fn fund(&mut self, script_pubkey: ScriptBuf, sats: u64) -> OutPoint {
        self.gifts_made += 1;
        let previous_output = OutPoint::new(Txid::from_byte_array([0xf0; 32]), self.gifts_made);
        let gift = Entry::gift(Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn { previous_output, ..TxIn::default() }],
            output: vec![TxOut { value: Amount::from_sat(sats), script_pubkey }],
        });
        let outpoint = OutPoint::new(gift.txid, 0);
        self.gifts.push(Arc::new(gift));
        outpoint
    }

    /// What the next block asks, in satoshis for a virtual byte.
    pub fn fee_rate(&self) -> u64 {
        u64::try_from(self.going_rate.now).unwrap_or(u64::MAX)
    }

    /// Holds that at one rate.
    pub fn set_fee_rate(&mut self, rate: u64) {
        self.going_rate = Price::steady(rate.into());
        self.desk.changed();
    }

    /// Lets it move with each block, by up to an eighth, to and within these bounds.
    pub fn wander(&mut self, low: u64, high: u64) {
        self.going_rate.wander(low.into(), high.into());
    }

    /// Fills every pool, so that none keeps what pays under this rate.
    pub fn set_least_fee_rate(&mut self, rate: u64) {
        self.least_rate = rate;
        self.desk.changed();
        self.trim();
    }

    pub(super) fn policy(&self, node: &Node) -> Policy {
        Policy { version: node.faults.version, least_rate: self.least_rate.max(node.faults.least_fee_rate) }
    }

    fn trim(&mut self) {
        for Node { pool, faults } in &mut self.nodes {
            if !pool.0.is_empty() && pool.trim(self.now_ms, self.least_rate.max(faults.least_fee_rate)) {
                self.desk.changed();
            }
        }
    }

    fn places(&self, reach: Reach) -> std::ops::Range<usize> {
        match reach {
            Reach::Everyone => MINERS..self.nodes.len(),
            Reach::Miners => MINERS..MINERS + 1,
            Reach::Node(node) => node + 1..node + 2,
        }
    }

    fn offer(&mut self, place: usize, entry: &Arc<Entry>) -> Result<(), Refusal> {
        let node = &self.nodes[place];
        if node.pool.get(entry.txid).is_none() {
            let replaced = node.pool.admit(&self.chain, entry, self.policy(node))?;
            let pooled = Pooled { entry: entry.clone(), since_ms: self.now_ms, since_height: self.height() };
            self.nodes[place].pool.remove(&replaced);
            self.nodes[place].pool.0.push(pooled);
            self.desk.changed();
        }
        Ok(())
    }

    /// Offers a transaction from one pool to all the others, each of which asks for the parents that it lacks.
    fn spread(&mut self, from: usize, entry: &Arc<Entry>) {
        let family = self.nodes[from].pool.with_ancestors(entry);
        for place in 0..self.nodes.len() {
            if place != from && !self.nodes[place].faults.blocks_only {
                family.iter().for_each(|member| drop(self.offer(place, member)));
            }
        }
    }

    /// Puts a transaction in a node's pool, and has the node announce it.
    pub(super) fn broadcast(&mut self, node: usize, entry: &Arc<Entry>) -> Result<(), Refusal> {
        self.offer(node + 1, entry)?;
        let is_known = self
            .announced_ms
            .get(&entry.wtxid)
            .is_some_and(|at| self.now_ms < at + ANNOUNCEMENT_REMEMBERED_MS);
        if !is_known && !self.node(node).faults.swallows {
            self.spread(node + 1, entry);
            if self.nodes[MINERS].pool.get(entry.txid).is_some() {
                self.announced_ms.insert(entry.wtxid, self.now_ms);
            }
        }
        Ok(())
    }

    /// Offers a transaction to some pools, under all their rules.
    pub fn submit(&mut self, transaction: &Transaction, reach: Reach) -> Result<Txid, Refusal> {
        let place = self.places(reach).start;
        let entry = self.nodes[place].pool.resolve(&self.chain, transaction)?;
        self.offer(place, &entry)?;
        if reach == Reach::Everyone {
            self.spread(place, &entry);
        }
        Ok(entry.txid)
    }

    /// The least fee with which a transaction of this size and these inputs outbids all that it would replace
    /// in a pool. It may break other rules.
    pub fn fee_to_replace(&self, transaction: &Transaction, reach: Reach) -> u64 {
        let (node, new) = (&self.nodes[self.places(reach).start], Entry::gift(transaction.clone()));
        node.pool.least_fee(&new, self.policy(node))
    }

    /// Drops a transaction and its descendants from some pools.
    pub fn evict(&mut self, txid: Txid, reach: Reach) {
        for place in self.places(reach) {
            let pool = &mut self.nodes[place].pool;
            pool.remove(&pool.family_of(txid));
        }
        self.desk.changed();
    }

    /// What a pool holds, parents first.
    pub fn pool(&self, reach: Reach) -> impl Iterator<Item = &Entry> {
        self.nodes[self.places(reach).start].pool.entries().map(Arc::as_ref)
    }

    /// Whether any pool holds a transaction.
    pub fn has_pending(&self) -> bool {
        !self.gifts.is_empty() || self.nodes.iter().any(|node| !node.pool.0.is_empty())
    }

    /// The height of the last block that holds a transaction.
    pub fn last_busy_height(&self) -> u32 {
        self.chain.best.iter().rfind(|block| !block.entries.is_empty()).map_or(0, |block| block.height)
    }

    /// The last block's height.
    pub fn height(&self) -> u32 {
        self.chain.tip.height
    }

    /// The time that the next block's lock times are held against.
    pub fn median_time_ms(&self) -> u64 {
        u64::from(self.chain.tip.median_time_s) * 1000
    }

    /// The outputs that the blocks leave unspent.
    pub fn unspent(&self) -> impl Iterator<Item = (OutPoint, &Coin)> {
        self.chain.coins.iter().map(|(outpoint, coin)| (*outpoint, coin))
    }

    /// What those hold for one script, in satoshis.
    pub fn balance(&self, script: &Script) -> u64 {
        let outputs = self.chain.coins.values().map(|coin| &coin.output);
        outputs.filter(|output| *output.script_pubkey == *script).map(|output| output.value.to_sat()).sum()
    }

    /// What spends an output: in a block, with its height, or else in the miners' pool.
    pub fn spender(&self, outpoint: OutPoint) -> Option<(&Transaction, Option<u32>)> {
        let mined = self.chain.spenders.get(&outpoint).map(|(entry, height)| (entry, Some(*height)));
        let (entry, height) = mined.or_else(|| Some((self.nodes[MINERS].pool.spender(outpoint)?, None)))?;
        Some((&entry.transaction, height))
    }

    /// Every transaction in the best chain, in order, but for the coinbases.
    pub fn mined(&self) -> impl Iterator<Item = Mined<'_>> {
        self.chain.best.iter().flat_map(|block| {
            let (height, time_ms) = (block.height, u64::from(block.header.time) * 1000);
            block.entries.iter().map(move |entry| Mined {
                height,
                time_ms,
                going_rate: block.fee_rate,
                entry,
            })
        })
    }
}
