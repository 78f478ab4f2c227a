//! Questions to a deployment: whether it is really the contract on the right chain, and how far a leg has got.

use alloy_primitives::{Address, B256, keccak256};
use earnest_core::{Action, Set};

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

/// What a contract says of a leg.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Status {
    /// The swap contract's count of its moves.
    Moves(usize),
    /// The low bits of the deals contract's word.
    Word(u64),
}

impl Status {
    /// How many events the leg has logged.
    pub(crate) fn events(self) -> usize {
        match self {
            Self::Moves(moves) => moves % SETTLED + moves / SETTLED,
            Self::Word(word) => usize::from(word as u16),
        }
    }

    /// Whether a part holds money.
    pub(crate) fn holds_money(self) -> bool {
        matches!(self, Self::Word(word) if word >> 16 & 1 == 1)
    }

    /// The keys that a part has been shown.
    pub(crate) fn keys(self) -> Set {
        if let Self::Word(word) = self { Set(word >> 32 & 0xffff) } else { Set::default() }
    }

    /// Whether a part has this hashkey or vote. Only one under `tree` can be asked about a vote.
    pub(crate) fn has(self, action: Action) -> bool {
        match (self, action) {
            (_, Action::Reveal { key }) => self.keys().contains(key),
            (Self::Word(word), Action::Vote { voter }) => Set(word >> 48).contains(voter),
            _ => false,
        }
    }
}

/// A leg's status at a block, or else at the head.
pub(crate) async fn status(
    rpc: &Rpc,
    at: Address,
    code: Code,
    leg: B256,
    height: Option<u64>,
) -> Result<Status, Error> {
    Ok(match code {
        Code::Deals => {
            Status::Word(rpc.view_at(at, &HedgedDeals::statusCall { leg }, height).await?.wrapping_to())
        }
        _ => Status::Moves(
            rpc.view_at(at, &HedgedSwap::movesCall { leg }, height).await?.saturating_to::<u8>().into(),
        ),
    })
}
