//! What goes to a chain, and what comes from it.

use std::sync::Arc;

use earnest_core::{Agreement, Amount, Call, ContractId, DealId, History, Proof, Rejection, Stamp};
use earnest_dealfile::{KnownAsset, KnownChain};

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

/// What is settled about a contract at signing, on a chain whose locks must be built beforehand.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Preparation {
    /// What the client needs back after a restart. No other party may see it.
    pub kept: Vec<u8>,
    /// What the contract's recipient hands its sender, without which the sender cannot lock.
    pub handover: Vec<u8>,
}

impl Preparation {
    /// One with these parts.
    pub fn new(kept: Vec<u8>, handover: Vec<u8>) -> Self {
        Self { kept, handover }
    }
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

/// A hashkey or a vote in a block that may yet be replaced. Its signatures hold whatever becomes of the block.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Glimpse {
    /// The deal.
    pub deal: DealId,
    /// The contract's place in it.
    pub contract: ContractId,
    /// The call.
    pub call: Call,
    /// Its secret and signatures.
    pub proof: Proof,
}

impl Glimpse {
    /// A glimpse of this call.
    pub fn new(deal: DealId, contract: ContractId, call: Call, proof: Proof) -> Self {
        Self { deal, contract, call, proof }
    }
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

/// What a chain knows of a deal that concerns an account.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Remnant {
    /// The deal.
    pub deal: DealId,
    /// The deal's secrets that this chain has shown.
    pub secrets: Vec<[u8; 32]>,
    /// Whether a contract here still holds money.
    pub holds_money: bool,
    /// Whether the account has made a call here, or may have. Anyone can name an account in terms, so that alone
    /// does not show that its owner signed them.
    pub has_played: bool,
    /// The terms, if the chain keeps them and a contract still holds money.
    pub terms: Option<Arc<Agreement>>,
    /// The deal's start, if its terms are needed to play it on and may be had from [`crate::Chain::terms_of`].
    pub start_ms: Option<u64>,
}

impl Remnant {
    /// What is left of a deal in which the account has played, on a chain that does not keep terms.
    pub fn new(deal: DealId, secrets: Vec<[u8; 32]>, holds_money: bool) -> Self {
        Self { deal, secrets, holds_money, has_played: true, terms: None, start_ms: None }
    }
}

/// Payouts that a chain's contracts could not deliver to an account, and keep for it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Undelivered {
    /// The coin or token.
    pub asset: KnownAsset,
    /// How much, over all deals.
    pub amount: Amount,
    /// The command that collects it.
    pub command: String,
}

impl Undelivered {
    /// An entry with these fields.
    pub fn new(asset: KnownAsset, amount: Amount, command: String) -> Self {
        Self { asset, amount, command }
    }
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
