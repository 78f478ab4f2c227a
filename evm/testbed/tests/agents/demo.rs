//! Whole deals through `earnest run` with real agents, as `evm/demo` plays them.

use std::collections::BTreeMap;
use std::process::Output;
use std::time::{SystemTime, UNIX_EPOCH};

use alloy_primitives::{Address, U256};
use earnest_evm::Config;
use earnest_evm_testbed::{ETHER, Network};
use earnest_link::Chain;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{earnest, root};

async fn output(command: &mut Command, arguments: &str) -> Output {
    command.current_dir(root()).args(arguments.split_whitespace()).kill_on_drop(true).output().await.unwrap()
}

async fn demo(arguments: &str) -> Output {
    output(Command::new(env!("CARGO_BIN_EXE_demo")).arg(earnest()), arguments).await
}

fn document(output: &Output) -> Value {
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

#[tokio::test]
async fn other_kinds_of_deal_are_refused() {
    let refused = demo("examples/auction.toml").await;
    assert_eq!(refused.status.code(), Some(2));
    assert!(String::from_utf8_lossy(&refused.stderr).contains("only two-party swaps run on EVM chains"));
}

#[tokio::test]
async fn a_new_key_deploys_a_contract_that_agents_accept() {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap();
    let network = Network::start(7, now.as_secs()).await.unwrap();
    let config = Config { keystore: network.keystore("new"), ..network.config(1, 1, 1).unwrap() };
    let evm = async |arguments: &str| {
        let mut command = Command::new(earnest());
        command.env("EARNEST_EVM_URL", &config.url).arg("evm").args(arguments.split_whitespace());
        command.arg("--keystore").arg(&config.keystore).arg("--password-file").arg(&config.password_file);
        network.node.mining(output(&mut command, "--json")).await.unwrap()
    };
    let address = |field: &Value| field.as_str().unwrap().parse::<Address>().unwrap();

    let account = address(&document(&evm("keygen").await)["account"]);
    network.pay(account, U256::from(ETHER)).await.unwrap();
    assert_eq!(evm("deploy --chain-id 8").await.status.code(), Some(2));
    let contract = address(&document(&evm("deploy --chain-id 7").await)["contract"]);

    let chain = earnest_evm::EvmChain::open("apricot", Config { contract, ..config.clone() }).unwrap();
    assert_eq!(chain.connect().await.unwrap().account, account.to_vec());
    let withdrawn = evm(&format!("withdraw --chain-id 7 --contract {contract}")).await;
    assert_eq!(document(&withdrawn), json!({ "base_units": "0" }));
}
