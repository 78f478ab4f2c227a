//! The narrow trait through which agents and the coordinator reach a chain.
//!
//! A [`Chain`] sends calls and reports the calls that its contracts have accepted. It reports no state:
//! the reader replays the calls through the core's rules, so every kind of chain looks the same.
//! [`Ledger`] is the client of the bundled development chain, and [`follow`] keeps any chain's stream
//! alive across faults.

mod follower;
mod ledger;

use std::sync::Arc;

use async_trait::async_trait;
use earnest_core::{Agreement, Amount, Call, ContractId, DealId, History, Proof, Rejection, Stamp, Terms};
pub use earnest_dealfile::{KnownAsset, KnownChain};
pub use follower::{Checkpoint, Follower, Watcher, follow};
use futures::stream::BoxStream;
pub use ledger::Ledger;

/// A chain's client, with the name that deal files use for the chain.
pub type NamedChain = (String, Arc<dyn Chain>);

/// What a chain says of itself.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct ChainInfo {
    /// Its name, pace and assets.
    pub known: KnownChain,
    /// The identity that terms bind to.
    pub id: Vec<u8>,
    /// The account that this client sends from.
    pub account: Vec<u8>,
    /// Whether accounts are the parties' ed25519 keys, so that terms need not list them.
    pub accounts_are_keys: bool,
    /// A call sent now is in a block within this time.
    pub inclusion_bound_ms: u64,
    /// The native coin to set aside for the fees of one call.
    pub fee_reserve: Amount,
    /// Whether blocks come only on request, so that chain time stands still between them.
    pub manual: bool,
}

/// How far a chain has got.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Head {
    /// The latest confirmed block. Every event up to it has been reported.
    pub height: u64,
    /// That block's hash.
    pub hash: [u8; 32],
    /// The earliest time that the block after it can have.
    pub next_ms: u64,
    /// The time of the latest block, confirmed or not: the chain's present.
    pub tip_ms: u64,
}

/// One of a deal's contracts.
#[derive(Clone, Debug)]
pub struct Contract {
    /// The deal.
    pub agreement: Arc<Agreement>,
    /// The contract's place in it.
    pub id: ContractId,
}

/// A call to send.
#[derive(Clone, Debug)]
pub struct Outgoing {
    /// Where it goes.
    pub contract: Contract,
    /// The call.
    pub call: Call,
    /// Its secret and signatures.
    pub proof: Proof,
    /// The latest block time at which it is accepted.
    pub deadline_ms: u64,
    /// Whether the contract is known to have accepted a call, and so to have its terms.
    pub is_open: bool,
}

/// A call in a confirmed block.
#[derive(Clone, Debug)]
pub struct Event {
    /// The deal.
    pub deal: DealId,
    /// The contract's place in it.
    pub contract: ContractId,
    /// How many calls the contract had accepted before this one.
    pub sequence: u32,
    /// The block.
    pub stamp: Stamp,
    /// The account that sent it.
    pub sender: Vec<u8>,
    /// The call.
    pub call: Call,
    /// Its secret and signatures.
    pub proof: Proof,
    /// Why the chain refused it, if it did.
    pub rejection: Option<String>,
}

/// What [`Event::replay`] did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Replayed {
    /// The history has one more entry.
    Added,
    /// The history had it already.
    Known,
    /// An earlier call is missing, so the contract's calls must be fetched.
    Gap,
}

impl Event {
    /// Adds the event to its deal's history. An error means that the chain accepted what the rules do not.
    pub fn replay(self, agreement: &Agreement, history: &mut History) -> Result<Replayed, Rejection> {
        let site = agreement.rules.sites().get(self.contract).ok_or(Rejection::NoSuchAction)?;
        let sender = agreement.party_with_account(site.chain, &self.sender);
        match (self.rejection, self.sequence.cmp(&history.accepted(self.contract))) {
            (Some(reason), _) => {
                let before = history.entries().len();
                history.refuse(self.contract, self.stamp, sender, self.call, reason);
                Ok(if history.entries().len() > before { Replayed::Added } else { Replayed::Known })
            }
            (None, std::cmp::Ordering::Less) => Ok(Replayed::Known),
            (None, std::cmp::Ordering::Greater) => Ok(Replayed::Gap),
            (None, _) => history
                .accept(self.contract, self.stamp, sender, self.call, self.proof)
                .map(|()| Replayed::Added),
        }
    }
}

