//! The transactions that spend a leg's outputs. Miniscript lays out their witnesses.

use bitcoin::{
    Amount, EcdsaSighashType, OutPoint, PublicKey, ScriptBuf, Sequence, Transaction, TxIn, TxOut,
    absolute::LockTime,
    ecdsa,
    hashes::sha256,
    secp256k1::{self, Message, SecretKey},
    sighash::SighashCache,
    transaction::Version,
};
use earnest_core::Action;
use miniscript::{Preimage32, Satisfier};

use super::scripts::{Leg, Level, SECRET};
use crate::{Error, wallet::keys::SECP};

/// A pre-signature fixes the premium's input and the output beside it, and leaves the rest to the owner.
const PRESIGNED: EcdsaSighashType = EcdsaSighashType::SinglePlusAnyoneCanPay;

/// What a spender can show.
#[derive(Default)]
struct Evidence {
    signatures: Vec<(PublicKey, ecdsa::Signature)>,
    secret: Option<[u8; 32]>,
    is_timeout: bool,
}

impl Satisfier<PublicKey> for Evidence {
    fn lookup_ecdsa_sig(&self, key: &PublicKey) -> Option<ecdsa::Signature> {
        self.signatures.iter().find(|(own, _)| own == key).map(|(_, signature)| *signature)
    }

    fn lookup_sha256(&self, _: &sha256::Hash) -> Option<Preimage32> {
        self.secret
    }

    fn check_after(&self, _: LockTime) -> bool {
        self.is_timeout
    }
}

fn spend(version: Version, outpoint: OutPoint, output: TxOut, lock_time: LockTime) -> Transaction {
    let input =
        TxIn { previous_output: outpoint, sequence: Sequence::ENABLE_RBF_NO_LOCKTIME, ..TxIn::default() };
    Transaction { version, lock_time, input: vec![input], output: vec![output] }
}

impl Level {
    /// What is signed for a transaction whose first input spends this level.
    fn digest(&self, transaction: &Transaction, kind: EcdsaSighashType) -> Result<Message, Error> {
        let mut hasher = SighashCache::new(transaction);
        let hash = hasher.p2wsh_signature_hash(0, &self.witness_script, self.output.value, kind);
        Ok(hash.map_err(Error::unbuildable)?.into())
    }

    fn sign_all(
        &self,
        transaction: &Transaction,
        key: &SecretKey,
        salt: Option<&[u8; 32]>,
    ) -> Result<ecdsa::Signature, Error> {
        let digest = self.digest(transaction, EcdsaSighashType::All)?;
        Ok(ecdsa::Signature::sighash_all(match salt {
            Some(salt) => SECP.sign_ecdsa_with_noncedata(&digest, key, salt),
            None => SECP.sign_ecdsa_low_r(&digest, key),
        }))
    }

    fn satisfy(&self, transaction: &mut Transaction, evidence: Evidence) -> Result<(), Error> {
        let input = transaction.input.first_mut().ok_or_else(|| Error::unbuildable("it has no input"))?;
        self.descriptor.satisfy(input, evidence).map_err(Error::unbuildable)
    }

    /// A redemption or a timeout, unsigned. It pays all that the output holds to one script, less the fee.
    pub(crate) fn claim(
        &self,
        is_timeout: bool,
        from: OutPoint,
        to: ScriptBuf,
        fee: Amount,
    ) -> Result<Transaction, Error> {
        let value = self.output.value.checked_sub(fee);
        let value = value.ok_or_else(|| Error::unbuildable("its fee is more than it claims"))?;
        let lock_time = if is_timeout { self.timeout } else { LockTime::ZERO };
        Ok(spend(Version::TWO, from, TxOut { value, script_pubkey: to }, lock_time))
    }

    /// The most that a claim takes, in virtual bytes: one input and one output, and a witness with a signature, the
    /// secret or an empty item, and the script.
    pub(crate) fn claim_vbytes(&self, is_timeout: bool) -> u64 {
        let witness = 3 + 73 + if is_timeout { 1 } else { 33 } + 1 + self.witness_script.len() as u64;
        82 + witness.div_ceil(4)
    }

    /// Signs a claim, which is a timeout unless it has a secret. Each salt gives another signature.
    pub(crate) fn sign_claim(
        &self,
        claim: &mut Transaction,
        secret: Option<[u8; 32]>,
        (signer, key): (PublicKey, &SecretKey),
        salt: Option<&[u8; 32]>,
    ) -> Result<(), Error> {
        let signatures = vec![(signer, self.sign_all(claim, key, salt)?)];
        self.satisfy(claim, Evidence { signatures, secret, is_timeout: secret.is_none() })
    }
}

/// The level that a claim spends.
pub(crate) fn claimed_level(action: Action) -> Option<usize> {
    match action {
        SECRET => Some(0),
        Action::Timeout { level } => Some(level),
        _ => None,
    }
}

impl Leg {
    /// The part of an escrow that a pre-signature fixes.
    pub fn bare_escrow(&self, premium: OutPoint, version: Version) -> Transaction {
        spend(version, premium, self.levels[0].output.clone(), LockTime::ZERO)
    }

    /// The depositor's leave to move the premium at this outpoint into the escrow.
    pub(crate) fn presign(
        &self,
        premium: OutPoint,
        version: Version,
        key: &SecretKey,
    ) -> Result<secp256k1::ecdsa::Signature, Error> {
        Ok(SECP
            .sign_ecdsa_low_r(&self.level(1)?.digest(&self.bare_escrow(premium, version), PRESIGNED)?, key))
    }

    /// Whether a pre-signature serves in this transaction.
    pub(crate) fn is_presigned(&self, escrow: &Transaction, signature: &secp256k1::ecdsa::Signature) -> bool {
        let digest = self.level(1).and_then(|premium| premium.digest(escrow, PRESIGNED));
        digest.is_ok_and(|digest| SECP.verify_ecdsa(&digest, signature, &self.keys[1].inner).is_ok())
    }

    /// Gives the premium's input of an escrow both its signatures. `key` is the owner's.
    pub fn sign_escrow(
        &self,
        escrow: &mut Transaction,
        presignature: secp256k1::ecdsa::Signature,
        key: &SecretKey,
    ) -> Result<(), Error> {
        let (premium, presigned) =
            (self.level(1)?, ecdsa::Signature { signature: presignature, sighash_type: PRESIGNED });
        let signatures =
            vec![(self.keys[0], premium.sign_all(escrow, key, None)?), (self.keys[1], presigned)];
        premium.satisfy(escrow, Evidence { signatures, ..Evidence::default() })
    }

    fn claimed(&self, action: Action) -> Result<&Level, Error> {
        self.level(claimed_level(action).ok_or_else(|| Error::unfit("it is no claim"))?)
    }

    /// A redemption or a timeout, unsigned.
    pub fn claim(
        &self,
        action: Action,
        from: OutPoint,
        to: ScriptBuf,
        fee: Amount,
    ) -> Result<Transaction, Error> {
        self.claimed(action)?.claim(action.is_timeout(), from, to, fee)
    }

    /// Signs a [`Leg::claim`] in the place of the party whose claim it is. Only a redemption has a secret.
    pub fn sign_claim(
        &self,
        claim: &mut Transaction,
        action: Action,
        secret: Option<[u8; 32]>,
        key: &SecretKey,
    ) -> Result<(), Error> {
        let signer = self.keys[usize::from(action != Action::Timeout { level: 0 })];
        self.claimed(action)?.sign_claim(claim, secret, (signer, key), None)
    }
}
