//! How much gas to allow a transaction.
//!
//! Every limit starts from an estimate, since chains differ: Arbitrum takes its fee for Ethereum out of the
//! limit, and storage may be repriced. The figures here are margins, and money to set aside.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolCall;

use crate::contract::{Erc20, HedgedSwap};
use crate::{Error, Message, Rpc};

/// More than any one move takes on Ethereum, apart from a token's own work.
const MOVE_GAS: u64 = 100_000;

/// The most that a call's payouts can take: one in a token and one in the coin, both burnt and credited.
const PAYOUT_GAS: u64 = 310_000;

/// The same, for a leg in the native coin.
const NATIVE_PAYOUT_GAS: u64 = 70_000;

/// More than a token lock takes, apart from its calldata and the storage that it creates.
const TOKEN_LOCK_GAS: u64 = 280_000;

/// A token lock may create the leg's count, the contract's balance of the token, and a credit.
const TOKEN_LOCK_SLOTS: u64 = 3;

/// More than the limits of two approvals and a token lock on Ethereum.
pub(crate) const TOKEN_CALL_GAS: u64 = 700_000;

#[derive(Clone, Copy)]
pub(crate) enum Gas {
    /// The node's estimate, and this much for what may change before it is mined.
    /// A message that would revert fails its estimate, and so costs nothing.
    EstimatePlus(u64),
    /// The same, with an estimate that has been made already.
    Measured {
        estimate: u64,
        spare: u64,
    },
    Limit(u64),
}

pub(crate) fn payouts(in_token: bool) -> u64 {
    if in_token { PAYOUT_GAS } else { NATIVE_PAYOUT_GAS }
}

pub(crate) fn with_margin(estimate: u64) -> u64 {
    estimate.saturating_add(estimate / 5)
}

/// The gas to set aside for the transactions of one call.
pub(crate) fn for_one_call(in_token: bool) -> u64 {
    if in_token { TOKEN_CALL_GAS } else { MOVE_GAS + NATIVE_PAYOUT_GAS }
}

/// The gas that takes a party through `levels` levels of a leg, with one move on each, and settles it,
/// on a chain where a move was just found to take `move_gas`.
pub(crate) fn to_finish(levels: usize, in_token: bool, move_gas: u64) -> u64 {
    move_gas.max(MOVE_GAS).saturating_mul(levels as u64 + 1).saturating_add(payouts(in_token))
}

/// Limits for an approval and the lock that follows it.
pub(crate) struct TokenLock {
    pub(crate) approval: u64,
    pub(crate) lock: u64,
}

impl TokenLock {
    /// No node can estimate a lock before its approval is mined, so this measures the parts in which chains
    /// differ: carrying the lock's calldata, and creating a slot of storage, as an approval does.
    pub(crate) async fn estimate(
        rpc: &Rpc,
        owner: Address,
        token: Address,
        approval: &Erc20::approveCall,
        lock: &Message,
    ) -> Result<Self, Error> {
        let approval = rpc.estimate_gas(owner, &Message::call(token, approval), None).await?;
        // Both contracts have this function, and ignore what follows its arguments.
        let view = HedgedSwap::owedCall { owner, token }.abi_encode();
        let carrier =
            Message { to: lock.to, value: U256::ZERO, data: [&view[..], &lock.data].concat().into() };
        let carrier = rpc.estimate_gas(owner, &carrier, None).await?;
        let lock = approval.saturating_mul(TOKEN_LOCK_SLOTS).saturating_add(with_margin(carrier));
        Ok(Self { approval: with_margin(approval), lock: lock.saturating_add(TOKEN_LOCK_GAS) })
    }
}
