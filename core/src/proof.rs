//! Secrets and nested signatures. They are checked here, at the edge, so that the rules see only
//! "signed by these parties, in this order".

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::{Action, Agreement, Call, ContractId, DealId, Rejection};

/// The SHA-256 hash of some bytes.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

/// What backs a call's claims.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Proof {
    /// For `Reveal`, the secret. Otherwise empty.
    pub secret: Vec<u8>,
    /// One signature for each of the call's signers, in their order.
    pub signatures: Vec<[u8; 64]>,
}

impl fmt::Debug for Proof {
    /// Leaves the secret out, since a proof exists before it is sent.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Proof").field("signatures", &self.signatures.len()).finish_non_exhaustive()
    }
}

impl Proof {
    /// Spoils the secret, or else the last signature.
    pub fn forge(&mut self) {
        if !self.secret.is_empty() {
            // A hash, so that the forgery does not give the real secret away.
            self.secret = sha256(&[b"earnest/v1/forgery", &self.secret[..]].concat()).to_vec();
        } else if let Some(signature) = self.signatures.last_mut() {
            signature[0] ^= 1;
        }
    }
}

/// What is signed: the purpose, the deal, the key's index, and the signature inside this one.
fn message(purpose: &str, deal: DealId, index: usize, inner: Option<&[u8; 64]>) -> Vec<u8> {
    let inner = inner.map_or(&[][..], |signature| signature);
    [b"earnest/v1/", purpose.as_bytes(), b"\0", &deal.0, &(index as u64).to_be_bytes(), inner].concat()
}

fn purpose(action: Action) -> Option<(&'static str, usize)> {
    match action {
        Action::RedemptionPremium { key, .. } => Some(("premium-path", key)),
        Action::Vote { voter } => Some(("vote", voter)),
        Action::Reveal { key } => Some(("hashkey", key)),
        _ => None,
    }
}

/// A party's consent to the terms that have this id.
pub fn sign_terms(key: &SigningKey, deal: DealId) -> [u8; 64] {
    key.sign(&message("terms", deal, 0, None)).to_bytes()
}

fn is_signature(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    VerifyingKey::from_bytes(key)
        .is_ok_and(|key| key.verify_strict(message, &Signature::from_bytes(signature)).is_ok())
}

/// Whether `signature` is the [`sign_terms`] of the party with this public key.
pub fn is_terms_signature(key: &[u8; 32], deal: DealId, signature: &[u8; 64]) -> bool {
    is_signature(key, &message("terms", deal, 0, None), signature)
}

impl Agreement {
    /// Checks a call's secret and signatures. A call that passes may go to [`crate::Rules::apply`].
    pub fn verify(&self, contract: ContractId, call: &Call, proof: &Proof) -> Result<(), Rejection> {
        self.rules.demand(contract, call.action, &call.signers)?;
        match call.action {
            Action::Reveal { .. } if proof.secret.len() != 32 => return Err(Rejection::SecretLength),
            Action::Reveal { key } if self.hashlocks.get(key) == Some(&sha256(&proof.secret)) => {}
            Action::Reveal { .. } => return Err(Rejection::WrongSecret),
            _ if !proof.secret.is_empty() => return Err(Rejection::WrongSecret),
            _ => {}
        }
        if proof.signatures.len() != call.signers.len() {
            return Err(Rejection::ForgedSigner);
        }
        let Some((purpose, index)) = purpose(call.action) else { return Ok(()) };
        let mut inner = None;
        for (signer, signature) in call.signers.iter().zip(&proof.signatures) {
            let message = message(purpose, self.id(), index, inner);
            if !self.keys.get(signer).is_some_and(|key| is_signature(key, &message, signature)) {
                return Err(Rejection::ForgedSigner);
            }
            inner = Some(signature);
        }
        Ok(())
    }

    /// Wraps a proof's signatures in one more.
    pub fn countersign(&self, key: &SigningKey, action: Action, proof: &mut Proof) {
        if let Some((purpose, index)) = purpose(action) {
            let signature = key.sign(&message(purpose, self.id(), index, proof.signatures.last()));
            proof.signatures.push(signature.to_bytes());
        }
    }
}

impl Action {
    /// Whether signatures made for this action serve the other too.
    pub fn shares_signatures(self, other: Self) -> bool {
        purpose(self).is_some() && purpose(self) == purpose(other)
    }
}
