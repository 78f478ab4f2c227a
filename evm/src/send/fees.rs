//! The price of gas, and the bids that pools take in place of one another.
//!
//! A pool replaces a transaction only for one that raises both of its figures by a tenth. A bid within a tenth
//! of the ceiling could never be raised, so every bid either stays below that or offers the whole ceiling.

use earnest_core::Decimal;
use serde::{Deserialize, Serialize};

use crate::rpc::types::Header;
use crate::{Error, Rpc};

pub(crate) const GWEI: u128 = 1_000_000_000;

/// A suggested tip above both this and the base fee is believed only as blocks pass a transaction over.
const LIKELY_TIP: u128 = 3 * GWEI;

/// Without `max_fee_gwei`, what is optional bids at most this many times the going rate, or so many gwei.
const OPTIONAL_CLIMB: u128 = 8;

/// A bid for gas, in wei a unit.
#[derive(Clone, Copy, Debug, Default, Deserialize, PartialEq, Eq, Serialize)]
pub(crate) struct Bid {
    /// The most that is paid in all.
    pub(crate) max: u128,
    /// The block producer's part. `None` on a chain without EIP-1559, where `max` is paid in full.
    pub(crate) tip: Option<u128>,
}

/// The going rate, in wei a unit of gas. It is the lowest that any endpoint tells, so that none can make a
/// transaction overpay. One that tells too little costs only the rounds in which the bid climbs.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Market {
    pub(crate) base_fee: Option<u128>,
    /// Only the true base fee is charged, so a bid allows for this.
    pub(crate) highest_base_fee: u128,
    /// With no base fee, this is the whole price.
    pub(crate) tip: u128,
    pub(crate) highest_tip: u128,
}

/// The chain and the account, as a bid needs them.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Quote {
    pub(crate) height: u64,
    /// The time of the latest head, and of the one that lags the most.
    pub(crate) time_ms: u64,
    pub(crate) earliest_ms: u64,
    pub(crate) market: Market,
    pub(crate) balance: u128,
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

/// What one endpoint suggests on top of the base fee.
pub(crate) async fn suggested_tip(rpc: Rpc, head: Header) -> Result<u128, Error> {
    let Some(base_fee) = head.base_fee() else { return rpc.gas_price().await };
    match rpc.suggested_tip().await {
        Err(Error::Refused { .. }) => Ok(rpc.gas_price().await?.saturating_sub(base_fee)),
        answer => answer,
    }
}

impl Market {
    pub(crate) fn new(heads: impl Iterator<Item = Header> + Clone, tip: u128) -> Self {
        let base_fees = heads.filter_map(|head| head.base_fee());
        Self {
            base_fee: base_fees.clone().min(),
            highest_base_fee: base_fees.max().unwrap_or(0),
            tip: tip.max(1),
            highest_tip: tip,
        }
    }

    pub(crate) fn base(self) -> u128 {
        self.base_fee.unwrap_or(0)
    }

    pub(crate) fn going(self) -> u128 {
        self.base().saturating_add(self.tip)
    }

    /// The going rate as far as it is believed after so many rounds. Each is evidence that the lowest tip told is
    /// false, and moves it towards the highest, as far as that is likely.
    pub(crate) fn believed(self, rounds: u32) -> u128 {
        let likely = self.base_fee.map_or(u128::MAX, |base_fee| base_fee.max(LIKELY_TIP));
        let doubled = |tip: u128| tip.saturating_mul(2_u128.saturating_pow(rounds));
        let other_tip = doubled(self.tip).min(self.highest_tip).min(self.base().max(LIKELY_TIP));
        self.base().saturating_add(self.tip.min(doubled(likely)).max(other_tip))
    }

    /// The most that is bid for no better reason than that blocks or pools want more.
    pub(crate) fn modest(self, rounds: u32) -> u128 {
        let going = self.believed(rounds).saturating_add(self.highest_base_fee.saturating_sub(self.base()));
        going.max(GWEI).saturating_mul(OPTIONAL_CLIMB)
    }

    /// The base fee to allow for. A false one must leave steps for raising the tip.
    fn covered(self, ceiling: u128) -> u128 {
        self.highest_base_fee.min(ceiling / 6).max(self.base())
    }

    /// A bid that gives the block producer `tip`.
    pub(crate) fn offer(self, tip: u128, ceiling: u128) -> Bid {
        let covered = self.covered(ceiling);
        // Twice the base fee outlasts five full blocks. In the upper half, steps for raising the tip are
        // worth more, and a quarter extra outlasts one.
        let ample = tip.saturating_add(covered.saturating_mul(2));
        let lean = tip.saturating_add(covered).saturating_add(covered / 4);
        let max = ample.min(lean.max(ceiling / 2)).min(last_step(ceiling));
        let bid = Bid { max, tip: self.base_fee.map(|_| tip.min(max)) };
        // While the base fee is over the ceiling, the last step would buy nothing, and be paid once that falls.
        if self.base().saturating_add(tip) <= max || self.base() > ceiling { bid } else { bid.whole(ceiling) }
    }

    /// The bid to send in place of `last`, if the one that is `wanted` is worth a step and there is one.
    pub(crate) fn improve(self, last: Bid, wanted: Bid, ceiling: u128) -> Option<Bid> {
        let covered = self.covered(ceiling);
        let next_base_fee = covered.saturating_add(covered / 8);
        let offered = |bid: Bid| bid.producers_part().min(bid.max.saturating_sub(next_base_fee));
        let floor = if self.base_fee.is_some() { next_base_fee } else { self.tip };
        let is_priced_out = last.max < floor && wanted.max > last.max;
        let is_outrun = offered(last).saturating_add(offered(last) / 2) < offered(wanted);
        let next = last
            .replacement(wanted, ceiling)
            .filter(|_| is_priced_out || is_outrun || wanted.max == ceiling)?;
        // The last step pays the whole ceiling, so it waits until most of that is wanted.
        let price = self.base().saturating_add(wanted.producers_part());
        (self.base() <= ceiling && (next.max < ceiling || price >= ceiling / 2)).then_some(next)
    }
}

impl Bid {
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
}