/// A piece of a chain's stream.
#[derive(Clone, Debug, Default)]
pub struct Update {
    /// Calls, in the chain's order.
    pub events: Vec<Event>,
    /// Secrets seen in blocks that are not yet confirmed.
    pub overheard: Vec<(DealId, [u8; 32])>,
    /// The head, unless more events of its block follow.
    pub head: Option<Head>,
    /// The height and hash of a block that the chain must never lose. Where blocks can be replaced
    /// harmlessly, it is one that holds a reported call.
    pub landmark: Option<(u64, [u8; 32])>,
}

/// Why a chain cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum ChainError {
    #[error("the node cannot be reached: {0}")]
    Unreachable(String),
    #[error("the node has gone silent")]
    Silent,
    #[error("the node is another chain: it is {found}, and {expected} was expected")]
    OtherChain { expected: String, found: String },
    #[error("the node was reset: its block {0} is not the one seen before")]
    Reset(u64),
    #[error("the node is behind or was reset: it lacks block {0}, which was seen before")]
    Behind(u64),
    #[error("the node's answer is malformed: {0}")]
    Malformed(String),
    #[error("{0}")]
    Refused(String),
}

/// A chain that holds deal contracts.
///
/// Every method ends within a bounded time. A call may reach the chain although sending it returned an
/// error, and may fail to although it did not, so callers learn what happened from events alone.
#[async_trait]
pub trait Chain: Send + Sync {
    /// Makes a new connection in place of any other, and asks who is there.
    async fn connect(&self) -> Result<ChainInfo, ChainError>;

    /// The hash of a block, or `None` if the node has not got that far.
    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError>;

    /// The updates after a block; or the present head and the updates after that. A stream whose
    /// connection goes silent yields an error.
    async fn updates(
        &self,
        after: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError>;

    /// Every call that these contracts have accepted, at least up to the last head that was streamed.
    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError>;

    /// Sends calls, which come most urgent first. Sending one again does no harm.
    /// The result has the reason for each call that the chain would not take.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError>;

    /// An account's balance of each of [`KnownChain::assets`].
    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError>;

    /// Refuses terms that this kind of chain cannot hold. `chain` is its place in the deal.
    fn supports(&self, _terms: &Terms, _chain: usize) -> Result<(), ChainError> {
        Ok(())
    }

    /// Whether nobody has called a contract yet, on a chain where old calls are slow to find.
    async fn is_untouched(&self, _contract: &Contract) -> Result<bool, ChainError> {
        Ok(true)
    }

    /// The most calls to give [`Chain::submit`] at once. A more urgent one that comes meanwhile waits for them.
    fn batch_size(&self) -> usize {
        2048
    }

    /// Says that a contract's events are wanted from now on, to a chain that cannot tell by itself.
    fn watch(&self, _contract: &Contract) {}

    /// Undoes [`Chain::watch`].
    fn forget(&self, _contract: &Contract) {}

    /// Asks a development chain's faucet to pay an account.
    async fn draw(&self, _account: &[u8], _asset: &str, _amount: Amount) -> Result<(), ChainError> {
        Err(ChainError::Refused("this chain has no faucet".into()))
    }

    /// On a [`ChainInfo::manual`] chain: how many transactions wait for a block.
    async fn pending(&self) -> Result<u32, ChainError> {
        Err(ChainError::Refused("this chain makes its own blocks".into()))
    }

    /// On a [`ChainInfo::manual`] chain: makes blocks, and returns the new head.
    async fn make_blocks(&self, _count: u64) -> Result<Head, ChainError> {
        Err(ChainError::Refused("this chain makes its own blocks".into()))
    }
}
