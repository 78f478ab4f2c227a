//! The sealed-bid auction: the open auction, with a bid made in three calls.
//!
//! A bidder deposits a premium, locks the ceiling with a commitment to its bid, and opens that once no rival
//! can commit any more. Only opened bids count. The lot, the declaration and the challenge are the auction's.

mod blueprint;
mod contract;
mod promise;
mod risk;
mod strategy;
mod terms;
