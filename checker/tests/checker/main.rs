//! The simulator and the search, against the example deals and against each other.
#![cfg(test)]

mod deals;
mod mistakes;
mod scenarios;
mod search;
mod soak;
mod sweep;
mod unreduced;
