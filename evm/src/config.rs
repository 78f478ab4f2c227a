//! The settings that every EVM chain needs, as a plain struct.

use std::collections::BTreeMap;
use std::fmt;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::time::Duration;

use alloy_primitives::Address;
use earnest_core::Decimal;
use serde::{Deserialize, Serialize};

use crate::address;
use crate::settings::{Confirmations, Settings, ether, usual_log_range};

/// One EVM chain with one endpoint and a count of confirmations. [`Settings`] takes further keys.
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
    #[serde(deserialize_with = "address::checked")]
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
    #[serde(default, deserialize_with = "address::all_checked")]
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

impl From<Config> for Settings {
    fn from(config: Config) -> Self {
        Self {
            url: config.url,
            authorization_file: None,
            fallbacks: Vec::new(),
            keystore: config.keystore,
            password_file: config.password_file,
            chain_id: config.chain_id,
            contract: config.contract,
            deals_contract: None,
            bitcoin_contract: None,
            first_block: None,
            confirmations: Confirmations::Blocks(config.confirmations),
            confirmation_bound: None,
            block_interval: config.block_interval,
            poll_interval: None,
            inclusion_bound: config.inclusion_bound,
            max_fee_gwei: config.max_fee_gwei,
            coin: config.coin,
            tokens: config.tokens,
            nfts: BTreeMap::new(),
            log_range: config.log_range,
        }
    }
}

impl Config {
    /// Takes relative paths to be relative to `folder`.
    pub fn anchored(self, folder: &Path) -> Self {
        Self {
            keystore: earnest_service::resolve_path(folder, &self.keystore),
            password_file: earnest_service::resolve_path(folder, &self.password_file),
            ..self
        }
    }

    /// The shortest safe Δ.
    pub fn least_delta_ms(&self) -> u64 {
        Settings::from(self.clone()).least_delta_ms()
    }
}
