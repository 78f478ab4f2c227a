//! From the price of each chain's coin to the rate that the terms state.
//!
//! A rate is a price's reciprocal, and 1/3450 has no end. Each further digit of a rate makes the quantum ten
//! times coarser, and premiums are rounded up to whole quanta. So rates and quantum are chosen together.

use ethnum::I256;

use crate::{
    Chain, DealError, Decimal,
    money::{amount::power_of_ten, unit::Unit},
};

/// The significant digits of a rate that no coin is too coarse for.
const RATE_DIGITS: u32 = 7;
/// The leading digits of the quanta that are tried. Each divides [`MULTIPLE`], so dividing by one is exact.
const MANTISSAS: [i128; 10] = [100, 125, 160, 200, 250, 320, 400, 500, 625, 800];
const MULTIPLE: i128 = 10i128.pow(MULTIPLE_ZEROS as u32);
const MULTIPLE_ZEROS: i32 = 6;
/// A quantum of less than this share of the smallest premium gains nothing.
const NEGLIGIBLE: f64 = 1e-7;

/// `digits` times ten to the power `exponent`.
#[derive(Clone, Copy)]
struct Scientific {
    digits: I256,
    exponent: i32,
}

impl Scientific {
    fn reciprocal_rounded_up(number: Decimal) -> Option<Self> {
        let (digits, scale) = number.parts();
        let zeros = u8::try_from(digits.checked_ilog10()? + RATE_DIGITS).ok()?;
        let quotient = (power_of_ten(zeros)? - 1) / I256::from(digits) + 1;
        Some(Self { digits: quotient, exponent: i32::from(scale) - i32::from(zeros) })
    }

    fn rounded_up(self) -> Option<I256> {
        let power = power_of_ten(u8::try_from(self.exponent.unsigned_abs()).ok()?)?;
        if self.exponent < 0 { Some((self.digits - 1) / power + 1) } else { self.digits.checked_mul(power) }
    }

    /// The same number, if terms can state it.
    fn decimal(self) -> Option<Decimal> {
        format!("{}e{}", self.digits, self.exponent).parse().ok()
    }

    /// The least rate, from this one up, at which a quantum is a whole number of base coins.
    fn payable(self, decimals: u8, mantissa: i128, exponent: i32) -> Option<Decimal> {
        let shift = exponent + i32::from(decimals);
        let base_coins =
            Self { digits: self.digits * mantissa, exponent: self.exponent + shift }.rounded_up()?;
        let mut rate = Self {
            digits: base_coins.checked_mul((MULTIPLE / mantissa).into())?,
            exponent: -MULTIPLE_ZEROS - shift,
        };
        while rate.digits % 10 == 0 {
            rate = Self { digits: rate.digits / 10, exponent: rate.exponent + 1 };
        }
        rate.decimal()
    }
}

/// A chain whose rate is to come from its coin's price.
struct Priced {
    chain: usize,
    price: f64,
    rate: Scientific,
}

/// How good one choice of rates is. Less is better, field by field.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
struct Fit {
    misses_max_risk: bool,
    cost: f64,
    excess: f64,
}

/// What a deal's rates must be able to pay.
#[derive(Clone, Debug, Default)]
pub struct Premiums {
    /// The premiums that are asked for, in premium units.
    pub asked: Vec<Decimal>,
    /// Whether ever smaller premiums are stacked on those.
    pub bootstrapped: bool,
    /// The most that the smallest of these may be.
    pub max_risk: Option<Decimal>,
}

impl Premiums {
    /// Sets the rate of each chain whose coin has a price in premium units. At those prices no premium is
    /// then worth less than was asked, and each is as little more as the coins' decimals allow.
    ///
    /// Returns the most by which one is more, as a fraction of it.
    pub fn fit_rates(&self, chains: &mut [Chain], coin_prices: &[Option<Decimal>]) -> Result<f64, DealError> {
        let mut priced = Vec::new();
        for (chain, price) in coin_prices.iter().take(chains.len()).enumerate() {
            let Some(price) = *price else { continue };
            let rate = Scientific::reciprocal_rounded_up(price)
                .ok_or(DealError::Malformed("a price must be above zero"))?;
            priced.push(Priced { chain, price: price.approximate(), rate });
        }
        if priced.is_empty() {
            return Ok(0.0);
        }
        let mut trial = chains.to_vec();
        let mut best: Option<Fit> = None;
        for (mantissa, exponent) in self.quanta_to_try(chains, &priced) {
            let Some(fit) = self.try_quantum(&mut trial, &priced, mantissa, exponent) else { continue };
            if best.is_none_or(|best| fit < best) {
                best = Some(fit);
                chains.clone_from_slice(&trial);
            }
        }
        best.map(|best| best.excess).ok_or(DealError::PremiumOverflow)
    }

    fn smallest(&self) -> f64 {
        self.asked.iter().min().map_or(1.0, |smallest| smallest.approximate())
    }

    /// From the finest up, so that the finest of equally good ones is kept.
    fn quanta_to_try(&self, chains: &[Chain], priced: &[Priced]) -> Vec<(i128, i32)> {
        let base_coin = |coin: &Priced| coin.price / 10f64.powi(chains[coin.chain].decimals.into());
        let coarsest_coin = priced.iter().map(base_coin).fold(0.0, f64::max);
        let max_risk = self.max_risk.map_or(f64::INFINITY, Decimal::approximate);
        let least = (self.smallest().min(max_risk) * NEGLIGIBLE).max(coarsest_coin / 2.0);
        let most = self.smallest().max(coarsest_coin) * 10.0;
        let all = (-20..36).flat_map(|exponent| MANTISSAS.map(|mantissa| (mantissa, exponent)));
        all.filter(|&(mantissa, exponent)| (least..=most).contains(&(mantissa as f64 * 10f64.powi(exponent))))
            .collect()
    }

    /// Floats only rank the choices. That no premium falls short follows from rounding up alone.
    fn try_quantum(
        &self,
        chains: &mut [Chain],
        priced: &[Priced],
        mantissa: i128,
        exponent: i32,
    ) -> Option<Fit> {
        let mut dearest_rate: f64 = 1.0;
        for coin in priced {
            let chain = &mut chains[coin.chain];
            let rate = coin.rate.payable(chain.decimals, mantissa, exponent)?;
            chain.coins_per_premium_unit = rate;
            dearest_rate = dearest_rate.max(rate.approximate() / coin.rate.decimal()?.approximate());
        }
        let unit = Unit::new(chains).ok()?;
        let mut dearest_rounding: f64 = 1.0;
        for &asked in &self.asked {
            let rounded = unit.units(unit.quanta(asked).ok()?.signed());
            dearest_rounding = dearest_rounding.max(rounded.approximate() / asked.approximate());
        }
        let excess = dearest_rate * dearest_rounding - 1.0;
        // Each stacked premium is rounded up by as much as a quantum, and a first deposit is two at the least.
        let stacking = if self.bootstrapped { unit.units(1).approximate() / self.smallest() } else { 0.0 };
        let misses_max_risk = self.max_risk.is_some_and(|most| unit.units(2) > most);
        Some(Fit { misses_max_risk, cost: excess + stacking, excess })
    }
}
