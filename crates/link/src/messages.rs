//! What goes to a chain, and what comes from it.

use std::sync::Arc;

use earnest_core::{Agreement, Amount, Call, ContractId, DealId, History, Proof, Rejection, Stamp};
use earnest_dealfile::KnownChain;

use crate::Fees;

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
    /// Its fee market, if it charges fees.
    pub fees: Option<Fees>,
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
pub struct Preparation {
    /// What the client needs back after a restart. No other party may see it.
    pub kept: Vec<u8>,
    /// What the contract's recipient hands its sender, without which the sender cannot lock.
    pub handover: Vec<u8>,
    /// The worth of the whole coins that are kept for this client's lock, which may be much more than it locks.
    pub coins: Amount,
}

/// All that is wanted of a client for one contract, beyond the calls that it is given.
#[derive(Clone, Debug)]
pub struct Tracked {
    /// The contract.
    pub contract: Contract,
    /// What both parties prepared for it, if the agent has that. It may have more in it the next time.
    pub preparation: Option<Preparation>,
    /// Whether this client's lock is still to be sent again and bid up. One that an earlier process sent is not,
    /// until this says so.
    pub is_lock_wanted: bool,
}

impl From<Contract> for Tracked {
    fn from(contract: Contract) -> Self {
        Self { contract, preparation: None, is_lock_wanted: false }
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
    /// The latest block time at which it is accepted. With `u64::MAX` it is sent however late.
    pub deadline_ms: u64,
    /// Whether the contract is known to have accepted a call, and so to have its terms.
    pub is_open: bool,
    /// Whether its secret or vote has gone out on some chain, so that nothing is gained by holding it back.
    pub is_disclosed: bool,
    /// What is at stake if it does not land, in the chain's coin. With nothing, the call is optional.
    pub saves: Amount,
    /// The coin that other deals need on this chain, and that its fee must leave.
    pub set_aside: Amount,
}

impl Outgoing {
    /// A call that saves nothing and is sent however late, to a contract that may not have its terms.
    pub fn optional(contract: Contract, call: Call, proof: Proof) -> Self {
        let (saves, set_aside) = (Amount::ZERO, Amount::ZERO);
        Self {
            contract,
            call,
            proof,
            deadline_ms: u64::MAX,
            is_open: false,
            is_disclosed: false,
            saves,
            set_aside,
        }
    }
}

/// Whether a node has taken a call.
pub type Sent = Result<(), NotSent>;

/// Why a call is in no pool.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum NotSent {
    #[error("a block has it already")]
    AlreadyDone,
    #[error("it was not sent, because its deadline has passed or is too near")]
    TooLate,
    #[error("it was not sent, because its fee is more than it may pay")]
    FeeTooHigh,
    #[error("the account cannot pay for it")]
    ShortOfMoney,
    #[error("{0}")]
    Rejected(Rejection),
    #[error("{0}")]
    Other(String),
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
    /// The block's own time, where deadlines are held against another.
    pub mined_ms: Option<u64>,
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
pub struct UnconfirmedCall {
    /// The deal.
    pub deal: DealId,
    /// The contract's place in it.
    pub contract: ContractId,
    /// The call.
    pub call: Call,
    /// Its secret and signatures.
    pub proof: Proof,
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
    /// Secrets that any source has shown, confirmed or not. A secret proves itself.
    pub overheard: Vec<(DealId, [u8; 32])>,
    /// The hashkeys and votes in blocks that are not yet confirmed. The same ones may come again.
    pub unconfirmed: Vec<UnconfirmedCall>,
    /// The head, unless more events of its block follow.
    pub head: Option<Head>,
    /// The height and hash of a block up to which a later search need not look. A development chain must never
    /// lose it, and a node that lacks it is refused.
    pub checkpoint: Option<(u64, [u8; 32])>,
    /// How things stand after these events, if the client has looked.
    pub standing: Option<Standing>,
}

/// What holds now for the tracked contracts. Each one takes the place of the last.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Standing {
    /// The fee market, if it was read.
    pub fees: Option<Fees>,
    /// The contracts that this client's lock can no longer reach: its deadline has passed, and it was never
    /// sent or has been cancelled for good.
    pub voided: Vec<(DealId, ContractId)>,
    /// The deals in which a reorg has undone a call that was reported as confirmed. A deal stays here, and has no
    /// more events, until that call is confirmed again or [`crate::Chain::calls`] is asked for its contracts.
    pub reorged: Vec<DealId>,
    /// The deals with a claim that bids less than it should, because the account has no more.
    pub underfunded: Vec<DealId>,
}

/// A chain at this moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Present {
    /// The time of the latest block, confirmed or not.
    pub time_ms: u64,
    /// The coin from which this client can pay fees, on a chain that has any.
    pub coins: Amount,
    /// As of that block.
    pub standing: Standing,
}

/// Why a chain cannot be used.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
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
