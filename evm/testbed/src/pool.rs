//! One account's corner of a transaction pool, with geth's rules and geth's words.

use std::collections::BTreeMap;

use alloy_primitives::Bytes;
use ethrex_common::types::Transaction;

use crate::ETHER;

/// Prices in wei for a unit of gas, and what else a pool demands.
#[derive(Clone, Copy, Debug, Default)]
pub struct Market {
    /// What headers show. It must not be below the node's own.
    pub base_fee: u64,
    /// What a block producer must get.
    pub going_tip: u64,
    /// What the endpoint suggests.
    pub suggested_tip: u64,
    /// What the pool must be offered.
    pub least_tip: u64,
    /// The most that a transaction may offer in all, in wei.
    pub fee_cap: Option<u128>,
    /// Gas that each transaction and estimate takes on top of its work, as on Arbitrum.
    pub extra_gas: u64,
}

/// A transaction that a pool has taken.
#[derive(Clone)]
struct Bid {
    raw: Bytes,
    max: u64,
    tip: u64,
}

#[derive(Default)]
pub(crate) struct Pool {
    by_nonce: BTreeMap<u64, Bid>,
    /// The tip of every transaction that was taken.
    pub(crate) tips: Vec<u64>,
}

impl Pool {
    pub(crate) fn add(&mut self, raw: Bytes, market: Market, mined_nonce: u64) -> Result<(), String> {
        let transaction = Transaction::decode_canonical(&raw).map_err(|error| error.to_string())?;
        let max = transaction.max_fee_per_gas().unwrap_or_default();
        let tip = transaction.max_priority_fee().unwrap_or_default();
        let gas = transaction.gas_limit();
        let fee = u128::from(gas) * u128::from(max);
        let old = self.by_nonce.get(&transaction.nonce());
        let outbids = |new: u64, old: u64| new > old && u128::from(new) * 100 >= u128::from(old) * 110;
        let ether = |wei: u128| wei as f64 / ETHER as f64;

        if let Some(cap) = market.fee_cap.filter(|cap| fee > *cap) {
            Err(format!(
                "tx fee ({:.2} ether) exceeds the configured cap ({:.2} ether)",
                ether(fee),
                ether(cap)
            ))
        } else if old.is_some_and(|old| old.raw == raw) {
            Err("already known".into())
        } else if gas < 21_000 + market.extra_gas {
            Err("intrinsic gas too low".into())
        } else if tip < market.least_tip {
            Err(format!(
                "transaction gas price below minimum: gas tip cap {tip}, minimum needed {}",
                market.least_tip
            ))
        } else if transaction.nonce() < mined_nonce {
            Err("nonce too low".into())
        } else if old.is_some_and(|old| !outbids(max, old.max) || !outbids(tip, old.tip)) {
            Err("replacement transaction underpriced".into())
        } else {
            self.tips.push(tip);
            self.by_nonce.insert(transaction.nonce(), Bid { raw, max, tip });
            Ok(())
        }
    }

    /// Takes the transactions that a block producer would, in the order of their nonces.
    pub(crate) fn take_worthwhile(&mut self, market: Market) -> Vec<Bytes> {
        let pays = |bid: &Bid| {
            bid.max.checked_sub(market.base_fee).is_some_and(|rest| rest.min(bid.tip) >= market.going_tip)
        };
        std::iter::from_fn(|| {
            Some(self.by_nonce.first_entry().filter(|first| pays(first.get()))?.remove().raw)
        })
        .collect()
    }
}
