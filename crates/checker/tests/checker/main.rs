//! The simulator and the search, against the example deals and against each other.
#![cfg(test)]

mod amounts;
mod bootstrapped;
mod deals;
mod mistakes;
mod saved;
mod scenarios;
mod sealed;
mod search;
mod soak;
mod soft;
mod sweep;
mod unreduced;
