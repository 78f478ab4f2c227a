//! The wallet's coins, as BDK keeps them. It is told only of blocks, so every coin in it has been mined.

use std::{collections::BTreeSet, str::FromStr};

use bdk_wallet::{
    ChangeSet, KeychainKind, LocalOutput, Wallet,
    chain::{BlockId, Merge},
    miniscript::{Descriptor, DescriptorPublicKey, ForEachKey},
};
use bitcoin::{Address, Amount, Block, BlockHash, OutPoint, ScriptBuf};

use super::keys::Keys;
use crate::Error;

/// Of the blocks that hold none of the wallet's transactions, only so many from the tip are remembered.
const RECENT_BLOCKS: u32 = 200;
/// How many addresses past the last that is known are watched. The phrase may have served another wallet.
const LOOKAHEAD: u32 = 50;

pub(crate) struct Coins {
    pub(super) wallet: Wallet,
    /// All that the wallet has staged.
    record: ChangeSet,
}

/// The keychain and index of an address, from the descriptor that a node gives it.
fn place_of(descriptor: &str) -> Option<(KeychainKind, u32)> {
    let mut path = None;
    Descriptor::<DescriptorPublicKey>::from_str(descriptor).ok()?.for_each_key(|key| {
        path = key.full_derivation_path();
        true
    });
    match path?.to_u32_vec()[..] {
        [.., 0, index] => Some((KeychainKind::External, index)),
        [.., 1, index] => Some((KeychainKind::Internal, index)),
        _ => None,
    }
}

impl Coins {
    /// A wallet that knows of no block but the first.
    pub(crate) fn new(keys: &Keys, genesis: BlockHash) -> Result<Self, Error> {
        let [receiving, change] = keys.descriptors();
        let params = Wallet::create(receiving, change).network(keys.network).genesis_hash(genesis);
        let wallet = params.lookahead(LOOKAHEAD).create_wallet_no_persist().map_err(Error::unbuildable)?;
        Ok(Self { wallet, record: ChangeSet::default() })
    }

    /// `None` if the record is of other keys, or is damaged.
    pub(crate) fn load(keys: &Keys, record: ChangeSet) -> Option<Self> {
        let [receiving, change] = keys.descriptors();
        let params = Wallet::load()
            .descriptor(KeychainKind::External, Some(receiving))
            .descriptor(KeychainKind::Internal, Some(change))
            .check_network(keys.network);
        let wallet = params.lookahead(LOOKAHEAD).load_wallet_no_persist(record.clone()).ok()??;
        Some(Self { wallet, record })
    }

    /// What [`Coins::load`] needs.
    pub(crate) fn record(&mut self) -> &ChangeSet {
        self.record.merge(self.wallet.take_staged().unwrap_or_default());
        let anchored: BTreeSet<u32> =
            self.record.tx_graph.anchors.iter().map(|(anchor, _)| anchor.block_id.height).collect();
        let recent = self.tip().height.saturating_sub(RECENT_BLOCKS);
        let is_kept = |height: u32| height == 0 || height >= recent || anchored.contains(&height);
        self.record.local_chain.blocks.retain(|&height, _| is_kept(height));
        &self.record
    }

    pub(crate) fn genesis(&self) -> BlockHash {
        self.wallet.local_chain().genesis_hash()
    }

    pub(crate) fn tip(&self) -> BlockId {
        self.wallet.latest_checkpoint().block_id()
    }

    /// The highest block that it remembers below this height.
    pub(crate) fn block_below(&self, height: u32) -> Option<BlockId> {
        self.wallet.checkpoints().map(|point| point.block_id()).find(|block| block.height < height)
    }

    /// Takes a block that is above the tip.
    pub(crate) fn apply(&mut self, block: &Block, height: u32) -> Result<(), Error> {
        self.wallet.apply_block_connected_to(block, height, self.tip()).map_err(Error::unbuildable)
    }

    /// Forgets the blocks above a height. Left to itself, BDK would take their transactions to be in the pool.
    pub(crate) fn rewind(&mut self, keys: &Keys, height: u32) -> Result<(), Error> {
        let mut record = self.record().clone();
        record.local_chain.blocks.retain(|&own, _| own <= height);
        record.tx_graph.anchors.retain(|(anchor, _)| anchor.block_id.height <= height);
        let mined: BTreeSet<_> = record.tx_graph.anchors.iter().map(|(_, txid)| *txid).collect();
        record.tx_graph.txs.retain(|transaction| mined.contains(&transaction.compute_txid()));
        *self = Self::load(keys, record).ok_or_else(|| Error::unbuildable("the wallet cannot be rewound"))?;
        Ok(())
    }

    /// Notes that the address with this descriptor has been used, and returns its index.
    pub(crate) fn note_used(&mut self, descriptor: &str) -> Option<u32> {
        let (keychain, index) = place_of(descriptor)?;
        self.wallet.reveal_addresses_to(keychain, index).for_each(drop);
        Some(index)
    }

    /// The index of the last address that it has given out.
    pub(crate) fn last_index(&self) -> u32 {
        self.wallet.spk_index().last_revealed_indices().into_values().max().unwrap_or(0)
    }

    /// Sets aside for good each coin but these. It was spent in a block that the wallet has not been shown.
    pub(crate) fn keep_only(&mut self, unspent: &BTreeSet<OutPoint>) {
        let spent: Vec<OutPoint> =
            self.unspent().map(|coin| coin.outpoint).filter(|coin| !unspent.contains(coin)).collect();
        spent.into_iter().for_each(|coin| self.wallet.lock_outpoint(coin));
    }

    pub(crate) fn unspent(&self) -> impl Iterator<Item = LocalOutput> {
        self.wallet.list_unspent().filter(|coin| !self.wallet.is_outpoint_locked(coin.outpoint))
    }

    pub(crate) fn balance(&self) -> Amount {
        let all = self
            .unspent()
            .map(|coin| coin.txout.value)
            .fold(0, |sum: u64, value| sum.saturating_add(value.to_sat()));
        Amount::from_sat(all.saturating_sub(self.wallet.balance().immature.to_sat()))
    }

    /// The first address that has had no payment. No other is given out, so no wallet that is made from the phrase
    /// meets a gap.
    pub(crate) fn address(&mut self, keychain: KeychainKind) -> Address {
        self.wallet.next_unused_address(keychain).address
    }

    /// Where change and claims go.
    pub(crate) fn own_script(&mut self) -> ScriptBuf {
        self.address(KeychainKind::Internal).script_pubkey()
    }
}
