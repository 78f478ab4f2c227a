//! Lists, amounts and times for people.

use std::{
    fmt::Display,
    time::{Duration, UNIX_EPOCH},
};

use earnest_core::Decimal;

/// The items between commas, or `nothing`.
pub(crate) fn list_text<T: Display>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<String> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "nothing".into() } else { items.join(", ") }
}

/// A chain time in UTC.
pub(crate) fn time_text(time_ms: u64) -> String {
    const YEAR_10000_MS: u64 = 253_402_300_800_000;
    humantime::format_rfc3339_seconds(UNIX_EPOCH + Duration::from_millis(time_ms.min(YEAR_10000_MS - 1)))
        .to_string()
}

/// An amount from an agent, with commas if it is large.
pub(crate) fn amount_text(amount: &str) -> String {
    amount.parse::<Decimal>().map_or_else(|_| amount.into(), |amount| format!("{amount:#}"))
}

/// A change in a `chain/ASSET`, such as `+48,250 USDC on ethereum`.
pub(crate) fn change_text(balance: &str, change: Decimal) -> String {
    match balance.split_once('/') {
        Some((chain, asset)) => format!("{change:+#} {asset} on {chain}"),
        None => format!("{change:+#} {balance}"),
    }
}
