//! How to reach one EVM chain, and how far to trust it.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use alloy_primitives::Address;
use earnest_core::Decimal;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::outbox::Policy;

/// The settings for one EVM chain. `docs/evm.md` gives advice on each.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    /// The JSON-RPC endpoint. It may hold an API key, and so is never logged.
    pub url: String,
    /// The account's encrypted key.
    pub keystore: PathBuf,
    /// An owner-only file that holds the keystore's password.
    pub password_file: PathBuf,
    /// The chain's EIP-155 id. An endpoint that serves another is refused.
    pub chain_id: u64,
    /// The swap contract. Both parties must use the same deployment.
    pub contract: Address,
    /// How many blocks, its own included, must hold a call before it is relied on.
    pub confirmations: NonZeroU64,
    /// The usual time between blocks.
    #[serde(with = "earnest_core::duration")]
    pub block_interval: Duration,
    /// The time within which a transaction that pays enough is mined.
    #[serde(with = "earnest_core::duration")]
    pub inclusion_bound: Duration,
    /// The most to bid for a unit of gas, in gwei.
    pub max_fee_gwei: Decimal,
    /// The native coin's symbol.
    #[serde(default = "ether")]
    pub coin: String,
    /// The ERC-20 contract behind each symbol that deals may use.
    #[serde(default)]
    pub tokens: BTreeMap<String, Address>,
    /// The most blocks to ask for in one log query.
    #[serde(default = "usual_log_range")]
    pub log_range: u64,
}

impl fmt::Debug for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Config").field("chain_id", &self.chain_id).finish_non_exhaustive()
    }
}

fn ether() -> String {
    "ETH".into()
}

fn usual_log_range() -> u64 {
    2_000
}

pub(crate) fn millis(duration: Duration) -> u64 {
    u64::try_from(duration.as_millis()).unwrap_or(u64::MAX)
}

/// A price of gas in wei, which must be above zero.
pub(crate) fn wei(gwei: Decimal) -> Result<u128, Error> {
    let wei = gwei.to_amount(9).ok().map(|wei| wei.units()).filter(|wei| *wei > 0);
    wei.ok_or(Error::BadConfig("the highest fee must be above zero, with at most 9 decimals"))
}

impl Config {
    /// Takes relative paths to be relative to `folder`.
    pub fn anchored(self, folder: &Path) -> Self {
        Self {
            keystore: folder.join(&self.keystore),
            password_file: folder.join(&self.password_file),
            ..self
        }
    }

    /// What a deal's terms call this chain: its id in 8 big-endian bytes, then the contract's address.
    pub(crate) fn identity(&self) -> Vec<u8> {
        [&self.chain_id.to_be_bytes()[..], self.contract.as_slice()].concat()
    }

    /// The shortest safe Δ.
    ///
    /// A step must cover confirming a call on one chain, a block for noticing it, and mining the answer on
    /// the other. Each chain asks for twice its longer wait, so the larger demand covers any such pair.
    pub fn least_delta_ms(&self) -> u64 {
        let confirming_ms = millis(self.block_interval).saturating_mul(self.confirmations.get());
        confirming_ms.max(millis(self.inclusion_bound)).saturating_mul(2)
    }

    pub(crate) fn policy(&self) -> Result<Policy, Error> {
        if self.block_interval.is_zero() || self.inclusion_bound < self.block_interval {
            return Err(Error::BadConfig(
                "block_interval must be above zero, and no more than inclusion_bound",
            ));
        }
        if self.tokens.contains_key(&self.coin) {
            return Err(Error::BadConfig("a token has the native coin's symbol"));
        }
        Ok(Policy {
            chain_id: self.chain_id,
            confirmations: self.confirmations.get(),
            inclusion_bound_ms: millis(self.inclusion_bound),
            fee_ceiling: wei(self.max_fee_gwei)?,
        })
    }
}
