//! Addresses as people type them.

use std::collections::BTreeMap;

use alloy_primitives::Address;
use serde::{Deserialize, Deserializer};

/// Why a text is no address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum AddressError {
    /// It is not 20 bytes in hexadecimal.
    #[error("an address is 0x and 40 hexadecimal digits")]
    Malformed,
    /// Its capitals do not match its digits.
    #[error("the address fails its EIP-55 checksum, so part of it is mistyped; copy it again")]
    Checksum,
}

/// Reads an address. One in mixed case must pass the checksum of EIP-55; one in a single case carries none.
pub fn parse_address(text: &str) -> Result<Address, AddressError> {
    let address: Address = text.parse().map_err(|_| AddressError::Malformed)?;
    let digits = text.rsplit(['x', 'X']).next().unwrap_or(text);
    let is_mixed = digits.contains(char::is_lowercase) && digits.contains(char::is_uppercase);
    if is_mixed && !address.to_checksum(None).ends_with(digits) {
        return Err(AddressError::Checksum);
    }
    Ok(address)
}

struct Checked(Address);

impl<'de> Deserialize<'de> for Checked {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        if !deserializer.is_human_readable() {
            return Address::deserialize(deserializer).map(Self);
        }
        parse_address(&String::deserialize(deserializer)?).map(Self).map_err(serde::de::Error::custom)
    }
}

pub(crate) fn checked<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Address, D::Error> {
    Ok(Checked::deserialize(deserializer)?.0)
}

pub(crate) fn maybe_checked<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Address>, D::Error> {
    checked(deserializer).map(Some)
}

pub(crate) fn all_checked<'de, D: Deserializer<'de>>(
    deserializer: D,
) -> Result<BTreeMap<String, Address>, D::Error> {
    let table = BTreeMap::<String, Checked>::deserialize(deserializer)?;
    Ok(table.into_iter().map(|(name, address)| (name, address.0)).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// An example from EIP-55.
    const SOUND: &str = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";

    #[test]
    fn an_address_is_taken_with_its_checksum_or_in_one_case() {
        let upper = format!("0x{}", SOUND[2..].to_uppercase());
        for text in [SOUND, &SOUND[2..], &SOUND.to_lowercase(), &upper] {
            assert_eq!(parse_address(text).unwrap().to_string(), SOUND);
        }
        assert_eq!(parse_address(&SOUND[..41]), Err(AddressError::Malformed));
    }

    #[test]
    fn a_wrong_digit_in_any_place_is_refused() {
        for place in 2..SOUND.len() {
            let mut mistyped = SOUND.to_owned();
            mistyped.replace_range(place..=place, "2");
            assert_eq!(parse_address(&mistyped), Err(AddressError::Checksum), "{mistyped}");
        }
    }
}
