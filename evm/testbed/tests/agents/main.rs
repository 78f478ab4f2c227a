//! The product's binary on EVM chains.
//!
//! These tests need that binary: `cargo build` in the root workspace, or its path in `EARNEST`.

mod accounts;
mod commands;
mod coordinator;
mod demo;
mod losses;
mod pair;
mod recorded;
mod standalone;
mod trio;

use std::path::{Path, PathBuf};

fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

fn earnest() -> PathBuf {
    std::env::var_os("EARNEST").map_or_else(|| root().join("target/debug/earnest"), PathBuf::from)
}
