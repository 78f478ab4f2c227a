//! Seeded runs of calls, reorgs, faults and restarts. None may change what a client reads from the chain.

use std::collections::BTreeMap;

use earnest_core::{Action, Stamp};
use earnest_evm_testbed::{Faults, Mishap, Service};
use earnest_link::{Chain, Contract, Event};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use serde_json::json;

use crate::scene::{BOB, CONFIRMATIONS, Disk, SWAP, Scene, submit};

const SEEDS: u64 = 4;
const ROUNDS: usize = 40;

/// The calls by their contract and their place in it.
type Calls = BTreeMap<(usize, u32), (Action, Stamp)>;

fn by_place(events: Vec<Event>) -> Calls {
    events.iter().map(|event| ((event.contract, event.sequence), (event.call.action, event.stamp))).collect()
}

async fn read(chain: &impl Chain, contracts: &[Contract]) -> Option<Calls> {
    chain.calls(contracts).await.ok().map(by_place)
}

async fn run(seed: u64) {
    let mut random = ChaCha8Rng::seed_from_u64(seed);
    let scene = Scene::new().await;
    let node = &scene.network.node;
    // No reorg may take the parties' funding.
    scene.mine(CONFIRMATIONS).await;
    let log_range = [1, 3, 100].choose(&mut random).copied();
    let state_depth = random.gen_bool(0.5).then_some(32);
    let proxy = scene.proxy(Service { log_range, state_depth, ..Service::default() }).await;
    let contracts = [0, 1].map(|id| Contract { id, ..scene.contract() });
    let disk = Disk::default();
    let start = || scene.restart(BOB, json!({ "url": proxy.url() }), &disk);

    let mut client = start();
    for round in 0..ROUNDS {
        // Sending a call again does no harm, so this also makes good what a reorg took.
        for &(party, id, action) in &SWAP[..(round / 5).min(SWAP.len())] {
            if random.gen_bool(0.6)
                && submit(&scene.fresh(party), scene.outgoing_on(id, action)).await.is_ok()
            {
                node.mine_after(1).await.unwrap();
            }
        }
        match random.gen_range(0..6) {
            0 | 1 => node.reorg(random.gen_range(1..CONFIRMATIONS)).await.unwrap(),
            2 => client = start(),
            3 => {
                let method = ["eth_call", "eth_getLogs", "eth_getBlockByNumber"].choose(&mut random).unwrap();
                proxy.spoil(method, Mishap::Refusal("internal error"));
            }
            _ => {
                for _ in 0..random.gen_range(1..8) {
                    node.mine_empty(1).await.unwrap();
                }
            }
        }
        if random.gen_bool(0.6) {
            node.set_faults(Faults { hide_logs: random.gen_bool(0.2), ..Faults::default() }).await;
            let reported = read(&client, &contracts).await;
            node.set_faults(Faults::default()).await;
            assert!(
                reported.is_none() || reported == Some(afresh(&scene, &contracts).await),
                "seed {seed}, round {round}"
            );
        }
    }

    // Each failure uses up a mishap.
    for _ in 0..ROUNDS {
        if let Some(reported) = read(&client, &contracts).await {
            assert!(reported.len() >= 3, "seed {seed} made too few calls");
            return assert_eq!(reported, afresh(&scene, &contracts).await, "seed {seed}");
        }
    }
    panic!("seed {seed} never caught up");
}

/// The confirmed calls, for a client with no past and no faults.
async fn afresh(scene: &Scene, contracts: &[Contract]) -> Calls {
    by_place(scene.fresh(BOB).calls(contracts).await.unwrap())
}

#[tokio::test]
async fn a_client_with_any_past_reads_what_a_new_one_does() {
    futures::future::join_all((0..SEEDS).map(run)).await;
}
