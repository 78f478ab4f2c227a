//! How much gas a transaction takes.
//!
//! The figures here are Ethereum's under Osaka. Chains differ in what a transaction costs, as Arbitrum takes its fee
//! for Ethereum out of the gas, and in what new storage costs, as under EIP-8037. [`Prices`] measures both by
//! estimates, and corrects every figure.

use std::ops::{Add, Mul};

use alloy_primitives::{Address, B256, Bytes, U256, address, keccak256};
use alloy_sol_types::SolCall;
use earnest_core::Action;
use earnest_link::Work;
use serde::{Deserialize, Serialize};

use crate::contract::{FeeOracle, HedgedSwap};
use crate::rpc::node_errors;
use crate::{Error, Leg, Message, Rpc};

/// What a transaction that only carries a lock's calldata takes, and what that lock adds with its new slot.
const USUAL_CARRIER: u64 = 28_000;
const USUAL_SLOT: u64 = 26_000;

/// The calldata for which a transaction's price is measured.
const SAMPLE_BYTES: usize = 384;

/// Where the OP Stack and Scroll tell what a transaction pays for its data.
const FEE_ORACLES: [Address; 2] = [
    address!("0x420000000000000000000000000000000000000F"),
    address!("0x5300000000000000000000000000000000000002"),
];

/// Some work: its gas on Ethereum, and how many transactions and new slots of storage that includes.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Cost {
    pub(crate) gas: u64,
    pub(crate) calls: u64,
    pub(crate) slots: u64,
}

pub(crate) const fn cost(gas: u64, calls: u64, slots: u64) -> Cost {
    Cost { gas, calls, slots }
}

pub(crate) const PAYMENT: Cost = cost(21_000, 1, 0);
pub(crate) const APPROVAL: Cost = cost(47_000, 1, 1);
/// What pulling a token adds to a lock, and paying one out to a claim.
pub(crate) const TOKEN_PULL: Cost = cost(39_000, 0, 1);
pub(crate) const TOKEN_PAYOUT: Cost = cost(28_000, 0, 1);
/// A payout that burns all that it may, and is then credited.
pub(crate) const BURNT_COIN_PAYOUT: Cost = cost(70_000, 0, 1);
pub(crate) const BURNT_TOKEN_PAYOUT: Cost = cost(240_000, 0, 1);
/// A leg's first lock, a later one, and a reveal or a settlement.
const FIRST_LOCK: Cost = cost(50_000, 1, 1);
const LATER_LOCK: Cost = cost(33_000, 1, 0);
const PAYING_MOVE: Cost = cost(42_000, 1, 0);
/// What each further round of premiums adds to a move.
const ROUND: Cost = cost(1_500, 0, 0);

impl Add for Cost {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        cost(self.gas + other.gas, self.calls + other.calls, self.slots + other.slots)
    }
}

impl Mul<u64> for Cost {
    type Output = Self;

    fn mul(self, times: u64) -> Self {
        cost(self.gas * times, self.calls * times, self.slots * times)
    }
}

/// One transaction's gas.
#[derive(Clone, Copy, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Gas {
    /// What it should use.
    pub(crate) expected: u64,
    /// The limit to give it, and the one that will do if the account cannot afford that.
    pub(crate) limit: u64,
    pub(crate) least: u64,
}

impl Gas {
    /// From a node's estimate, with `spare` for what may change before it is mined.
    pub(crate) fn around(expected: u64, spare: u64) -> Self {
        Self {
            expected,
            limit: with_margin(expected).saturating_add(spare),
            least: expected.saturating_add(expected / 16),
        }
    }

    /// For a transaction that no node has estimated, none of it is spare.
    pub(crate) fn unmeasured(self) -> Self {
        Self { least: self.limit, ..self }
    }
}

pub(crate) fn with_margin(estimate: u64) -> u64 {
    estimate.saturating_add(estimate / 5)
}

/// One of several endpoints' estimates: the highest, but for those that no such call could need.
pub(crate) fn choose(estimates: &[u64], bound: u64) -> u64 {
    let likely = estimates.iter().copied().filter(|estimate| *estimate <= bound.saturating_mul(2)).max();
    likely.or(estimates.iter().copied().min()).unwrap_or(bound)
}

/// How much dearer a chain is than Ethereum.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Prices {
    /// In gas.
    per_call: u64,
    per_slot: u64,
    /// What a rollup charges a transaction for its data apart from gas, in wei.
    pub(crate) l1_fee: u128,
}

/// Bytes that no rollup can compress.
fn noise(length: usize) -> Vec<u8> {
    (0_u32..).flat_map(|place| keccak256(place.to_be_bytes()).0).take(length).collect()
}

