//! All that the engine can be told, and all that it can ask for.

use std::{collections::HashSet, sync::Arc};

use earnest_core::{Agreement, Amount, ContractId, DealId, Party, Rules};
use earnest_link::{
    Balance, ChainError, ChainInfo, Checkpoint, Clues, Contract, Event, FoundDeal, KnownAsset, Outgoing,
    Preparation, Present, Salvage, Sent, Tracked, Update,
};
use earnest_proto::{agent::v1 as api, peer::v1 as peer};

use super::{chains::ChainIndex, outbox::Lane};
use crate::{Config, Identity, refusal::Refusal, store::tables::Change};

/// Names a request, so that its reply finds whoever made it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket(pub(crate) u64);

/// Something that has happened.
pub(crate) enum Input {
    /// The time that the engine named has come.
    Wake,
    Request(Ticket, Request),
    /// Whoever made a request no longer waits for its reply.
    CallerGone(Ticket),
    Chain(ChainIndex, News),
    Peer(Errand, Result<PeerReply, PeerFailure>),
    /// A change is on disk. Only a new deal's can fail; any other is tried until it succeeds.
    Written(Purpose, Result<(), Refusal>),
    /// Why writes fail, or `None` once they succeed again.
    Disk(Option<String>),
    /// The database was damaged, and a new one may lack some of the live deals.
    DiskReplaced,
    /// The answer to [`Effect::Prepare`], or why the first contract that failed did.
    Prepared(DealId, Result<Vec<(ContractId, Preparation)>, (ChainIndex, ChainError)>),
    /// The answer to [`Effect::ReadFees`], for each of its contracts, and what their chains know them by.
    Fees(DealId, Vec<(ContractId, Option<Amount>)>, Vec<api::Reference>),
    /// The answer to [`Effect::LookUpHashlocks`]: whether any was used.
    HashlocksUsed(Ticket, Result<bool, Refusal>),
    /// The answer to [`Effect::ReadTerms`].
    TermsRead(Ticket, Result<Agreement, Refusal>),
}

/// What a chain's node has said.
pub(crate) enum News {
    Connected(ChainInfo),
    Update(Update),
    Fetched(Vec<Contract>, Vec<Event>),
    Failed(ChainError),
    Present {
        question: Question,
        present: Result<Present, ChainError>,
    },
    Sent {
        lane: Lane,
        calls: Vec<Outgoing>,
        answers: Result<Vec<Sent>, ChainError>,
    },
    Balances(Result<Vec<Balance>, ChainError>),
    Surveyed(Result<Vec<FoundDeal>, ChainError>),
    /// The two answers to [`Task::Salvage`]. `lacks_terms` says that the chain was asked for them, in vain.
    Terms(Arc<Agreement>),
    Salvaged {
        deal: DealId,
        lacks_terms: bool,
        done: Result<Salvage, ChainError>,
    },
}

/// One asking of the time, on behalf of the calls bound for one chain.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Question {
    pub(crate) for_chain: ChainIndex,
    /// Tells a late answer to an earlier asking from one to this.
    pub(crate) number: u64,
}

/// What the user or a peer asks for.
pub(crate) enum Request {
    /// Is answered once the agent has read its deals from its chains, or has had long enough to.
    CatchUp,
    /// The same, and it also waits until the agent relies on those chains, which takes a new block.
    WarmUp,
    /// Is answered once each chain has been heard from and searched, or has had long enough to be.
    Diagnose,
    /// Is answered once the agent has seen these heights and sent all that they call for.
    Sync(Vec<(String, u64)>),
    Propose(Box<Proposal>),
    Offer(Box<Offer>),
    Accept(DealId, Option<api::Play>),
    Reject(DealId, String),
    Bid(DealId, String),
    Settle(DealId),
    Cancel(DealId),
    /// Sets money aside for a payment, if it is free.
    SetAside(Payment),
    /// Undoes [`Request::SetAside`]. The flag says whether the money has left.
    Release(Payment, bool),
    Reload(Box<Config>),
    /// Whether to turn new deals away.
    Drain(bool),
    /// Searches every chain from its beginning, and is answered once each has.
    Recover,
}

/// Money that the user wants to send.
#[derive(Clone)]
pub(crate) struct Payment {
    pub(crate) chain_index: ChainIndex,
    pub(crate) asset: KnownAsset,
    /// `None` for all that is free.
    pub(crate) amount: Option<Amount>,
}

/// A deal that the user wants to offer.
pub(crate) struct Proposal {
    pub(crate) rules: Arc<Rules>,
    /// Its `source` is not read.
    pub(crate) request: api::ProposeRequest,
    /// Fresh for each proposal.
    pub(crate) random: [u8; 32],
}

