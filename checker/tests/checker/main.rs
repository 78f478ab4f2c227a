//! The simulator and the search, against the example deals and against each other.
#![cfg(test)]

mod deals;
mod scenarios;
mod soak;
