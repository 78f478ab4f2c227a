//! How to reach one EVM chain, and how far to trust it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::num::NonZeroU64;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, U256};
use earnest_core::Decimal;
use earnest_link::Outside;
use serde::{Deserialize, Serialize};

use crate::contract::Code;
use crate::rpc::endpoints::Endpoints;
use crate::send::outbox::Policy;
use crate::send::{fees, gas};
use crate::{Error, Rpc, address};

/// An agent's `[chain.NAME.evm]` table. `docs/evm.md` explains each key.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(crate) url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) authorization_file: Option<PathBuf>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub(crate) fallbacks: Vec<Fallback>,
    pub(crate) keystore: PathBuf,
    pub(crate) password_file: PathBuf,
    pub(crate) chain_id: u64,
    #[serde(deserialize_with = "address::checked")]
    pub(crate) contract: Address,
    #[serde(default, deserialize_with = "address::maybe_checked", skip_serializing_if = "Option::is_none")]
    pub(crate) deals_contract: Option<Address>,
    #[serde(default, deserialize_with = "address::maybe_checked", skip_serializing_if = "Option::is_none")]
    pub(crate) bitcoin_contract: Option<Address>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) first_block: Option<u64>,
    pub(crate) confirmations: Confirmations,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) confirmation_bound: Option<Span>,
    #[serde(with = "earnest_core::duration")]
    pub(crate) block_interval: Duration,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) poll_interval: Option<Span>,
    #[serde(with = "earnest_core::duration")]
    pub(crate) inclusion_bound: Duration,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_fee_gwei: Option<Decimal>,
    #[serde(default = "ether")]
    pub(crate) coin: String,
    #[serde(default, deserialize_with = "address::all_checked")]
    pub(crate) tokens: BTreeMap<String, Address>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub(crate) nfts: BTreeMap<String, Nft>,
    #[serde(default = "usual_log_range")]
    pub(crate) log_range: u64,
}

/// One ERC-721 token.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Nft {
    #[serde(deserialize_with = "address::checked")]
    pub(crate) contract: Address,
    pub(crate) id: ItemId,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(try_from = "Numeral")]
pub(crate) struct ItemId(pub(crate) U256);

#[derive(Deserialize)]
#[serde(untagged, expecting = "a token's id must be a whole number")]
enum Numeral {
    Short(u64),
    Text(String),
}

impl TryFrom<Numeral> for ItemId {
    type Error = &'static str;

    fn try_from(numeral: Numeral) -> Result<Self, Self::Error> {
        let id = match numeral {
            Numeral::Short(id) => Some(U256::from(id)),
            Numeral::Text(text) => {
                text.parse().ok().filter(|_| text.ends_with(|last: char| last.is_ascii_hexdigit()))
            }
        };
        id.map(Self).ok_or("a token's id must be a whole number below 2^256")
    }
}

/// A further endpoint.
#[derive(Clone, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Fallback {
    url: String,
    #[serde(skip_serializing_if = "Option::is_none")]
    authorization_file: Option<PathBuf>,
}