/// A deal that another party offers.
pub(crate) struct Offer {
    /// The hash of the terms.
    pub(crate) id: DealId,
    pub(crate) request: peer::OfferRequest,
}

/// The agent's assent to an offer.
#[derive(Clone, Debug)]
pub(crate) struct Assent {
    pub(crate) signature: [u8; 64],
    pub(crate) handovers: Vec<peer::Handover>,
}

/// The answer to a [`Request`].
#[derive(Debug)]
pub(crate) enum Reply {
    Done,
    SetAside(Amount),
    Summary(Box<api::Summary>),
    Proposed(Box<api::ProposeResponse>),
    /// The agent's signature on an offer, or `None` while its user has not decided.
    Signature(Option<Assent>),
    /// The contracts that are being settled.
    Settling(Vec<String>),
    Recovered(Recovered),
}

/// What came of [`Request::Recover`].
#[derive(Clone, Debug, Default)]
pub(crate) struct Recovered {
    pub(crate) taken_up: Vec<api::Summary>,
    /// In words, how the deals stand whose terms no chain has.
    pub(crate) salvaged: Vec<String>,
    /// Why some chains could not be searched.
    pub(crate) problems: Vec<String>,
}

/// Something for the driver to do. Effects are carried out in their order.
pub(crate) enum Effect {
    Reply(Ticket, Result<Reply, Refusal>),
    Write(Change, Purpose),
    Chain(ChainIndex, Task),
    Peer {
        errand: Errand,
        address: String,
        call: PeerCall,
    },
    /// In this order.
    Prepare(DealId, Vec<(ChainIndex, Contract)>),
    /// Each contract comes with the heights of the agent's calls to it.
    ReadFees(DealId, Vec<(ChainIndex, Contract, Vec<u64>)>),
    LookUpHashlocks(Ticket, Vec<[u8; 32]>),
    /// Works out large terms, on a thread where that holds up no live deal.
    ReadTerms(Ticket, Vec<u8>),
    /// Whoever watches this deal should look at it again.
    Changed(DealId),
    PhaseChanged(DealId, api::Phase),
}

/// Something to ask of a chain's node.
pub(crate) enum Task {
    /// Follows it afresh, unless it lacks this checkpoint.
    Follow(Option<Checkpoint>),
    Fetch(Vec<Contract>),
    Track(Tracked),
    Forget(Contract),
    AskPresent(Question),
    Send {
        lane: Lane,
        calls: Vec<Outgoing>,
        then_crash: bool,
    },
    ReadBalances {
        account: Vec<u8>,
    },
    Survey {
        after: Option<u64>,
        known: Arc<HashSet<DealId>>,
    },
    /// Asks for a deal's terms if its start is given, and failing those collects what it can.
    Salvage {
        deal: DealId,
        start_ms: Option<u64>,
        clues: Clues,
        key: Box<Identity>,
    },
}

/// What waits for a write.
#[derive(Debug)]
pub(crate) enum Purpose {
    Nothing,
    Signature(DealId),
    Activation(DealId),
    /// The calls that wait under this number.
    Disclosure(u64),
    Ending(Vec<DealId>),
    /// A reply, which is held back under this ticket.
    Reply(Ticket),
}

/// On whose behalf a peer is called.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Errand {
    Draft(Ticket, Party),
    Offer(DealId, Party),
}

#[derive(Debug)]
pub(crate) enum PeerCall {
    Challenge(peer::GetChallengeRequest),
    Identify(peer::IdentifyRequest),
    Hashlocks(peer::GetHashlocksRequest),
    /// To the agent with this key.
    Offer([u8; 32], peer::OfferRequest),
}

impl PeerCall {
    /// The key of the agent that is meant.
    pub(crate) fn agent(&self) -> [u8; 32] {
        match self {
            Self::Challenge(peer::GetChallengeRequest { agent })
            | Self::Identify(peer::IdentifyRequest { agent, .. })
            | Self::Hashlocks(peer::GetHashlocksRequest { agent, .. }) => {
                agent[..].try_into().unwrap_or_default()
            }
            Self::Offer(agent, _) => *agent,
        }
    }
}

#[derive(Debug)]
pub(crate) enum PeerReply {
    Challenge(peer::GetChallengeResponse),
    Identity(peer::IdentifyResponse),
    Hashlocks(peer::GetHashlocksResponse),
    Offer(peer::OfferResponse),
}

/// Why a peer gave no answer, in words that are fit to print.
#[derive(Debug)]
pub(crate) struct PeerFailure(pub(crate) String);
