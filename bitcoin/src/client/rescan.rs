//! Finds the wallet's coins and a leg's past when the memory lacks them, on a node that may have pruned its blocks.

use std::collections::BTreeSet;

use bitcoin::{BlockHash, OutPoint, TxOut};

use super::{
    memory::{LegId, Payment},
    shared::Client,
};
use crate::{
    Error, fees,
    leg::trail::Spot,
    node::calls::{Scan, Tip, Unspent},
    wallet::coins::Coins,
};

/// No agent signs a deal that starts later than this, and play can begin at the signing.
const LONGEST_WAIT_S: u64 = 30 * 24 * 3600;
/// An observer follows deals that it has started itself. Those begin within this and Δ of their signing.
const OBSERVED_WAIT_S: u64 = 3600;
/// A reorg may have put the first call below the tip at which the deal was signed.
const REORG_MARGIN: u32 = 6;
/// A node relays no transaction above 100,000 vB.
const MOST_COINS_MOVED: usize = 500;
const MOST_ADDRESSES: u32 = 999_999;

fn output_of(unspent: &Unspent) -> TxOut {
    TxOut { value: unspent.amount, script_pubkey: unspent.script.clone() }
}

fn moved() -> Error {
    Error::Unreachable("its chain changed during a search".into())
}

impl Client {
    /// Widens the search for as long as it finds coins in the upper half of its addresses.
    async fn scan_wallet(&self, coins: &mut Coins) -> Result<Scan, Error> {
        tracing::info!("searching the node's unspent outputs for the wallet's coins, which can take minutes");
        let used = self.memory().coins.as_ref().map_or(0, Coins::last_index);
        let mut addresses = self.settings.addresses.max(used.saturating_mul(2)).min(MOST_ADDRESSES);
        loop {
            let scan = self.node.scan(&self.keys.descriptors(), addresses).await?;
            let last = scan.unspents.iter().filter_map(|coin| coins.note_used(&coin.descriptor)).max();
            if last.is_none_or(|last| last < addresses / 2) || addresses == MOST_ADDRESSES {
                return Ok(scan);
            }
            addresses = (addresses * 2).min(MOST_ADDRESSES);
        }
    }

    /// Starts the wallet afresh from the node's unspent outputs, and has every leg read again.
    pub(super) async fn search_for_coins(&self, tip: &Tip) -> Result<(), Error> {
        let mut coins = Coins::new(&self.keys, self.node.genesis().await?)?;
        let scan = if self.may_have_coins { self.scan_wallet(&mut coins).await? } else { Scan::empty(tip) };
        let (kept, pruned): (Vec<&Unspent>, Vec<_>) =
            scan.unspents.iter().partition(|coin| coin.height >= tip.first_kept);
        let unspent: BTreeSet<OutPoint> = kept.iter().map(|coin| coin.outpoint()).collect();
        let wanted: BTreeSet<_> = unspent.iter().map(|coin| coin.txid).collect();
        let heights: BTreeSet<u32> = kept.iter().map(|coin| coin.height).chain([scan.height]).collect();
        for height in heights.into_iter().filter(|&height| height > 0) {
            let mut block = self.node.block(self.node.hash(height).await?).await?;
            block.txdata.retain(|transaction| wanted.contains(&transaction.compute_txid()));
            coins.apply(&block, height)?;
        }
        if coins.tip().hash != scan.hash {
            return Err(moved());
        }
        coins.keep_only(&unspent);

        let mut memory = self.memory();
        (memory.coins, memory.searched_at) = (Some(coins), scan.height);
        memory.legs.values_mut().for_each(|dossier| dossier.notes.is_read = false);
        // What became of a payment is in blocks that were not read. BDK can spend a coin only with the whole of its
        // transaction, so those in pruned blocks are moved once.
        let least = fees::cost(self.settings.max_fee_rate, fees::COIN_VBYTES);
        let worth_moving = pruned.iter().filter(|coin| coin.amount > least);
        let old_coins: Vec<_> = worth_moving.map(|coin| (coin.outpoint(), output_of(coin))).collect();
        memory.payments.clear();
        for old_coins in old_coins.chunks(MOST_COINS_MOVED) {
            tracing::warn!(
                coins = old_coins.len(),
                "moving coins in pruned blocks to a new address of the wallet's"
            );
            memory.payments.push(Payment { old_coins: old_coins.into(), ..Payment::default() });
        }
        Ok(())
    }

