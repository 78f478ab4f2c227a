//! An agent with more to do than it can, and the benchmark. Nothing here asserts a speed.

use earnest_proto::{
    ContractAddress,
    agent::v1::{AcceptRequest, DealFile, Phase, ProposeRequest, propose_request::Source},
};
use futures::{StreamExt, stream::FuturesUnordered};
use serde_json::{Value, json};
use tonic::{Code, Status};

use crate::{
    cli::{earnest, eventually, example},
    meddler::{Fault, meddled},
    world::{ALICE, APRICOT, BOB, World},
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
async fn a_deal_that_would_overfill_a_stretch_of_time_is_refused() {
    // A step leaves two seconds for sending, so one call a second serves two deals that overlap.
    let mut world = World::plan().await;
    for party in [ALICE, BOB] {
        world.configs[party]["max_calls_per_second"] = 1.into();
    }
    let mut world = world.started().await;
    let live = [world.deal().await, world.deal().await];
    let is_for_time = |status: Status| {
        status.code() == Code::ResourceExhausted && status.message().contains("calls in time")
    };
    assert!(is_for_time(world.propose().await.unwrap_err()));

    // A restart forgets no promise, and the side that accepts counts too.
    world.kill(ALICE).await;
    world.start(ALICE).await;
    assert!(is_for_time(world.propose().await.unwrap_err()));
    world.kill(ALICE).await;
    world.configs[ALICE]["max_calls_per_second"] = 1000.into();
    world.start(ALICE).await;
    let third = world.propose().await.unwrap();
    world.reaches(BOB, &third, Phase::Offered).await;
    let refused = world.agent(BOB).accept(AcceptRequest { id: third, ..Default::default() }).await;
    assert!(is_for_time(refused.unwrap_err()));

    let tomorrow = ProposeRequest { start_in_ms: 86_400_000, ..world.proposal() };
    let later = world.agent(ALICE).propose(tomorrow).await.unwrap().into_inner().summary.unwrap().id;
    world.accept(&later).await;
    for id in live.iter().chain([&later]) {
        world.completes(id).await;
    }
    assert_eq!(world.holdings(BOB).await, [300, 300, 0, 9850]);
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
    let command = "bench --seconds 1 --in-play 10 --live-deals 20 --live-delta 1h --json";
    let ran = earnest(&command.split(' ').collect::<Vec<_>>());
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
    assert!(number("/deals/completed") <= number("/deals/proposed"), "{figures}");
    let blocks = [("two-party", 6), ("ring", 12), ("broker", 8)]
        .map(|(deal, blocks)| json!({ "deal": deal, "short_delta": blocks, "long_delta": blocks }));
    assert_eq!(figures["blocks"], json!(blocks));
    for rate in ["tx_per_cpu_second", "one_key_tx_per_cpu_second"] {
        assert!(number(&format!("/keys/{rate}")) > 0.0, "{figures}");
    }
    assert_eq!(number("/keys/keys"), 20.0);
    // Two of the twenty are abandoned at the maker's third call. With an hour for each answer, none is late.
    let counts = ["live_deals", "refused", "stalled_calls", "completed", "missed_deadlines"];
    assert_eq!(counts.map(|key| number(&format!("/scale/{key}"))), [20.0, 0.0, 58.0, 18.0, 0.0], "{figures}");
    assert_eq!([0, 1, 2].map(|row| number(&format!("/scale/work/{row}/idle_deals"))), [2.0, 20.0, 0.0]);
    // The first part runs against the wall clock, so a slow machine may miss a deadline there.
    assert_eq!(ran.code, if number("/deals/missed_deadlines") > 0.0 { 3 } else { 0 });
}

#[test]
fn the_benchmark_refuses_a_delta_that_it_cannot_run() {
    for delta in ["1s", "2h", "soon"] {
        earnest(&["bench", "--live-delta", delta]).fails(2, "from 2s to 1h");
    }
}
