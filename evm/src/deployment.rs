//! Questions to a deployment: whether it is really the contract on the right chain, and how far a leg has got.

use alloy_primitives::{Address, B256, U256, keccak256};
use earnest_core::Set;

use crate::contract::{Code, HedgedDeals, HedgedSwap, SETTLED};
use crate::{Error, Rpc};

pub(crate) async fn verify_chain(rpc: &Rpc, chain_id: u64) -> Result<(), Error> {
    let found = rpc.chain_id().await?;
    if found != chain_id {
        return Err(Error::WrongChain { expected: chain_id, found });
    }
    Ok(())
}

pub(crate) async fn verify_code(rpc: &Rpc, address: Address, expected: Code) -> Result<(), Error> {
    let code = rpc.code(address).await?;
    if code.is_empty() {
        return Err(Error::NotDeployed(address));
    }
    let (expected, found) = (expected.hash(), keccak256(code));
    if found != expected {
        return Err(Error::WrongCode { address, expected, found });
    }
    Ok(())
}

/// Requires that one of the contracts is there.
pub(crate) async fn verify_either(rpc: &Rpc, address: Address) -> Result<(), Error> {
    match verify_code(rpc, address, Code::Swap).await {
        Err(Error::WrongCode { found, .. }) if Code::is_known(found) => Ok(()),
        verified => verified,
    }
}

/// What the deals contract says of a leg.
#[derive(Clone, Copy)]
pub(crate) struct Status {
    pub(crate) events: usize,
    pub(crate) holds_money: bool,
    /// The keys that have been revealed there.
    pub(crate) keys: Set,
}

/// A leg's status at a block, or else at the head.
pub(crate) async fn status(
    rpc: &Rpc,
    deals: Address,
    leg: B256,
    height: Option<u64>,
) -> Result<Status, Error> {
    let call = HedgedDeals::statusCall { leg };
    let word = match height {
        Some(height) => rpc.view_at(deals, &call, height).await?,
        None => rpc.view(deals, &call).await?,
    };
    Ok(Status {
        events: word.wrapping_to::<u16>().into(),
        holds_money: word.bit(16),
        keys: Set(word.wrapping_to::<u64>() >> 32 & 0xffff),
    })
}

/// The swap contract's count of a leg's moves at the head.
pub(crate) async fn moves(rpc: &Rpc, swap: Address, leg: B256) -> Result<usize, Error> {
    Ok(rpc.view(swap, &HedgedSwap::movesCall { leg }).await?.saturating_to::<u8>().into())
}

/// The same at a block. Most nodes keep the state of recent blocks only.
pub(crate) async fn moves_at(rpc: &Rpc, swap: Address, leg: B256, height: u64) -> Result<usize, Error> {
    Ok(rpc.view_at(swap, &HedgedSwap::movesCall { leg }, height).await?.saturating_to::<u8>().into())
}

/// The payouts in `token` that the contract could not deliver to `owner`.
pub(crate) async fn owed(rpc: &Rpc, swap: Address, owner: Address, token: Address) -> Result<U256, Error> {
    rpc.view(swap, &HedgedSwap::owedCall { owner, token }).await
}

/// How many events a leg has logged, given its count of moves.
pub(crate) fn events(moves: usize) -> usize {
    moves % SETTLED + moves / SETTLED
}
