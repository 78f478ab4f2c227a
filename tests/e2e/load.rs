//! An agent with more to do than it can, and the benchmark. Nothing here asserts a speed.

use earnest_proto::{
    ContractAddress,
    agent::v1::{DealFile, propose_request::Source},
};
use futures::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};
use tonic::Code;

use crate::{
    cli::{earnest, eventually, example},
    meddler::{Fault, meddled},
    world::{ALICE, APRICOT, World},
};

#[tokio::test]
async fn the_most_urgent_calls_go_first() {
    let (mut world, mut deals) = (World::new().await, Vec::new());
    for delta_ms in [40_000, 4000, 400_000, 12_000] {
        world.delta_ms = delta_ms;
        deals.push((delta_ms, world.deal().await));
    }
    world.tick(2).await;
    let deal_of = |address: &[u8]| ContractAddress::from_bytes(address).unwrap().deal.to_string();
    let sent: Vec<_> =
        world.receipts(APRICOT).await.iter().map(|receipt| deal_of(&receipt.address)).collect();
    deals.sort();
    assert_eq!(sent, deals.into_iter().map(|(_, id)| id).collect::<Vec<_>>());
}

#[tokio::test]
async fn a_backlog_turns_new_deals_away_and_the_live_ones_finish() {
    let (mut world, faults) = meddled().await;
    world.delta_ms = 3_600_000;
    let live = [world.deal().await, world.deal().await, world.deal().await];
    world.tick(1).await;
    world.kill(ALICE).await;
    world.jump(1).await;
    world.configs[ALICE]["max_backlog"] = 2.into();
    faults.lock().unwrap().extend([Fault::Hang; 1000]);
    world.start(ALICE).await;

    // Her three escrows are stuck. A send that she has given up is made again after the next block.
    let refused = async || {
        world.jump(1).await;
        let answer = world.agent(ALICE).propose(world.proposal()).await;
        answer.err().filter(|status| status.code() == Code::ResourceExhausted)
    };
    assert!(eventually("a refusal", refused).await.message().contains("its live deals have a backlog"));
    faults.lock().unwrap().clear();
    for id in &live {
        world.completes(id).await;
    }
    world.propose().await.unwrap();
}

#[tokio::test]
async fn a_flood_of_new_deals_is_turned_away_at_the_door() {
    let mut world = World::new().await;
    world.sync().await;
    // With two rounds the secret is Bob's, so each proposal waits for a hashlock from this silent port.
    let silent = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    let content = example("bootstrap").replace("premium_rounds = 3", "premium_rounds = 2").into();
    let mut request = world.proposal();
    request.source = Some(Source::File(DealFile { content, ..DealFile::default() }));
    request.contacts[0].address = silent.local_addr().unwrap().to_string();
    let alice = world.agent(ALICE);
    let mut flood: FuturesUnordered<_> =
        (0..600).map(async |_| alice.clone().propose(request.clone()).await.unwrap_err()).collect();
    let refused = async || flood.next().await.filter(|status| status.code() == Code::ResourceExhausted);
    assert!(eventually("a refusal", refused).await.message().contains("too many new deals"));
}

#[test]
fn the_benchmark_reports_each_rate_beside_its_limit() {
    let ran = earnest(&["bench", "--seconds", "1", "--in-play", "10", "--live-deals", "20", "--json"]);
    let figures = ran.json();
    let number = |path: &str| figures.pointer(path).and_then(Value::as_f64).expect(path);
    let (sign, verify) = (number("/signatures/sign_per_second"), number("/signatures/verify_per_second"));
    let deals_limit = number("/signatures/cores") / (6.0 * (1.0 / sign + 1.0 / verify));
    for (part, rate, limit) in [("chain", "tx_per_cpu_second", verify), ("deals", "per_second", deals_limit)]
    {
        let (rate, ratio) = (number(&format!("/{part}/{rate}")), number(&format!("/{part}/ratio_to_limit")));
        // The rate is rounded to a whole number, and the ratio to a thousandth.
        assert!((ratio - rate / limit).abs() < 0.001 + 1.0 / limit, "{figures}");
    }
    assert!((1.0..=number("/deals/proposed")).contains(&number("/deals/completed")), "{figures}");
    let blocks = [("two-party", 6), ("ring", 12), ("broker", 8)]
        .map(|(deal, blocks)| json!({ "deal": deal, "short_delta": blocks, "long_delta": blocks }));
    assert_eq!(figures["blocks"], json!(blocks));
    // Two of the twenty are abandoned. The rest complete, unless the machine is too slow and that is reported.
    let completed = number("/scale/completed");
    assert!(completed == 18.0 || (completed < 18.0 && number("/deals/missed_deadlines") > 0.0), "{figures}");
    assert_eq!([0, 1, 2].map(|row| number(&format!("/scale/work/{row}/idle_deals"))), [2.0, 20.0, 0.0]);
    assert_eq!(ran.code, 0);
}
