//! Pricing a premium.
//!
//! While an asset is locked, the counterparty may still go through with the deal or walk away, which is an
//! American option on the asset. A price is only a suggestion, so this is the one place that uses floats.

/// The most steps that a tree may have. Pricing takes time in proportion to their square.
pub const MAX_STEPS: u32 = 20_000;

/// Milliseconds in the year of 365 days that rates and volatilities refer to.
const YEAR_MS: f64 = 365.0 * 24.0 * 3_600_000.0;

/// The right that an option gives.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Right {
    /// To sell at the strike.
    Put,
    /// To buy at the strike.
    Call,
}

/// An American option.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct American {
    /// The right that it gives.
    pub right: Right,
    /// The asset's price now.
    pub spot: f64,
    /// The price at which it may be exercised.
    pub strike: f64,
    /// The yearly risk-free rate, continuously compounded, as a fraction.
    pub rate: f64,
    /// The yearly volatility, as a fraction.
    pub volatility: f64,
    /// How long it lasts.
    pub duration_ms: u64,
}

/// Why an option cannot be priced.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum QuoteError {
    /// An input is zero, negative or not finite.
    #[error("the {0} must be a finite number above zero")]
    NotPositive(&'static str),
    /// The tree has no steps or too many.
    #[error("the number of steps must lie between 1 and {MAX_STEPS}")]
    Steps,
    /// The tree's up probability is not between 0 and 1.
    #[error("the rate outweighs the volatility within one step of the tree; use more steps")]
    Arbitrage,
    /// The tree's prices do not fit a float.
    #[error("the tree's prices overflow; use fewer steps, a lower volatility or a shorter duration")]
    Overflow,
    /// Two assets' volatilities and their correlation make no volatility of the pair.
    #[error("a volatility must be zero or more, and a correlation must lie between -1 and 1")]
    NoPair,
}

/// The volatility of one asset's price in another, from each one's own and their correlation (Margrabe).
pub fn pair_volatility(one: f64, other: f64, correlation: f64) -> Result<f64, QuoteError> {
    if !(one >= 0.0 && other >= 0.0 && (-1.0..=1.0).contains(&correlation)) {
        return Err(QuoteError::NoPair);
    }
    // Written as a sum of terms that cannot be negative, so that rounding cannot make it so.
    Ok(((one - other).powi(2) + 2.0 * one * other * (1.0 - correlation)).sqrt())
}

impl American {
    /// The price on a Cox-Ross-Rubinstein tree of so many steps.
    pub fn price(&self, steps: u32) -> Result<f64, QuoteError> {
        let years = self.duration_ms as f64 / YEAR_MS;
        let inputs = [
            ("spot", self.spot),
            ("strike", self.strike),
            ("volatility", self.volatility),
            ("duration", years),
        ];
        if let Some((name, _)) = inputs.iter().find(|(_, value)| !value.is_finite() || *value <= 0.0) {
            return Err(QuoteError::NotPositive(name));
        }
        if !(1..=MAX_STEPS).contains(&steps) {
            return Err(QuoteError::Steps);
        }
        let (steps, tick) = (steps as usize, years / f64::from(steps));
        let jump = self.volatility * tick.sqrt();
        let up = ((self.rate * tick).exp_m1() - (-jump).exp_m1()) / (2.0 * jump.sinh());
        if !(0.0..=1.0).contains(&up) {
            return Err(QuoteError::Arbitrage);
        }
        let (discount, sign) =
            ((-self.rate * tick).exp(), if self.right == Right::Call { 1.0 } else { -1.0 });
        // What exercise pays when the price has made `level - steps` more moves up than down.
        let exercise: Vec<f64> = (0..=2 * steps)
            .map(|level| {
                (sign * (self.spot * (jump * (level as f64 - steps as f64)).exp() - self.strike)).max(0.0)
            })
            .collect();
        let mut values: Vec<f64> = exercise.iter().step_by(2).copied().collect();
        for step in (0..steps).rev() {
            for ups in 0..=step {
                let held = discount * (up * values[ups + 1] + (1.0 - up) * values[ups]);
                values[ups] = held.max(exercise[steps - step + 2 * ups]);
            }
        }
        if values[0].is_finite() { Ok(values[0]) } else { Err(QuoteError::Overflow) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const HULL: American = American {
        right: Right::Put,
        spot: 50.0,
        strike: 50.0,
        rate: 0.1,
        volatility: 0.4,
        duration_ms: 3650 * 3_600_000,
    };

    #[test]
    fn the_put_has_the_prices_in_hulls_textbook() {
        assert_eq!(format!("{:.2}", HULL.price(5).unwrap()), "4.49");
        for (steps, price) in [(30, "4.263"), (50, "4.272"), (100, "4.278"), (500, "4.283")] {
            assert_eq!(format!("{:.3}", HULL.price(steps).unwrap()), price);
        }
    }

    #[test]
    fn the_call_nears_its_black_scholes_price() {
        // Without dividends an American call is never exercised early.
        let call = American { right: Right::Call, ..HULL }.price(2000).unwrap();
        assert!((call - 6.1165).abs() < 0.002, "{call}");
    }

    #[test]
    fn senseless_inputs_are_refused() {
        assert_eq!(American { spot: f64::NAN, ..HULL }.price(5), Err(QuoteError::NotPositive("spot")));
        assert_eq!(American { rate: 9.0, ..HULL }.price(1), Err(QuoteError::Arbitrage));
        assert_eq!(HULL.price(0), Err(QuoteError::Steps));
    }
}
