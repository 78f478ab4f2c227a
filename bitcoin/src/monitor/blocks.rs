//! Takes in what the node has shown.
//!
//! The wallet, the legs and the payments all stand at one block. Whatever needs an earlier one rewinds them all, and
//! they read on from there, as they do after a reorg.

use std::collections::BTreeMap;

use bitcoin::{BlockHash, OutPoint, Transaction, TxOut};
use serde::{Deserialize, Serialize};

use super::{LegId, Moment, Monitor, Pool, strays::Stray};
use crate::{
    fees::Rate,
    leg::{hint::Hint, trail::BlockPosition},
    wallet::coins::MinedCoin,
};

/// A reorg of more blocks than this has the coins searched for again.
const RECENT_BLOCKS: u32 = 100;
/// No agent signs a deal that starts later than this, and play can begin at the signing.
const LONGEST_WAIT_S: u64 = 30 * 24 * 3600;
/// An observer follows deals that it has started itself. Those begin within this and Δ of their signing.
const OBSERVED_WAIT_S: u64 = 3600;
/// How long a deal that nobody asks about is remembered after its last deadline.
pub(super) const KEPT_MS: u64 = 48 * 3_600_000;

/// How far the chain has been read.
#[derive(Default, Deserialize, Serialize)]
pub(super) struct Progress {
    /// The last blocks. There is none until the node has been searched for the wallet's coins.
    pub(super) blocks: BTreeMap<u32, BlockHash>,
    /// The block as of which it was, and over how many addresses.
    searched_at: u32,
    addresses: u32,
    /// The first of the blocks that may hold a lock of the wallet's, and that the node had pruned.
    unseen_from: Option<u32>,
}

/// The wallet's coins among the node's unspent outputs.
pub(crate) struct Search {
    pub(crate) coins: Vec<MinedCoin>,
    pub(crate) height: u32,
    pub(crate) unseen_from: Option<u32>,
    /// Those of [`Monitor::stray_outputs`] that are spent, perhaps in blocks that cannot be read.
    pub(crate) spent: Vec<OutPoint>,
}

/// Where a leg's first call can be.
pub(crate) enum Past {
    Height(u32),
    TimeS(u64),
}

pub(crate) enum News {
    /// The wallet starts afresh, and reads on after this block.
    Searched(Search, (u32, BlockHash)),
    /// All after this block is to be read again.
    Rewound(u32, BlockHash),
    /// A leg has been rewound far enough. It comes with its unspent outputs in pruned blocks, if it may have any.
    Reached(LegId, Option<Vec<(OutPoint, TxOut, BlockPosition)>>),
    /// The next block.
    Block(BlockPosition, BlockHash, Vec<Transaction>),
    /// The last block is the node's tip.
    CaughtUp(Moment),
    /// The node's estimate, if it has one.
    Estimate(Option<Rate>),
    Pool(Pool),
}

impl Monitor {
    pub(crate) fn apply(&mut self, news: News) {
        match news {
            News::Searched(Search { coins, height, unseen_from, spent }, base) => {
                let unseen_from = unseen_from.into_iter().chain(self.progress.unseen_from).min();
                let (blocks, addresses) = (BTreeMap::new(), self.settings.addresses);
                self.progress = Progress { blocks, searched_at: height, addresses, unseen_from };
                self.coins.replace(&self.keys, coins, addresses);
                self.legs.values_mut().for_each(|leg| leg.record.is_read = false);
                self.rewind(base);
                self.strays.iter_mut().for_each(|stray| stray.note_spent(&spent, base.0));
            }
            News::Rewound(height, hash) => self.rewind((height, hash)),
            News::Reached(id, inherited) => {
                let Some(leg) = self.legs.get_mut(&id) else { return };
                inherited.into_iter().for_each(|outputs| leg.record.trail.inherit(&leg.leg, &outputs));
                leg.record.is_read = true;
            }
            News::Block(at, hash, transactions) => {
                transactions.iter().for_each(|transaction| self.read(transaction, at));
                self.progress.blocks.insert(at.height, hash);
                let oldest = at.height.saturating_sub(RECENT_BLOCKS);
                self.progress.blocks = self.progress.blocks.split_off(&oldest);
                self.coins.tidy(oldest);
            }
            News::CaughtUp(now) => {
                self.now = now;
                self.review();
            }
            News::Estimate(rate) => {
                self.going = rate.unwrap_or(self.settings.fallback_rate()).max(Rate::LEAST)
            }
            News::Pool(pool) => {
                for spender in pool.spenders.values() {
                    self.legs.values_mut().for_each(|leg| leg.record.trail.overhear(&leg.leg, spender));
                    self.strays.iter_mut().for_each(|stray| stray.overhear(spender));
                }
                self.pool = pool;
            }
        }
    }

