//! Times, sums and deviations for readers who do not know the protocol.

use std::time::{Duration, UNIX_EPOCH};

use earnest_core::Decimal;
use indexmap::IndexMap;
use unicode_width::{UnicodeWidthChar, UnicodeWidthStr};

/// A length of time in its largest unit, to one decimal: `350 ms`, `4.2 s`, `36 h`.
pub(crate) fn span(millis: u64) -> String {
    // Days and minutes take over once there are two of them, and the others at once.
    let units = [(86_400_000, 2, "days"), (3_600_000, 1, "h"), (60_000, 2, "min"), (1_000, 1, "s")];
    match units.into_iter().find(|(size, least, _)| millis >= size * least) {
        Some((size, _, unit)) => format!("{} {unit}", (millis as f64 / size as f64 * 10.0).round() / 10.0),
        None => format!("{millis} ms"),
    }
}

/// An amount from an agent, with commas if it is large.
pub(crate) fn grouped(amount: &str) -> String {
    amount.parse::<Decimal>().map_or_else(|_| amount.into(), |amount| format!("{amount:#}"))
}

/// A time in UTC, to the second.
pub(crate) fn clock(time_ms: u64) -> String {
    // The formatter fails past the year 9999, and a chain's time is outside input.
    const LATEST_MS: u64 = 253_402_300_799_000;
    let time = UNIX_EPOCH + Duration::from_millis(time_ms.min(LATEST_MS));
    humantime::format_rfc3339_seconds(time).to_string().replace('T', " ").replace('Z', "")
}

/// Text cut to about so many columns, since SVG does not wrap.
pub(crate) fn clipped(text: &str, columns: usize) -> String {
    if text.width() <= columns {
        return text.into();
    }
    let mut used = 0;
    let fits = |c: &char| {
        used += c.width().unwrap_or(0);
        used < columns
    };
    text.chars().take_while(fits).chain(['…']).collect()
}

/// Amounts added up by symbol, such as `3 APRICOT + 1 BANANA`.
pub(crate) fn total<'a>(amounts: impl IntoIterator<Item = (Decimal, &'a str)>) -> String {
    let mut sums: IndexMap<&str, Option<Decimal>> = IndexMap::new();
    for (amount, symbol) in amounts {
        let sum = sums.entry(symbol).or_insert(Some(Decimal::ZERO));
        *sum = sum.and_then(|sum| sum.plus(amount));
    }
    let text = |(symbol, sum): (&&str, &Option<Decimal>)| match sum {
        Some(sum) => format!("{sum:#} {symbol}"),
        None => format!("a sum of {symbol} too large to show"),
    };
    sums.iter().map(text).collect::<Vec<_>>().join(" + ")
}

/// What a party did, from the way that `--deviate` spells it.
pub(crate) fn deviation(how: &str) -> String {
    match how.split_once(['@', '=']).unwrap_or((how, "")) {
        ("halt", step) => format!("walked away before its {step} step"),
        ("skip", rest) => match rest.split_once('/') {
            Some((step, other)) => format!("left out its {step} step toward {other}"),
            None => format!("left out its {rest} step"),
        },
        ("stall", step) => format!("put off its {step} step to the last block, which is allowed"),
        ("missed", step) => format!("let the deadline of its {step} step pass"),
        ("late", step) => format!("took its {step} step too late"),
        ("eager", step) => format!("took its {step} step too early"),
        ("forge", step) => format!("forged its {step} step"),
        ("crash", step) => format!("crashed after its {step} step and came back"),
        ("declare-loser", _) => "named a losing bidder as the winner".into(),
        ("equivocate", _) => "named a different winner on each chain".into(),
        ("random", seed) => format!("played at random, from seed {seed}"),
        _ => how.into(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_span_takes_the_unit_that_reads_best() {
        let spans = [350, 1_000, 4_240, 119_000, 43_200_000, 259_200_000].map(span);
        assert_eq!(spans, ["350 ms", "1 s", "4.2 s", "119 s", "12 h", "3 days"]);
    }

    #[test]
    fn sums_are_exact_and_kept_apart_by_symbol() {
        let amounts = [("0.1", "A"), ("7", "B"), ("0.25", "A")];
        assert_eq!(total(amounts.map(|(amount, symbol)| (amount.parse().unwrap(), symbol))), "0.35 A + 7 B");
    }

    #[test]
    fn wide_letters_count_twice_when_text_is_cut() {
        assert_eq!(clipped("alice", 5), "alice");
        assert_eq!(clipped("東京東京", 5), "東京…");
    }
}
