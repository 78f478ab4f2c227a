//! What to bid, and the most that a leg can cost. Rates are in satoshis for a virtual byte.

use bitcoin::{Amount, FeeRate};

use crate::Settings;

/// A lock spends at most so many of the wallet's coins, so that its cost is known before signing.
pub(crate) const MOST_COINS: usize = 5;

/// Upper bounds on sizes, in virtual bytes. A lock's are with one coin, and with change that may be too small to keep.
pub(crate) const COIN_VBYTES: u64 = 69;
pub(crate) const PLAIN_LOCK_VBYTES: u64 = 160;
pub(crate) const HEDGED_ESCROW_VBYTES: u64 = 255;
pub(crate) const CLAIM_VBYTES: u64 = 145;
pub(crate) const PAYMENT_VBYTES: u64 = 160;

/// The least that a node relays in an output of any of the kinds used here.
pub(crate) const DUST: Amount = Amount::from_sat(330);

pub(crate) fn per_vbyte(rate: u64) -> FeeRate {
    FeeRate::from_sat_per_kwu(rate.saturating_mul(250))
}

pub(crate) fn cost(rate: u64, vbytes: u64) -> Amount {
    Amount::from_sat(rate.saturating_mul(vbytes))
}

/// The next rate to try once a node has said that this one is too low.
pub(crate) fn raised(rate: u64) -> u64 {
    rate.saturating_add((rate / 2).max(1))
}

impl Settings {
    /// The most that a party pays for a leg: its lock, and then a claim or else the lock's cancellation.
    pub(crate) fn most_fees(&self, spends_premium: bool) -> Amount {
        let lock = if spends_premium { HEDGED_ESCROW_VBYTES } else { PLAIN_LOCK_VBYTES };
        let vbytes = lock + (MOST_COINS as u64 - 1) * COIN_VBYTES + CLAIM_VBYTES;
        cost(self.max_fee_rate, vbytes) + DUST
    }

    /// The least that an output must hold to pay for its own claim at any rate that may be bid.
    pub(crate) fn least_stake(&self) -> Amount {
        cost(self.max_fee_rate, CLAIM_VBYTES) + DUST
    }

    /// How many blocks ahead to ask for the node's estimate.
    pub(crate) fn estimate_blocks(&self) -> u64 {
        (self.inclusion_bound_ms() / self.block_interval_ms().max(1) / 4).clamp(2, 12)
    }

    /// The rate to bid with so much time left. It is the going rate until two inclusion bounds are left, and then
    /// climbs by equal factors, to reach the ceiling with one bound left, which is how long that may take to be mined.
    pub(crate) fn rate(&self, going: u64, left_ms: u64) -> u64 {
        let (going, bound_ms) = (going.clamp(1, self.max_fee_rate), self.inclusion_bound_ms() as f64);
        let urgency = ((2.0 * bound_ms - left_ms as f64) / bound_ms).clamp(0.0, 1.0);
        let rate = going as f64 * (self.max_fee_rate as f64 / going as f64).powf(urgency);
        (rate.round() as u64).clamp(going, self.max_fee_rate)
    }

    /// The rates at which a deposit is built beforehand, rising to the ceiling by about a third at a time.
    pub(crate) fn ladder(&self) -> Vec<u64> {
        let lower = |&rate: &u64| (rate > 1).then(|| (rate * 3).div_ceil(4).min(rate - 1));
        let mut rates: Vec<u64> = std::iter::successors(Some(self.max_fee_rate), lower).collect();
        rates.reverse();
        rates
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use crate::{leg::handover::MOST_DEPOSITS, settings::tests::read};

    #[test]
    fn a_bid_climbs_from_the_going_rate_to_the_ceiling_as_time_runs_out() {
        let settings = read(json!({})).unwrap();
        let at_hours = |left: f64| settings.rate(2, (left * 3.6e6) as u64);
        assert_eq!([48.0, 6.0, 4.5, 3.0, 0.0].map(at_hours), [2, 2, 20, 200, 200]);
        assert_eq!([0, 5000].map(|going| settings.rate(going, u64::MAX)), [1, 200]);
    }

    #[test]
    fn every_ladder_fits_in_a_handover() {
        for ceiling in 1..=1500 {
            let rates = read(json!({ "max_fee_rate": ceiling })).unwrap().ladder();
            assert!(rates.len() <= MOST_DEPOSITS && rates.is_sorted_by(|low, high| low < high));
            assert_eq!((rates[0], rates[rates.len() - 1]), (1, ceiling));
        }
    }
}
