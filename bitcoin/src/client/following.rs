//! Brings the monitor up to the node's tip, on a node that may have pruned its blocks.

use bitcoin::{BlockHash, TxOut};

use super::Client;
use crate::{
    Error,
    leg::trail::BlockPosition,
    monitor::{LegId, Moment, News, Past, Search},
    node::calls::{Scan, Tip, Unspent},
    wallet::coins::{Coin, MinedCoin, place_of},
};

/// A reorg may have put a call below the block at which it was looked for.
const REORG_MARGIN: u32 = 6;
const MOST_ADDRESSES: u32 = 999_999;
/// Every lock has change, as has every claim, so the wallet's newest change shows when it was last in use. A lock that
/// was still open then was made within this time before.
const BEFORE_LAST_USE_S: u64 = 60 * 24 * 3600;
/// A wallet with no change has never locked, or has been emptied since. This much of the past is read all the same.
const WITH_NO_CHANGE_S: u64 = 14 * 24 * 3600;

impl Client {
    /// The caller has the turn. Returns whether anything was read.
    pub(super) async fn catch_up(&self) -> Result<bool, Error> {
        let mut has_news = false;
        loop {
            let tip = self.node.tip().await?;
            if !self.read_towards(&tip).await? {
                let is_new = has_news || self.monitor().now().hash != tip.hash;
                if is_new {
                    self.monitor().apply(News::CaughtUp(Moment {
                        height: tip.height,
                        hash: tip.hash,
                        time_ms: tip.time_ms(),
                    }));
                    self.save();
                }
                return Ok(is_new);
            }
            has_news = true;
        }
    }

    /// Does the next thing that brings the monitor nearer to a tip, and returns whether there was any.
    async fn read_towards(&self, tip: &Tip) -> Result<bool, Error> {
        let fork = self.fork(tip).await?;
        let (last, lowest, unseen_from) = {
            let monitor = self.monitor();
            (monitor.blocks().next(), monitor.lowest_fork(), monitor.unseen_from())
        };
        let is_in_reach = |&(height, _): &(u32, BlockHash)| {
            lowest.is_some_and(|lowest| height >= lowest) && height + 1 >= tip.first_kept
        };
        let Some((height, hash)) = fork.filter(is_in_reach) else {
            return self.search(tip, fork.map(|(height, _)| height)).await.map(|()| true);
        };
        let unread = self.monitor().unread();
        if fork != last {
            tracing::warn!(
                from = last.map(|(height, _)| height),
                to = height,
                "a reorg has replaced some blocks"
            );
            self.monitor().apply(News::Rewound(height, hash));
        } else if let Some(first) = unseen_from.filter(|&first| first >= tip.first_kept) {
            self.rewind(first.saturating_sub(1).min(height)).await?;
        } else if let Some((id, past, outputs)) = unread {
            self.reach(id, past, &outputs, (height, tip)).await?;
        } else if height < tip.height {
            self.read_blocks(height, hash, tip.height).await?;
        } else {
            return Ok(hash != tip.hash);
        }
        Ok(true)
    }

    /// The last block that has been read and is on the node's chain.
    async fn fork(&self, tip: &Tip) -> Result<Option<(u32, BlockHash)>, Error> {
        let blocks: Vec<_> = self.monitor().blocks().filter(|(height, _)| *height <= tip.height).collect();
        for (height, hash) in blocks {
            if hash == tip.hash || self.node.hash_if_any(height).await? == Some(hash) {
                return Ok(Some((height, hash)));
            }
        }
        Ok(None)
    }

    async fn rewind(&self, height: u32) -> Result<(), Error> {
        let known = self.monitor().blocks().find(|(own, _)| *own == height);
        let hash = match known {
            Some((_, hash)) => hash,
            None => self.node.hash(height).await?,
        };
        self.monitor().apply(News::Rewound(height, hash));
        Ok(())
    }

    /// Stops early if the node's chain changes meanwhile.
    async fn read_blocks(&self, after: u32, mut previous: BlockHash, last: u32) -> Result<(), Error> {
        for height in after + 1..=last {
            let Some(hash) = self.node.hash_if_any(height).await? else { break };
            let block = self.node.block(hash).await?;
            if block.header.prev_blockhash != previous {
                break;
            }
            let mut at = BlockPosition { height, time_s: 0, own_time_s: block.header.time };
            // A leg that is tracked from here on has this block read again.
            if block.txdata.iter().any(|transaction| self.monitor().is_timed(transaction)) {
                at.time_s = self.node.header(previous).await?.median_time_s;
            }
            self.monitor().apply(News::Block(at, hash, block.txdata));
            previous = hash;
        }
        Ok(())
    }

