//! Transactions that spend the wallet's coins, and the choice of those coins.

use bitcoin::{
    Amount, EcdsaSighashType, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, Weight, Witness,
    absolute::LockTime, ecdsa, sighash::SighashCache, transaction::Version,
};
use serde::{Deserialize, Serialize};

use super::{
    coins::{Coin, total},
    keys::{Keys, SECP},
};
use crate::{
    Error,
    fees::{COIN_VBYTES, DUST, Rate},
};

/// The most that witnesses weigh: the flag that announces them, a coin's, and a premium's with both signatures.
const FLAG_WEIGHT: u64 = 2;
const COIN_WEIGHT: u64 = 107;
const PREMIUM_WEIGHT: u64 = 226;
/// So many coins keep a lock well within the 10,000 vB of version 3.
const MOST_IN_A_SPIKE: usize = 100;

/// A signed transaction, and what it pays.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Bid {
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(crate) transaction: Transaction,
    pub(crate) fee: Amount,
}

impl Bid {
    pub(crate) fn txid(&self) -> Txid {
        self.transaction.compute_txid()
    }

    pub(crate) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.transaction.input.iter().map(|input| input.previous_output)
    }

    pub(crate) fn vbytes(&self) -> u64 {
        self.transaction.weight().to_vbytes_ceil()
    }

    pub(crate) fn rate(&self) -> Rate {
        Rate::of(self.fee, self.vbytes())
    }
}

/// A transaction whose fee is still open. Its last output is the change.
#[derive(Clone)]
pub(crate) struct Draft {
    pub(crate) version: Version,
    /// It becomes the first input, and is left for the caller to sign.
    pub(crate) premium: Option<(OutPoint, Amount)>,
    pub(crate) coins: Vec<Coin>,
    pub(crate) outputs: Vec<TxOut>,
    pub(crate) change: ScriptBuf,
}

/// The coins, `most` at the most, that tie up the least while they cover `needed` and their own fees at a rate.
///
/// That is the smallest coin that serves, unless smaller ones do so with less than half its worth.
pub(crate) fn choose(choice: &[Coin], needed: Amount, rate: Rate, most: usize) -> Option<Vec<Coin>> {
    let worth = |coin: &Coin| coin.value.checked_sub(rate.cost(COIN_VBYTES)).unwrap_or_default();
    let mut coins: Vec<Coin> = choice.iter().copied().filter(|coin| worth(coin) > Amount::ZERO).collect();
    coins.sort_by_key(|coin| (coin.value, coin.outpoint));
    let single = coins.split_off(coins.partition_point(|coin| worth(coin) < needed)).first().copied();
    let (mut several, mut lacking) = (Vec::new(), needed);
    while lacking > Amount::ZERO && several.len() < most && !coins.is_empty() {
        let coin = coins.remove(coins.partition_point(|coin| worth(coin) < lacking).min(coins.len() - 1));
        lacking = lacking.checked_sub(worth(&coin)).unwrap_or_default();
        several.push(coin);
    }
    let is_better =
        single.is_none_or(|single| total(several.iter().map(|coin| coin.value)) < single.value / 2);
    if lacking == Amount::ZERO && is_better {
        Some(several)
    } else {
        single.filter(|_| most > 0).map(|coin| vec![coin])
    }
}

impl Draft {
    pub(crate) fn new(outputs: Vec<TxOut>, change: ScriptBuf) -> Self {
        Self { version: Version::TWO, premium: None, coins: Vec::new(), outputs, change }
    }

    /// Every input can be replaced, and no timelock is set, as a pre-signature requires.
    pub(crate) fn unsigned(&self, change: Option<Amount>) -> Transaction {
        let spent = self
            .premium
            .iter()
            .map(|(outpoint, _)| *outpoint)
            .chain(self.coins.iter().map(|coin| coin.outpoint));
        let input = |previous_output| TxIn {
            previous_output,
            sequence: Sequence::ENABLE_RBF_NO_LOCKTIME,
            ..TxIn::default()
        };
        let change = change.map(|value| TxOut { value, script_pubkey: self.change.clone() });
        Transaction {
            version: self.version,
            lock_time: LockTime::ZERO,
            input: spent.map(input).collect(),
            output: self.outputs.iter().cloned().chain(change).collect(),
        }
    }

