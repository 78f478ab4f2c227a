//! The auction.
//!
//! Party 0 sells and parties 1 to `n` bid. The seller holds one secret for each bidder: key `i` names
//! party `i + 1` as the winner. One contract holds the lot, and the other the bids and the premiums.

mod contract;
mod strategy;
mod terms;

pub(crate) use contract::ranking;
pub(crate) use terms::Sale;

use crate::{Action, ContractId, Party, Step};

pub(crate) const SELLER: Party = 0;
pub(crate) const LOT: ContractId = 0;
pub(crate) const PAYMENT: ContractId = 1;
const ESCROW_LOT: Action = Action::Transfer { transfer: 0 };
const ESCROW_DEADLINE: Step = 1;
const BID_DEADLINE: Step = 2;