    /// The first block that can hold one of a leg's calls.
    async fn first_block(&self, id: LegId, tip: &Tip) -> Result<u32, Error> {
        let earliest_s = match self.memory().legs.get(&id) {
            None => return Ok(tip.height),
            Some(dossier) => match &dossier.notes.plan {
                Some(plan) => return Ok(plan.height.min(tip.height).saturating_sub(REORG_MARGIN)),
                None => {
                    let clock = dossier.contract.agreement.clock();
                    // A second Δ covers the lag of the chain's clock.
                    let observed_s = OBSERVED_WAIT_S.saturating_add(2 * (clock.delta_ms / 1000));
                    let wait_s = if dossier.own_level.is_some() { LONGEST_WAIT_S } else { observed_s };
                    (clock.start_ms / 1000).saturating_sub(wait_s)
                }
            },
        };
        let (mut low, mut high) = (0, tip.height);
        while low < high {
            let middle = low + (high - low) / 2;
            if u64::from(self.node.header_at(middle).await?.median_time_s) < earliest_s {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low.saturating_sub(REORG_MARGIN))
    }

    /// Takes those of a leg's unspent outputs that are in pruned blocks.
    async fn inherit(&self, id: LegId, tip: &Tip) -> Result<(), Error> {
        let Some(leg) = self.memory().legs.get(&id).map(|dossier| dossier.leg.clone()) else { return Ok(()) };
        let scripts = leg.levels.iter().map(|level| format!("raw({:x})", level.output.script_pubkey));
        let mut found = Vec::new();
        for coin in self.node.scan(&Vec::from_iter(scripts), 1).await?.unspents {
            if coin.height < tip.first_kept {
                let time_s = self.node.header_at(coin.height.saturating_sub(1)).await?.median_time_s;
                found.push((coin.outpoint(), output_of(&coin), Spot { height: coin.height, time_s }));
            }
        }
        if let Some(dossier) = self.memory().legs.get_mut(&id) {
            dossier.notes.trail.inherit(&leg, &found);
        }
        Ok(())
    }

    /// Reads these legs from their first blocks up to the tip.
    pub(super) async fn read_past(&self, ids: &[LegId], tip: &Tip) -> Result<(), Error> {
        let mut first = tip.height;
        for &id in ids {
            self.memory().legs.entry(id).and_modify(|dossier| dossier.rewind(0));
            let own = self.first_block(id, tip).await?;
            if own < tip.first_kept {
                self.inherit(id, tip).await?;
            }
            first = first.min(own.max(tip.first_kept));
        }
        let mut last: Option<BlockHash> = None;
        for height in first.max(1)..=tip.height {
            let hash = self.node.hash(height).await?;
            let block = self.node.block(hash).await?;
            if last.replace(hash).is_some_and(|last| last != block.header.prev_blockhash) {
                return Err(moved());
            }
            let Some(spot) = self.spot_of(&block, height).await? else { continue };
            for (_, dossier) in self.memory().legs.iter_mut().filter(|(id, _)| ids.contains(id)) {
                block.txdata.iter().for_each(|transaction| dossier.read(transaction, spot));
            }
        }
        if last.is_some_and(|last| last != tip.hash) {
            return Err(moved());
        }
        for (_, dossier) in self.memory().legs.iter_mut().filter(|(id, _)| ids.contains(id)) {
            dossier.notes.is_read = true;
        }
        Ok(())
    }
}
