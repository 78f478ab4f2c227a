//! Unconfirmed transactions: who descends from whom, what a block takes, and what is dropped.

use std::sync::Arc;

use bitcoin::{OutPoint, TxOut, Txid};

use super::{Entry, chain::Chain};

const EXPIRY_MS: u64 = 336 * 3_600_000;
const BLOCK_VSIZE: u64 = 999_000;

#[derive(Clone)]
pub(super) struct Pooled {
    pub(super) entry: Arc<Entry>,
    pub(super) since_ms: u64,
    pub(super) since_height: u32,
}

/// A pool holds a handful of transactions, so a list will do. Parents come before their children.
#[derive(Clone, Default)]
pub(super) struct Pool(pub(super) Vec<Pooled>);

/// The fees and the virtual size of several transactions.
pub(super) fn totals<'a>(entries: impl IntoIterator<Item = &'a Arc<Entry>>) -> (u64, u64) {
    entries.into_iter().fold((0, 0), |(fee, vsize), entry| (fee + entry.fee, vsize + entry.vsize))
}

/// In satoshis for a thousand virtual bytes.
pub(super) fn rate((fee, vsize): (u64, u64)) -> u64 {
    fee * 1000 / vsize.max(1)
}

pub(super) fn holds(entries: &[Arc<Entry>], txid: Txid) -> bool {
    entries.iter().any(|entry| entry.txid == txid)
}

impl Pool {
    pub(super) fn entries(&self) -> impl DoubleEndedIterator<Item = &Arc<Entry>> {
        self.0.iter().map(|pooled| &pooled.entry)
    }

    pub(super) fn get(&self, txid: Txid) -> Option<&Pooled> {
        self.0.iter().find(|pooled| pooled.entry.txid == txid)
    }

    pub(super) fn spender(&self, outpoint: OutPoint) -> Option<&Arc<Entry>> {
        self.entries()
            .find(|entry| entry.transaction.input.iter().any(|input| input.previous_output == outpoint))
    }

    /// An output that a block has left unspent, or one of the pool's own.
    pub(super) fn output<'a>(&'a self, chain: &'a Chain, outpoint: OutPoint) -> Option<&'a TxOut> {
        let pooled = || self.get(outpoint.txid)?.entry.transaction.output.get(outpoint.vout as usize);
        chain.coins.get(&outpoint).map(|coin| &coin.output).or_else(pooled)
    }

    /// A transaction, which need not be in the pool, after its ancestors.
    pub(super) fn with_ancestors(&self, entry: &Arc<Entry>) -> Vec<Arc<Entry>> {
        let mut family = vec![entry.clone()];
        for other in self.entries().rev() {
            if family.iter().any(|child| child.spends_from(other)) {
                family.push(other.clone());
            }
        }
        family.reverse();
        family
    }

    /// The chosen transactions and their descendants.
    pub(super) fn with_descendants(&self, is_chosen: impl Fn(&Pooled) -> bool) -> Vec<Arc<Entry>> {
        let mut family: Vec<Arc<Entry>> = Vec::new();
        for pooled in &self.0 {
            if is_chosen(pooled) || family.iter().any(|parent| pooled.entry.spends_from(parent)) {
                family.push(pooled.entry.clone());
            }
        }
        family
    }

    pub(super) fn family_of(&self, txid: Txid) -> Vec<Arc<Entry>> {
        self.with_descendants(|pooled| pooled.entry.txid == txid)
    }

    pub(super) fn remove(&mut self, entries: &[Arc<Entry>]) {
        self.0.retain(|pooled| !holds(entries, pooled.entry.txid));
    }

    /// Drops what a block holds, and whatever that makes impossible.
    pub(super) fn confirm(&mut self, block: &[Arc<Entry>]) {
        self.remove(block);
        self.remove(
            &self.with_descendants(|pooled| block.iter().any(|mined| mined.conflicts_with(&pooled.entry))),
        );
    }

    /// Drops what is two weeks old, and what pays under a rate both alone and with its descendants.
    /// Says whether there was any.
    pub(super) fn trim(&mut self, now_ms: u64, least_rate: u64) -> bool {
        let is_cheap = |(fee, vsize): (u64, u64)| fee < least_rate.saturating_mul(vsize);
        let dropped = self.with_descendants(|Pooled { entry, since_ms, .. }| {
            since_ms + EXPIRY_MS < now_ms
                || (is_cheap((entry.fee, entry.vsize)) && is_cheap(totals(&self.family_of(entry.txid))))
        });
        self.remove(&dropped);
        !dropped.is_empty()
    }

    /// What a block takes if other people pay `going_rate`: each transaction that, with its ancestors, pays as much.
    pub(super) fn select(&self, going_rate: u64) -> Vec<Arc<Entry>> {
        let (mut left, mut block) = (self.clone(), Vec::new());
        loop {
            let packages = left.entries().map(|entry| left.with_ancestors(entry));
            let Some(best) = packages.max_by_key(|package| rate(totals(package))) else { return block };
            let (fee, vsize) = totals(&best);
            if fee < going_rate.saturating_mul(vsize) || totals(&block).1 + vsize > BLOCK_VSIZE {
                return block;
            }
            left.remove(&best);
            block.extend(best);
        }
    }
}
