//! A deal bound to keys, chains, hashlocks and a start time.

use std::{ops::Deref, sync::Arc};

use ed25519_dalek::{Signer, SigningKey};

use crate::{
    Action, Call, Commitments, ContractId, DealId, Party, Proof, Rejection, Rules, Step,
    contract::commitment,
    contract::proof::{is_signature, message},
    secp, sha256,
};

/// The longest id of an annex.
const ANNEX_BYTES: usize = 64;

/// Turns block time into steps.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Clock {
    /// The deal's start, in milliseconds since 1970.
    pub start_ms: u64,
    /// The length of a step.
    pub delta_ms: u64,
}

impl Clock {
    /// The step that a block with this time is in.
    pub fn step_at(self, time_ms: u64) -> Step {
        let steps = time_ms.saturating_sub(self.start_ms).div_ceil(self.delta_ms.max(1));
        Step::try_from(steps).unwrap_or(Step::MAX)
    }

    /// The last step that is over, on a chain whose next block can be no earlier than this.
    pub fn closed_before(self, next_block_ms: u64) -> Step {
        self.step_at(next_block_ms).saturating_sub(1)
    }

    /// The latest block time that is "by" this step.
    pub fn end_of(self, step: Step) -> u64 {
        self.start_ms.saturating_add(self.delta_ms.saturating_mul(step.into()))
    }

    /// A time as milliseconds from the start; negative before it.
    pub fn since_start(self, time_ms: u64) -> i64 {
        time_ms.checked_signed_diff(self.start_ms).unwrap_or(i64::MAX)
    }
}

/// Which chain a name in the deal stands for, and who the parties are on it.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct ChainBinding {
    /// The chain's identity.
    pub id: Vec<u8>,
    /// Each party's account, on a chain whose accounts are not the parties' keys. Otherwise empty.
    pub accounts: Vec<Vec<u8>>,
}

/// Everything that the parties sign.
#[derive(Clone, Debug)]
pub struct Terms {
    /// The deal.
    pub rules: Arc<Rules>,
    /// Each party's ed25519 public key.
    pub keys: Vec<[u8; 32]>,
    /// One binding for each chain of the deal, and then its [`Terms::annexes`].
    pub chains: Vec<ChainBinding>,
    /// The SHA-256 hash of each key's secret.
    pub hashlocks: Vec<[u8; 32]>,
    /// The start, in milliseconds since 1970.
    pub start_ms: u64,
    /// Fresh for each deal.
    pub nonce: [u8; 32],
}

