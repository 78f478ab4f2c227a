//! Exact numbers: whole base units, and decimals as people write them.

use std::{cmp::Ordering, fmt, str::FromStr};

use ethnum::I256;
use serde::{Deserialize, Deserializer, Serialize, Serializer};

/// A count of an asset's smallest units. Arithmetic on it is checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Amount(u128);

impl Amount {
    /// Nothing.
    pub const ZERO: Self = Self(0);
    /// The largest amount. The difference of any two amounts fits an `i128`.
    pub const MAX: Self = Self(i128::MAX as u128);

    /// The amount of so many base units, unless that exceeds [`Amount::MAX`].
    pub fn new(units: u128) -> Option<Self> {
        (units <= Self::MAX.0).then_some(Self(units))
    }

    /// The number of base units.
    pub fn units(self) -> u128 {
        self.0
    }

    /// The number of base units, for sums that may go below zero.
    pub fn signed(self) -> i128 {
        self.0 as i128
    }

    /// The sum, unless it overflows.
    pub fn checked_add(self, other: Self) -> Option<Self> {
        Self::new(self.0.checked_add(other.0)?)
    }

    /// The difference, unless it is negative.
    pub fn checked_sub(self, other: Self) -> Option<Self> {
        self.0.checked_sub(other.0).map(Self)
    }

    /// The product, unless it overflows.
    pub fn checked_mul(self, factor: u128) -> Option<Self> {
        Self::new(self.0.checked_mul(factor)?)
    }

    /// The total, unless it overflows.
    pub fn checked_sum(amounts: impl IntoIterator<Item = Self>) -> Option<Self> {
        amounts.into_iter().try_fold(Self::ZERO, Self::checked_add)
    }

    /// The total, or [`Amount::MAX`] if that is less. For bounds, since no balance can be larger.
    pub(crate) fn total(amounts: impl IntoIterator<Item = Self>) -> Self {
        Self::checked_sum(amounts).unwrap_or(Self::MAX)
    }

    /// This amount of an asset that has so many decimals.
    pub fn decimal(self, decimals: u8) -> Decimal {
        Decimal::new(self.signed(), decimals)
    }

    /// This amount times a non-negative `rate`, rounded up.
    pub(crate) fn times_rounded_up(self, rate: Decimal) -> Option<Self> {
        ratio_rounded_up(I256::from(self.0) * I256::from(rate.digits), power_of_ten(rate.scale)?)
    }
}

impl From<u64> for Amount {
    fn from(units: u64) -> Self {
        Self(units.into())
    }
}

impl fmt::Display for Amount {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl FromStr for Amount {
    type Err = NumberError;

    /// Reads a whole number of base units.
    fn from_str(text: &str) -> Result<Self, NumberError> {
        Self::new(text.parse().map_err(|_| NumberError::Malformed)?).ok_or(NumberError::TooLarge)
    }
}

pub(crate) fn power_of_ten(exponent: u8) -> Option<I256> {
    I256::new(10).checked_pow(exponent.into())
}

pub(crate) fn ratio_rounded_up(above: I256, below: I256) -> Option<Amount> {
    let quotient = above.checked_add(below - 1)?.checked_div(below)?;
    Amount::new(u128::try_from(quotient).ok()?)
}

/// Why a number cannot be used.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum NumberError {
    /// The text is no decimal number.
    #[error("is not a decimal number")]
    Malformed,
    /// The number is below zero.
    #[error("is negative")]
    Negative,
    /// The number does not fit 127 bits.
    #[error("is too large")]
    TooLarge,
    /// The number has more decimals than are allowed here.
    #[error("has more than {0} decimals")]
    TooPrecise(u8),
}

/// An exact signed decimal number. In JSON it is a string.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct Decimal {
    digits: i128,
    scale: u8,
}

impl Decimal {
    /// Zero.
    pub const ZERO: Self = Self { digits: 0, scale: 0 };
    /// One.
    pub const ONE: Self = Self { digits: 1, scale: 0 };
    const MAX_SCALE: u8 = 36;

    /// `digits` divided by ten to the power `scale`.
    pub fn new(mut digits: i128, mut scale: u8) -> Self {
        while scale > 0 && digits % 10 == 0 {
            digits /= 10;
            scale -= 1;
        }
        Self { digits, scale }
    }

    pub(crate) fn parts(self) -> (i128, u8) {
        (self.digits, self.scale)
    }

    /// The base units that this number stands for in an asset with so many decimals.
    pub fn to_amount(self, decimals: u8) -> Result<Amount, NumberError> {
        let digits = u128::try_from(self.digits).map_err(|_| NumberError::Negative)?;
        let shift = decimals.checked_sub(self.scale).ok_or(NumberError::TooPrecise(decimals))?;
        let factor = 10u128.checked_pow(shift.into()).ok_or(NumberError::TooLarge)?;
        Amount(digits).checked_mul(factor).ok_or(NumberError::TooLarge)
    }

    /// The product of two non-negative numbers, rounded up at the eighteenth decimal.
    pub fn times(self, other: Self) -> Option<Self> {
        let (mut product, mut scale) =
            (I256::from(self.digits) * I256::from(other.digits), self.scale.checked_add(other.scale)?);
        while scale > 18 || (scale > 0 && product % 10 == 0) {
            product = (product + 9) / 10;
            scale -= 1;
        }
        Some(Self::new(i128::try_from(product).ok()?, scale))
    }

    /// The sum, unless it overflows.
    pub fn plus(self, other: Self) -> Option<Self> {
        let scale = self.scale.max(other.scale);
        let widen =
            |number: Self| number.digits.checked_mul(10i128.checked_pow((scale - number.scale).into())?);
        Some(Self::new(widen(self)?.checked_add(widen(other)?)?, scale))
    }

