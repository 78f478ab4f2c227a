//! The deal's premium unit.
//!
//! Premiums are counted in *quanta*. A quantum is the smallest decimal fraction of the unit that is a
//! whole number of base coins on every chain of the deal, so every sum of premiums is payable anywhere.

use ethnum::I256;

use crate::{
    Amount, Chain, DealError, Decimal,
    money::amount::{power_of_ten, ratio_rounded_up},
};

/// No quantum is finer than this many decimals of the unit.
const FINEST: u8 = 18;

/// A premium with the name of its unit, such as `482.5 USD`, or `3 units` if the unit has none.
pub fn premium_text(amount: Decimal, unit: Option<&str>) -> String {
    let is_one = amount == Decimal::ONE || amount.negated() == Decimal::ONE;
    format!("{amount:#} {}", unit.unwrap_or(if is_one { "unit" } else { "units" }))
}

/// The same, with a plus sign before a gain.
pub fn premium_change_text(change: Decimal, unit: Option<&str>) -> String {
    format!("{}{}", if change > Decimal::ZERO { "+" } else { "" }, premium_text(change, unit))
}

#[derive(Clone, Debug)]
pub(crate) struct Unit {
    quantum: Decimal,
    coins_per_quantum: Vec<u128>,
}

fn gcd(a: I256, b: I256) -> I256 {
    if b == 0 { a } else { gcd(b, a % b) }
}

impl Unit {
    pub(crate) fn new(chains: &[Chain]) -> Result<Self, DealError> {
        Self::derive(chains).ok_or(DealError::PremiumOverflow)
    }

    fn derive(chains: &[Chain]) -> Option<Self> {
        // The base coins in the finest fraction of a unit, as a fraction in lowest terms.
        let worth = |chain: &Chain| {
            let (digits, scale) = chain.coins_per_premium_unit.parts();
            let above = I256::from(digits).checked_mul(power_of_ten(chain.decimals)?)?;
            let below = power_of_ten(FINEST.checked_add(scale)?)?;
            let common = gcd(above, below);
            Some((above / common, below / common))
        };
        let worths = chains.iter().map(worth).collect::<Option<Vec<_>>>()?;
        let quantum = worths.iter().try_fold(I256::ONE, |multiple, &(_, below)| {
            (multiple / gcd(multiple, below)).checked_mul(below)
        })?;
        let coins =
            |&(above, below): &(I256, I256)| u128::try_from((quantum / below).checked_mul(above)?).ok();
        Some(Self {
            quantum: Decimal::new(i128::try_from(quantum).ok()?, FINEST),
            coins_per_quantum: worths.iter().map(coins).collect::<Option<_>>()?,
        })
    }

    /// A premium in units, rounded up to whole quanta.
    pub(crate) fn quanta(&self, premium: Decimal) -> Result<Amount, DealError> {
        let ((digits, scale), (quantum_digits, quantum_scale)) = (premium.parts(), self.quantum.parts());
        let scaled = |digits: i128, scale: u8| I256::from(digits).checked_mul(power_of_ten(scale)?);
        (scaled(digits, quantum_scale).zip(scaled(quantum_digits, scale)))
            .and_then(|(above, below)| ratio_rounded_up(above, below))
            .ok_or(DealError::PremiumOverflow)
    }

    /// Refuses a deal whose premiums, all added up, would not fit in units or in some chain's coins.
    /// No part of that total can then overflow in the conversions below.
    pub(crate) fn check_total(&self, total: Option<Amount>) -> Result<(), DealError> {
        let widest =
            self.coins_per_quantum.iter().fold(self.quantum.parts().0.unsigned_abs(), |a, &b| a.max(b));
        total.and_then(|total| total.checked_mul(widest)).map(drop).ok_or(DealError::PremiumOverflow)
    }

    pub(crate) fn coins(&self, chain: usize, quanta: Amount) -> Amount {
        quanta.checked_mul(self.coins_per_quantum[chain]).unwrap_or(Amount::MAX)
    }

    pub(crate) fn quanta_in(&self, chain: usize, coins: Amount) -> i128 {
        coins.units().checked_div(self.coins_per_quantum[chain]).unwrap_or(0) as i128
    }

    pub(crate) fn units(&self, quanta: i128) -> Decimal {
        let (digits, scale) = self.quantum.parts();
        Decimal::new(quanta.saturating_mul(digits), scale)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn chain(decimals: u8, rate: &str) -> Chain {
        Chain { name: "c".into(), coin: "C".into(), decimals, coins_per_premium_unit: rate.parse().unwrap() }
    }

    #[test]
    fn a_premium_rounds_up_to_what_every_chain_can_pay() {
        let unit = Unit::new(&[chain(2, "0.5"), chain(6, "3")]).unwrap();
        let quanta = unit.quanta("1.001".parse().unwrap()).unwrap();
        assert_eq!(unit.units(quanta.signed()).to_string(), "1.02");
        assert_eq!(unit.coins(0, quanta), Amount::from(51));
        assert_eq!(unit.coins(1, quanta), Amount::from(3_060_000));
    }
}
