//! The signatures of a deal that has a contract on an EVM chain, which cannot check ed25519 cheaply.
//!
//! All the deal's contracts take these and no others: a hashkey that one chain took and another refused would be
//! a theft. So each has one encoding, that of EIP-2098: r, then a low s with the parity of y in its highest bit.

use ed25519_dalek::SigningKey;
use k256::ecdsa::{self, RecoveryId, Signature, VerifyingKey};
use sha3::{Digest, Keccak256};

use crate::{Action, DealId, Proof, sha256};

/// The id of the annex that lists each party's [`address`]. Terms that have it are signed for with secp256k1.
pub const ANNEX: &[u8] = b"secp256k1";

pub(crate) const ADDRESS_BYTES: usize = 20;

const PARITY: u8 = 0x80;

/// The key follows from the party's own, so that it needs no backup. It holds no money on any chain.
fn derive(identity: &SigningKey) -> ecdsa::SigningKey {
    let mut seed = sha256(&[b"earnest/v1/secp256k1\0", &identity.as_bytes()[..]].concat());
    loop {
        match ecdsa::SigningKey::from_slice(&seed) {
            Ok(key) => return key,
            Err(_) => seed = sha256(&seed),
        }
    }
}

fn address_of(key: &VerifyingKey) -> [u8; ADDRESS_BYTES] {
    let hash = Keccak256::digest(&key.to_encoded_point(false).as_bytes()[1..]);
    std::array::from_fn(|place| hash[hash.len() - ADDRESS_BYTES + place])
}

/// The address, as the EVM reckons it, of the key with which this party signs hashkeys, votes and paths.
pub fn address(identity: &SigningKey) -> [u8; ADDRESS_BYTES] {
    address_of(derive(identity).verifying_key())
}

/// The hash of five words: the purpose, the deal, the index, and the signature inside this one or else zeros.
pub(crate) fn digest(purpose: &str, deal: DealId, index: usize, inner: Option<&[u8; 64]>) -> [u8; 32] {
    let mut tag = [b"earnest/v1/", purpose.as_bytes()].concat();
    tag.resize(32, 0);
    let index = (index as u64).to_be_bytes();
    Keccak256::digest([&tag[..], &deal.0, &[0; 24], &index, inner.unwrap_or(&[0; 64])].concat()).into()
}

/// `None` for about one digest in 2^127.
pub(crate) fn sign(identity: &SigningKey, digest: &[u8; 32]) -> Option<[u8; 64]> {
    let (signature, recovery) = derive(identity).sign_prehash_recoverable(digest).ok()?;
    let mut bytes: [u8; 64] = signature.to_bytes().into();
    bytes[32] |= if recovery.is_y_odd() { PARITY } else { 0 };
    (!recovery.is_x_reduced()).then_some(bytes)
}

pub(crate) fn is_signature(address: &[u8], digest: &[u8; 32], signature: &[u8; 64]) -> bool {
    let (mut bytes, recovery) = (*signature, RecoveryId::new(signature[32] & PARITY != 0, false));
    bytes[32] &= !PARITY;
    let low = Signature::from_slice(&bytes).ok().filter(|signature| signature.normalize_s().is_none());
    low.and_then(|signature| VerifyingKey::recover_from_prehash(digest, &signature, recovery).ok())
        .is_some_and(|key| address_of(&key) == address)
}

/// As [`crate::Agreement::countersign`], for a party that has lost the terms.
pub fn countersign(identity: &SigningKey, deal: DealId, action: Action, proof: &mut Proof) {
    let Some((purpose, index)) = action.purpose() else { return };
    proof.signatures.extend(sign(identity, &digest(purpose, deal, index, proof.signatures.last())));
}

/// Whether a proof has the signatures of these addresses, in order, and no others.
pub fn is_signed_by(addresses: &[&[u8]], deal: DealId, action: Action, proof: &Proof) -> bool {
    let Some((purpose, index)) = action.purpose() else { return false };
    let inner = std::iter::once(None).chain(proof.signatures.iter().map(Some));
    let mut links = addresses.iter().zip(&proof.signatures).zip(inner);
    addresses.len() == proof.signatures.len()
        && links
            .all(|((address, own), inner)| is_signature(address, &digest(purpose, deal, index, inner), own))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_address_of_the_key_one_is_ethereums() {
        let one = ecdsa::SigningKey::from_slice(&std::array::from_fn::<u8, 32, _>(|at| u8::from(at == 31)))
            .unwrap();
        assert_eq!(hex::encode(address_of(one.verifying_key())), "7e5f4552091a69125d5dfcb7b8c2659029395bdf");
    }

    #[test]
    fn a_signature_serves_one_key_and_one_digest_and_no_bit_of_it_can_change() {
        let [key, other] = [1, 2].map(|seed| SigningKey::from_bytes(&[seed; 32]));
        let [signed, unsigned] = [0, 1].map(|index| digest("vote", DealId([7; 32]), index, None));
        let signature = sign(&key, &signed).unwrap();
        assert!(is_signature(&address(&key), &signed, &signature));
        assert!(!is_signature(&address(&other), &signed, &signature));
        assert!(!is_signature(&address(&key), &unsigned, &signature));
        for byte in 0..64 {
            let mut changed = signature;
            changed[byte] ^= PARITY;
            assert!(!is_signature(&address(&key), &signed, &changed));
        }
    }
}