/// When a call is relied on.
#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(untagged, expecting = "confirmations must be a number above zero, \"safe\" or \"finalized\"")]
pub(crate) enum Confirmations {
    /// Once so many blocks hold it, its own included.
    Blocks(NonZeroU64),
    /// Once the node gives its block this name.
    Tag(Tag),
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Tag {
    Safe,
    Finalized,
}

#[derive(Clone, Copy, Deserialize, Serialize)]
#[serde(transparent)]
pub(crate) struct Span(#[serde(with = "earnest_core::duration")] Duration);

/// The URLs may hold API keys.
impl fmt::Debug for Settings {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Settings").field("chain_id", &self.chain_id).finish_non_exhaustive()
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

impl Settings {
    /// Takes relative paths to be relative to `folder`.
    pub fn anchored(mut self, folder: &Path) -> Self {
        let of_fallbacks = self.fallbacks.iter_mut().flat_map(|fallback| &mut fallback.authorization_file);
        let own = [&mut self.keystore, &mut self.password_file].into_iter();
        for path in own.chain(&mut self.authorization_file).chain(of_fallbacks) {
            *path = earnest_service::resolve_path(folder, path);
        }
        self
    }

    /// The same chain for another account, whose keystore has the same password.
    pub fn with_keystore(self, keystore: PathBuf) -> Self {
        Self { keystore, ..self }
    }

    fn check(&self) -> Result<(), Error> {
        let problem = if self.block_interval.is_zero() || self.inclusion_bound < self.block_interval {
            "block_interval must be above zero, and no more than inclusion_bound"
        } else if self.poll_interval.is_some_and(|poll| poll.0.is_zero() || poll.0 > self.inclusion_bound / 2)
        {
            "poll_interval must be above zero, and no more than half of inclusion_bound"
        } else if self.tokens.contains_key(&self.coin) || self.nfts.contains_key(&self.coin) {
            "a token has the native coin's symbol"
        } else if self.nfts.keys().any(|symbol| self.tokens.contains_key(symbol)) {
            "a symbol is both in `tokens` and in `nfts`"
        } else if BTreeSet::from_iter(self.nfts.values().map(|nft| (nft.contract, nft.id.0))).len()
            < self.nfts.len()
        {
            "two symbols in `nfts` name one token"
        } else {
            return Ok(());
        };
        Err(Error::BadConfig(problem))
    }

    /// How to push an account's transactions, if the settings are sound.
    pub(crate) fn policy(&self, account: Address) -> Result<Policy, Error> {
        self.check()?;
        Ok(Policy {
            account,
            chain_id: self.chain_id,
            confirming: (self.confirming_blocks(), self.confirming_ms()),
            round_ms: millis(self.block_interval.max(self.pace().live_poll)),
            inclusion_bound_ms: millis(self.inclusion_bound),
            max_fee: self.max_fee_gwei.map(fees::wei).transpose()?,
            filler_gas: gas::PAYMENT.gas,
        })
    }

    pub(crate) fn endpoints(&self, outside: Arc<dyn Outside>) -> Result<Endpoints, Error> {
        let others = self.fallbacks.iter().map(|other| (&other.url[..], other.authorization_file.as_deref()));
        let all = std::iter::once((&self.url[..], self.authorization_file.as_deref())).chain(others);
        // A request that goes unanswered must leave time to try again.
        let timeout = (self.inclusion_bound / 2).clamp(Duration::from_secs(3), Duration::from_secs(20));
        let all = all.map(|access| Rpc::through(&outside, access, Some(self.chain_id), timeout));
        Ok(Endpoints::new(all.collect::<Result<_, _>>()?, outside, self.pace()))
    }

    /// The contracts that it names.
    pub(crate) fn deployments(&self) -> impl Iterator<Item = (Address, Code)> + use<> {
        let all = [
            (Some(self.contract), Code::Swap),
            (self.deals_contract, Code::Deals),
            (self.bitcoin_contract, Code::BitcoinSwap),
        ];
        all.into_iter().filter_map(|(address, code)| Some((address?, code)))
    }

    /// What a deal's terms call this chain: its id in 8 big-endian bytes, then the contract's address.
    pub(crate) fn identity(&self) -> Vec<u8> {
        [&self.chain_id.to_be_bytes()[..], self.contract.as_slice()].concat()
    }

    /// The longest from a call's block until it is relied on.
    fn confirming_ms(&self) -> u64 {
        // On Ethereum a block is safe within two epochs of 6.4 minutes, and final within three.
        let usual_ms = match self.confirmations {
            Confirmations::Blocks(count) => millis(self.block_interval).saturating_mul(count.get()),
            Confirmations::Tag(Tag::Safe) => 13 * 60_000,
            Confirmations::Tag(Tag::Finalized) => 20 * 60_000,
        };
        self.confirmation_bound.map_or(usual_ms, |bound| millis(bound.0))
    }

    /// How many blocks come in that time.
    pub(crate) fn confirming_blocks(&self) -> u64 {
        match self.confirmations {
            Confirmations::Blocks(count) => count.get(),
            Confirmations::Tag(_) => self.confirming_ms().div_ceil(millis(self.block_interval).max(1)),
        }
    }

    /// The shortest safe Δ.
    ///
    /// A step must cover confirming a call on one chain, a block for noticing it, and mining the answer on
    /// the other. Each chain asks for twice its longer wait, so the larger demand covers any such pair.
    pub(crate) fn least_delta_ms(&self) -> u64 {
        let slow_polls_ms =
            self.poll_interval.map_or(0, |poll| millis(poll.0.saturating_sub(self.block_interval)));
        self.confirming_ms().saturating_add(slow_polls_ms).max(millis(self.inclusion_bound)).saturating_mul(2)
    }

    /// The Δ to use if none is chosen. A chain for development has none.
    ///
    /// A sequencer can hold a claim back, and it can date a block that shows a secret earlier than it was made, each
    /// for up to its window: 12 hours on the OP Stack, and 24 on Arbitrum. Both of a deal's chains may be rollups.
    pub(crate) fn advised_delta_ms(&self, has_fee_oracle: bool) -> Option<u64> {
        let hours = match self.chain_id {
            1337 | 31_337..=31_437 => return None,
            1 => 2,
            _ if has_fee_oracle => 2 * 12 + 2,
            // Any other may be a rollup with the longer window.
            _ => 2 * 24 + 2,
        };
        Some(self.least_delta_ms().max(hours * 3_600_000))
    }

    pub(crate) fn pace(&self) -> Pace {
        // A fast chain is not asked at every block.
        let least = (self.inclusion_bound / 16).min(Duration::from_secs(1));
        let live_poll = self.poll_interval.map_or((self.block_interval / 2).max(least), |poll| poll.0);
        Pace {
            block_interval: self.block_interval,
            inclusion_bound: self.inclusion_bound,
            live_poll,
            confirming_ms: self.confirming_ms(),
        }
    }
}

/// How fast a chain goes, and is followed.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Pace {
    pub(crate) block_interval: Duration,
    pub(crate) inclusion_bound: Duration,
    /// How often to ask for the head while a deal is live.
    pub(crate) live_poll: Duration,
    /// The longest from a block until it is relied on.
    pub(crate) confirming_ms: u64,
}

impl Pace {
    /// The same with no live deal. An agent distrusts a chain whose head is an inclusion bound overdue.
    pub(crate) fn idle_poll(self) -> Duration {
        self.live_poll.saturating_mul(10).min(self.inclusion_bound / 8 * 7)
    }

    /// How long one endpoint's search waits for another's.
    pub(crate) fn search_patience(self) -> Duration {
        self.inclusion_bound / 4
    }
}

#[cfg(test)]
mod tests {
    use serde_json::{Value, json};

    use super::*;

    fn read(changes: Value) -> Result<Settings, String> {
        let mut table = json!({
            "url": "http://127.0.0.1:1", "keystore": "key", "password_file": "password", "chain_id": 1,
            "contract": "0x5FbDB2315678afecb367f032d93F642f64180aa3", "confirmations": 12,
            "block_interval": "12s", "inclusion_bound": "10m",
        });
        table.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let settings: Settings = serde_json::from_value(table).map_err(|error| error.to_string())?;
        settings.check().map_err(|error| error.to_string())?;
        Ok(serde_json::from_value(json!(settings)).unwrap())
    }

    #[test]
    fn the_least_delta_covers_the_wait_for_confirmation() {
        let minutes = |changes| read(changes).unwrap().least_delta_ms() / 60_000;
        assert_eq!(minutes(json!({})), 20);
        assert_eq!(minutes(json!({ "confirmations": "safe" })), 26);
        assert_eq!(minutes(json!({ "confirmations": "finalized" })), 40);
        assert_eq!(minutes(json!({ "confirmations": "finalized", "confirmation_bound": "1h" })), 120);
        assert_eq!(minutes(json!({ "confirmations": "finalized", "poll_interval": "72s" })), 42);
    }

    #[test]
    fn with_twelve_second_blocks_an_idle_agent_polls_once_a_minute() {
        assert_eq!(read(json!({})).unwrap().pace().idle_poll(), Duration::from_secs(60));
        assert_eq!(
            read(json!({ "inclusion_bound": "70s" })).unwrap().pace().idle_poll(),
            Duration::from_secs(60)
        );
    }

    #[test]
    fn bad_values_are_refused_by_name() {
        let mistyped = "0x5FbDB2315678afecb367f032d93F642f64180aa4";
        for (changes, words) in [
            (json!({ "confirmations": 0 }), "confirmations must be"),
            (json!({ "confirmations": "latest" }), "confirmations must be"),
            (json!({ "poll_interval": "6m" }), "poll_interval must be"),
            (json!({ "contract": mistyped }), "EIP-55"),
            (json!({ "tokens": { "USDC": mistyped } }), "EIP-55"),
            (json!({ "deals_contract": mistyped }), "EIP-55"),
            (json!({ "nfts": { "TIX": { "contract": mistyped, "id": 1 } } }), "EIP-55"),
            (json!({ "nfts": { "TIX": { "contract": mistyped.to_lowercase(), "id": "" } } }), "whole number"),
            (json!({ "nfts": { "TIX": { "contract": mistyped.to_lowercase(), "id": -1 } } }), "whole number"),
            (
                json!({ "nfts": { "ETH": { "contract": mistyped.to_lowercase(), "id": "0x1f" } } }),
                "coin's symbol",
            ),
            (json!({ "fallbacks": [{ "uri": "" }] }), "unknown field"),
        ] {
            assert!(read(changes).unwrap_err().contains(words), "{words}");
        }
    }
}
