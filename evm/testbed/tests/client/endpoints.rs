//! Endpoints that limit, prune, lag and fail.

use std::sync::Arc;

use earnest_core::Action;
use earnest_evm::EvmChain;
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::{Faults, Mishap, Network, Service};
use earnest_link::{Chain, ChainError, ChainInfo, Contract, Event, Update, Watcher, follow};
use futures::StreamExt;
use futures::stream::BoxStream;
use serde_json::json;
use tokio::sync::mpsc;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, ESCROW, PREMIUM, REDEEM, SWAP, Scene, appears};

type Updates = BoxStream<'static, Result<Update, ChainError>>;

/// A free plan at its worst: narrow pages of logs, and no old state to shorten a search.
fn stingy() -> Service {
    Service { log_range: Some(5), state_depth: Some(32), ..Service::default() }
}

async fn watch(scene: &Scene, client: &EvmChain, contract: usize) -> Updates {
    client.watch(&Contract { id: contract, ..scene.contract() });
    client.updates(None).await.unwrap()
}

/// The actions reported until the stream has caught up with the chain.
async fn catch_up(scene: &Scene, updates: &mut Updates) -> Vec<Action> {
    let tip_ms = scene.network.node.head().await.unwrap().timestamp * 1000;
    let mut actions = Vec::new();
    loop {
        let update = updates.next().await.unwrap().unwrap();
        actions.extend(update.events.iter().map(|event| event.call.action));
        if update.head.is_some_and(|head| head.tip_ms == tip_ms) {
            return actions;
        }
    }
}

#[tokio::test]
async fn a_missing_header_deep_into_a_deal_under_a_rate_limit_costs_one_request() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service { requests_per_second: Some(15), ..stingy() }).await;
    scene.play(&SWAP[..4]).await;
    scene.mine(70).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url() }));
    let mut updates = watch(&scene, &bob, 1).await;
    assert_eq!(catch_up(&scene, &mut updates).await, [PREMIUM, ESCROW]);

    let searched = proxy.count("eth_getLogs");
    proxy.spoil("eth_call", Mishap::Refusal("header not found"));
    scene.play(&SWAP[4..5]).await;
    assert_eq!(updates.next().await.unwrap().unwrap().overheard, [(scene.agreement.id(), secret(0).0)]);
    assert_eq!(bob.submit_timely(&[scene.outgoing(REDEEM)]).await, Ok(vec![None]));
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.cents(BOB).await, 1000);

    // Nor does a new stream search again.
    assert_eq!(catch_up(&scene, &mut watch(&scene, &bob, 1).await).await, [PREMIUM, ESCROW, REDEEM]);
    assert_eq!(proxy.count("eth_getLogs"), searched + 1);
}

#[tokio::test]
async fn a_secret_is_told_before_the_history_and_a_restart_goes_on_with_the_search() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(stingy()).await;
    scene.play(&SWAP[..4]).await;
    scene.mine(100).await;
    scene.play(&SWAP[4..5]).await;
    scene.mine(CONFIRMATIONS).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("memory");
    let start = || scene.client(BOB, json!({ "url": proxy.url(), "log_range": 5 })).remembering(file.clone());

    let first = watch(&scene, &start(), 1).await.next().await.unwrap().unwrap();
    assert_eq!((first.overheard, first.head), (vec![(scene.agreement.id(), secret(0).0)], None));
    assert_eq!(proxy.count("eth_getLogs"), 1);

    appears(&file).await;
    let newest_page = format!("\"toBlock\":\"{:#x}\"", scene.network.node.head().await.unwrap().number);
    let asked = proxy.count(&newest_page);
    assert_eq!(catch_up(&scene, &mut watch(&scene, &start(), 1).await).await, [PREMIUM, ESCROW, REDEEM]);
    assert_eq!((asked, proxy.count(&newest_page)), (1, 1));

    std::fs::write(&file, "{ damaged").unwrap();
    assert_eq!(catch_up(&scene, &mut watch(&scene, &start(), 1).await).await, [PREMIUM, ESCROW, REDEEM]);
}

#[tokio::test]
async fn what_was_remembered_before_a_reorg_is_not_believed() {
    let scene = Scene::new().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("memory");
    let start = || scene.client(BOB, json!({ "confirmations": 1 })).remembering(file.clone());
    scene.play(&SWAP[..3]).await;
    assert_eq!(catch_up(&scene, &mut watch(&scene, &start(), 0).await).await, [PREMIUM, ESCROW]);
    appears(&file).await;
    scene.network.node.reorg(1).await.unwrap();
    assert_eq!(catch_up(&scene, &mut watch(&scene, &start(), 0).await).await, [PREMIUM]);
}

