//! End-to-end tests: real processes on loopback, named by scenario.
//!
//! Nearly all run on chains that make blocks on request, so none depends on the machine's speed.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

mod auctions;
mod bad_input;
mod checker;
mod cli;
mod defaults;
mod digraphs;
mod faulty_links;
mod first_hour;
mod forgetting;
mod handshake;
mod health;
mod ledger;
mod ledger_streams;
mod leftovers;
mod load;
mod meddler;
mod offers;
mod operating;
mod policy;
mod prices;
mod restarts;
mod sealed;
mod security;
mod statement;
mod storage;
mod tap;
mod trading;
mod two_party;
mod walkthrough;
mod wire;
mod world;
