//! How to reach a node, and how far to trust the chain.

use std::{
    num::NonZeroU32,
    path::{Path, PathBuf},
    time::Duration,
};

use bitcoin::Network;
use serde::{Deserialize, Serialize};

use crate::Error;

/// The median time past is that of the sixth block from the tip.
const BLOCKS_OF_LAG: u32 = 6;
/// The chain's clock may run an inclusion bound and a block behind before its node counts as stalled. With a bound of
/// so many blocks, chance alone takes a sound node past that about one moment in 700.
const LEAST_BOUND_BLOCKS: u64 = 15;

/// An agent's `[chain.NAME.bitcoin]` table. `docs/bitcoin.md` explains each key.
#[derive(Clone, Debug, Deserialize, Serialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub(crate) url: String,
    pub(crate) network: Network,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) cookie_file: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rpc_user: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) rpc_password_file: Option<PathBuf>,
    /// Whoever only watches needs neither this nor the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) wallet: Option<PathBuf>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) password_file: Option<PathBuf>,
    #[serde(default = "usual::confirmations")]
    pub(crate) confirmations: NonZeroU32,
    #[serde(skip_serializing_if = "Option::is_none")]
    confirmation_bound: Option<Span>,
    #[serde(default = "usual::block_interval")]
    block_interval: Span,
    #[serde(skip_serializing_if = "Option::is_none")]
    poll_interval: Option<Span>,
    #[serde(default = "usual::inclusion_bound")]
    inclusion_bound: Span,
    /// In satoshis for a virtual byte, as is the next.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub(crate) max_fee_rate: Option<u64>,
    #[serde(default = "usual::fallback_fee_rate")]
    pub(crate) fallback_fee_rate: u64,
    #[serde(default = "usual::addresses")]
    pub(crate) addresses: u32,
}