#[tokio::test]
async fn old_state_spares_reading_the_empty_blocks() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service { state_depth: None, ..stingy() }).await;
    scene.mine(20).await;
    scene.land(BOB, PREMIUM).await;
    scene.mine(90).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url(), "log_range": 5 }));
    assert_eq!(catch_up(&scene, &mut watch(&scene, &bob, 0).await).await, [PREMIUM]);
    assert_eq!(proxy.count("eth_getLogs"), 1);
}

#[tokio::test]
async fn an_index_that_lags_starts_no_search_of_the_whole_chain() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(stingy()).await;
    scene.mine(80).await;
    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    scene.network.node.set_faults(Faults { hide_logs: true, ..Faults::default() }).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url(), "log_range": 5 }));
    assert!(bob.calls(&[scene.contract()]).await.is_err());
    assert_eq!(proxy.count("eth_getLogs"), 1);
    scene.network.node.set_faults(Faults::default()).await;
    assert_eq!(bob.calls(&[scene.contract()]).await.unwrap().len(), 1);
}

#[tokio::test]
async fn nor_does_one_that_lags_until_the_state_of_that_block_is_gone() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service { hides_logs: true, ..stingy() }).await;
    scene.mine(80).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url(), "log_range": 5 }));
    scene.land(BOB, PREMIUM).await;
    for _ in 0..5 {
        assert!(bob.calls(&[scene.contract()]).await.is_err());
        scene.mine(12).await;
    }
    proxy.change(|service| service.hides_logs = false);
    assert_eq!(bob.calls(&[scene.contract()]).await.unwrap().len(), 1);
    assert_eq!(proxy.count("eth_getLogs"), 6);
}

#[tokio::test]
async fn an_endpoint_that_leaves_a_secret_out_of_its_logs_is_left() {
    let scene = Scene::new().await;
    let stuck = scene.proxy(Service { hides_logs: true, ..Service::default() }).await;
    scene.play(&SWAP[..5]).await;
    let bob = scene.client(BOB, json!({ "url": stuck.url(), "fallbacks": [{ "url": scene.config.url }] }));
    assert!(watch(&scene, &bob, 1).await.next().await.unwrap().is_err());
    let update = watch(&scene, &bob, 1).await.next().await.unwrap().unwrap();
    assert_eq!(update.overheard, [(scene.agreement.id(), secret(0).0)]);
}

struct Ear(mpsc::UnboundedSender<Update>);

impl Watcher for Ear {
    fn connected(&self, _: ChainInfo) {}
    fn update(&self, update: Update) {
        let _ = self.0.send(update);
    }
    fn fetched(&self, _: &[Contract], events: Vec<Event>) {
        self.update(Update { events, ..Update::default() });
    }
    fn failed(&self, _: ChainError) {}
}

#[tokio::test]
async fn a_secret_overtakes_the_fetch_of_another_contracts_history() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(stingy()).await;
    scene.play(&SWAP[..4]).await;
    scene.mine(40).await;
    let bob = Arc::new(scene.client(BOB, json!({ "url": proxy.url(), "confirmations": 1 })));
    bob.watch(&Contract { id: 1, ..scene.contract() });
    let (sender, mut heard) = mpsc::unbounded_channel();
    let follower = follow(bob, None, Ear(sender));
    while heard.recv().await.unwrap().head.is_none() {}

    let slow_query = alloy_primitives::hex::encode(scene.leg().id());
    proxy.change(|service| service.holds = Some(slow_query.clone().leak()));
    follower.fetch(vec![scene.contract()]);
    proxy.sees(&slow_query, 1).await;
    scene.play(&SWAP[4..5]).await;
    let early = heard.recv().await.unwrap();
    assert_eq!((early.overheard, early.head), (vec![(scene.agreement.id(), secret(0).0)], None));

    proxy.change(|service| service.holds = None);
    for (contract, calls) in [(0, 2), (1, 1)] {
        let events = heard.recv().await.unwrap().events;
        assert_eq!((events[0].contract, events.len()), (contract, calls));
    }
}

