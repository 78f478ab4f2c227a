//! A deal bound to keys, chains, hashlocks and a start time.

use std::{fmt, ops::Deref, str::FromStr, sync::Arc};

use crate::{Party, Rules, Step, sha256};

/// The hash of a deal's encoded terms.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DealId(pub [u8; 32]);

impl fmt::Display for DealId {
    /// Writes hex. A precision, as in `{id:.12}`, shortens it.
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(&hex::encode(self.0))
    }
}

impl fmt::Debug for DealId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for DealId {
    type Err = hex::FromHexError;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        hex::FromHex::from_hex(text).map(Self)
    }
}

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
    /// One binding for each chain of the deal.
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
#[non_exhaustive]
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

    /// Checks all but the hashlocks, which a draft lacks.
    pub fn check_draft(&self) -> Result<(), TermsError> {
        let deal = self.rules.deal();
        let fits = |binding: &ChainBinding| [0, deal.parties.len()].contains(&binding.accounts.len());
        if self.keys.len() != deal.parties.len() {
            Err(TermsError::WrongCount("party keys"))
        } else if self.chains.len() != deal.chains.len() {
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
}

impl Deref for Agreement {
    type Target = Terms;

    fn deref(&self) -> &Terms {
        &self.terms
    }
}
