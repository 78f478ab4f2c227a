//! The wallet's coins. It is told only of blocks, so every coin in it has been mined.

use std::{collections::BTreeMap, str::FromStr};

use bitcoin::{Amount, OutPoint, Script, ScriptBuf, Transaction};
use miniscript::{Descriptor, DescriptorPublicKey, ForEachKey};
use serde::{Deserialize, Serialize};

use super::keys::{Keys, Place};
use crate::Error;

/// How many addresses past the last that is used are watched. The phrase may serve another wallet too.
const LOOKAHEAD: u32 = 50;
/// A block's reward can be spent with so many confirmations.
const MATURITY: u32 = 100;

/// An output that the wallet can sign for.
#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct Coin {
    pub(crate) outpoint: OutPoint,
    pub(crate) value: Amount,
    pub(crate) place: Place,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
pub(crate) struct MinedCoin {
    pub(crate) coin: Coin,
    pub(crate) height: u32,
    pub(crate) is_reward: bool,
    pub(crate) spent_at: Option<u32>,
}

impl MinedCoin {
    pub(crate) fn is_ripe(&self, tip: u32, confirmed: u32) -> bool {
        self.height <= confirmed && (!self.is_reward || self.height.saturating_add(MATURITY - 1) <= tip)
    }
}

#[derive(Default, Deserialize, Serialize)]
pub(crate) struct Coins {
    mined: BTreeMap<OutPoint, MinedCoin>,
    /// The index after the last address that has been paid: for receiving, and for change.
    next: [u32; 2],
    /// So many receiving addresses stay watched. One may have been given out before a restore, past all that hold coins.
    searched: u32,
    #[serde(skip)]
    watched: BTreeMap<ScriptBuf, Place>,
    #[serde(skip)]
    derived: [u32; 2],
}

pub(crate) fn total(values: impl IntoIterator<Item = Amount>) -> Amount {
    Amount::from_sat(values.into_iter().map(Amount::to_sat).fold(0, u64::saturating_add))
        .min(Amount::MAX_MONEY)
}

/// Which address a node means by a descriptor.
pub(crate) fn place_of(descriptor: &str) -> Option<Place> {
    let mut path = None;
    Descriptor::<DescriptorPublicKey>::from_str(descriptor).ok()?.for_each_key(|key| {
        path = key.full_derivation_path();
        true
    });
    match path?.to_u32_vec()[..] {
        [.., keychain @ (0 | 1), index] => Some(Place { is_change: keychain == 1, index }),
        _ => None,
    }
}

impl Coins {
    /// Works out the scripts that are to be watched and are not yet.
    pub(crate) fn watch(&mut self, keys: &Keys) {
        for (keychain, is_change) in [false, true].into_iter().enumerate() {
            let reach =
                self.next[keychain].saturating_add(LOOKAHEAD).max(if is_change { 0 } else { self.searched });
            for index in std::mem::replace(&mut self.derived[keychain], reach)..reach {
                self.watched
                    .extend(keys.script(is_change, index).map(|script| (script, Place { is_change, index })));
            }
        }
    }

    /// Notes that the addresses before this one have been used.
    pub(crate) fn skip_to(&mut self, place: Place) {
        let next = &mut self.next[usize::from(place.is_change)];
        *next = place.index.max(*next);
    }

    pub(crate) fn place(&self, script: &Script) -> Option<Place> {
        self.watched.get(script).copied()
    }

    fn add(&mut self, mined: MinedCoin) {
        self.skip_to(Place { index: mined.coin.place.index.saturating_add(1), ..mined.coin.place });
        self.mined.insert(mined.coin.outpoint, mined);
    }

    /// Takes these as all the coins that a search of so many addresses has found.
    pub(crate) fn replace(&mut self, keys: &Keys, unspent: Vec<MinedCoin>, addresses: u32) {
        self.searched = addresses;
        self.mined.clear();
        unspent.into_iter().for_each(|mined| self.add(mined));
        self.watch(keys);
    }

    /// Takes a block's transactions in their order.
    pub(crate) fn read(&mut self, keys: &Keys, transaction: &Transaction, height: u32) {
        for input in &transaction.input {
            self.mined.entry(input.previous_output).and_modify(|mined| mined.spent_at = Some(height));
        }
        let mut txid = None;
        for (output, vout) in transaction.output.iter().zip(0..) {
            let Some(place) = self.place(&output.script_pubkey) else { continue };
            let outpoint = OutPoint::new(*txid.get_or_insert_with(|| transaction.compute_txid()), vout);
            let coin = Coin { outpoint, value: output.value.min(Amount::MAX_MONEY), place };
            self.add(MinedCoin { coin, height, is_reward: transaction.is_coinbase(), spent_at: None });
            self.watch(keys);
        }
    }

    /// Forgets the blocks above a height.
    pub(crate) fn rewind(&mut self, height: u32) {
        self.mined.retain(|_, mined| {
            mined.spent_at.take_if(|spent_at| *spent_at > height);
            mined.height <= height
        });
    }

    /// Forgets the coins that were spent up to a height.
    pub(crate) fn tidy(&mut self, height: u32) {
        self.mined.retain(|_, mined| mined.spent_at.is_none_or(|spent_at| spent_at > height));
    }

    pub(crate) fn unspent(&self) -> impl Iterator<Item = &MinedCoin> {
        self.mined.values().filter(|mined| mined.spent_at.is_none())
    }

    /// A coin, if no block has spent it.
    pub(crate) fn get(&self, outpoint: OutPoint) -> Option<Coin> {
        self.mined.get(&outpoint).filter(|mined| mined.spent_at.is_none()).map(|mined| mined.coin)
    }

    pub(crate) fn balance(&self) -> Amount {
        total(self.unspent().map(|mined| mined.coin.value))
    }

    /// How many addresses have been gone through, on the keychain with more.
    pub(crate) fn used(&self) -> u32 {
        self.next[0].max(self.next[1])
    }

    /// The address after the last that has been paid. No other is given out, so no wallet that is made from the phrase
    /// meets a gap.
    pub(crate) fn next_script(&self, keys: &Keys, is_change: bool) -> Result<ScriptBuf, Error> {
        keys.script(is_change, self.next[usize::from(is_change)])
    }
}
