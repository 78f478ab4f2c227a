//! Finds and collects what an agent's disk has forgotten, from its keys and the chains alone.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use earnest_core::{Agreement, Call, DealId, Proof};
use ed25519_dalek::SigningKey;

use crate::ChainError;

/// An agent searches every chain at each start. A deal whose terms turn up is played as any other. For the rest it
/// calls [`Recovery::salvage`] on every chain, again and again, until none holds money.
#[async_trait]
pub trait Recovery {
    /// The deals but for `known` in which a contract of this client's account was called after a block, or ever.
    /// It fails unless it could look at all that may still hold the account's money.
    async fn find(&self, after: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError>;

    /// The terms of a deal in which any contract here was called, whoever it concerns, if the chain keeps terms.
    async fn terms_of(&self, deal: DealId, start_ms: u64) -> Result<Option<Arc<Agreement>>, ChainError>;

    /// Reads what has happened in a deal whose terms are lost, and sends what is now due: claims and relays that the
    /// clues allow, and timeouts. It locks nothing, and waits for no block. `key` is the party's.
    async fn salvage(&self, deal: DealId, clues: &Clues, key: &SigningKey) -> Result<Salvage, ChainError>;
}

/// What chains have shown of a deal, in blocks or in a pool.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Clues {
    /// Its secrets.
    pub secrets: Vec<[u8; 32]>,
    /// Its hashkeys and votes, which a party signs and passes on.
    pub signed: Vec<(Call, Proof)>,
    /// The same from contracts in which the party has staked nothing. Anyone can make up such terms, so these must
    /// not be signed unchecked.
    pub hearsay: Vec<(Call, Proof)>,
}

impl Clues {
    /// Adds those that are new, and returns whether any was.
    pub fn add(&mut self, others: Self) -> bool {
        fn add<T: PartialEq>(known: &mut Vec<T>, others: Vec<T>) -> bool {
            let before = known.len();
            for other in others {
                if !known.contains(&other) {
                    known.push(other);
                }
            }
            known.len() > before
        }
        add(&mut self.secrets, others.secrets)
            | add(&mut self.signed, others.signed)
            | add(&mut self.hearsay, others.hearsay)
    }
}

/// What a chain knows of a deal that concerns an account.
#[derive(Clone, Debug)]
pub struct FoundDeal {
    /// The deal, or its [`FoundDeal::short_id`] if the chain keeps no more.
    pub deal: DealId,
    /// What this chain has shown of it.
    pub clues: Clues,
    /// Whether a contract here still holds money.
    pub holds_money: bool,
    /// Whether the account has made a call here, or may have. Anyone can name an account in terms, so that alone
    /// does not show that its owner signed them.
    pub has_played: bool,
    /// The terms, if they are to be had here and a contract still holds money.
    pub terms: Option<Arc<Agreement>>,
    /// The deal's start, with which another chain may give its terms.
    pub start_ms: Option<u64>,
}

impl FoundDeal {
    /// An id's first four bytes, and then zeros.
    pub fn short_id(deal: DealId) -> DealId {
        DealId(std::array::from_fn(|place| if place < 4 { deal.0[place] } else { 0 }))
    }

    /// Whether two ids, each whole or short, may be of one deal.
    pub fn may_be(one: DealId, other: DealId) -> bool {
        one == other || one == Self::short_id(other) || other == Self::short_id(one)
    }

    /// A deal in which the account has played, and whose terms are not known.
    pub fn played(deal: DealId, secrets: Vec<[u8; 32]>, holds_money: bool) -> Self {
        let clues = Clues { secrets, ..Clues::default() };
        Self { deal, clues, holds_money, has_played: true, terms: None, start_ms: None }
    }
}

/// What one round of [`Recovery::salvage`] has found and done.
#[derive(Clone, Debug, Default)]
pub struct Salvage {
    /// What this chain has shown.
    pub clues: Clues,
    /// Whether confirmed blocks leave anything here that may yet fall to the account.
    pub holds_money: bool,
    /// In sentences: what was sent, and what is still held and until when.
    pub report: Vec<String>,
}
