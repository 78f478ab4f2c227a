//! What calls cost, and the one rule by which every chain's client bids.
//!
//! A call starts at the going rate. Each time that a round of blocks passes it over, its bid climbs, so as to reach
//! half of what it saves just as its time runs out. Only rounds that the client has watched count, so neither a calm
//! market nor a wake from a long sleep makes it overpay.

use earnest_core::Amount;

/// A deal sets aside this many times what its calls could cost at the going rate.
pub const RESERVE_HEADROOM: u128 = 4;

/// A policy counts that cost this many times. And nothing is locked or first revealed unless every claim could pay
/// this many times the going rate.
pub const SAFETY_HEADROOM: u128 = 2;

/// The most that a bid grows in one round.
const STEEPEST_CLIMB: f64 = 4.0;

/// A chain's fee market, in base units of its coin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Fees {
    /// The going rate for a unit of [`Work`].
    pub rate: Amount,
    /// What each transaction pays besides, as a rollup's does for its data.
    pub per_call: Amount,
    /// The units that a plain payment takes.
    pub payment_units: u64,
    /// What people quote rates in, such as `gwei`, and its decimals.
    pub quoted_in: (&'static str, u8),
}

/// What a party's calls to one contract are charged for, in the chain's own units, such as gas.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Work {
    /// All of them, if everyone plays fair.
    pub usual: u64,
    /// The same, whatever the others do.
    pub most: u64,
    /// The most transactions that they come to.
    pub calls: u64,
    /// The dearest one that takes money out and has a deadline.
    pub claim: u64,
    /// Whether that one's fee comes out of what it takes, and not out of the account.
    pub claim_pays_itself: bool,
    /// The most that a rival can park in the pool on the party's premium, and that taking it back must then outbid.
    pub padding: u64,
}

/// An amount so many times over, or the largest that there is.
pub fn times(amount: Amount, factor: u128) -> Amount {
    amount.checked_mul(factor).unwrap_or(Amount::MAX)
}

impl Fees {
    /// What so many units in so many transactions cost at the going rate.
    pub fn cost(&self, units: u64, calls: u64) -> Amount {
        times(self.rate, units.into()).checked_add(times(self.per_call, calls.into())).unwrap_or(Amount::MAX)
    }

    /// What to set aside for some work.
    pub fn reserve(&self, work: Work) -> Amount {
        times(self.cost(work.most, work.calls), RESERVE_HEADROOM)
    }
}

/// The most that a call is worth paying for, out of the money that is `free` for its fee.
pub fn most_for(saves: Amount, free: Amount) -> u128 {
    (saves.units() / 2).min(free.units())
}

/// One call's bidding, as of now. Its figures are all fees, or all rates.
#[derive(Clone, Copy, Debug)]
pub struct Bidding {
    /// What the market asks.
    pub going: u128,
    /// See [`most_for`]. For a call that saves nothing, it is the user's ceiling.
    pub most: u128,
    /// How many more times the bid can be raised and still be mined in time. A call with no deadline has `None`.
    pub rounds_left: Option<u64>,
}

impl Bidding {
    /// The first bid.
    pub fn opening(&self) -> u128 {
        self.going.min(self.most)
    }

    /// The bid after one that a round has passed over. It is never lower than that one.
    pub fn after(&self, last: u128) -> u128 {
        let from = last.max(self.opening()).max(1);
        let Some(rounds) = self.rounds_left.filter(|_| from < self.most) else {
            return last.max(self.opening());
        };
        let factor = (self.most as f64 / from as f64).powf(1.0 / rounds.max(1) as f64);
        let bid = (from as f64 * factor.min(STEEPEST_CLIMB)).ceil() as u128;
        bid.clamp(from, self.most)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The bids of a call that is never mined.
    fn bids(going: u128, most: u128, rounds: u64) -> Vec<u128> {
        let at = |left| Bidding { going, most, rounds_left: Some(left) };
        let mut bids = vec![at(rounds).opening()];
        (1..=rounds).rev().for_each(|left| bids.push(at(left).after(bids[bids.len() - 1])));
        bids
    }

    #[test]
    fn a_bid_climbs_from_the_going_rate_to_half_of_what_it_saves() {
        let most = most_for(Amount::from(50_000_000), Amount::MAX);
        let bids = bids(290, most, 60);
        assert_eq!((bids[0], bids[60]), (290, 25_000_000));
        assert!(bids.is_sorted() && bids[3] < 2 * 290, "{bids:?}");
        assert_eq!(most_for(Amount::from(50_000_000), Amount::from(7)), 7);
    }

    #[test]
    fn a_late_start_in_a_calm_market_does_not_overpay() {
        assert_eq!(bids(290, 25_000_000, 2), [290, 1160, 4640]);
    }

    #[test]
    fn a_bid_follows_the_market_and_never_passes_the_most() {
        let bidding = Bidding { going: 900, most: 1000, rounds_left: None };
        assert_eq!([10, 950, 2000].map(|last| bidding.after(last)), [900, 950, 2000]);
        assert_eq!(Bidding { going: 5000, rounds_left: Some(9), ..bidding }.after(10), 1000);
    }
}
