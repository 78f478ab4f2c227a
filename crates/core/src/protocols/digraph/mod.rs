//! Multi-party swaps and brokered deals, on one engine.
//!
//! A deal is a strongly connected set of transfers. Each lives in a contract and *needs* some of its
//! sender's incoming transfers first. There are four phases: escrow premiums; redemption premiums or
//! votes; transfers; hashkeys. The base protocol has only the last two.

mod blueprint;
mod contract;
mod graph;
mod leaders;
mod promise;
mod redemption;
mod risk;
mod strategy;
mod terms;

pub(crate) use terms::Engine;
