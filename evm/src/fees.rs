//! What to bid for gas: the market's price at first, and more as a deadline nears.

use crate::rpc::Header;
use crate::{Error, Rpc};

/// How often the tip doubles while one inclusion bound runs out.
const DOUBLINGS_PER_BOUND: u64 = 10;

/// A bid for gas, in wei a unit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Fees {
    /// The most that is paid in all.
    pub(crate) max: u128,
    /// The block producer's part. `None` on a chain without EIP-1559, where `max` is paid in full.
    pub(crate) tip: Option<u128>,
}

/// The going rate, in wei a unit of gas.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Market {
    base_fee: Option<u128>,
    /// With no base fee, this is the whole price.
    tip: u128,
}

impl Market {
    pub(crate) async fn read(rpc: &Rpc, head: &Header) -> Result<Self, Error> {
        let base_fee = head.base_fee();
        let tip = match base_fee {
            None => rpc.gas_price().await?,
            Some(base_fee) => match rpc.suggested_tip().await {
                Err(Error::Refused { .. }) => rpc.gas_price().await?.saturating_sub(base_fee),
                answer => answer?,
            },
        };
        Ok(Self { base_fee, tip })
    }

    /// The going rate with its tip doubled `doublings` times, up to `ceiling`.
    pub(crate) fn bid(self, doublings: u32, ceiling: u128) -> Fees {
        // Doubling a suggested tip of nothing would never raise the bid.
        let least = if doublings == 0 { 0 } else { (self.base_fee.unwrap_or(0) / 100).max(1) };
        let tip = self.tip.max(least).saturating_mul(2_u128.saturating_pow(doublings));
        // Twice the base fee outlasts five full blocks.
        let max = self.base_fee.unwrap_or(0).saturating_mul(2).saturating_add(tip).min(ceiling);
        Fees { max, tip: self.base_fee.map(|_| tip.min(max)) }
    }
}

impl Fees {
    /// A bid of at least `wanted` that nodes take in place of this one, if `ceiling` leaves room for one.
    pub(crate) fn replacement(self, wanted: Self, ceiling: u128) -> Option<Self> {
        // Nodes want both figures a tenth higher.
        let raise = |fee: u128| fee.saturating_add(fee / 8).saturating_add(1);
        let max = wanted.max.max(raise(self.max));
        let tip = self.tip.map(|tip| wanted.tip.unwrap_or(0).max(raise(tip)).min(max));
        let room_for_another = raise(max) <= ceiling;
        // The last replacement that fits bids all that is allowed.
        let last = Self { max: ceiling, tip: tip.map(|_| ceiling) };
        (max <= ceiling).then_some(if room_for_another { Self { max, tip } } else { last })
    }

    /// This bid with twice the tip, for outbidding a transaction whose fees are unknown.
    pub(crate) fn doubled(self) -> Self {
        let rise = self.tip.unwrap_or(self.max);
        Self { max: self.max.saturating_add(rise), tip: self.tip.map(|tip| tip.saturating_mul(2)) }
    }

    /// Whether `wanted` offers the block producer more, or this bid no longer covers the base fee.
    pub(crate) fn falls_short(self, wanted: Self, market: Market) -> bool {
        let next_base_fee = market.base_fee.map_or(0, |fee| fee.saturating_add(fee / 8));
        let offered = |fees: Self| fees.tip.unwrap_or(fees.max).min(fees.max.saturating_sub(next_base_fee));
        self.max < next_base_fee || offered(self) < offered(wanted)
    }
}

/// How often to double the tip of a transaction that should be in a block by `due_ms`.
pub(crate) fn doublings(now_ms: u64, due_ms: u64, inclusion_bound_ms: u64) -> u32 {
    let spent_ms = now_ms.saturating_add(inclusion_bound_ms).saturating_sub(due_ms);
    u32::try_from(spent_ms.saturating_mul(DOUBLINGS_PER_BOUND) / inclusion_bound_ms.max(1))
        .unwrap_or(u32::MAX)
}

#[cfg(test)]
mod tests {
    use super::*;

    const MARKET: Market = Market { base_fee: Some(1_000), tip: 10 };

    #[test]
    fn the_tip_doubles_ten_times_as_the_inclusion_bound_runs_out() {
        let tip_at = |now_ms| MARKET.bid(doublings(now_ms, 100_000, 60_000), u128::MAX).tip.unwrap();
        assert_eq!([0, 40_000, 50_000, 70_000, 100_000].map(tip_at), [10, 10, 20, 320, 10_240]);
    }

    #[test]
    fn no_bid_passes_the_ceiling() {
        assert_eq!(MARKET.bid(u32::MAX, 5_000), Fees { max: 5_000, tip: Some(5_000) });
        assert_eq!(Market { base_fee: None, tip: 10 }.bid(3, 50), Fees { max: 50, tip: None });
    }

    #[test]
    fn replacements_rise_by_a_tenth_each_and_end_at_the_ceiling() {
        let mut fees = MARKET.bid(0, 5_000);
        while let Some(next) = fees.replacement(fees, 5_000) {
            assert!(next.max * 10 >= fees.max * 11 && next.tip.unwrap() * 10 >= fees.tip.unwrap() * 11);
            fees = next;
        }
        assert_eq!(fees, Fees { max: 5_000, tip: Some(5_000) });
    }

    #[test]
    fn a_bid_is_replaced_when_outrun_but_not_for_a_small_rise_in_the_base_fee() {
        let sent = MARKET.bid(0, u128::MAX);
        let short = |base_fee, doublings| {
            let market = Market { base_fee: Some(base_fee), ..MARKET };
            sent.falls_short(market.bid(doublings, u128::MAX), market)
        };
        assert_eq!(
            [short(1_000, 0), short(1_200, 0), short(1_900, 0), short(1_000, 1)],
            [false, false, true, true]
        );
    }

    #[test]
    fn a_suggested_tip_of_nothing_still_rises() {
        assert_eq!(Market { tip: 0, ..MARKET }.bid(2, u128::MAX).tip, Some(40));
    }
}
