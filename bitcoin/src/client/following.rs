//! Brings the memory up to the node's tip, block by block.

use bitcoin::{Block, OutPoint, Transaction};

use super::{dossier::Dossier, memory::LegId, shared::Client};
use crate::{Error, leg::trail::Spot, node::calls::Tip};

/// Past this many blocks, searching the unspent outputs is quicker than reading them all.
const LONGEST_CATCH_UP: u32 = 2016;
/// How long a finished payment, or a deal that nobody asks about, is remembered.
const KEPT_BLOCKS: u32 = 288;
const KEPT_MS: u64 = 48 * 3_600_000;

impl Client {
    /// The caller has the turn. Returns the tip that the memory then stands at.
    pub(crate) async fn catch_up(&self) -> Result<Tip, Error> {
        let mut has_news = false;
        let tip = loop {
            let tip = self.node.tip().await?;
            let own = self.memory().coins.as_ref().map(|coins| coins.tip().hash);
            if own == Some(tip.hash) {
                break tip;
            }
            has_news = true;
            match self.rewind_to_fork(&tip).await? {
                Some(fork) => self.read_blocks(fork + 1, tip.height).await?,
                None => self.search_for_coins(&tip).await?,
            }
        };
        let unread: Vec<LegId> = self
            .memory()
            .legs
            .iter()
            .filter(|(_, dossier)| !dossier.notes.is_read)
            .map(|(id, _)| *id)
            .collect();
        if !unread.is_empty() {
            self.read_past(&unread, &tip).await?;
        }
        if has_news || !unread.is_empty() {
            self.tidy(&tip);
            self.save().await;
        }
        Ok(tip)
    }

    /// Forgets the blocks that the node no longer has on its chain, and returns the height of the last that it does.
    /// `None` if the wallet cannot go on from there.
    async fn rewind_to_fork(&self, tip: &Tip) -> Result<Option<u32>, Error> {
        let Some(own_tip) = self.memory().coins.as_ref().map(|coins| coins.tip()) else { return Ok(None) };
        let mut block = own_tip;
        while self.node.hash_if_any(block.height).await? != Some(block.hash) {
            let mut memory = self.memory();
            let searched_at = memory.searched_at;
            match memory.coins()?.block_below(block.height).filter(|below| below.height >= searched_at) {
                Some(below) => block = below,
                None => return Ok(None),
            }
        }
        if block != own_tip {
            tracing::warn!(from = own_tip.height, to = block.height, "a reorg has replaced some blocks");
            self.memory().rewind(&self.keys, block.height)?;
        }
        let is_in_reach =
            block.height + 1 >= tip.first_kept && tip.height.saturating_sub(block.height) <= LONGEST_CATCH_UP;
        Ok(is_in_reach.then_some(block.height))
    }

    /// Stops early if the node's chain changes meanwhile.
    async fn read_blocks(&self, first: u32, last: u32) -> Result<(), Error> {
        for height in first..=last {
            let Some(hash) = self.node.hash_if_any(height).await? else { break };
            let block = self.node.block(hash).await?;
            let spot = self.spot_of(&block, height).await?;
            let memory = &mut *self.memory();
            if block.header.prev_blockhash != memory.coins()?.tip().hash {
                break;
            }
            memory.coins()?.apply(&block, height)?;
            for transaction in &block.txdata {
                memory.payments.iter_mut().for_each(|payment| payment.read(transaction, height));
                let Some(spot) = spot else { continue };
                let legs = memory.legs.values_mut().filter(|dossier| dossier.notes.is_read);
                legs.for_each(|dossier| dossier.read(transaction, spot));
            }
        }
        Ok(())
    }

    /// A block's place in time, if it concerns any leg.
    pub(super) async fn spot_of(&self, block: &Block, height: u32) -> Result<Option<Spot>, Error> {
        let concerns =
            |dossier: &Dossier| block.txdata.iter().any(|transaction| dossier.concerns(transaction));
        if !self.memory().legs.values().any(concerns) {
            return Ok(None);
        }
        Ok(Some(Spot { height, time_s: self.node.header(block.header.prev_blockhash).await?.median_time_s }))
    }

    fn tidy(&self, tip: &Tip) {
        let mut memory = self.memory();
        memory
            .payments
            .retain(|payment| payment.outlay.is_none_or(|(_, height)| height + KEPT_BLOCKS > tip.height));
        memory.legs.retain(|_, dossier| {
            dossier.confirm(self.confirmed(tip));
            let terms = &dossier.contract.agreement;
            let is_old =
                terms.clock().end_of(terms.rules.closing_step()).saturating_add(KEPT_MS) < tip.time_ms();
            let holds_money = || dossier.calls().last().is_some_and(|made| made.output.is_some());
            dossier.is_wanted || !is_old || holds_money()
        });
    }

    /// Looks in the pool for a secret that spends one of the escrows.
    pub(crate) async fn listen_to_pool(&self) -> Result<(), Error> {
        let of_leg = |(id, dossier): (&LegId, &Dossier)| {
            let unmined = dossier
                .order(earnest_core::Action::Lock { level: 0 })
                .filter(|_| dossier.notes.outlay.is_none() && !dossier.is_void);
            let unmined = unmined.and_then(|order| order.outlet.last.as_ref());
            let unmined = unmined.map(|bid| OutPoint::new(bid.transaction.compute_txid(), 0));
            Vec::from_iter(dossier.notes.trail.unspent(0).chain(unmined).map(|escrow| (*id, escrow)))
        };
        let is_listening =
            |(_, dossier): &(&LegId, &Dossier)| dossier.is_wanted && dossier.notes.trail.secret.is_none();
        let escrows: Vec<_> = self.memory().legs.iter().filter(is_listening).flat_map(of_leg).collect();
        let may_matter = |transaction: &Transaction| {
            self.memory().legs.values().any(|dossier| dossier.leg.is_touched_by(transaction))
        };
        for (id, escrow) in escrows {
            if let Some(spender) = self.node.pooled_spender(escrow, may_matter).await?
                && let Some(dossier) = self.memory().legs.get_mut(&id)
            {
                dossier.notes.trail.overhear(&dossier.leg, &spender);
            }
        }
        Ok(())
    }
}
