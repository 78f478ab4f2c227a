//! The two-party swap, with any number of bootstrapped premium levels.
//!
//! Contract 0 holds party 0's asset and contract 1 holds party 1's. Level 0 is those principals, and each
//! level above it is the premium on the one below. Level `k` on contract `c` belongs to party
//! `(c + k) mod 2`. Round `k` locks level `k`: party `k mod 2` leads it and holds its secret, key `k`.
//!
//! With one round, either contract may be on a chain whose deadlines are soft. `soft` has what differs there.

mod blueprint;
mod contract;
mod promise;
mod risk;
mod soft;
mod strategy;
mod terms;
