//! Secrets and nested signatures. They are checked here, at the edge, so that the rules see only
//! "signed by these parties, in this order".

use std::fmt;

use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey};
use sha2::{Digest, Sha256};

use crate::DealId;

/// The SHA-256 hash of some bytes.
pub fn sha256(bytes: &[u8]) -> [u8; 32] {
    Sha256::digest(bytes).into()
}

/// What backs a call's claims.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Proof {
    /// For `Reveal`, the secret; for `Commit`, the commitment; for `Open`, the salt. Otherwise empty.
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
pub(crate) fn message(purpose: &str, deal: DealId, index: usize, inner: Option<&[u8; 64]>) -> Vec<u8> {
    let inner = inner.map_or(&[][..], |signature| signature);
    [b"earnest/v1/", purpose.as_bytes(), b"\0", &deal.0, &(index as u64).to_be_bytes(), inner].concat()
}

/// A party's consent to the terms that have this id.
pub fn sign_terms(key: &SigningKey, deal: DealId) -> [u8; 64] {
    key.sign(&message("terms", deal, 0, None)).to_bytes()
}

pub(crate) fn is_signature(key: &[u8; 32], message: &[u8], signature: &[u8; 64]) -> bool {
    VerifyingKey::from_bytes(key)
        .is_ok_and(|key| key.verify_strict(message, &Signature::from_bytes(signature)).is_ok())
}

/// Whether `signature` is the [`sign_terms`] of the party with this public key.
pub fn is_terms_signature(key: &[u8; 32], deal: DealId, signature: &[u8; 64]) -> bool {
    is_signature(key, &message("terms", deal, 0, None), signature)
}
