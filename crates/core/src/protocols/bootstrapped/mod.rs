//! The multi-party swap with bootstrapped premiums.
//!
//! Level 0 is the assets and level 1 their premiums, under scheme `tree` with every party a leader: that much
//! is the digraph engine's. Each level above is the premiums of another such swap, whose transfers are the
//! deposits of the level below and whose keys are its votes. From the top down, each level takes one step
//! to deposit, and one for each party to vote.

mod blueprint;
mod contract;
mod cover;
mod promise;
mod risk;
mod strategy;
mod terms;
