//! Fee rates, and the sizes that they are paid for.

use bitcoin::Amount;
use earnest_link::{
    Fees,
    fees::{Bidding, RESERVE_HEADROOM, most_for},
};
use serde::{Deserialize, Serialize};

use crate::Settings;

/// At most so many of the wallet's coins are set aside for a lock, so that its cost is known before signing.
pub(crate) const MOST_COINS: usize = 5;

/// Upper bounds on sizes, in virtual bytes. A lock's are with one coin.
pub(crate) const COIN_VBYTES: u64 = 68;
pub(crate) const DEPOSIT_VBYTES: u64 = 213;
pub(crate) const HEDGED_ESCROW_VBYTES: u64 = 307;
pub(crate) const PLAIN_ESCROW_VBYTES: u64 = 243;
pub(crate) const CLAIM_VBYTES: u64 = 140;
const PAYMENT_VBYTES: u64 = 153;
/// The most that nodes take of a transaction of version 3, and of its one child.
pub(crate) const PADDING_VBYTES: u64 = 10_000 + 1000;

/// The least that a node relays in an output of any of the kinds used here.
pub(crate) const DUST: Amount = Amount::from_sat(330);

/// Satoshis for a thousand virtual bytes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Deserialize, Serialize)]
pub(crate) struct Rate(pub(crate) u64);

impl Rate {
    /// The least that every node relays, and the least by which a replacement outbids.
    pub(crate) const LEAST: Self = Self(1000);

    pub(crate) fn per_vbyte(satoshis: u64) -> Self {
        Self(satoshis.saturating_mul(1000))
    }

    /// The highest rate at which so many virtual bytes cost no more than `fee`.
    pub(crate) fn of(fee: Amount, vbytes: u64) -> Self {
        Self(fee.to_sat().saturating_mul(1000) / vbytes.max(1))
    }

    /// It is never more than there can be, so a few of them add up without overflow.
    pub(crate) fn cost(self, vbytes: u64) -> Amount {
        Amount::from_sat(self.0.saturating_mul(vbytes).div_ceil(1000)).min(Amount::MAX_MONEY)
    }

    pub(crate) fn times(self, factor: u128) -> Self {
        Self::from(u128::from(self.0).saturating_mul(factor))
    }

    /// The next rate to try once this one has been turned away, or pushed out of the pool.
    pub(crate) fn raised(self) -> Self {
        Self(self.0.saturating_add(self.0 / 4).saturating_add(Self::LEAST.0))
    }

    /// The least that an output must hold, with this as the going rate, to pay for its own return with room to spare.
    pub(crate) fn least_stake(self) -> Amount {
        self.times(RESERVE_HEADROOM).cost(CLAIM_VBYTES) + DUST
    }

    /// The market in which this is the going rate.
    pub(crate) fn market(self) -> Fees {
        let (rate, per_call) = (self.0.div_ceil(1000).into(), earnest_core::Amount::ZERO);
        Fees { rate, per_call, payment_units: PAYMENT_VBYTES, quoted_in: ("sat/vB", 0) }
    }
}

impl From<u128> for Rate {
    fn from(rate: u128) -> Self {
        Self(rate.try_into().unwrap_or(u64::MAX))
    }
}

/// The most that is worth paying to save an amount.
pub(crate) fn worth_paying(saves: Amount) -> Amount {
    Amount::from_sat(most_for(saves.to_sat().into(), earnest_core::Amount::MAX).try_into().unwrap_or(0))
}

impl Settings {
    /// The going rate while the node has no estimate.
    pub(crate) fn fallback_rate(&self) -> Rate {
        Rate::per_vbyte(self.fallback_fee_rate.min(self.max_fee_rate.unwrap_or(u64::MAX)))
    }

    /// The most to bid for what is optional.
    pub(crate) fn ceiling(&self, going: Rate) -> Rate {
        self.max_fee_rate.map_or(going.times(RESERVE_HEADROOM), Rate::per_vbyte)
    }

    /// A round is a block. Blocks come at random, so the climb ends a third of an inclusion bound early.
    pub(crate) fn bidding(&self, going: Rate, most: Rate, left_ms: Option<u64>) -> Bidding {
        let rounds = |left_ms: u64| {
            left_ms.saturating_sub(self.inclusion_bound_ms() / 3) / self.block_interval_ms().max(1)
        };
        Bidding { going: going.0.into(), most: most.0.into(), rounds_left: left_ms.map(rounds) }
    }
}
