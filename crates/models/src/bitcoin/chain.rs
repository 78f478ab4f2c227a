//! The blocks, and the outputs that they leave unspent.

use std::{collections::BTreeMap, sync::Arc};

use bitcoin::{
    Amount, Block, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime,
    block::Header, constants::genesis_block, merkle_tree, relative, script::Builder, transaction::Version,
};
use rustc_hash::FxHashMap;

use super::{Entry, rejected};
use crate::Refusal;

/// An unspent output in a block.
#[derive(Clone, Debug)]
pub struct Coin {
    /// The output.
    pub output: TxOut,
    /// Its block.
    pub height: u32,
}

/// A transaction in the best chain. It reads as its [`Entry`].
#[derive(Clone, Copy, Debug)]
pub struct Mined<'a> {
    /// Its block.
    pub height: u32,
    /// Its block's time.
    pub time_ms: u64,
    /// What its block asked, in satoshis for a virtual byte.
    pub going_rate: u64,
    /// The transaction.
    pub entry: &'a Entry,
}

impl std::ops::Deref for Mined<'_> {
    type Target = Entry;

    fn deref(&self) -> &Entry {
        self.entry
    }
}

pub(super) struct Stored {
    pub(super) header: Header,
    pub(super) hash: BlockHash,
    pub(super) height: u32,
    pub(super) median_time_s: u32,
    /// What it asked of a transaction.
    pub(super) fee_rate: u64,
    coinbase: Transaction,
    pub(super) entries: Vec<Arc<Entry>>,
    /// What it spent.
    undo: Vec<(OutPoint, Coin)>,
}

impl Stored {
    pub(super) fn block(&self) -> Block {
        let rest = self.entries.iter().map(|entry| entry.transaction.clone());
        Block { header: self.header, txdata: [self.coinbase.clone()].into_iter().chain(rest).collect() }
    }
}

pub(super) struct Chain {
    pub(super) best: Vec<Arc<Stored>>,
    pub(super) tip: Arc<Stored>,
    /// Those that a reorg undid too, since a node keeps them.
    pub(super) by_hash: FxHashMap<BlockHash, Arc<Stored>>,
    pub(super) coins: BTreeMap<OutPoint, Coin>,
    pub(super) spenders: BTreeMap<OutPoint, (Arc<Entry>, u32)>,
}

pub(super) fn outputs(entry: &Entry) -> impl Iterator<Item = (OutPoint, &TxOut)> {
    (0..).map(|vout| OutPoint::new(entry.txid, vout)).zip(&entry.transaction.output)
}

impl Chain {
    pub(super) fn new(network: Network) -> Self {
        let Block { header, mut txdata } = genesis_block(network);
        let tip = Arc::new(Stored {
            header,
            hash: header.block_hash(),
            height: 0,
            median_time_s: header.time,
            fee_rate: 1,
            coinbase: txdata.swap_remove(0),
            entries: Vec::new(),
            undo: Vec::new(),
        });
        let by_hash = FxHashMap::from_iter([(tip.hash, tip.clone())]);
        Self { best: vec![tip.clone()], tip, by_hash, coins: BTreeMap::new(), spenders: BTreeMap::new() }
    }

    pub(super) fn at(&self, height: u32) -> Option<&Stored> {
        self.best.get(height as usize).map(Arc::as_ref)
    }

    /// The entries must be valid, and in order.
    pub(super) fn connect(&mut self, time_s: u32, fee_rate: u64, entries: Vec<Arc<Entry>>) {
        let (height, time) = (self.tip.height + 1, time_s.max(self.tip.median_time_s + 1));
        let mut undo = Vec::new();
        for entry in &entries {
            for outpoint in entry.transaction.input.iter().map(|input| input.previous_output) {
                undo.extend(self.coins.remove(&outpoint).map(|coin| (outpoint, coin)));
                self.spenders.insert(outpoint, (entry.clone(), height));
            }
            for (outpoint, output) in
                outputs(entry).filter(|(_, output)| !output.script_pubkey.is_op_return())
            {
                self.coins.insert(outpoint, Coin { output: output.clone(), height });
            }
        }
        let script_sig = Builder::new().push_int(height.into()).push_int(0).into_script();
        let coinbase = Transaction {
            version: Version::TWO,
            lock_time: LockTime::ZERO,
            input: vec![TxIn { script_sig, ..TxIn::default() }],
            output: vec![TxOut { value: Amount::ZERO, script_pubkey: ScriptBuf::new_op_return([]) }],
        };
        let first = coinbase.compute_txid();
        let ids = [first].into_iter().chain(entries.iter().map(|entry| entry.txid));
        let merkle_root = merkle_tree::calculate_root(ids).unwrap_or(first).to_raw_hash().into();
        // No two blocks share a nonce, so one that replaces another has another hash.
        let nonce = self.by_hash.len() as u32;
        let header = Header { prev_blockhash: self.tip.hash, merkle_root, time, nonce, ..self.tip.header };
        let mut times: Vec<u32> = self.best.iter().rev().take(10).map(|block| block.header.time).collect();
        times.push(time);
        times.sort_unstable();
        let (hash, median_time_s) = (header.block_hash(), times[times.len() / 2]);
        self.tip =
            Arc::new(Stored { header, hash, height, median_time_s, fee_rate, coinbase, entries, undo });
        self.best.push(self.tip.clone());
        self.by_hash.insert(hash, self.tip.clone());
    }

    /// Undoes the last block, unless it is the first.
    pub(super) fn disconnect(&mut self) -> Option<Arc<Stored>> {
        self.tip = self.best.iter().nth_back(1)?.clone();
        let block = self.best.pop()?;
        self.coins.extend(block.undo.iter().cloned());
        self.coins.retain(|_, coin| coin.height < block.height);
        self.spenders.retain(|_, (_, height)| *height < block.height);
        Some(block)
    }

    /// Whether the next block could hold a transaction, for all that its lock times say.
    pub(super) fn check_final(&self, transaction: &Transaction) -> Result<(), Refusal> {
        let (next, time_s) = (self.tip.height + 1, self.tip.median_time_s);
        let is_over = match transaction.lock_time {
            LockTime::Blocks(height) => height.to_consensus_u32() < next,
            LockTime::Seconds(time) => time.to_consensus_u32() < time_s,
        };
        if !is_over && transaction.is_lock_time_enabled() {
            return Err(rejected("non-final"));
        }
        let has_waited = |input: &TxIn| {
            let since = self.coins.get(&input.previous_output).map_or(next, |coin| coin.height);
            match input.sequence.to_relative_lock_time() {
                None => true,
                Some(relative::LockTime::Blocks(blocks)) => since + u32::from(blocks.value()) <= next,
                Some(relative::LockTime::Time(time)) => (self.at(since - 1))
                    .is_some_and(|block| block.median_time_s + u32::from(time.value()) * 512 <= time_s),
            }
        };
        if transaction.version.0 >= 2 && !transaction.input.iter().all(has_waited) {
            return Err(rejected("non-BIP68-final"));
        }
        Ok(())
    }
}
