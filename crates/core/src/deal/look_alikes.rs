//! Names that differ to a program and not to the eye.

use std::collections::BTreeMap;

use unicode_normalization::UnicodeNormalization;
use unicode_security::skeleton;

use crate::{Deal, DealError, fold_name};

/// Unicode's default-ignorable code points, and the blank Braille pattern.
fn is_invisible(letter: char) -> bool {
    matches!(letter,
        '\u{ad}' | '\u{34f}' | '\u{61c}' | '\u{115f}'..='\u{1160}' | '\u{17b4}'..='\u{17b5}'
        | '\u{180b}'..='\u{180f}' | '\u{200b}'..='\u{200f}' | '\u{202a}'..='\u{202e}' | '\u{2060}'..='\u{206f}'
        | '\u{2800}' | '\u{3164}' | '\u{fe00}'..='\u{fe0f}' | '\u{feff}' | '\u{ffa0}' | '\u{fff0}'..='\u{fff8}'
        | '\u{1bca0}'..='\u{1bca3}' | '\u{1d173}'..='\u{1d17a}' | '\u{e0000}'..='\u{e0fff}')
}

/// Requires that names which differ also look different, by the skeletons of Unicode's report 39.
fn check_apart<'a>(names: impl IntoIterator<Item = &'a str>) -> Result<(), DealError> {
    let mut by_shape = BTreeMap::new();
    let mut by_folded_shape = BTreeMap::new();
    for name in names {
        let visible: String = name.chars().filter(|&c| !c.is_whitespace() && !is_invisible(c)).collect();
        if visible.is_empty() {
            return Err(DealError::BadName { name: name.into() });
        }
        let folded = fold_name(&visible);
        // A letter's compatibility form may look like another letter than it does itself, so both count.
        let shapes = [visible.clone(), visible.nfkc().collect()];
        let mut twins: Vec<&str> = (shapes.iter())
            .map(|shape| *by_shape.entry(skeleton(shape).collect::<String>()).or_insert(name))
            .collect();
        let folded_twin: &str = by_folded_shape.entry(skeleton(&folded).collect::<String>()).or_insert(name);
        // In plain ASCII nobody takes `L` for `1`, although `l` is like both.
        if !name.is_ascii() || !folded_twin.is_ascii() || fold_name(folded_twin) == folded {
            twins.push(folded_twin);
        }
        if let Some(other) = twins.into_iter().find(|&twin| twin != name) {
            return Err(DealError::LookAlikeNames { name: name.into(), other: other.into() });
        }
    }
    Ok(())
}

/// Refuses a deal in which two parties, two chains, or two symbols on one chain could be taken for each other.
///
/// This is for a deal that is about to be signed. [`crate::Rules::new`] does not ask it, since a deal that is
/// signed already must still be played.
pub fn check_look_alikes(deal: &Deal) -> Result<(), DealError> {
    check_apart(deal.parties.iter().map(String::as_str))?;
    check_apart(deal.chains.iter().map(|chain| chain.name.as_str()))?;
    let mut chain_by_key = BTreeMap::new();
    for (index, chain) in deal.chains.iter().enumerate() {
        let assets =
            deal.assets.iter().filter(|asset| asset.chain == index).map(|asset| asset.symbol.as_str());
        let symbols = [chain.coin.as_str()].into_iter().chain(assets);
        check_apart(symbols.clone())?;
        for symbol in symbols {
            // Statements and results name a balance so, and a slash in a name could make two of them one.
            let key = format!("{}/{symbol}", chain.name);
            if *chain_by_key.entry(key).or_insert(index) != index {
                return Err(DealError::Malformed("two balances have the same name, as chain/ASSET"));
            }
        }
    }
    Ok(())
}
