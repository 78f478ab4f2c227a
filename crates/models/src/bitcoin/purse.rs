//! A key for whoever the harness plays.

use bitcoin::{
    Amount, CompressedPublicKey, EcdsaSighashType, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut,
    Witness,
    absolute::LockTime,
    ecdsa::Signature,
    secp256k1::{Scalar, SecretKey},
    sighash::SighashCache,
    transaction::Version,
};

use super::SECP;

/// One key, and its P2WPKH script.
#[derive(Clone, Debug)]
pub struct Purse {
    secret: SecretKey,
    public: CompressedPublicKey,
}

impl Purse {
    /// Each number gives another key.
    #[expect(clippy::expect_used, reason = "a number from 1 to 2^64 is below the curve's order")]
    pub fn new(number: u64) -> Self {
        let mut bytes = Scalar::ZERO.to_be_bytes();
        bytes[16..].copy_from_slice(&(u128::from(number) + 1).to_be_bytes());
        let secret = SecretKey::from_slice(&bytes).expect("a valid key");
        Self { secret, public: CompressedPublicKey(secret.public_key(&SECP)) }
    }

    /// Its public key.
    pub fn public_key(&self) -> CompressedPublicKey {
        self.public
    }

    /// Its script.
    pub fn script(&self) -> ScriptBuf {
        ScriptBuf::new_p2wpkh(&self.public.wpubkey_hash())
    }

    /// An output that pays it.
    pub fn output(&self, sats: u64) -> TxOut {
        TxOut { value: Amount::from_sat(sats), script_pubkey: self.script() }
    }

    /// Its signature for an input that spends `sats` under a witness script. `None` if there is no such input.
    pub fn signature(
        &self,
        transaction: &Transaction,
        index: usize,
        script: &ScriptBuf,
        sats: u64,
    ) -> Option<Signature> {
        let (value, kind) = (Amount::from_sat(sats), EcdsaSighashType::All);
        let hash = SighashCache::new(transaction).p2wsh_signature_hash(index, script, value, kind).ok()?;
        Some(Signature::sighash_all(SECP.sign_ecdsa(&hash.into(), &self.secret)))
    }

    /// Signs an input that spends `sats` of its own.
    pub fn sign(&self, transaction: &mut Transaction, index: usize, sats: u64) {
        let script = ScriptBuf::new_p2pkh(&self.public.pubkey_hash());
        if let Some(signature) = self.signature(transaction, index, &script, sats) {
            transaction.input[index].witness = Witness::p2wpkh(&signature, &self.public.0);
        }
    }

    /// A signed transaction that spends these coins of its own, each given with its satoshis.
    pub fn spend(&self, version: i32, coins: &[(OutPoint, u64)], output: Vec<TxOut>) -> Transaction {
        let sequence = Sequence::ENABLE_RBF_NO_LOCKTIME;
        let input =
            coins.iter().map(|&(previous_output, _)| TxIn { previous_output, sequence, ..TxIn::default() });
        let mut transaction = Transaction {
            version: Version(version),
            lock_time: LockTime::ZERO,
            input: input.collect(),
            output,
        };
        for (index, &(_, sats)) in coins.iter().enumerate() {
            self.sign(&mut transaction, index, sats);
        }
        transaction
    }
}
