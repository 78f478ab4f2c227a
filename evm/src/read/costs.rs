//! What an account has paid in fees for its calls to a leg.

use std::collections::BTreeSet;

use alloy_primitives::{Address, B256, U256};
use alloy_sol_types::SolCall;

use crate::Error;
use crate::contract::{Erc20, HedgedDeals::HedgedDealsEvents};
use crate::part::calls;
use crate::read::logs::{Logs, Move};
use crate::read::watched::{Held, WatchedContract};
use crate::rpc::types::{Emitted, Receipt};

/// Approvals are sent along with their lock, so they are sought only this many blocks before it.
const APPROVAL_BLOCKS: u64 = 3;

/// The fees, in wei, of the account's calls to `leg` in these blocks, with the approvals for a token lock.
/// A batch counts for the leg of its first accepted call, and for no other.
pub(crate) async fn fees_paid(
    logs: &Logs,
    account: Address,
    leg: &WatchedContract,
    heights: &[u64],
) -> Result<U256, Error> {
    let mut met = BTreeSet::new();
    let mut total = U256::ZERO;
    for &height in BTreeSet::from_iter(heights) {
        let found = logs.rpc.logs(logs.contract, Some(leg.id()), height, height).await?;
        if found.is_empty() {
            return Err(Error::Unsteady);
        }
        for log in found {
            let hash = log.transaction_hash.ok_or_else(|| lacks("eth_getLogs", "transactionHash"))?;
            if !met.insert(hash) {
                continue;
            }
            let receipt = logs.rpc.receipt(hash).await?.ok_or(Error::Unsteady)?;
            let is_call = |log: &&Emitted| {
                log.address == logs.contract
                    && log.topics.first().is_some_and(|event| HedgedDealsEvents::SELECTORS.contains(&event.0))
            };
            let is_anothers =
                receipt.logs.iter().find(is_call).is_some_and(|first| first.topics.get(1) != Some(&leg.id()));
            if is_anothers
                || receipt.from.ok_or_else(|| lacks("eth_getTransactionReceipt", "from"))? != account
            {
                continue;
            }
            total = total.saturating_add(fee(&receipt)?);
            let may_pull = match &leg.held {
                Held::Swap(leg) => {
                    !leg.token.is_zero() && matches!(Move::of(&log), Some((_, Move::Lock { level: 0 })))
                }
                Held::Deals(_) => calls::carried_by(&logs.rpc.calldata(&log).await?)
                    .iter()
                    .any(|(_, call)| calls::stakes_asset(*call)),
            };
            if may_pull {
                for approval in approvals(logs, account, hash, height).await? {
                    total = total.saturating_add(fee(&logs
                        .rpc
                        .receipt(approval)
                        .await?
                        .ok_or(Error::Unsteady)?)?);
                }
            }
        }
    }
    Ok(total)
}

fn lacks(method: &'static str, field: &str) -> Error {
    Error::Malformed { method, reason: format!("no {field}") }
}

fn fee(receipt: &Receipt) -> Result<U256, Error> {
    let price =
        receipt.effective_gas_price.ok_or_else(|| lacks("eth_getTransactionReceipt", "effectiveGasPrice"))?;
    let for_gas = U256::from(receipt.gas_used).saturating_mul(price);
    Ok(for_gas.saturating_add(receipt.l1_fee.unwrap_or_default()))
}

/// The approvals of the contract whose nonces come just before that of a lock.
async fn approvals(logs: &Logs, owner: Address, lock: B256, lock_height: u64) -> Result<Vec<B256>, Error> {
    let mut approvals = Vec::new();
    for height in (lock_height.saturating_sub(APPROVAL_BLOCKS)..=lock_height).rev() {
        let mut own = logs.rpc.sent_in(height, owner).await?;
        if height == lock_height {
            own.truncate(own.iter().position(|sent| sent.hash == lock).ok_or(Error::Unsteady)?);
        }
        for sent in own.iter().rev() {
            let approval = Erc20::approveCall::abi_decode(&sent.input);
            if !approval.is_ok_and(|call| call.spender == logs.contract) {
                return Ok(approvals);
            }
            approvals.push(sent.hash);
        }
    }
    Ok(approvals)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_rollups_fee_for_data_is_added_to_the_gas() {
        let mut receipt =
            json!({ "status": "0x1", "blockNumber": "0x1", "gasUsed": "0x5208", "effectiveGasPrice": "0xa" });
        assert_eq!(fee(&serde_json::from_value(receipt.clone()).unwrap()).unwrap(), U256::from(210_000));
        receipt["l1Fee"] = json!("0x7");
        assert_eq!(fee(&serde_json::from_value(receipt).unwrap()).unwrap(), U256::from(210_007));
    }
}
