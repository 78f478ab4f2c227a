//! What to bid for gas: the market's price at first, and more as a deadline nears.
//!
//! A pool replaces a transaction only for one that raises both of its figures by a tenth. A bid within a tenth
//! of the ceiling could never be raised, so every bid either stays below that or offers the whole ceiling.

use earnest_core::Decimal;

use crate::rpc::types::Header;
use crate::{Error, Rpc};

/// How often the tip doubles while one inclusion bound runs out.
const DOUBLINGS_PER_BOUND: u64 = 10;

/// The doubling at which the whole ceiling is bid, however low the going tip. It leaves time for a block.
const LAST_DOUBLING: u32 = 9;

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

/// A ceiling in wei, which must be above zero.
pub(crate) fn wei(gwei: Decimal) -> Result<u128, Error> {
    let wei = gwei.to_amount(9).ok().map(|wei| wei.units()).filter(|wei| *wei > 0);
    wei.ok_or(Error::BadConfig("the highest fee must be above zero, with at most 9 decimals"))
}

/// The least that a pool takes in place of `fee`.
fn raised(fee: u128) -> u128 {
    fee.saturating_add(fee / 10).saturating_add(1)
}

/// The highest bid that can still be replaced.
fn last_step(ceiling: u128) -> u128 {
    ceiling.saturating_sub(1) / 11 * 10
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

    /// The lowest bid that a block would take now.
    pub(crate) fn floor(self) -> u128 {
        self.base_fee.unwrap_or(self.tip)
    }

    /// The going rate with its tip doubled `doublings` times, up to `ceiling`.
    pub(crate) fn bid(self, doublings: u32, ceiling: u128) -> Fees {
        if doublings == 0 {
            return self.offer(self.tip.max(1), ceiling);
        }
        // A node may suggest a tip of nothing, or of far less than block producers take.
        let going = self.tip.max(self.base_fee.unwrap_or(0) / 100).max(1);
        let towards_ceiling = ceiling >> (2 * LAST_DOUBLING.saturating_sub(doublings));
        self.offer(going.saturating_mul(2_u128.saturating_pow(doublings)).max(towards_ceiling), ceiling)
    }

    /// A bid that gives the block producer `tip`.
    pub(crate) fn offer(self, tip: u128, ceiling: u128) -> Fees {
        let base_fee = self.base_fee.unwrap_or(0);
        let needed = base_fee.saturating_add(tip);
        // Twice the base fee outlasts five full blocks. In the upper half, steps for raising the tip are
        // worth more, and a quarter extra outlasts one.
        let ample = needed.saturating_add(base_fee);
        let lean = needed.saturating_add(base_fee / 4);
        let max = ample.min(lean.max(ceiling / 2)).min(last_step(ceiling));
        let fees = Fees { max, tip: self.base_fee.map(|_| tip) };
        if needed <= max { fees } else { fees.whole(ceiling) }
    }
}

impl Fees {
    /// The last bid of all.
    fn whole(self, ceiling: u128) -> Self {
        Self { max: ceiling, tip: self.tip.map(|_| ceiling) }
    }

    /// The most that the block producer gets.
    pub(crate) fn producers_part(self) -> u128 {
        self.tip.unwrap_or(self.max)
    }

    /// A bid of at least `wanted` that nodes take in place of this one, if `ceiling` leaves room for one.
    pub(crate) fn replacement(self, wanted: Self, ceiling: u128) -> Option<Self> {
        let max = wanted.max.max(raised(self.max));
        let tip = self.tip.map(|tip| wanted.producers_part().max(raised(tip)).min(max));
        let next = if max <= last_step(ceiling) { Self { max, tip } } else { self.whole(ceiling) };
        (raised(self.max) <= ceiling).then_some(next)
    }

    /// Whether this bid may not cover the next base fee, or `wanted` offers the block producer much more.
    /// There are few steps up to the ceiling, and a small change in the market must not use one up.
    pub(crate) fn falls_short(self, wanted: Self, market: Market, ceiling: u128) -> bool {
        let next_base_fee = market.base_fee.map_or(0, |fee| fee.saturating_add(fee / 8));
        let offered = |fees: Self| fees.producers_part().min(fees.max.saturating_sub(next_base_fee));
        let is_outrun = offered(self).saturating_add(offered(self) / 2) < offered(wanted);
        self.max < next_base_fee.max(market.floor()) || is_outrun || wanted == self.whole(ceiling)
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

    const GWEI: u128 = 1_000_000_000;
    const CEILING: u128 = 100 * GWEI;

    /// The bids of a transaction that waits out an inclusion bound.
    fn bids(market: Market) -> Vec<Fees> {
        let mut bids = vec![market.bid(0, CEILING)];
        for doublings in 1..=LAST_DOUBLING {
            let (sent, wanted) = (*bids.last().unwrap(), market.bid(doublings, CEILING));
            bids.extend(
                sent.replacement(wanted, CEILING).filter(|_| sent.falls_short(wanted, market, CEILING)),
            );
        }
        bids
    }

    #[test]
    fn the_tip_doubles_ten_times_as_the_inclusion_bound_runs_out() {
        let doublings_at = |now_ms| doublings(now_ms, 100_000, 60_000);
        assert_eq!([0, 40_000, 50_000, 70_000, 100_000].map(doublings_at), [0, 0, 1, 5, 10]);
    }

    #[test]
    fn with_the_base_fee_near_half_the_ceiling_the_tip_still_rises_by_steps() {
        let tips: Vec<_> = bids(Market { base_fee: Some(45 * GWEI), tip: GWEI })
            .iter()
            .map(|bid| bid.tip.unwrap() / GWEI)
            .collect();
        assert_eq!(tips, [1, 2, 4, 8, 16, 100]);
    }

    #[test]
    fn in_any_market_each_bid_replaces_the_last_and_only_a_full_tip_reaches_the_ceiling() {
        let base_fees = (0..=120).map(|gwei| Some(gwei * GWEI)).chain([Some(7), None]);
        for base_fee in base_fees {
            for tip in [0, 1, GWEI / 1000, GWEI, 3 * GWEI, 50 * GWEI, 95 * GWEI, u128::MAX] {
                let bids = bids(Market { base_fee, tip });
                for pair in bids.windows(2) {
                    assert!(pair[1].max * 10 >= pair[0].max * 11, "{bids:?}");
                    assert!(pair[1].producers_part() * 10 >= pair[0].producers_part() * 11, "{bids:?}");
                }
                assert!(bids.iter().all(|bid| bid.producers_part() <= bid.max && bid.max <= CEILING));
                assert_eq!(bids.last(), Some(&Fees { max: CEILING, tip: base_fee.map(|_| CEILING) }));
            }
        }
    }

    #[test]
    fn a_bid_is_replaced_when_outrun_but_not_for_a_small_change_in_the_market() {
        let sent = Market { base_fee: Some(10 * GWEI), tip: GWEI }.bid(0, CEILING);
        let short = |base_gwei, tip| {
            let market = Market { base_fee: Some(base_gwei * GWEI), tip };
            sent.falls_short(market.bid(0, CEILING), market, CEILING)
        };
        let found = [short(10, GWEI), short(12, GWEI + GWEI / 5), short(19, GWEI), short(10, 3 * GWEI)];
        assert_eq!(found, [false, false, true, true]);
    }
}
