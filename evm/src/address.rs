//! Addresses as people type them.

use std::collections::BTreeMap;

use alloy_primitives::{Address, U64};
use reqwest::Url;
use serde::{Deserialize, Deserializer};

/// Why a text is no address.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum AddressError {
    /// It is not 20 bytes in hexadecimal.
    #[error("an address is 0x and 40 hexadecimal digits")]
    Malformed,
    /// Its capitals do not match its digits.
    #[error("the address fails its EIP-55 checksum, so part of it is mistyped; copy it again")]
    Checksum,
    /// It is a link that asks for more than a payment.
    #[error("the link asks for something other than a payment")]
    NoPayment,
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

/// Whom to pay, as a wallet gives it out: an address, or a link of EIP-681.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Request {
    pub(crate) payee: Address,
    pub(crate) chain_id: Option<u64>,
    /// The ERC-20 contract, if the link names one.
    pub(crate) token: Option<Address>,
}

pub(crate) fn parse_request(text: &str) -> Result<Request, AddressError> {
    let Some(link) = Url::parse(text).ok().filter(|link| link.scheme() == "ethereum") else {
        return Ok(Request { payee: parse_address(text)?, chain_id: None, token: None });
    };
    let path = link.path().trim_start_matches("pay-");
    let (target, function) = path.split_once('/').unwrap_or((path, ""));
    let (target, chain_id) = target.split_once('@').map_or((target, None), |(target, id)| (target, Some(id)));
    let number = |id: &str| {
        id.parse::<U64>().ok().filter(|_| !id.is_empty()).map(|id| id.to()).ok_or(AddressError::NoPayment)
    };
    let (target, chain_id) = (parse_address(target)?, chain_id.map(number).transpose()?);
    // In a token's link, the address in front is the token's.
    match (function, link.query_pairs().find(|(name, _)| name == "address")) {
        ("", None) => Ok(Request { payee: target, chain_id, token: None }),
        ("transfer", Some((_, payee))) => {
            Ok(Request { payee: parse_address(&payee)?, chain_id, token: Some(target) })
        }
        _ => Err(AddressError::NoPayment),
    }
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
    fn a_wallets_link_gives_the_payee_and_not_the_token() {
        let (payee, token) = (parse_address(SOUND).unwrap(), Address::repeat_byte(7));
        for (link, chain_id, token) in [
            (SOUND.into(), None, None),
            (format!("ethereum:{SOUND}"), None, None),
            (format!("ETHEREUM:pay-{SOUND}@10?value=2.014e18"), Some(10), None),
            (format!("ethereum:{token}@0x1/transfer?uint256=1&address={SOUND}"), Some(1), Some(token)),
        ] {
            assert_eq!(parse_request(&link), Ok(Request { payee, chain_id, token }), "{link}");
        }
        for rest in [format!("/approve?address={SOUND}"), "/transfer".into(), "@".into(), "@one".into()] {
            assert_eq!(
                parse_request(&format!("ethereum:{token}{rest}")),
                Err(AddressError::NoPayment),
                "{rest}"
            );
        }
        assert_eq!(parse_request(&format!("ethereum:{}2", &SOUND[..41])), Err(AddressError::Checksum));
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
