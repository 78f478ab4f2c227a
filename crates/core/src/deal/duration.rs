//! Lengths of time as people write them, in files and on the command line.

use std::time::Duration;

use serde::{Deserialize, Deserializer, Serializer};

/// Why a text is no length of time.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DurationError {
    /// Its unit is a capital M.
    #[error("has an M, which could mean minutes or months")]
    Ambiguous,
    /// It cannot be read.
    #[error("is not a duration: {0}")]
    Malformed(String),
}

/// Reads a length of time, such as `12h` or `1s 400MS`.
pub fn parse(text: &str) -> Result<Duration, DurationError> {
    if text.split(|c: char| !c.is_alphabetic()).any(|unit| unit == "M") {
        return Err(DurationError::Ambiguous);
    }
    humantime::parse_duration(text.to_lowercase().trim())
        .map_err(|error| DurationError::Malformed(error.to_string()))
}

/// For `#[serde(with = "earnest_core::duration")]`.
pub fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Duration, D::Error> {
    let text = String::deserialize(deserializer)?;
    parse(&text).map_err(|error| serde::de::Error::custom(format!("{text:?} {error}")))
}

/// The other half of [`deserialize`].
pub fn serialize<S: Serializer>(duration: &Duration, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(&humantime::format_duration(*duration))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn letter_case_never_changes_a_duration() {
        for (text, millis) in
            [("12H", 43_200_000), (" 1s 400MS", 1400), ("1H 5m", 3_900_000), ("2MIN", 120_000)]
        {
            assert_eq!(parse(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["10M", "1h 5M", "1H 5M", "5M30s"] {
            assert_eq!(parse(text), Err(DurationError::Ambiguous), "{text}");
        }
    }
}
