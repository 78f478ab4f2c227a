//! Names of parties, chains and assets.

use unicode_normalization::UnicodeNormalization;

use crate::{DealError, limits};

/// The form in which two names are equal if they differ only in case, spacing or Unicode composition.
pub fn fold_name(name: &str) -> String {
    if name.is_ascii() {
        return name.chars().filter(|c| !c.is_whitespace()).map(|c| c.to_ascii_lowercase()).collect();
    }
    let invisible = |c: char| matches!(c, '\u{ad}' | '\u{200b}'..='\u{200d}' | '\u{2060}' | '\u{feff}');
    let bare: String = name.nfkd().filter(|&c| !c.is_whitespace() && !invisible(c)).collect();
    caseless::default_case_fold_str(&bare).nfkc().collect()
}

/// Accepts a name in any script, unless it is blank, too long, or could steer a terminal.
pub fn check_name(name: &str) -> Result<(), DealError> {
    let steers = |c: char| {
        c.is_control()
            || matches!(c, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}' | '\u{200e}' | '\u{200f}')
    };
    if name.chars().count() > limits::NAME_CHARS || name.chars().any(steers) || fold_name(name).is_empty() {
        return Err(DealError::BadName { name: name.chars().take(limits::NAME_CHARS).collect() });
    }
    Ok(())
}

/// Checks each name, and that no two could be taken for each other.
pub(crate) fn check_distinct<'a>(names: impl Iterator<Item = &'a str>) -> Result<(), DealError> {
    let mut seen = std::collections::BTreeMap::new();
    for name in names {
        check_name(name)?;
        if let Some(other) = seen.insert(fold_name(name), name) {
            return Err(DealError::AmbiguousNames { name: name.into(), other: other.into() });
        }
    }
    Ok(())
}
