//! A seeded simulator of one agent among unfair parties and failing machines.
//!
//! The machine, its store and the nodes' ledgers are the real code. The simulator owns every clock, disk and link,
//! so a seed always gives the same run. It judges by the ledgers' balances alone.
//!
//! `EARNEST_SEEDS=FIRST..END` chooses the seeds, and `EARNEST_TRACE=1` prints all that happens.

mod chain;
mod deals;
mod haggle;
mod judge;
mod mishaps;
mod process;
mod rival;
mod soft;
mod stream;
mod tests;
mod trace;
mod world;

use crate::simulation::disk;
