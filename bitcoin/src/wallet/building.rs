//! Transactions that spend the wallet's coins. BDK chooses the coins and the change.

use bdk_wallet::{
    SignOptions, TxOrdering, coin_selection::LargestFirstCoinSelection, error::CreateTxError,
    miniscript::psbt::PsbtInputExt,
};
use bitcoin::{Amount, OutPoint, Sequence, Transaction, TxOut, Weight, Witness, absolute::LockTime, psbt};
use serde::{Deserialize, Serialize};

use super::{
    coins::Coins,
    keys::{Keys, SECP},
};
use crate::{Error, fees};

/// A signed transaction, and what it pays.
#[derive(Clone, Debug, Deserialize, Serialize)]
pub(crate) struct Bid {
    #[serde(with = "bitcoin::consensus::serde::With::<bitcoin::consensus::serde::Hex>")]
    pub(crate) transaction: Transaction,
    pub(crate) fee: Amount,
}

/// An output that is not the wallet's. It becomes the first input, and is left for the caller to sign.
pub(crate) struct Foreign {
    pub(crate) outpoint: OutPoint,
    pub(crate) output: TxOut,
    pub(crate) witness_weight: Weight,
}

/// What to build.
#[derive(Default)]
pub(crate) struct Draft {
    /// The first output. With none, all goes back to the wallet.
    pub(crate) payment: Option<TxOut>,
    pub(crate) foreign: Option<Foreign>,
    /// The coins that it must spend.
    pub(crate) coins: Vec<OutPoint>,
    /// The same for coins of the wallet's whose blocks the node has pruned.
    pub(crate) old_coins: Vec<(OutPoint, TxOut)>,
    /// The coins that it may spend besides.
    pub(crate) choice: Vec<OutPoint>,
    /// What to pay in all, whatever the rate.
    pub(crate) fee: Option<Amount>,
}

impl Bid {
    pub(crate) fn inputs(&self) -> impl Iterator<Item = OutPoint> {
        self.transaction.input.iter().map(|input| input.previous_output)
    }

    pub(crate) fn vbytes(&self) -> u64 {
        self.transaction.weight().to_vbytes_ceil()
    }
}

impl Coins {
    /// What a signer needs to know of a coin that BDK lacks.
    fn describe(&self, output: &TxOut) -> Result<(psbt::Input, Weight), Error> {
        let place = self.wallet.derivation_of_spk(output.script_pubkey.clone());
        let (keychain, index) = place.ok_or_else(|| Error::unbuildable("a coin is not the wallet's"))?;
        let descriptor =
            self.wallet.public_descriptor(keychain).at_derivation_index(index).map_err(Error::unbuildable)?;
        let mut input = psbt::Input { witness_utxo: Some(output.clone()), ..psbt::Input::default() };
        input.update_with_descriptor_unchecked(&descriptor).map_err(Error::unbuildable)?;
        Ok((input, descriptor.max_weight_to_satisfy().map_err(Error::unbuildable)?))
    }

    /// Every input can be replaced, and no timelock is set, as a pre-signature requires.
    pub(crate) fn build(&mut self, keys: &Keys, draft: &Draft, rate: u64) -> Result<Bid, Error> {
        let mut foreign = Vec::new();
        if let Some(Foreign { outpoint, output, witness_weight }) = &draft.foreign {
            // With a witness in place, nothing tries to sign it.
            let final_script_witness = Some(Witness::new());
            let input = psbt::Input {
                witness_utxo: Some(output.clone()),
                final_script_witness,
                ..psbt::Input::default()
            };
            foreign.push((*outpoint, (input, *witness_weight)));
        }
        for (outpoint, output) in &draft.old_coins {
            foreign.push((*outpoint, self.describe(output)?));
        }
        let barred =
            self.wallet.list_unspent().map(|coin| coin.outpoint).filter(|coin| !draft.choice.contains(coin));
        let (barred, change) = (barred.collect(), self.own_script());

        // The largest coins first, since a lock may spend only a few.
        let mut builder = self.wallet.build_tx().coin_selection(LargestFirstCoinSelection);
        builder.ordering(TxOrdering::Untouched).version(2).nlocktime(LockTime::ZERO).only_witness_utxo();
        builder.fee_rate(fees::per_vbyte(rate)).unspendable(barred).drain_to(change);
        if let Some(fee) = draft.fee {
            builder.fee_absolute(fee);
        }
        builder.set_exact_sequence(Sequence::ENABLE_RBF_NO_LOCKTIME);
        builder.set_recipients(
            draft.payment.iter().map(|paid| (paid.script_pubkey.clone(), paid.value)).collect(),
        );
        for (outpoint, (input, weight)) in foreign {
            builder
                .add_foreign_utxo_with_sequence(outpoint, input, weight, Sequence::ENABLE_RBF_NO_LOCKTIME)
                .map_err(Error::unbuildable)?;
        }
        builder.add_utxos(&draft.coins).map_err(|_| Error::NotSent("a coin that it needs has been spent"))?;
        let mut psbt = builder.finish().map_err(|error| match error {
            CreateTxError::CoinSelection(_) => Error::NoCoins,
            CreateTxError::OutputBelowDustLimit(_) => {
                Error::unfit("the amount is too small for any node to relay")
            }
            other => Error::unbuildable(other),
        })?;

        let fee = psbt.fee().map_err(Error::unbuildable)?;
        psbt.sign(&keys.master, &SECP).map_err(|_| Error::unbuildable("a coin cannot be signed for"))?;
        if !self.wallet.finalize_psbt(&mut psbt, SignOptions::default()).map_err(Error::unbuildable)? {
            return Err(Error::unbuildable("a signature is missing"));
        }
        Ok(Bid { transaction: psbt.extract_tx_unchecked_fee_rate(), fee })
    }
}