#[tokio::test]
async fn calls_go_out_within_a_limit_of_credits_while_the_stream_polls() {
    let scene = Scene::with_token(&[]).await;
    let proxy = scene.proxy(Service { credits_per_second: Some(500), ..stingy() }).await;
    scene.play(&[SWAP[0], SWAP[1], SWAP[3]]).await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url(), "log_range": 5 }));
    let polling = tokio::spawn(watch(&scene, &alice, 1).await.for_each(async |_| ()));
    for call in [scene.outgoing(ESCROW), scene.outgoing_on(1, REDEEM)] {
        alice.present_ms().await.unwrap();
        assert_eq!(alice.submit_timely(&[call]).await, Ok(vec![None]));
        scene.mine(1).await;
    }
    polling.abort();
    assert_eq!((scene.tokens(ALICE).await, scene.cents(ALICE).await), (9 * earnest_evm_testbed::ETHER, 1100));
    assert!(proxy.limited() * 4 < proxy.count(""), "{} of {} were refused", proxy.limited(), proxy.count(""));
}

#[tokio::test]
async fn each_step_takes_the_requests_that_the_manual_states() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service::default()).await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    let mut counted = 0;
    let mut requests = || proxy.count("") - std::mem::replace(&mut counted, proxy.count(""));

    let mut updates = alice.updates(None).await.unwrap();
    catch_up(&scene, &mut updates).await;
    assert_eq!(requests(), 2, "a poll with no deal");

    scene.play(&SWAP[1..2]).await;
    alice.submit_timely(&[scene.outgoing(ESCROW)]).await.unwrap();
    assert_eq!(requests(), 9, "a lock");
    scene.mine(1).await;
    scene.play(&[SWAP[0], SWAP[3]]).await;
    alice.submit_timely(&[scene.outgoing_on(1, REDEEM)]).await.unwrap();
    assert_eq!(requests(), 9, "a first reveal");

    let bob = scene.client(BOB, json!({ "url": proxy.url() }));
    scene.mine(CONFIRMATIONS).await;
    let mut updates = watch(&scene, &bob, 0).await;
    catch_up(&scene, &mut updates).await;
    requests();
    scene.mine(1).await;
    catch_up(&scene, &mut updates).await;
    assert_eq!(requests(), 3, "a block with one leg to follow");
    bob.submit_timely(&[scene.outgoing(REDEEM)]).await.unwrap();
    assert_eq!(requests(), 7, "a relay");
}

#[tokio::test]
async fn a_fallback_takes_over_with_its_own_authorization_and_only_on_the_right_chain() {
    let scene = Scene::new().await;
    let first = scene.proxy(Service { is_down: true, ..Service::default() }).await;
    let other_chain = Network::start(8, 1_800_000_000).await.unwrap();
    let last = scene.proxy(Service { authorization: Some("Bearer sesame"), ..Service::default() }).await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("token");
    earnest_service::write_private(&file, b"Bearer sesame\n").unwrap();

    let refusal = scene.client(BOB, json!({ "url": last.url() })).connect().await.unwrap_err();
    assert!(refusal.to_string().contains("401"), "{refusal}");

    let fallbacks =
        json!([{ "url": other_chain.node.url() }, { "url": last.url(), "authorization_file": file }]);
    let bob = scene.client(BOB, json!({ "url": first.url(), "fallbacks": fallbacks }));
    assert_eq!(bob.submit(&[scene.outgoing(PREMIUM)]).await, Ok(vec![None]));
    scene.mine(1).await;
    assert_eq!((scene.cents(BOB).await, first.count("")), (999, 1));
}

#[tokio::test]
async fn an_endpoint_that_has_stalled_is_left_although_it_answers() {
    let scene = Scene::new().await;
    let stalled_at = Some(scene.network.node.head().await.unwrap().number);
    let stalled = scene.proxy(Service { stalled_at, ..Service::default() }).await;
    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    let alice =
        scene.client(ALICE, json!({ "url": stalled.url(), "fallbacks": [{ "url": scene.config.url }] }));
    assert_eq!(catch_up(&scene, &mut watch(&scene, &alice, 0).await).await, [PREMIUM]);
}

#[tokio::test]
async fn a_call_is_relied_on_once_its_block_is_safe_or_finalized() {
    for (tag, wait) in [("safe", 3), ("finalized", 6)] {
        let scene = Scene::new().await;
        let proxy = scene.proxy(Service { finality_lag: 6, ..Service::default() }).await;
        let alice = scene.client(ALICE, json!({ "url": proxy.url(), "confirmations": tag }));
        let mut updates = watch(&scene, &alice, 0).await;
        scene.land(BOB, PREMIUM).await;
        scene.mine(wait - 1).await;
        assert_eq!(catch_up(&scene, &mut updates).await, []);
        scene.mine(1).await;
        assert_eq!(catch_up(&scene, &mut updates).await, [PREMIUM]);
    }
}
