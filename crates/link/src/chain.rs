//! The traits that each kind of chain implements. None has a default, since no answer is safe for every chain.

use std::sync::Arc;

use async_trait::async_trait;
use earnest_core::{Amount, ContractId, Party, Rules, Terms};
use earnest_dealfile::KnownAsset;
use futures::stream::BoxStream;

use crate::{
    ChainError, ChainInfo, Contract, Event, Head, Journal, Notes, Outgoing, Preparation, Present, Recovery,
    Sent, Tracked, Update, Wallet, Work,
};

/// A chain's client, with the name that deal files use for the chain.
pub type NamedChain = (String, Arc<dyn Chain>);

/// A chain that holds deal contracts.
///
/// Every method ends within a bounded time. A call may reach the chain although sending it returned an
/// error, and may fail to although it did not, so callers learn what happened from events alone.
#[async_trait]
pub trait Chain: ChainRules + Wallet + Recovery + Receipts {
    /// Gives the client what earlier processes wrote down, and where to write from now on. An agent calls this once,
    /// before all else. Whoever only watches never does.
    fn remember(&self, notes: Notes, journal: Journal);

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

    /// Every call that these contracts have accepted on the chain as it now is, at least up to the last head that was
    /// streamed. The reader relies on these from now on, in place of any that a reorg has undone.
    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError>;

    /// The chain now, from requests that are made now. Its time must come from no stream or cache: after a pause,
    /// those tell of the past as if it were the present.
    async fn present(&self) -> Result<Present, ChainError>;

    /// Makes a contract ready in a deal that is about to be signed, or refuses it for what only a node can tell, such
    /// as that it has been called before. Any coins that it takes are kept until [`Chain::forget`].
    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError>;

    /// Says all that is now wanted for a contract, whose events are reported from now on.
    fn track(&self, tracked: &Tracked);

    /// Undoes [`Chain::track`] and [`Chain::prepare`].
    fn forget(&self, contract: &Contract);

    /// Sends calls, which come most urgent first, and answers for each. Sending one again does no harm.
    ///
    /// A secret or vote that is not yet out is in no request unless it is sure to land by its deadline.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError>;

    /// What only a development chain can do.
    fn development(&self) -> Option<&dyn Development>;
}

/// How a kind of chain differs from others, whatever its nodes say.
#[derive(Clone, Copy, Debug)]
pub struct Habits {
    /// The most calls to give [`Chain::submit`] at once. A more urgent one that comes meanwhile waits for them.
    /// Where that is one, a deal's calls that fall due together are still given together.
    pub batch_size: usize,
    /// How far ahead to put a deal's start at the least, so that the chain's time does not leap over it.
    pub least_notice_ms: u64,
    /// Whether a late call can still land here. Locks are then built at signing.
    pub has_soft_deadlines: bool,
}

/// What a client can say without asking a node.
pub trait ChainRules: Send + Sync {
    /// How the chain behaves.
    fn habits(&self) -> Habits;

    /// The account that terms with this nonce must name for this client. Where each deal has a key of its own, that is
    /// not [`ChainInfo::account`].
    fn account_in(&self, nonce: &[u8; 32]) -> Vec<u8>;

    /// Refuses terms that this kind of chain cannot hold. `chain` is its place in the deal.
    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError>;

    /// The ids of the [`Terms::annexes`] that this chain needs for a deal.
    fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError>;

    /// Refuses a [`Preparation::handover`] with which this client, as the contract's sender, could not lock.
    fn check_handover(&self, contract: &Contract, handover: &[u8]) -> Result<(), ChainError>;

    /// What a party's calls to a contract are charged for.
    fn work(&self, terms: &Terms, contract: ContractId, party: Party) -> Work;

    /// A payee as users write it.
    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError>;

    /// The reverse of [`ChainRules::parse_account`].
    fn account_text(&self, account: &[u8]) -> String;
}

/// What a user is shown of the client's part in deals.
#[async_trait]
pub trait Receipts {
    /// What a person needs to find a tracked contract on the chain, as labels and their values.
    fn references(&self, contract: &Contract) -> Vec<(String, String)>;

    /// What this client's account has paid in fees for a contract, in the native coin. `heights` has the blocks of
    /// its calls there. It is asked once, as the deal finishes.
    async fn fees_paid(&self, contract: &Contract, heights: &[u64]) -> Result<Amount, ChainError>;

    /// What the contracts have paid to this client's account by their rules, but could not deliver.
    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError>;
}

/// Payouts that a chain's contracts could not deliver to an account, and keep for it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Undelivered {
    /// The coin or token.
    pub asset: KnownAsset,
    /// How much, over all deals.
    pub amount: Amount,
    /// The command that collects it.
    pub command: String,
}

/// A development chain's faucet and its blocks.
#[async_trait]
pub trait Development: Send + Sync {
    /// Asks the faucet to pay an account.
    async fn draw(&self, account: &[u8], asset: &str, amount: Amount) -> Result<(), ChainError>;

    /// On a [`ChainInfo::manual`] chain: how many transactions wait for a block.
    async fn pending(&self) -> Result<u32, ChainError>;

    /// On a [`ChainInfo::manual`] chain: makes blocks, and returns the new head.
    async fn make_blocks(&self, count: u64) -> Result<Head, ChainError>;
}
