//! Data folders that 8dc35da wrote, with its deals half played, on the blocks that it left.
//!
//! Each party began with 250 BTC on each chain. In the hedged deals the premiums are 0.01 and 0.02.
//!
//! | Alice's BTC on `left` | For Bob's on `right` | How far it had got |
//! |---|---|---|
//! | 1 | 2 | Both escrows were mined |
//! | 4 | 8 | Both deposits were mined |
//! | 16, unhedged | 32 | Her escrow was mined |
//! | 0.25 | 0.5 | Her deposit was in the pool |
//! | 0.1, as a payment | | It was in the pool |
//!
//! The pools were not recorded.

use std::sync::Arc;

use earnest_bitcoin_testbed::Node;
use earnest_coordinator::Sandbox;
use serde_json::Value;
use tokio::process::Command;

use crate::{
    earnest,
    pair::{ALICE, BOB, CHAINS, Chain, NAMES, Pair},
    root,
};

/// Plays on with some of the parties, and returns what each has gained on each chain in hundredths of a coin.
async fn played_out_by(parties: &[usize]) -> Vec<[i64; 2]> {
    let sandbox = Sandbox::new(&earnest()).await.unwrap();
    let mut unpack = Command::new("tar");
    unpack
        .args(["--no-same-owner", "-xzf"])
        .arg(root().join("bitcoin/testbed/tests/recorded/8dc35da.tar.gz"));
    assert!(unpack.current_dir(sandbox.path("")).status().await.unwrap().success());
    let replay = async |name: &str| {
        let blocks = std::fs::read_to_string(sandbox.path(&format!("{name}.blocks"))).unwrap();
        let node = Arc::new(Node::replay(&blocks).await.unwrap());
        let wallets = NAMES.map(|party| node.adopt(sandbox.path(&format!("{party}.wallet"))).unwrap());
        Chain::of(node, wallets).await
    };
    let chains = tokio::join!(replay(CHAINS[0]), replay(CHAINS[1]));
    let mut pair = Pair::of(chains.into(), sandbox);
    for &party in parties {
        pair.run(party).await;
    }

    let mut gains = Vec::new();
    for &party in parties {
        for block in 0.. {
            if pair.status(party).await.live_deals == 0 {
                break;
            }
            assert!(block < 150, "the deals never finished");
            pair.tick().await;
        }
        let deals: Value = serde_json::from_str(&pair.command(party, "deal list --json").await).unwrap();
        assert_eq!(deals["deals"].as_array().unwrap().len(), 4);
        let mut gain = [0; 2];
        for (gain, Chain { node, wallets, .. }) in gain.iter_mut().zip(&pair.chains) {
            let satoshis = node.balance(&wallets[party]).await.unwrap().to_sat();
            *gain = satoshis.div_ceil(1_000_000) as i64 - 25_000;
            assert!(satoshis.next_multiple_of(1_000_000) - satoshis < 30_000, "fees are too high");
        }
        gains.push(gain);
    }
    gains
}

#[tokio::test]
async fn every_deal_completes_and_the_payment_is_made_once() {
    assert_eq!(played_out_by(&[ALICE, BOB]).await, [[-2135, 4250], [2135, -4250]]);
}

#[tokio::test]
async fn a_party_that_is_left_alone_takes_back_all_that_it_can() {
    // She redeems the first deal, and keeps his premiums in the first two.
    assert_eq!(played_out_by(&[ALICE]).await, [[2 - 10, 200]]);
    // His premium stays with her first escrow, and hers covers it.
    assert_eq!(played_out_by(&[BOB]).await, [[-1, 3]]);
}
