//! Endpoints that limit, prune, lag and fail.

use std::sync::Arc;

use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::{Faults, Mishap, Network, Service};
use earnest_link::{Chain, ChainError, ChainInfo, Contract, Event, Update, Watcher, follow};
use futures::StreamExt;
use serde_json::json;
use tokio::sync::mpsc;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, Disk, ESCROW, PREMIUM, REDEEM, SWAP, Scene};

/// A free plan at its worst: narrow pages of logs, and no old state to shorten a search.
fn stingy() -> Service {
    Service { log_range: Some(5), state_depth: Some(32), ..Service::default() }
}

#[tokio::test]
async fn a_missing_header_deep_into_a_deal_under_a_rate_limit_costs_one_request() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service { requests_per_second: Some(15), ..stingy() }).await;
    scene.play(&SWAP[..4]).await;
    scene.mine(70).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url() }));
    let mut updates = scene.watch(&bob, 1).await;
    assert_eq!(scene.news(&mut updates).await, [PREMIUM, ESCROW]);

    let searched = proxy.count("eth_getLogs");
    proxy.spoil("eth_call", Mishap::Refusal("header not found"));
    scene.play(&SWAP[4..5]).await;
    assert_eq!(updates.next().await.unwrap().unwrap().overheard, [(scene.agreement.id(), secret(0).0)]);
    assert_eq!(bob.submit(&[scene.outgoing(REDEEM)]).await, Ok(vec![Ok(())]));
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.cents(BOB).await, 1000);

    // Nor does a new stream search again.
    assert_eq!(scene.news(&mut scene.watch(&bob, 1).await).await, [PREMIUM, ESCROW, REDEEM]);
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
    let disk = Disk::default();
    let start = || scene.restart(BOB, json!({ "url": proxy.url(), "log_range": 5 }), &disk);

    let first = scene.watch(&start(), 1).await.next().await.unwrap().unwrap();
    assert_eq!((first.overheard, first.head), (vec![(scene.agreement.id(), secret(0).0)], None));
    assert_eq!(proxy.count("eth_getLogs"), 1);

    let newest_page = format!("\"toBlock\":\"{:#x}\"", scene.network.node.head().await.unwrap().number);
    let asked = proxy.count(&newest_page);
    assert_eq!(scene.news(&mut scene.watch(&start(), 1).await).await, [PREMIUM, ESCROW, REDEEM]);
    assert_eq!((asked, proxy.count(&newest_page)), (1, 1));

    disk.lock().unwrap().values_mut().for_each(|note| *note = b"{ damaged".to_vec());
    assert_eq!(scene.news(&mut scene.watch(&start(), 1).await).await, [PREMIUM, ESCROW, REDEEM]);
}

#[tokio::test]
async fn what_was_remembered_before_a_reorg_is_not_believed() {
    let scene = Scene::new().await;
    let disk = Disk::default();
    let start = || scene.restart(BOB, json!({ "confirmations": 1 }), &disk);
    scene.play(&SWAP[..3]).await;
    assert_eq!(scene.news(&mut scene.watch(&start(), 0).await).await, [PREMIUM, ESCROW]);
    scene.network.node.reorg(1).await.unwrap();
    assert_eq!(scene.news(&mut scene.watch(&start(), 0).await).await, [PREMIUM]);
}

#[tokio::test]
async fn old_state_spares_reading_the_empty_blocks() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service { state_depth: None, ..stingy() }).await;
    scene.mine(20).await;
    scene.land(BOB, PREMIUM).await;
    scene.mine(90).await;
    let bob = scene.client(BOB, json!({ "url": proxy.url(), "log_range": 5 }));
    assert_eq!(scene.news(&mut scene.watch(&bob, 0).await).await, [PREMIUM]);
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
    bob.track(&Contract { id: 1, ..scene.contract() }.into());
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
    let polling = tokio::spawn(scene.watch(&alice, 1).await.for_each(async |_| ()));
    for call in [scene.outgoing(ESCROW), scene.outgoing_on(1, REDEEM)] {
        alice.present().await.unwrap();
        assert_eq!(alice.submit(&[call]).await, Ok(vec![Ok(())]));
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
    // How often the head is polled depends on how long the test takes.
    let (all, mut counted) = (|| proxy.count("") - proxy.count(r#"["latest",false]"#), 0);
    let mut requests = || all() - std::mem::replace(&mut counted, all());

    alice.connect().await.unwrap();
    requests();
    scene.show(&alice).await;
    assert_eq!(requests(), 1, "a poll with no deal");

    scene.play(&SWAP[1..2]).await;
    alice.submit(&[scene.outgoing(ESCROW)]).await.unwrap();
    assert_eq!(requests(), 7, "a lock");
    scene.mine(1).await;
    scene.play(&[SWAP[0], SWAP[3]]).await;
    alice.submit(&[scene.outgoing_on(1, REDEEM)]).await.unwrap();
    assert_eq!(requests(), 7, "a first reveal");

    let bob = scene.client(BOB, json!({ "url": proxy.url() }));
    bob.connect().await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    let mut updates = scene.watch(&bob, 0).await;
    scene.news(&mut updates).await;
    requests();
    scene.mine(1).await;
    scene.news(&mut updates).await;
    assert_eq!(requests(), 2, "a block with one leg to follow");
    bob.submit(&[scene.outgoing(REDEEM)]).await.unwrap();
    assert_eq!(requests(), 6, "a relay");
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
    assert_eq!(bob.submit(&[scene.outgoing(PREMIUM)]).await, Ok(vec![Ok(())]));
    scene.mine(1).await;
    assert_eq!((scene.cents(BOB).await, other_chain.node.pool().unwrap().len()), (999, 0));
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
    assert_eq!(scene.news(&mut scene.watch(&alice, 0).await).await, [PREMIUM]);
}

#[tokio::test]
async fn a_call_is_relied_on_once_its_block_is_safe_or_finalized() {
    for (tag, wait) in [("safe", 3), ("finalized", 6)] {
        let scene = Scene::new().await;
        let proxy = scene.proxy(Service { finality_lag: 6, ..Service::default() }).await;
        let alice = scene.client(ALICE, json!({ "url": proxy.url(), "confirmations": tag }));
        let mut updates = scene.watch(&alice, 0).await;
        scene.land(BOB, PREMIUM).await;
        scene.mine(wait - 1).await;
        assert_eq!(scene.news(&mut updates).await, []);
        scene.mine(1).await;
        assert_eq!(scene.news(&mut updates).await, [PREMIUM]);
    }
}
