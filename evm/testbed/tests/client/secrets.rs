//! A secret goes out in time or not at all, unless it is out already.

use alloy_primitives::hex;
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::{Market, Mishap, Proxy, Service};
use earnest_link::{Chain, Outgoing};
use serde_json::json;

use crate::scene::{ALICE, BOB, GWEI, REDEEM, SWAP, Scene};

const INCLUSION_BOUND_S: u64 = 120;

/// Both assets are locked, and Alice's secret is due.
async fn before_the_reveal() -> (Scene, Proxy, [Outgoing; 1]) {
    let scene = Scene::new().await;
    scene.play(&SWAP[..4]).await;
    let proxy = scene.proxy(Service::default()).await;
    let reveal = [scene.outgoing_on(1, REDEEM)];
    (scene, proxy, reveal)
}

#[tokio::test]
async fn the_present_is_one_fresh_request_that_waits_for_no_send() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    proxy.change(|service| service.holds = Some("eth_getBalance"));
    let look = async {
        proxy.sees("eth_getBalance", 1).await;
        for _ in 0..2 {
            scene.mine(1).await;
            let before = proxy.count("");
            let head = scene.network.node.head().await.unwrap();
            assert_eq!(alice.present_ms().await, Ok(head.timestamp * 1000));
            assert_eq!(proxy.count(""), before + 1);
        }
        proxy.change(|service| service.holds = None);
    };
    assert_eq!(tokio::join!(alice.submit_timely(&reveal), look).0, Ok(vec![None]));
    scene.mine(1).await;
    assert_eq!(scene.cents(ALICE).await, 1000);
}

#[tokio::test]
async fn a_secret_that_time_overtakes_during_preparation_never_reaches_the_endpoint() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    proxy.change(|service| service.holds = Some("eth_maxPriorityFeePerGas"));
    let delay = async {
        proxy.sees("eth_maxPriorityFeePerGas", 1).await;
        scene.approach(&reveal[0], INCLUSION_BOUND_S - 1).await;
        proxy.change(|service| service.holds = None);
    };
    let refusals = tokio::join!(alice.submit_timely(&reveal), delay).0.unwrap();
    assert!(refusals[0].as_ref().unwrap().contains("too near"));
    assert_eq!((proxy.count(&hex::encode(secret(0))), scene.mine(1).await), (0, 0));
}

#[tokio::test]
async fn a_secret_that_waits_out_a_rate_limit_is_not_sent_late() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    proxy.spoil("eth_sendRawTransaction", Mishap::Limit);
    proxy.change(|service| service.holds = Some("eth_sendRawTransaction"));
    let delay = async {
        proxy.sees("eth_sendRawTransaction", 1).await;
        scene.approach(&reveal[0], INCLUSION_BOUND_S - 1).await;
        proxy.change(|service| service.holds = None);
    };
    assert!(tokio::join!(alice.submit_timely(&reveal), delay).0.unwrap()[0].is_some());

    // Nor does it wait in the outbox for the next block.
    let mut updates = alice.updates(None).await.unwrap();
    futures::StreamExt::next(&mut updates).await.unwrap().unwrap();
    assert_eq!((proxy.count("eth_sendRawTransaction"), scene.mine(1).await), (1, 0));
}

#[tokio::test]
async fn a_secret_is_kept_back_while_no_block_would_take_its_bid() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let market = Market { base_fee: 101 * GWEI, ..Market::default() };
    proxy.change(|service| service.pool = Some((scene.wallets[ALICE].address(), market)));
    let refusals = scene.client(ALICE, json!({ "url": proxy.url() })).submit_timely(&reveal).await.unwrap();
    assert!(refusals[0].as_ref().unwrap().contains("max_fee_gwei"));
    assert_eq!(proxy.count("eth_sendRawTransaction"), 0);
}

#[tokio::test]
async fn a_public_secret_is_relayed_up_to_its_deadline() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let relay = [scene.outgoing(REDEEM)];
    scene.approach(&relay[0], 12).await;
    let bob = scene.client(BOB, json!({ "max_fee_gwei": 10 }));
    assert_eq!(bob.submit_timely(&relay).await, Ok(vec![None]));
    scene.mine(1).await;
    assert_eq!(scene.cents(BOB).await, 1000);
}

#[tokio::test]
async fn a_secret_that_went_out_before_a_restart_is_sent_again_up_to_its_deadline() {
    let (scene, _, reveal) = before_the_reveal().await;
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("memory");
    let start = || scene.client(ALICE, json!({ "max_fee_gwei": 10 })).remembering(file.clone());
    assert_eq!(start().submit_timely(&reveal).await, Ok(vec![None]));
    scene.mine(1).await;
    scene.network.node.reorg(1).await.unwrap();
    scene.approach(&reveal[0], 12).await;
    assert_eq!(scene.cents(ALICE).await, 898);

    crate::scene::appears(&file).await;
    assert_eq!(start().submit_timely(&reveal).await, Ok(vec![None]));
    scene.mine(1).await;
    assert_eq!(scene.cents(ALICE).await, 1000);
}