    /// The first block whose median time is not before a moment.
    async fn first_at(&self, time_s: u64, tip: &Tip) -> Result<u32, Error> {
        let (mut low, mut high) = (0, tip.height);
        while low < high {
            let middle = low + (high - low) / 2;
            if u64::from(self.node.header_at(middle).await?.median_time_s) < time_s {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        Ok(low)
    }

    /// Rewinds to before a leg's first call, and looks up those of its outputs that the node's blocks no longer show.
    async fn reach(
        &self,
        id: LegId,
        past: Past,
        outputs: &[TxOut],
        (last, tip): (u32, &Tip),
    ) -> Result<(), Error> {
        let first = match past {
            Past::Height(height) => height,
            Past::TimeS(time_s) => self.first_at(time_s, tip).await?,
        };
        let (base, lowest) = (first.saturating_sub(REORG_MARGIN), tip.first_kept.saturating_sub(1));
        let mut inherited = None;
        if base < lowest {
            let scripts: Vec<_> =
                outputs.iter().map(|output| format!("raw({:x})", output.script_pubkey)).collect();
            let found = inherited.insert(Vec::new());
            for coin in
                self.node.scan(&scripts, 1).await?.unspents.into_iter().filter(|coin| coin.height <= lowest)
            {
                let time_s = self.node.header_at(coin.height.saturating_sub(1)).await?.median_time_s;
                let at = BlockPosition { height: coin.height, time_s, own_time_s: 0 };
                found.push((coin.outpoint(), TxOut { value: coin.amount, script_pubkey: coin.script }, at));
            }
        }
        self.rewind(base.max(lowest).min(last)).await?;
        self.monitor().apply(News::Reached(id, inherited));
        Ok(())
    }

    /// Widens the search for as long as it finds coins in the upper half of its addresses.
    async fn scan_wallet(&self) -> Result<(Scan, Vec<MinedCoin>), Error> {
        tracing::info!("searching the node's unspent outputs for the wallet's coins, which can take minutes");
        let used = self.monitor().coins().used();
        let mut addresses = self.settings.addresses.max(used.saturating_mul(2)).min(MOST_ADDRESSES);
        let mined = |found: &Unspent| {
            let coin =
                Coin { outpoint: found.outpoint(), value: found.amount, place: place_of(&found.descriptor)? };
            Some(MinedCoin { coin, height: found.height, is_reward: found.coinbase, spent_at: None })
        };
        loop {
            let scan = self.node.scan(&self.keys.descriptors(), addresses).await?;
            let coins: Vec<MinedCoin> = scan.unspents.iter().filter_map(mined).collect();
            if coins.iter().all(|mined| mined.coin.place.index < addresses.div_ceil(2))
                || addresses == MOST_ADDRESSES
            {
                return Ok((scan, coins));
            }
            addresses = (addresses * 2).min(MOST_ADDRESSES);
        }
    }

    /// Starts the wallet afresh from the node's unspent outputs, far enough back to find its locks. The blocks up to
    /// `read` have been looked through before.
    async fn search(&self, tip: &Tip, read: Option<u32>) -> Result<(), Error> {
        let (scan, coins) =
            if self.is_observer { (Scan::empty(tip), Vec::new()) } else { self.scan_wallet().await? };
        let lowest = tip.first_kept.saturating_sub(1);
        let is_unexplained = |mined: &&MinedCoin| {
            mined.coin.place.is_change
                && Some(mined.height) > read
                && !self.monitor().has_sent(mined.coin.outpoint.txid)
        };
        let last_use = coins.iter().filter(is_unexplained).map(|mined| mined.height).max();
        let base = match (read, last_use) {
            _ if self.is_observer => scan.height,
            (Some(read), _) => read,
            (None, Some(height)) => {
                let time_s = u64::from(self.node.header_at(height).await?.median_time_s);
                self.first_at(time_s.saturating_sub(BEFORE_LAST_USE_S), tip).await?.saturating_sub(1)
            }
            (None, None) => self
                .first_at(u64::from(tip.median_time_s).saturating_sub(WITH_NO_CHANGE_S), tip)
                .await?
                .saturating_sub(1),
        };
        let unseen_from = (last_use.is_some() && base < lowest).then_some(base + 1);
        let mut spent = if base < lowest { self.monitor().stray_outputs() } else { Vec::new() };
        for outpoint in std::mem::take(&mut spent) {
            spent.extend((!self.node.is_unspent(outpoint).await?).then_some(outpoint));
        }
        let base = base.max(lowest).min(scan.height);
        let hash = self.node.hash(base).await?;
        if self.node.hash_if_any(scan.height).await? != Some(scan.hash) {
            return Err(Error::Unreachable("its chain changed during a search".into()));
        }
        self.monitor()
            .apply(News::Searched(Search { coins, height: scan.height, unseen_from, spent }, (base, hash)));
        Ok(())
    }
}