    /// The most that it takes once it is signed, with change.
    pub(crate) fn vbytes(&self) -> u64 {
        let base = self.unsigned(Some(DUST)).base_size() as u64;
        let witnesses = COIN_WEIGHT * self.coins.len() as u64 + self.premium.map_or(0, |_| PREMIUM_WEIGHT);
        Weight::from_wu(4 * base + FLAG_WEIGHT + witnesses).to_vbytes_ceil()
    }

    pub(crate) fn brought(&self) -> Amount {
        total(self.coins.iter().map(|coin| coin.value).chain(self.premium.map(|(_, value)| value)))
    }

    fn paid(&self) -> Amount {
        total(self.outputs.iter().map(|output| output.value))
    }

    /// What there is for the fee and the change.
    pub(crate) fn spare(&self) -> Result<Amount, Error> {
        self.brought().checked_sub(self.paid()).ok_or(Error::NoCoins)
    }

    /// Adds any coins that it takes to pay a rate and have change, up to `most` in all. Returns whether it then can.
    pub(crate) fn fund(&mut self, choice: &[Coin], rate: Rate, most: usize) -> bool {
        let needed = self.paid() + rate.cost(self.vbytes()) + DUST;
        let lacking = needed.checked_sub(self.brought()).unwrap_or_default();
        let chosen = choose(choice, lacking, rate, most.saturating_sub(self.coins.len()));
        chosen.map(|coins| self.coins.extend(coins)).is_some()
    }

    /// The same with as many coins as it takes, or failing that with the largest that pay for themselves.
    pub(crate) fn top_up(&mut self, choice: &[Coin], rate: Rate) {
        if !self.fund(choice, rate, MOST_IN_A_SPIKE) {
            let mut coins: Vec<Coin> =
                choice.iter().copied().filter(|coin| coin.value > rate.cost(COIN_VBYTES)).collect();
            coins.sort_by_key(|coin| std::cmp::Reverse(coin.value));
            coins.truncate(MOST_IN_A_SPIKE.saturating_sub(self.coins.len()));
            self.coins.extend(coins);
        }
    }

    /// Signs for the wallet's coins. Change that no node would relay goes to the fee.
    pub(crate) fn sign(&self, keys: &Keys, fee: Amount) -> Result<Bid, Error> {
        let spare = self.spare()?;
        let change = Some(spare.checked_sub(fee).ok_or(Error::NoCoins)?).filter(|change| *change >= DUST);
        let mut hasher = SighashCache::new(self.unsigned(change));
        for (coin, place) in self.coins.iter().zip(usize::from(self.premium.is_some())..) {
            let (key, script) =
                (keys.coin_key(coin.place)?, keys.script(coin.place.is_change, coin.place.index)?);
            let hash = hasher.p2wpkh_signature_hash(place, &script, coin.value, EcdsaSighashType::All);
            let signature = SECP.sign_ecdsa_low_r(&hash.map_err(Error::unbuildable)?.into(), &key);
            *hasher.witness_mut(place).ok_or_else(|| Error::unbuildable("it lacks an input"))? =
                Witness::p2wpkh(&ecdsa::Signature::sighash_all(signature), &key.public_key(&SECP));
        }
        Ok(Bid { transaction: hasher.into_transaction(), fee: spare - change.unwrap_or_default() })
    }
}

#[cfg(test)]
mod tests {
    use bitcoin::hashes::Hash;

    use super::*;
    use crate::wallet::keys::Place;

    fn chosen(values: &[u64], needed: u64) -> Option<Vec<u64>> {
        let coin = |(&value, index)| Coin {
            outpoint: OutPoint::new(Txid::all_zeros(), index),
            value: Amount::from_sat(value * 100_000),
            place: Place { is_change: false, index },
        };
        let coins: Vec<Coin> = values.iter().zip(0..).map(coin).collect();
        let chosen = choose(&coins, Amount::from_sat(needed * 100_000), Rate::LEAST, 5)?;
        Some(chosen.iter().map(|coin| coin.value.to_sat() / 100_000).collect())
    }

    #[test]
    fn the_least_that_serves_is_tied_up() {
        assert_eq!(chosen(&[10_000, 20, 50, 1000], 30), Some(vec![50]));
        assert_eq!(chosen(&[10_000, 20, 12, 15], 30), Some(vec![20, 12]));
        assert_eq!(chosen(&[30, 31], 30), Some(vec![31]), "a coin pays for itself");
        assert_eq!(chosen(&[5; 9], 30), None);
        assert_eq!(chosen(&[5; 9], 0), Some(vec![]));
    }
}
