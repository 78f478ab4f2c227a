//! The genesis file, and the chain that it defines.

use std::{
    collections::HashSet,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use earnest_core::{Amount, Decimal, check_name, fold_name, limits, sha256};
use earnest_proto::ledger::v1 as wire;
use prost::Message;
use serde::{Deserialize, Deserializer};
use toml::value::{Datetime, Offset};

use crate::NodeError;

/// A genesis file.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct GenesisFile {
    /// The name that deal files use.
    pub name: String,
    /// The time of block 0. If absent, the node takes the time of its first start, rounded down to a
    /// multiple of the interval, so that chains with one interval tick together.
    #[serde(default, deserialize_with = "timestamp")]
    pub start: Option<SystemTime>,
    /// The time between blocks.
    #[serde(with = "earnest_core::duration")]
    pub block_interval: Duration,
    /// The inclusion bound, in blocks.
    #[serde(default = "default_inclusion_blocks")]
    pub inclusion_blocks: u32,
    /// The native coin.
    pub coin: AssetEntry,
    /// The tokens.
    #[serde(default, rename = "token")]
    pub tokens: Vec<AssetEntry>,
    /// Who owns what at first.
    #[serde(default, rename = "balance")]
    pub balances: Vec<BalanceEntry>,
}

/// Reads a time, in quotes or as TOML's own date-time.
fn timestamp<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<SystemTime>, D::Error> {
    let text = match toml::Value::deserialize(deserializer)? {
        toml::Value::String(text) => text,
        toml::Value::Datetime(time) => time.to_string(),
        _ => String::new(),
    };
    let wrong = "write a time since 1970, such as 2026-01-01T00:00:00Z or 2026-01-01T02:00:00+02:00";
    parse_time(&text).map(Some).ok_or_else(|| serde::de::Error::custom(wrong))
}

/// A time with no offset is in UTC, and a date alone is its midnight.
fn parse_time(text: &str) -> Option<SystemTime> {
    if let Ok(time) = humantime::parse_rfc3339_weak(text) {
        return Some(time);
    }
    let Datetime { date, time, offset } = as_toml_time(text).parse().ok()?;
    let midnight = humantime::parse_rfc3339(&format!("{}T00:00:00Z", date?)).ok()?;
    let since_midnight = time.map_or(Duration::ZERO, |time| {
        let minutes = 60 * u64::from(time.hour) + u64::from(time.minute);
        Duration::new(60 * minutes + u64::from(time.second.unwrap_or(0)), time.nanosecond.unwrap_or(0))
    });
    let east_minutes = if let Some(Offset::Custom { minutes }) = offset { minutes } else { 0 };
    let shift = Duration::from_secs(60 * u64::from(east_minutes.unsigned_abs()));
    let local = midnight.checked_add(since_midnight)?;
    let utc = if east_minutes > 0 { local.checked_sub(shift) } else { local.checked_add(shift) };
    utc.filter(|utc| *utc >= UNIX_EPOCH)
}

/// Respells an offset that is written as `date` prints it: `UTC`, `+0200` or `+02`, after a space or not.
fn as_toml_time(text: &str) -> String {
    let text = text.trim().to_uppercase().replace("UTC", "Z").replace(" Z", "Z");
    let sign = text.rfind(['+', '-']).filter(|&sign| text[..sign].contains(':'));
    let Some((time, offset)) = sign.map(|sign| text.split_at(sign)) else { return text };
    match offset.split_at_checked(3) {
        Some((hours, "")) => format!("{}{hours}:00", time.trim_end()),
        Some((hours, minutes)) => format!("{}{hours}:{}", time.trim_end(), minutes.trim_start_matches(':')),
        None => text,
    }
}

fn default_inclusion_blocks() -> u32 {
    2
}

fn default_decimals() -> u8 {
    6
}

/// A coin or token. A one-of-a-kind asset is a token with no decimals and a supply of 1.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct AssetEntry {
    /// Its symbol.
    pub symbol: String,
    /// Its decimals.
    #[serde(default = "default_decimals")]
    pub decimals: u8,
    /// How much of it the faucet holds, for anyone to draw.
    #[serde(default)]
    pub faucet: Decimal,
}

/// An account's first balance of one asset.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct BalanceEntry {
    /// The account's public key, in hex.
    pub account: String,
    /// The asset's symbol.
    pub asset: String,
    /// How much.
    pub amount: Decimal,
}

impl BalanceEntry {
    fn is_in(&self, asset: &AssetEntry) -> bool {
        fold_name(&self.asset) == fold_name(&asset.symbol)
    }
}

pub(crate) fn millis(time: SystemTime) -> u64 {
    time.duration_since(UNIX_EPOCH).map_or(0, |since| u64::try_from(since.as_millis()).unwrap_or(u64::MAX))
}