/// Why terms do not fit their deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum TermsError {
    /// A list has the wrong length.
    #[error("the terms have the wrong number of {0}")]
    WrongCount(&'static str),
    /// Two things that must differ are equal.
    #[error("the terms use one {0} twice")]
    Repeated(&'static str),
}

fn all_differ<T: Ord>(items: impl Iterator<Item = T>) -> bool {
    let mut items: Vec<T> = items.collect();
    items.sort_unstable();
    items.windows(2).all(|pair| pair[0] != pair[1])
}

impl Terms {
    /// The deal's clock.
    pub fn clock(&self) -> Clock {
        Clock { start_ms: self.start_ms, delta_ms: self.rules.deal().delta_ms }
    }

    /// The party that has this key.
    pub fn party_with_key(&self, key: &[u8]) -> Option<Party> {
        self.keys.iter().position(|own| own == key)
    }

    /// A party's account on one of the deal's chains.
    pub fn account(&self, chain: usize, party: Party) -> &[u8] {
        let own = self.chains.get(chain).and_then(|binding| binding.accounts.get(party));
        own.map(Vec::as_slice).or_else(|| self.keys.get(party).map(|key| &key[..])).unwrap_or_default()
    }

    /// The party that has this account on one of the deal's chains.
    pub fn party_with_account(&self, chain: usize, account: &[u8]) -> Option<Party> {
        (0..self.keys.len()).find(|&party| self.account(chain, party) == account)
    }

    /// What the deal's chains need to be agreed beyond their identities. The first may be
    /// [`secp::ANNEX`]. Each other is a chain's identity followed by the address of the contract that holds the deal there.
    pub fn annexes(&self) -> &[ChainBinding] {
        self.chains.get(self.rules.deal().chains.len()..).unwrap_or_default()
    }

    /// Each party's [`secp::address`], if hashkeys, votes and paths are signed with secp256k1.
    pub fn secp_addresses(&self) -> Option<&[Vec<u8>]> {
        self.annexes().first().filter(|annex| annex.id == secp::ANNEX).map(|annex| &annex.accounts[..])
    }

    fn has_sound_annexes(&self) -> bool {
        let others = &self.annexes()[usize::from(self.secp_addresses().is_some())..];
        let chains = &self.chains[..self.rules.deal().chains.len()];
        let is_address = |bytes: &Vec<u8>| bytes.len() == secp::ADDRESS_BYTES;
        self.secp_addresses().is_none_or(|all| all.len() == self.keys.len() && all.iter().all(is_address))
            && others.len() <= chains.len()
            && others.iter().all(|annex| {
                annex.accounts.is_empty()
                    && annex.id.len() <= ANNEX_BYTES
                    && chains.iter().any(|chain| annex.id.starts_with(&chain.id))
            })
    }

    /// Checks all but the hashlocks, which a draft lacks.
    pub fn check_draft(&self) -> Result<(), TermsError> {
        let deal = self.rules.deal();
        let fits = |binding: &ChainBinding| [0, deal.parties.len()].contains(&binding.accounts.len());
        if self.keys.len() != deal.parties.len() {
            Err(TermsError::WrongCount("party keys"))
        } else if self.chains.len() < deal.chains.len() || !self.has_sound_annexes() {
            Err(TermsError::WrongCount("chain identities"))
        } else if !self.chains.iter().all(fits) {
            Err(TermsError::WrongCount("accounts"))
        } else if !all_differ(self.keys.iter()) {
            Err(TermsError::Repeated("party key"))
        } else if !all_differ(self.chains.iter().map(|binding| &binding.id)) {
            Err(TermsError::Repeated("chain"))
        } else if !self.chains.iter().all(|binding| all_differ(binding.accounts.iter())) {
            Err(TermsError::Repeated("account"))
        } else {
            Ok(())
        }
    }
}

/// Complete terms, with their encoding and the id that follows from it.
#[derive(Clone, Debug)]
pub struct Agreement {
    id: DealId,
    encoded: Vec<u8>,
    terms: Terms,
}

impl Agreement {
    /// Checks the terms and names them by `encoded`, which must be their encoding.
    pub fn new(terms: Terms, encoded: Vec<u8>) -> Result<Self, TermsError> {
        terms.check_draft()?;
        if terms.hashlocks.len() != terms.rules.key_owners().len() {
            return Err(TermsError::WrongCount("hashlocks"));
        }
        if !all_differ(terms.hashlocks.iter()) {
            return Err(TermsError::Repeated("hashlock"));
        }
        Ok(Self { id: DealId(sha256(&encoded)), encoded, terms })
    }

    /// The deal id.
    pub fn id(&self) -> DealId {
        self.id
    }

    /// The bytes that the id is the hash of.
    pub fn encoded(&self) -> &[u8] {
        &self.encoded
    }

    /// Checks a call's secret and signatures. A call that passes may go to [`crate::Rules::apply`].
    /// No opening of a sealed bid passes: that takes [`Agreement::verify_against`].
    pub fn verify(&self, contract: ContractId, call: &Call, proof: &Proof) -> Result<(), Rejection> {
        self.verify_against(&Commitments::default(), contract, call, proof)
    }

    /// Like [`Agreement::verify`], for a contract that has accepted these commitments.
    pub fn verify_against(
        &self,
        commitments: &Commitments,
        contract: ContractId,
        call: &Call,
        proof: &Proof,
    ) -> Result<(), Rejection> {
        self.rules.demand(contract, call.action, &call.signers)?;
        match call.action {
            Action::Reveal { .. } if proof.secret.len() != 32 => return Err(Rejection::SecretLength),
            Action::Reveal { key } if self.hashlocks.get(key) == Some(&sha256(&proof.secret)) => {}
            Action::Reveal { .. } => return Err(Rejection::WrongSecret),
            Action::Commit { .. } => commitment::check_length(proof)?,
            Action::Open { bidder } => commitments.check(self.id, bidder, call.amount, &proof.secret)?,
            _ if !proof.secret.is_empty() => return Err(Rejection::WrongSecret),
            _ => {}
        }
        if proof.signatures.len() != call.signers.len() {
            return Err(Rejection::ForgedSigner);
        }
        let Some((purpose, index)) = call.action.purpose() else { return Ok(()) };
        let mut inner = None;
        for (signer, signature) in call.signers.iter().zip(&proof.signatures) {
            let is_good = match self.secp_addresses() {
                Some(addresses) => addresses.get(signer).is_some_and(|address| {
                    secp::is_signature(address, &secp::digest(purpose, self.id, index, inner), signature)
                }),
                None => (self.keys.get(signer)).is_some_and(|key| {
                    is_signature(key, &message(purpose, self.id, index, inner), signature)
                }),
            };
            if !is_good {
                return Err(Rejection::ForgedSigner);
            }
            inner = Some(signature);
        }
        Ok(())
    }

    /// Wraps a proof's signatures in one more.
    pub fn countersign(&self, key: &SigningKey, action: Action, proof: &mut Proof) {
        let Some((purpose, index)) = action.purpose() else { return };
        let inner = proof.signatures.last();
        let signature = match self.secp_addresses() {
            Some(_) => secp::sign(key, &secp::digest(purpose, self.id, index, inner)),
            None => Some(key.sign(&message(purpose, self.id, index, inner)).to_bytes()),
        };
        proof.signatures.extend(signature);
    }
}

impl Deref for Agreement {
    type Target = Terms;

    fn deref(&self) -> &Terms {
        &self.terms
    }
}
