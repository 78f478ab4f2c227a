//! Whole deals through `earnest run` with real agents, as `evm/demo` plays them.

use std::collections::BTreeMap;
use std::process::Output;

use futures::StreamExt;
use serde_json::Value;
use tokio::process::Command;

use crate::{earnest, root};

pub(crate) async fn output(command: &mut Command, arguments: &str) -> Output {
    command
        .env("COLUMNS", "1000")
        .current_dir(root())
        .args(arguments.split_whitespace())
        .kill_on_drop(true)
        .output()
        .await
        .unwrap()
}

async fn demo(arguments: &str) -> Output {
    output(Command::new(env!("CARGO_BIN_EXE_demo")).arg(earnest()), arguments).await
}

pub(crate) fn document(output: &Output) -> Value {
    serde_json::from_slice(&output.stdout)
        .unwrap_or_else(|_| panic!("{}", String::from_utf8_lossy(&output.stderr)))
}

/// Plays a deal on EVM chains and on the bundled ones, demands the same result, and returns the gas.
async fn same_as_on_bundled_chains(deal: &str, only: &str) -> BTreeMap<String, u64> {
    let bundled = output(&mut Command::new(earnest()), &format!("run {deal} --json --clock lockstep")).await;
    // EVM blocks keep real time, so Δ leaves room for a busy machine.
    let evm = demo(&format!("{deal} --json --delta 15s {only}")).await;
    let (expected, found) = (document(&bundled), document(&evm));
    for field in ["outcome", "guarantees", "parties", "transfers"] {
        assert!(!expected[field].is_null());
        assert_eq!(found[field], expected[field], "{deal}: {field}");
    }
    assert_eq!(evm.status.code(), bundled.status.code(), "{deal}");
    serde_json::from_value(found["gas"].clone()).unwrap()
}

#[tokio::test]
async fn honest_swaps_complete_between_evm_chains_and_against_a_bundled_one() {
    let (native, mixed, bootstrap) = tokio::join!(
        same_as_on_bundled_chains("evm/native.toml", ""),
        same_as_on_bundled_chains("examples/two-party.toml", "--only banana"),
        same_as_on_bundled_chains("examples/bootstrap.toml", ""),
    );
    assert_eq!(native.values().filter(|gas| (100_000..=126_000).contains(*gas)).count(), 2, "{native:?}");
    assert_eq!((Vec::from_iter(mixed.keys()), bootstrap.len()), (vec![&"banana".to_owned()], 2));
}

#[tokio::test]
async fn deviations_pay_as_on_the_bundled_chains() {
    let deviations = [
        "bob:halt@premium",
        "bob:halt@escrow",
        "bob:halt@escrow --unhedged",
        "alice:halt@redeem",
        "bob:halt@redeem",
        "bob:skip@premium --deviate bob:eager@escrow",
        "alice:forge@redeem",
        "bob:crash@escrow",
    ];
    // These mostly wait for deadlines, so they can share a machine.
    let deals = deviations.map(|how| format!("examples/two-party.toml --deviate {how}"));
    futures::future::join_all(deals.iter().map(|deal| same_as_on_bundled_chains(deal, ""))).await;
}

/// Deals on three chains take too much of a small machine to share it with many others.
async fn each_as_on_bundled_chains(deals: &[(&str, &str)]) {
    let plays = futures::stream::iter(deals).map(async |(deal, only)| {
        same_as_on_bundled_chains(&format!("examples/{deal}"), only).await;
    });
    plays.buffer_unordered(5).collect::<()>().await;
}

#[tokio::test]
async fn every_other_kind_of_deal_pays_as_on_the_bundled_chains() {
    each_as_on_bundled_chains(&[
        ("ring.toml --deviate carol:halt@escrow", ""),
        ("two-cycles.toml --scheme tree --deviate bob:halt@redeem", "--only banana"),
        ("broker.toml --deviate alice:halt@trade", ""),
        ("auction.toml --deviate alice:equivocate", "--only coins"),
        ("sealed-auction.toml --deviate dave:halt@open", ""),
        ("../evm/ticket.toml", "--nft TIX"),
        ("sealed-auction.toml", ""),
        ("ring.toml --scheme tree", ""),
        ("two-cycles.toml", ""),
        ("broker.toml", "--only tickets"),
    ])
    .await;
}

#[tokio::test]
async fn a_bootstrapped_multi_party_swap_is_refused_by_name() {
    let refused = demo("examples/ring-bootstrapped.toml").await;
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("a bootstrapped multi-party swap"));
}