    /// The number with the other sign.
    #[must_use]
    pub fn negated(self) -> Self {
        Self { digits: self.digits.saturating_neg(), ..self }
    }

    /// This number read as a percentage: 1 gives 0.01.
    pub fn percent(self) -> Result<Self, NumberError> {
        let fraction = Self::new(self.digits, self.scale.saturating_add(2));
        if fraction.scale > Self::MAX_SCALE { Err(NumberError::TooPrecise(34)) } else { Ok(fraction) }
    }

    /// The nearest float, for pricing and drawing only.
    pub fn approximate(self) -> f64 {
        self.digits as f64 / 10f64.powi(self.scale.into())
    }
}

impl Ord for Decimal {
    fn cmp(&self, other: &Self) -> Ordering {
        let scale = self.scale.max(other.scale);
        let widen = |number: &Self| {
            I256::from(number.digits).saturating_mul(power_of_ten(scale - number.scale).unwrap_or(I256::MAX))
        };
        widen(self).cmp(&widen(other))
    }
}

impl PartialOrd for Decimal {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl FromStr for Decimal {
    type Err = NumberError;

    /// Reads forms such as `12`, `-0.5`, `1_000` and `2.5e6`.
    fn from_str(text: &str) -> Result<Self, NumberError> {
        let text = text.trim();
        let (mantissa, exponent) = match text.split_once(['e', 'E']) {
            Some((mantissa, power)) => (mantissa, power.parse::<i32>().map_err(|_| NumberError::Malformed)?),
            None => (text, 0),
        };
        let negative = mantissa.starts_with('-');
        let unsigned = mantissa.strip_prefix(['-', '+']).unwrap_or(mantissa);
        let (whole, fraction) = unsigned.split_once('.').unwrap_or((unsigned, ""));
        let plain = |part: &str| part.bytes().all(|byte| byte.is_ascii_digit() || byte == b'_');
        if !plain(whole) || !plain(fraction) || !unsigned.bytes().any(|byte| byte.is_ascii_digit()) {
            return Err(NumberError::Malformed);
        }
        let fraction = fraction.trim_end_matches(['0', '_']).bytes().filter(u8::is_ascii_digit);
        let scale = fraction.clone().count() as i64 - i64::from(exponent);
        if scale > Self::MAX_SCALE.into() {
            return Err(NumberError::TooPrecise(Self::MAX_SCALE));
        }
        let digits = (whole.bytes().filter(u8::is_ascii_digit).chain(fraction))
            .try_fold(0i128, |sum, digit| sum.checked_mul(10)?.checked_add((digit - b'0').into()))
            .and_then(|digits| digits.checked_mul(10i128.checked_pow(u32::try_from(-scale.min(0)).ok()?)?))
            .ok_or(NumberError::TooLarge)?;
        Ok(Self::new(if negative { -digits } else { digits }, scale.max(0) as u8))
    }
}

/// With `{:#}`, a number of five whole digits or more has commas between its thousands.
impl fmt::Display for Decimal {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let scale = usize::from(self.scale);
        let mut text = format!("{:0width$}", self.digits.unsigned_abs(), width = scale + 1);
        let whole_digits = text.len() - scale;
        if scale > 0 {
            text.insert(whole_digits, '.');
        }
        if out.alternate() && whole_digits > 4 {
            (1..whole_digits).rev().skip(2).step_by(3).for_each(|place| text.insert(place, ','));
        }
        out.pad_integral(self.digits >= 0, "", &text)
    }
}

impl Serialize for Decimal {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(self)
    }
}

impl<'de> Deserialize<'de> for Decimal {
    /// Takes a string or an integer. A float is refused, since it may have been rounded already.
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        #[derive(Deserialize)]
        #[serde(untagged, expecting = "expected a whole number, or a decimal in quotes such as \"0.25\"")]
        enum Written {
            Whole(i64),
            Text(String),
        }
        match Written::deserialize(deserializer)? {
            Written::Whole(whole) => Ok(Self::new(whole.into(), 0)),
            Written::Text(text) => {
                text.parse().map_err(|error| serde::de::Error::custom(format!("{text:?} {error}")))
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_read_and_written_exactly() {
        for (text, shown) in [
            ("0.1", "0.1"),
            ("1_000.50", "1000.5"),
            ("-0.025", "-0.025"),
            ("2.5e6", "2500000"),
            ("15e-1", "1.5"),
            ("9007199254740993.000001", "9007199254740993.000001"),
        ] {
            assert_eq!(text.parse::<Decimal>().unwrap().to_string(), shown);
        }
    }

    #[test]
    fn each_unusable_number_has_its_own_error() {
        let amount = |text: &str| text.parse::<Decimal>().and_then(|number| number.to_amount(6));
        assert_eq!(amount("1.000001"), Ok(Amount::from(1_000_001)));
        assert_eq!(amount("1.0000001"), Err(NumberError::TooPrecise(6)));
        assert_eq!(amount("-1"), Err(NumberError::Negative));
        assert_eq!(amount("1e33"), Err(NumberError::TooLarge));
        assert_eq!(amount("1e2147483647"), Err(NumberError::TooLarge));
        for text in ["", ".", "nan", "1,5", "1.2.3", "--1", "1e"] {
            assert_eq!(amount(text), Err(NumberError::Malformed), "{text:?}");
        }
    }

    #[test]
    fn products_round_up() {
        let tiny = Decimal::new(1, 18);
        assert_eq!(tiny.times(Decimal::new(1, 2)), Some(tiny));
        assert_eq!(Amount::from(101).times_rounded_up(Decimal::new(1, 2)), Some(Amount::from(2)));
    }
}
