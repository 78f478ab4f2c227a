//! The trait that each kind of chain implements.

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use earnest_core::{Action, Agreement, Amount, ContractId, DealId, Party, Rules, Terms};
use futures::{TryStreamExt, stream::BoxStream};

use crate::{
    ChainError, ChainInfo, Contract, Event, Glimpse, Head, Outgoing, Preparation, Remnant, Undelivered,
    Update,
};

/// A chain's client, with the name that deal files use for the chain.
pub type NamedChain = (String, Arc<dyn Chain>);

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

    /// As [`Chain::submit`], but where the chain allows it, a call that reaches the node after its deadline
    /// is turned away and put in no block. A late secret then stays a secret.
    async fn submit_timely(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        self.submit(calls).await
    }

    /// Says that the secret or vote of this action has gone out on some chain, so that there is no more reason
    /// for [`Chain::submit_timely`] to keep it back before its deadline.
    fn note_disclosed(&self, _contract: &Contract, _action: Action) {}

    /// The hashkeys and votes that the watched contracts have accepted in blocks that are not yet confirmed.
    fn glimpses(&self) -> Vec<Glimpse> {
        Vec::new()
    }

    /// The time of the latest block, confirmed or not, from a request that is made now. It must come from no
    /// stream or cache: after a pause, those tell of the past as if it were the present.
    async fn present_ms(&self) -> Result<u64, ChainError> {
        let mut updates = self.updates(None).await?;
        while let Some(update) = updates.try_next().await? {
            if let Some(head) = update.head {
                return Ok(head.tip_ms);
            }
        }
        Err(ChainError::Unreachable("it ended the stream".into()))
    }

    /// On a chain that keeps terms, the deals but for `known` in which a contract of this client's account was
    /// called after a block, or ever.
    async fn deals(&self, _after: Option<u64>, _known: &HashSet<DealId>) -> Result<Vec<Remnant>, ChainError> {
        Ok(Vec::new())
    }

    /// On a chain that keeps terms, those of a deal in which any contract there was called, whoever it concerns.
    async fn terms_of(&self, _deal: DealId, _start_ms: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(None)
    }

    /// On a chain that does not keep terms, what it has of the deals in which this client's account has played.
    async fn remnants(&self) -> Result<Vec<Remnant>, ChainError> {
        Ok(Vec::new())
    }

    /// Collects what it can of a [`Remnant`]: claims what these secrets open, and settles what is due. It locks
    /// nothing. The result says in sentences what was sent, and what is still held and until when.
    async fn salvage(&self, _deal: DealId, _secrets: &[[u8; 32]]) -> Result<Vec<String>, ChainError> {
        Ok(Vec::new())
    }

    /// An account's balance of each of [`crate::KnownChain::assets`].
    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError>;

    /// What the contracts have paid to this client's account by their rules, but could not deliver.
    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        Ok(Vec::new())
    }

    /// Refuses terms that this kind of chain cannot hold. `chain` is its place in the deal.
    fn supports(&self, _terms: &Terms, _chain: usize) -> Result<(), ChainError> {
        Ok(())
    }

    /// The ids of the [`Terms::annexes`] that this chain needs for a deal.
    fn annexes(&self, _rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(Vec::new())
    }

    /// The most that a party's calls to a contract can cost in fees, whatever the others do, where that is not
    /// [`ChainInfo::fee_reserve`] for each call.
    fn most_fees(&self, _terms: &Terms, _contract: ContractId, _party: Party) -> Option<Amount> {
        None
    }

    /// How far ahead to put a deal's start at the least, so that the chain's time does not leap over it.
    fn least_notice_ms(&self) -> u64 {
        0
    }

    /// Whether nobody has called a contract yet, on a chain where old calls are slow to find.
    async fn is_untouched(&self, _contract: &Contract) -> Result<bool, ChainError> {
        Ok(true)
    }

    /// The most calls to give [`Chain::submit`] at once. A more urgent one that comes meanwhile waits for them.
    /// Where that is one, a deal's calls that fall due together are still given together.
    fn batch_size(&self) -> usize {
        2048
    }

    /// Says that a contract's events are wanted from now on, to a chain that cannot tell by itself.
    fn watch(&self, _contract: &Contract) {}

    /// Undoes [`Chain::watch`].
    fn forget(&self, _contract: &Contract) {}

    /// Whether a late call can still land here. Only then are the next six methods used.
    fn has_soft_deadlines(&self) -> bool {
        false
    }

    /// Builds this client's lock in a deal that it is about to sign, and keeps its money for that until
    /// [`Chain::forget`].
    async fn prepare(&self, _contract: &Contract) -> Result<Preparation, ChainError> {
        Ok(Preparation::default())
    }

    /// Refuses a [`Preparation::handover`] with which this client, as the contract's sender, could not lock.
    fn check_handover(&self, _contract: &Contract, _handover: &[u8]) -> Result<(), ChainError> {
        Ok(())
    }

    /// Gives back what both parties prepared for a contract. It may be given again, with more in it.
    fn brief(&self, _contract: &Contract, _preparation: &Preparation) {}

    /// The watched contracts that this client's lock can no longer reach: its deadline has passed, and it was never
    /// sent or has been cancelled for good.
    fn voided(&self) -> Vec<(DealId, ContractId)> {
        Vec::new()
    }

    /// The deals in which a reorg has undone a call that was reported as confirmed, as of the last update or
    /// [`Chain::present_ms`].
    fn shaken(&self) -> Vec<DealId> {
        Vec::new()
    }

    /// Says whether this client's lock in a contract is still to be sent again and bid up. One that an earlier
    /// process submitted is not, until this says so.
    fn want_lock(&self, _contract: &Contract, _is_wanted: bool) {}

    /// On a chain whose money comes in whole coins: the worth of those that deals and unmined payments hold.
    fn held_coins(&self) -> Amount {
        Amount::ZERO
    }

    /// What a person needs to find a watched contract on the chain, as labels and their values.
    fn references(&self, _contract: &Contract) -> Vec<(String, String)> {
        Vec::new()
    }

    /// Where others should pay this client, if that is not its account.
    async fn receiving_address(&self) -> Result<Option<String>, ChainError> {
        Ok(None)
    }

    /// The reverse of [`Chain::parse_account`].
    fn account_text(&self, account: &[u8]) -> String {
        hex::encode(account)
    }

    /// An account as users write it.
    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        hex::decode(text.trim())
            .map_err(|_| ChainError::Refused(format!("{text:?} is not an account in hex")))
    }

    /// Pays an account out of this client's own, and returns the payment's id. An error means that nothing was sent.
    async fn pay(&self, _to: &[u8], _asset: &str, _amount: Amount) -> Result<Vec<u8>, ChainError> {
        Err(ChainError::Refused("this chain's client makes no payments".into()))
    }

    /// Whether a confirmed block holds a payment of [`Chain::pay`]. [`ChainError::Refused`] says that none ever will.
    async fn is_paid(&self, _payment: &[u8]) -> Result<bool, ChainError> {
        Err(ChainError::Refused("this chain's client makes no payments".into()))
    }

    /// What this client's account has paid in fees for a contract, in the native coin. `heights` has the blocks of
    /// its calls there. It is asked once, as the deal finishes, and only if [`ChainInfo::fee_reserve`] is above zero.
    async fn fees_paid(&self, _contract: &Contract, _heights: &[u64]) -> Result<Amount, ChainError> {
        Err(ChainError::Refused("this chain's client does not count fees".into()))
    }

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