#[derive(Clone, Copy, Debug, Deserialize, Serialize)]
#[serde(transparent)]
struct Span(#[serde(with = "earnest_core::duration")] Duration);

impl Span {
    fn ms(self) -> u64 {
        u64::try_from(self.0.as_millis()).unwrap_or(u64::MAX)
    }
}

mod usual {
    use super::{Duration, NonZeroU32, Span};

    pub(super) fn confirmations() -> NonZeroU32 {
        NonZeroU32::MIN.saturating_add(2)
    }

    pub(super) fn block_interval() -> Span {
        Span(Duration::from_mins(10))
    }

    pub(super) fn inclusion_bound() -> Span {
        Span(Duration::from_hours(3))
    }

    pub(super) fn fallback_fee_rate() -> u64 {
        10
    }

    pub(super) fn addresses() -> u32 {
        2000
    }
}

impl Settings {
    /// Takes relative paths to be relative to `folder`.
    #[must_use]
    pub fn anchored(mut self, folder: &Path) -> Self {
        let paths =
            [&mut self.wallet, &mut self.password_file, &mut self.cookie_file, &mut self.rpc_password_file];
        for path in paths.into_iter().flatten() {
            *path = earnest_service::resolve_path(folder, path);
        }
        self
    }

    /// The same chain for another wallet, which has the same password.
    #[must_use]
    pub fn with_wallet(self, wallet: PathBuf) -> Self {
        Self { wallet: Some(wallet), ..self }
    }

    pub(crate) fn check_credentials(&self) -> Result<(), Error> {
        match (&self.cookie_file, &self.rpc_user, &self.rpc_password_file) {
            (Some(_), None, None) | (None, Some(_), Some(_)) => Ok(()),
            _ => Err(Error::BadConfig("give either cookie_file, or rpc_user and rpc_password_file")),
        }
    }

    pub(crate) fn check(&self) -> Result<(), Error> {
        let problem = if self.block_interval_ms() == 0 || self.inclusion_bound_ms() < self.block_interval_ms()
        {
            "block_interval must be above zero, and no more than inclusion_bound"
        } else if self.network != Network::Regtest
            && self.inclusion_bound_ms() / self.block_interval_ms() < LEAST_BOUND_BLOCKS
        {
            "inclusion_bound must be 15 block intervals or more, since Bitcoin's clock runs 6 behind on average"
        } else if self.poll().is_zero() || self.poll() > self.inclusion_bound.0 / 4 {
            "poll_interval must be above zero, and no more than a quarter of inclusion_bound"
        } else if self.max_fee_rate == Some(0) {
            "max_fee_rate must be 1 sat/vB or more"
        } else if self.fallback_fee_rate == 0 {
            "fallback_fee_rate must be 1 sat/vB or more"
        } else if !(1..=100_000).contains(&self.addresses) {
            "addresses must be from 1 to 100000"
        } else {
            return Ok(());
        };
        Err(Error::BadConfig(problem))
    }

    pub(crate) fn block_interval_ms(&self) -> u64 {
        self.block_interval.ms()
    }

    pub(crate) fn inclusion_bound_ms(&self) -> u64 {
        self.inclusion_bound.ms()
    }

    /// The highest block that has its confirmations under a tip at this height.
    pub(crate) fn confirmed_under(&self, tip: u32) -> u32 {
        tip.saturating_sub(self.confirmations.get() - 1)
    }

    pub(crate) fn poll(&self) -> Duration {
        let usual = (self.block_interval.0 / 4).min(Duration::from_secs(5));
        self.poll_interval.map_or(usual, |poll| poll.0)
    }

    /// The shortest safe Δ.
    ///
    /// A step must cover confirming a call on one chain and mining the answer on the other, so each chain asks for
    /// twice its longer wait. Blocks may come at half their pace, and the chain's clock runs behind the others'.
    pub(crate) fn least_delta_ms(&self) -> u64 {
        let blocks = u64::from(self.confirmations.get()) * 2 + u64::from(BLOCKS_OF_LAG);
        let usual_ms = self.block_interval_ms().saturating_mul(blocks);
        self.confirmation_bound.map_or(usual_ms, Span::ms).max(self.inclusion_bound_ms()).saturating_mul(2)
    }
}

#[cfg(test)]
pub(crate) mod tests {
    use serde_json::{Value, json};

    use super::*;

    pub(crate) fn read(changes: Value) -> Result<Settings, String> {
        let mut table = json!({
            "url": "http://127.0.0.1:1", "network": "bitcoin", "cookie_file": "cookie", "wallet": "wallet",
            "password_file": "password",
        });
        table.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        let settings: Settings = serde_json::from_value(table).map_err(|error| error.to_string())?;
        settings.check_credentials().and(settings.check()).map_err(|error| error.to_string())?;
        Ok(serde_json::from_value(json!(settings)).unwrap())
    }

    #[test]
    fn the_least_delta_covers_confirmations_and_the_lag_of_the_clock() {
        let hours = |changes| read(changes).unwrap().least_delta_ms() / 3_600_000;
        assert_eq!(hours(json!({})), 6);
        assert_eq!(hours(json!({ "confirmations": 12 })), 10);
        assert_eq!(hours(json!({ "confirmation_bound": "4h" })), 8);
    }

    #[test]
    fn bad_values_are_refused_by_name() {
        for (changes, words) in [
            (json!({ "rpc_user": "me" }), "either cookie_file"),
            (json!({ "cookie_file": null }), "either cookie_file"),
            (json!({ "confirmations": 0 }), "nonzero"),
            (json!({ "network": "litecoin" }), "expected one of `bitcoin`"),
            (json!({ "inclusion_bound": "1m" }), "block_interval must be"),
            (json!({ "inclusion_bound": "2h" }), "15 block intervals"),
            (json!({ "poll_interval": "1h" }), "poll_interval must be"),
            (json!({ "max_fee_rate": 0 }), "max_fee_rate must be"),
            (json!({ "fallback_fee_rate": 0 }), "fallback_fee_rate must be"),
            (json!({ "rpc_password": "sesame" }), "unknown field"),
        ] {
            let error = read(changes).unwrap_err();
            assert!(error.contains(words), "{error}");
        }
    }
}
