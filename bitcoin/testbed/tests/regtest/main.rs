//! Real agents on a real node. `.ci/bitcoin` runs these, and names the programs that they need.

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]

mod cancellations;
mod coordinator;
mod demo;
mod mishaps;
mod pair;
mod proxy;
mod races;
mod recorded;
mod reorgs;
mod restores;
mod wallet;

use std::path::{Path, PathBuf};

fn earnest() -> PathBuf {
    std::env::var_os("EARNEST").expect("set EARNEST to the path of the earnest binary").into()
}

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}
