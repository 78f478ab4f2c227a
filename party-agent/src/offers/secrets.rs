//! Makes sure that no secret serves in two deals, whatever the disk has forgotten.
//!
//! A secret follows from the key and the draft, which is the terms less their hashlocks. Two deals with one draft
//! differ only in the other parties' hashlocks, and would share the agent's secrets. The disk's list of used
//! hashlocks rules that out while one process runs. It cannot between processes, since a restore from a backup
//! looks like any other start. So each process draws a *challenge*, and signs only in one of two cases:
//!
//! - The agent holds every secret of the deal. The draft then fixes the terms, so there is no second deal.
//! - The nonce was hashed from the challenge, so no earlier process can have seen the draft.
//!
//! Some stored deals have secrets that also follow from a salt in their record, which the key alone does not bring back.

use earnest_core::{Key, Party, Terms, sha256};
use earnest_proto::draft_hash;
use zeroize::Zeroizing;

use crate::{Identity, engine::live_deal::Secrets, refusal::Refusal};

/// The nonce of a draft that holds each of these parts.
pub(crate) fn nonce_of(parts: &[impl AsRef<[u8]>]) -> [u8; 32] {
    let mut bytes = b"earnest/v1/nonce".to_vec();
    parts.iter().for_each(|part| bytes.extend_from_slice(part.as_ref()));
    sha256(&bytes)
}

/// What stands in for the draft's hash when secrets are derived.
fn seed(draft: [u8; 32], secrets: Secrets) -> Option<[u8; 32]> {
    match secrets {
        Secrets::FromDraft => Some(draft),
        Secrets::Salted(salt) => Some(sha256(&[b"earnest/v1/salted-draft", &draft[..], &salt].concat())),
        Secrets::Lost => None,
    }
}

pub(crate) fn secret(
    identity: &Identity,
    terms: &Terms,
    secrets: Secrets,
    key: Key,
) -> Option<Zeroizing<[u8; 32]>> {
    Some(identity.secret(&seed(draft_hash(terms), secrets)?, key))
}

/// The hashlocks of these keys in a draft.
pub(crate) fn hashlocks(
    identity: &Identity,
    draft: [u8; 32],
    secrets: Secrets,
    keys: impl Iterator<Item = Key>,
) -> Vec<[u8; 32]> {
    seed(draft, secrets).map_or(Vec::new(), |seed| keys.map(|key| identity.hashlock(&seed, key)).collect())
}

pub(crate) fn keys_of(terms: &Terms, party: Party) -> impl Iterator<Item = Key> + Clone {
    let owners = terms.rules.key_owners();
    (0..owners.len()).filter(move |&key| owners[key] == party)
}

/// Whether these secrets open every hashlock that the terms take to be the agent's.
pub(crate) fn opens_own_hashlocks(identity: &Identity, terms: &Terms, me: Party, secrets: Secrets) -> bool {
    let keys = keys_of(terms, me);
    keys.clone().next().is_none()
        || hashlocks(identity, draft_hash(terms), secrets, keys.clone())
            .into_iter()
            .eq(keys.map(|key| terms.hashlocks[key]))
}

/// Whether every party must be shown that the draft is new. Bitcoin cannot be asked whether a contract was ever
/// called, so an agent that had forgotten these terms could be made to escrow again under a secret that is out.
fn needs_fresh_draft(terms: &Terms) -> bool {
    !terms.rules.deal().soft_chains().is_empty()
}

/// What may serve in this deal alone, as the disk lists it: the hashlocks, and on a soft chain the nonce, from which
/// the agent's account there follows.
pub(crate) fn single_use(terms: &Terms) -> Vec<[u8; 32]> {
    let nonce =
        needs_fresh_draft(terms).then(|| sha256(&[b"earnest/v1/used-nonce", &terms.nonce[..]].concat()));
    terms.hashlocks.iter().copied().chain(nonce).collect()
}

/// Refuses an offer unless the agent has its secrets, and they can have served in no other deal.
pub(crate) fn check_offer(
    identity: &Identity,
    challenge: [u8; 32],
    terms: &Terms,
    me: Party,
    nonce_parts: &[Vec<u8>],
) -> Result<(), Refusal> {
    if !opens_own_hashlocks(identity, terms, me, Secrets::FromDraft) {
        return Err(Refusal::ForeignHashlock);
    }
    let own = keys_of(terms, me).count();
    let is_fresh =
        || nonce_parts.get(me).is_some_and(|part| *part == challenge) && nonce_of(nonce_parts) == terms.nonce;
    if ((own == 0 || own == terms.hashlocks.len()) && !needs_fresh_draft(terms)) || is_fresh() {
        Ok(())
    } else {
        Err(Refusal::StaleDraft)
    }
}
