//! What an amount is worth at the policy's prices, in premium units.

use earnest_core::{Decimal, limits};
use ethnum::I256;

use super::settings::Policy;
use crate::engine::chains::ChainState;

/// Worth is counted to this many decimals of the unit, and rounded against the agent.
const WORTH_DECIMALS: u8 = 18;

/// The worth of one whole asset or coin.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Price {
    Units(Decimal),
    /// So many make one unit. The inverse may have no end of decimals.
    PerUnit(Decimal),
}

/// A number that is not negative, as its digits and its count of decimals.
fn split(number: Decimal) -> Option<(I256, i32)> {
    let at = |scale: u8| Some((I256::from(number.to_amount(scale).ok()?.units()), i32::from(scale)));
    (0..=2 * limits::DECIMALS).find_map(at)
}

impl Price {
    /// A listed price comes first, and then for a coin its chain's rate. Only the coin of a development chain, which
    /// is play money, counts as one unit unasked.
    pub(crate) fn of(policy: &Policy, chain: &ChainState, symbol: &str) -> Option<Self> {
        let listed = policy.place_of(&chain.name, symbol).and_then(|place| policy.assets[place].price);
        listed.map(Self::Units).or_else(|| {
            let info = chain
                .info
                .as_ref()
                .filter(|info| info.known.assets.first().is_some_and(|coin| coin.symbol == symbol))?;
            let rate = policy.coins_per_premium_unit.get(&chain.name).copied();
            rate.or(info.accounts_are_keys.then_some(Decimal::ONE)).map(Self::PerUnit)
        })
    }

    /// The worth of a gain in base units, rounded down. `None` if it overflows.
    pub(super) fn gain(self, units: I256, decimals: u8) -> Option<Decimal> {
        let (above, below, shift) = match self {
            Self::Units(price) => split(price).map(|(digits, scale)| (digits, I256::ONE, -scale))?,
            Self::PerUnit(rate) => split(rate).map(|(digits, scale)| (I256::ONE, digits, scale))?,
        };
        let shift = shift + i32::from(WORTH_DECIMALS) - i32::from(decimals);
        let power = |exponent: i32| I256::new(10).checked_pow(exponent.max(0).unsigned_abs());
        let above = units.checked_mul(above)?.checked_mul(power(shift)?)?;
        let worth = above.checked_div_euclid(below.checked_mul(power(-shift)?)?)?;
        Some(Decimal::new(worth.try_into().ok()?, WORTH_DECIMALS))
    }

    /// The worth of a loss in base units, rounded up.
    pub(super) fn cost(self, units: I256, decimals: u8) -> Option<Decimal> {
        self.gain(units.checked_neg()?, decimals).map(Decimal::negated)
    }

    /// The worth of a number of whole coins, rounded down.
    pub(super) fn of_whole(self, coins: Decimal) -> Option<Decimal> {
        let (digits, scale) = split(coins)?;
        self.gain(digits, scale.try_into().ok()?)
    }
}

/// The total, unless it or one of its parts overflows.
pub(super) fn sum(parts: impl IntoIterator<Item = Option<Decimal>>) -> Option<Decimal> {
    parts.into_iter().try_fold(Decimal::ZERO, |total, part| total.plus(part?))
}
