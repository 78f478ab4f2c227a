//! Whole deals through `earnest run`, as `bitcoin/demo` plays them.

use std::path::Path;

use futures::StreamExt;
use serde_json::Value;
use tokio::process::Command;

use crate::{earnest, root};

const WALK_AWAYS: [&str; 6] = [
    "alice:halt@premium",
    "bob:halt@premium",
    "alice:halt@escrow",
    "bob:halt@escrow",
    "alice:halt@redeem",
    "bob:halt@redeem",
];
/// They mostly wait for deadlines, so several can share a machine.
const AT_ONCE: usize = 6;

async fn document(command: &mut Command, arguments: &str) -> Value {
    let output = command.args(arguments.split_whitespace()).arg("--json").output().await.unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    serde_json::from_slice(&output.stdout).unwrap_or_else(|_| panic!("{arguments}: {said}"))
}

/// The example in both directions: with Bitcoin as the first chain, and as the second.
fn directions(folder: &Path) -> [String; 2] {
    let example = std::fs::read_to_string(root().join("examples/btc-usdc.toml")).unwrap();
    let mut deal: toml::Table = example.parse().unwrap();
    deal["chain"]["bitcoin"].as_table_mut().unwrap().insert("soft_deadlines".into(), true.into());
    ["first", "second"].map(|name| {
        let path = folder.join(format!("{name}.toml"));
        std::fs::write(&path, deal.to_string()).unwrap();
        deal["transfer"].as_array_mut().unwrap().reverse();
        path.display().to_string()
    })
}

async fn pays_as_the_simulator_does(deal: &str, chains: &str) {
    let expected = document(Command::new(earnest()).args(["run", "--sim"]), deal).await;
    let mut demo = Command::new(env!("CARGO_BIN_EXE_bitcoin-demo"));
    let mut found = document(demo.arg(earnest()), &format!("{deal} {chains}")).await;
    for party in found["parties"].as_object_mut().unwrap().values_mut() {
        party.as_object_mut().unwrap().remove("fees");
    }
    for field in ["outcome", "guarantees", "parties", "transfers"] {
        assert!(!expected[field].is_null());
        assert_eq!(found[field], expected[field], "{deal} {chains}: {field}");
    }
    if found["outcome"] == "completed" {
        assert!((250..=660).contains(&found["vbytes"]["bitcoin"].as_u64().unwrap()), "{}", found["vbytes"]);
    }
}

#[tokio::test]
async fn the_honest_swap_and_every_walk_away_pay_as_in_the_simulator() {
    let folder = tempfile::tempdir().unwrap();
    let (mut plays, plays_all) = (Vec::new(), std::env::var_os("EVERY_PLAY").is_some());
    for (place, deal) in directions(folder.path()).into_iter().enumerate() {
        for (kind, chains) in ["", "--evm"].into_iter().enumerate() {
            // A walk-away meets one kind of chain in one direction, and the other in the other.
            let is_played = |(way, _): &(usize, _)| plays_all || (way + place + kind) % 2 == 0;
            let ways = WALK_AWAYS.into_iter().enumerate().filter(is_played);
            plays.extend(ways.map(|(_, how)| (format!("{deal} --deviate {how}"), chains)));
            plays.push((deal.clone(), chains));
        }
        plays.push((format!("{deal} --unhedged"), ["", "--evm"][place]));
        plays.push((
            format!("{deal} --unhedged --deviate bob:halt@escrow --deviate alice:halt@redeem"),
            ["--evm", ""][place],
        ));
    }
    let plays = futures::stream::iter(&plays).map(|(deal, chains)| pays_as_the_simulator_does(deal, chains));
    plays.buffer_unordered(AT_ONCE).collect::<()>().await;
}