impl GenesisFile {
    /// The genesis, starting at `fallback_ms` if the file names no start.
    pub(crate) fn resolve(&self, fallback_ms: u64) -> Result<wire::Genesis, NodeError> {
        let wrong = |what: String| NodeError::Genesis(what);
        check_name(&self.name).map_err(|error| wrong(error.to_string()))?;
        let interval_ms = u64::try_from(self.block_interval.as_millis()).unwrap_or(0);
        if !(1..=limits::DELTA_MS).contains(&interval_ms) {
            return Err(wrong("block_interval must lie between 1ms and 365 days".into()));
        } else if !(1..=1000).contains(&self.inclusion_blocks) {
            return Err(wrong("inclusion_blocks must lie between 1 and 1000".into()));
        } else if self.tokens.len() > limits::TRANSFERS {
            return Err(wrong(format!("a chain has at most {} tokens", limits::TRANSFERS)));
        }
        let entries = || [&self.coin].into_iter().chain(&self.tokens);
        if let Some(stray) = self.balances.iter().find(|balance| entries().all(|entry| !balance.is_in(entry)))
        {
            return Err(wrong(format!(
                "a balance is in {:?}, which is neither the coin nor a token",
                stray.asset
            )));
        }
        let (mut assets, mut grants, mut symbols) = (Vec::new(), Vec::new(), HashSet::new());
        for entry in entries() {
            let symbol = &entry.symbol;
            check_name(symbol).map_err(|error| wrong(error.to_string()))?;
            if !symbols.insert(fold_name(symbol)) {
                return Err(wrong(format!("{symbol} is listed twice")));
            } else if entry.decimals > limits::DECIMALS {
                return Err(wrong(format!("{symbol} has more than {} decimals", limits::DECIMALS)));
            }
            let mut supply = Amount::ZERO;
            let owned = self.balances.iter().filter(|balance| balance.is_in(entry));
            for (account, amount) in owned.map(|b| (Some(&b.account), b.amount)).chain([(None, entry.faucet)])
            {
                let units = amount
                    .to_amount(entry.decimals)
                    .map_err(|error| wrong(format!("{amount} {symbol} {error}")))?;
                supply = supply
                    .checked_add(units)
                    .ok_or_else(|| wrong(format!("the supply of {symbol} overflows")))?;
                let account = account.map_or(Ok(Vec::new()), |text| {
                    let key = hex::decode(text.trim()).ok().filter(|key| key.len() == 32);
                    key.ok_or_else(|| wrong(format!("the account {text:?} is not 64 hex digits")))
                })?;
                grants.push(wire::Grant { account, asset: symbol.clone(), amount: units.to_string() });
            }
            assets.push(wire::Asset {
                symbol: symbol.clone(),
                decimals: entry.decimals.into(),
                supply: supply.to_string(),
            });
        }
        Ok(wire::Genesis {
            name: self.name.clone(),
            start_ms: self.start.map_or(fallback_ms - fallback_ms % interval_ms, millis),
            block_interval_ms: interval_ms,
            inclusion_bound_ms: interval_ms * u64::from(self.inclusion_blocks),
            assets,
            grants,
        })
    }
}

/// What never changes about a chain.
#[derive(Debug)]
pub(crate) struct ChainSpec {
    pub(crate) id: [u8; 32],
    pub(crate) genesis: wire::Genesis,
}

impl ChainSpec {
    pub(crate) fn new(genesis: wire::Genesis) -> Self {
        Self { id: sha256(&genesis.encode_to_vec()), genesis }
    }

    pub(crate) fn time_of(&self, height: u64) -> u64 {
        self.genesis.start_ms.saturating_add(height.saturating_mul(self.genesis.block_interval_ms))
    }

    pub(crate) fn height_at(&self, time_ms: u64) -> u64 {
        time_ms.saturating_sub(self.genesis.start_ms) / self.genesis.block_interval_ms
    }

    /// An asset's number. The native coin's is 0.
    pub(crate) fn asset(&self, symbol: &str) -> Option<u32> {
        self.genesis.assets.iter().position(|asset| asset.symbol == symbol).map(|place| place as u32)
    }

    pub(crate) fn symbol(&self, asset: u32) -> &str {
        self.genesis.assets.get(asset as usize).map_or("", |asset| &asset.symbol)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_start_is_read_with_or_without_quotes_and_at_any_offset() {
        let start = |time: &str| {
            let text = format!("name = 'c'\nblock_interval = '1s'\nstart = {time}\ncoin.symbol = 'C'");
            toml::from_str::<GenesisFile>(&text).ok()?.start.map(millis)
        };
        assert_eq!(start("2001-01-01T00:00:00Z"), Some(978_307_200_000));
        assert_eq!(start("'2001-01-01T00:00:00Z'"), Some(978_307_200_000));
        for time in [
            "2001-01-01T02:00:00+02:00",
            "'2001-01-01 02:00:00 +0200'",
            "'2000-12-31T23:00:00-01'",
            "'2001-01-01 00:00:00 utc'",
            "'2000-12-31 18:30-05:30'",
            "'2001-01-01t00:00:00z'",
            "2001-01-01",
        ] {
            assert_eq!(start(time), Some(978_307_200_000), "{time}");
        }
        assert_eq!([start("1970-01-01T00:00:00+02:00"), start("'01/02/2001'"), start("7")], [None; 3]);
    }
}