    fn rewind(&mut self, (height, hash): (u32, BlockHash)) {
        self.progress.blocks.split_off(&height);
        self.progress.blocks.insert(height, hash);
        self.progress.unseen_from.take_if(|unseen| *unseen > height);
        self.coins.rewind(height);
        self.legs.values_mut().for_each(|leg| leg.rewind(height));
        self.strays.iter_mut().for_each(|stray| stray.rewind(height));
        self.payments.iter_mut().for_each(|payment| payment.rewind(height));
    }

    fn read(&mut self, transaction: &Transaction, at: BlockPosition) {
        self.coins.read(&self.keys, transaction, at.height);
        self.read_payments(transaction, at.height);
        self.strays.iter_mut().for_each(|stray| stray.read(transaction, at.height));
        let hint = Hint::read(&self.keys, transaction);
        for leg in self.legs.values_mut().filter(|leg| leg.record.is_read) {
            leg.read(transaction, at, hint.as_ref().is_some_and(|hint| leg.has_made(hint)));
        }
        if let Some(hint) = hint.filter(|hint| !self.legs.values().any(|leg| leg.has_made(hint))) {
            let stray = Stray::new(hint, transaction, at.height);
            if self.strays.iter().all(|known| known.lock() != stray.lock()) {
                tracing::warn!(lock = %stray.lock(), "found a lock of this wallet's in a deal that is not known");
                self.strays.push(stray);
            }
        }
    }

    /// Draws what follows from the tip alone, and forgets what is long over.
    fn review(&mut self) {
        let (now, confirmed) = (self.now, self.confirmed());
        self.legs.retain(|_, leg| {
            if !leg.record.is_read {
                return true;
            }
            leg.review(now, confirmed, &self.coins);
            let terms = &leg.contract.agreement;
            let is_old =
                || terms.clock().end_of(terms.rules.closing_step()).saturating_add(KEPT_MS) < now.time_ms;
            leg.is_tracked || !is_old() || leg.holds_money()
        });
        self.strays.retain(|stray| !stray.is_long_over(now, confirmed));
        self.review_payments();
    }

    /// The last blocks that have been read, the latest first.
    pub(crate) fn blocks(&self) -> impl Iterator<Item = (u32, BlockHash)> {
        self.progress.blocks.iter().rev().map(|(height, hash)| (*height, *hash))
    }

    /// The lowest fork from which the wallet can read on. With `None` its coins must be searched for.
    pub(crate) fn lowest_fork(&self) -> Option<u32> {
        let Progress { blocks, searched_at, addresses, .. } = &self.progress;
        let (last, _) = blocks.last_key_value().filter(|_| *addresses >= self.settings.addresses)?;
        Some(*searched_at.min(last))
    }

    pub(crate) fn unseen_from(&self) -> Option<u32> {
        self.progress.unseen_from
    }

    /// Whether a transaction's block needs its place in time.
    pub(crate) fn is_timed(&self, transaction: &Transaction) -> bool {
        self.legs.values().any(|leg| leg.concerns(transaction))
    }

    /// A leg whose past has yet to be read, with where that begins and its outputs.
    pub(crate) fn unread(&self) -> Option<(LegId, Past, Vec<TxOut>)> {
        let (id, leg) = self.legs.iter().find(|(_, leg)| !leg.record.is_read)?;
        let clock = leg.contract.agreement.clock();
        // A second Δ covers the lag of the chain's clock.
        let observed_s = OBSERVED_WAIT_S.saturating_add(2 * (clock.delta_ms / 1000));
        let wait_s = if leg.own.is_some() { LONGEST_WAIT_S } else { observed_s };
        let past = match &leg.record.plan {
            Some(plan) => Past::Height(plan.height),
            None => Past::TimeS((clock.start_ms / 1000).saturating_sub(wait_s)),
        };
        Some((*id, past, leg.leg.levels.iter().map(|level| level.output.clone()).collect()))
    }
}
