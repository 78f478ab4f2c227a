//! The auction.
//!
//! Party 0 sells and parties 1 to `n` bid. The seller holds one secret for each bidder: key `i` names
//! party `i + 1` as the winner. One contract holds the lot, and the other the bids and the premiums.

mod blueprint;
mod contract;
mod places;
mod promise;
mod risk;
mod strategy;
mod terms;

pub(crate) use places::{BID_DEADLINE, ESCROW_DEADLINE, ESCROW_LOT, LOT, PAYMENT, SELLER};
pub(crate) use terms::Sale;