impl Prices {
    /// Estimates the lock of nothing in a made-up leg, and a transaction that carries as much and does nothing.
    pub(crate) async fn measure_gas(rpc: Rpc, account: Address, swap: Address) -> Result<Self, Error> {
        let word = keccak256(account);
        let leg = Leg {
            deal: word,
            side: 0,
            sender: account,
            receiver: account,
            token: Address::ZERO,
            start_ms: u64::MAX / 2,
            step_ms: 1,
            amounts: vec![0],
            hashlocks: vec![B256::ZERO],
        };
        let lock = leg.lock(swap, 0);
        // The contract ignores what follows this function's arguments.
        let view = HedgedSwap::owedCall { owner: account, token: Address::ZERO }.abi_encode();
        let carrier =
            Message { to: Some(swap), value: U256::ZERO, data: [&view[..], &lock.data].concat().into() };
        let (carrier, lock) =
            (rpc.estimate_gas(account, &carrier).await?, rpc.estimate_gas(account, &lock).await?);
        let per_slot = lock.saturating_sub(carrier).saturating_sub(USUAL_SLOT);
        Ok(Self { per_call: carrier.saturating_sub(USUAL_CARRIER), per_slot, l1_fee: 0 })
    }

    /// The first of these oracles that the chain has, or of all that are known, and what it asks.
    pub(crate) async fn read_l1_fee(
        rpc: Rpc,
        known: Option<Address>,
    ) -> Result<(u128, Option<Address>), Error> {
        for oracle in FEE_ORACLES.into_iter().filter(|oracle| known.is_none_or(|known| known == *oracle)) {
            match rpc.view(oracle, &FeeOracle::getL1FeeCall { data: Bytes::from(noise(SAMPLE_BYTES)) }).await
            {
                Ok(fee) => return Ok((fee.saturating_to(), Some(oracle))),
                Err(Error::Malformed { .. }) => {}
                Err(Error::Refused { message, .. }) if node_errors::is_revert(&message) => {}
                Err(error) => return Err(error),
            }
        }
        Ok((0, None))
    }

    /// The lower of each figure for gas.
    pub(crate) fn lower(self, other: Self) -> Self {
        Self {
            per_call: self.per_call.min(other.per_call),
            per_slot: self.per_slot.min(other.per_slot),
            ..self
        }
    }

    /// The same for transactions with so much calldata.
    pub(crate) fn for_bytes(self, bytes: usize) -> Self {
        let samples = bytes.div_ceil(SAMPLE_BYTES).max(1) as u64;
        Self {
            per_call: self.per_call.saturating_mul(samples),
            l1_fee: self.l1_fee.saturating_mul(samples.into()),
            ..self
        }
    }

    pub(crate) fn gas(self, cost: Cost) -> u64 {
        let extra =
            self.per_call.saturating_mul(cost.calls).saturating_add(self.per_slot.saturating_mul(cost.slots));
        cost.gas.saturating_add(extra)
    }
}

/// What a move on a leg usually takes, approvals apart.
pub(crate) fn for_move(leg: &Leg, action: Action) -> Cost {
    let (top, in_token) = (leg.amounts.len().saturating_sub(1), u64::from(!leg.token.is_zero()));
    let own = match action {
        Action::Lock { level } => {
            let held_over = cost(8_000, 0, 0) * u64::from(level + 1 < top);
            let lock = if level == top { FIRST_LOCK } else { LATER_LOCK };
            lock + held_over + TOKEN_PULL * (in_token * u64::from(level == 0))
        }
        Action::Reveal { key: 1.. } => PAYING_MOVE,
        _ => PAYING_MOVE + TOKEN_PAYOUT * in_token,
    };
    own + ROUND * top.saturating_sub(1) as u64
}

/// The gas to allow a move beyond its estimate, since a payout or a token may turn out dearer.
pub(crate) fn spare_for_move(leg: &Leg) -> Cost {
    BURNT_COIN_PAYOUT + BURNT_TOKEN_PAYOUT * u64::from(!leg.token.is_zero())
}

/// The calls of a leg's sender, or of its receiver. A deviator can add one settlement to them, whose payout it burns.
pub(crate) fn work_on_leg(leg: &Leg, is_sender: bool, prices: Prices) -> Work {
    let top = leg.amounts.len().saturating_sub(1);
    let (mut before_end, mut redemption) = (Cost::default(), Cost::default());
    for level in (0..=u8::MAX).take(top + 1) {
        let (lock, reveal) = (Action::Lock { level: level.into() }, Action::Reveal { key: level.into() });
        if level.is_multiple_of(2) == is_sender {
            before_end =
                before_end + for_move(leg, lock) + APPROVAL * u64::from(level == 0 && !leg.token.is_zero());
        } else if level == 0 {
            redemption = for_move(leg, reveal);
        } else if usize::from(level) < top {
            before_end = before_end + for_move(leg, reveal);
        }
    }
    let end = for_move(leg, Action::Settle);
    let most = before_end + end + BURNT_COIN_PAYOUT;
    Work {
        usual: prices.gas(before_end + redemption),
        most: with_margin(prices.gas(most)),
        calls: most.calls,
        claim: with_margin(prices.gas(end)),
        claim_pays_itself: false,
        padding: 0,
    }
}
