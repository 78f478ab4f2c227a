//! A secret goes out in time or not at all, unless it is out already.

use alloy_primitives::hex;
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::{Market, Mishap, Proxy, Service};
use earnest_link::{Chain, NotSent, Outgoing};
use serde_json::json;

use crate::scene::{ALICE, BOB, Disk, GWEI, REDEEM, SWAP, Scene};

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
async fn the_present_is_asked_afresh_and_waits_for_no_send() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    proxy.change(|service| service.holds = Some("eth_getTransactionCount"));
    let look = async {
        proxy.sees("eth_getTransactionCount", 1).await;
        for _ in 0..2 {
            scene.mine(1).await;
            let head = scene.network.node.head().await.unwrap();
            let present = alice.present().await.unwrap();
            assert_eq!(
                (present.time_ms, present.coins.units()),
                (head.timestamp * 1000, scene.wei(ALICE).await)
            );
        }
        proxy.change(|service| service.holds = None);
    };
    assert_eq!(tokio::join!(alice.submit(&reveal), look).0, Ok(vec![Ok(())]));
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
    let refusals = tokio::join!(alice.submit(&reveal), delay).0.unwrap();
    assert_eq!(refusals, [Err(NotSent::TooLate)]);
    assert_eq!((proxy.count(&hex::encode(secret(0))), scene.mine(1).await), (0, 0));
}

#[tokio::test]
async fn a_secret_that_an_endpoint_has_refused_is_out_and_so_is_tried_until_its_deadline() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let alice = scene.client(ALICE, json!({ "url": proxy.url() }));
    proxy.spoil("eth_sendRawTransaction", Mishap::Limit);
    proxy.change(|service| service.holds = Some("eth_sendRawTransaction"));
    let delay = async {
        proxy.sees("eth_sendRawTransaction", 1).await;
        scene.approach(&reveal[0], INCLUSION_BOUND_S - 1).await;
        proxy.change(|service| service.holds = None);
    };
    assert_eq!(tokio::join!(alice.submit(&reveal), delay).0, Ok(vec![Ok(())]));
    assert_eq!((scene.mine(1).await, scene.cents(ALICE).await), (1, 1000));
}

#[tokio::test]
async fn a_secret_whose_fee_cannot_be_paid_is_in_no_request() {
    let (scene, proxy, reveal) = before_the_reveal().await;
    let market = Market { base_fee: 101 * GWEI, ..Market::default() };
    proxy.change(|service| service.pool = Some((scene.wallets[ALICE].address(), market)));
    let (alice, [reveal]) = (scene.client(ALICE, json!({ "url": proxy.url() })), reveal);
    let small = Outgoing { saves: 1_000_000.into(), ..reveal.clone() };
    let short =
        Outgoing { set_aside: earnest_core::Amount::new(scene.wei(ALICE).await - 1000).unwrap(), ..reveal };
    assert_eq!(
        alice.submit(&[small, short]).await,
        Ok(vec![Err(NotSent::FeeTooHigh), Err(NotSent::ShortOfMoney)])
    );
    scene.show(&alice).await;
    assert_eq!(proxy.count(&hex::encode(secret(0))), 0);
}

#[tokio::test]
async fn a_secret_that_would_not_be_taken_is_in_no_request_and_one_that_would_is_in_one() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service::default()).await;
    let (alice, reveal) =
        (scene.client(ALICE, json!({ "url": proxy.url() })), [scene.outgoing_on(1, REDEEM)]);
    for (calls, requests) in [(&SWAP[..3], 0), (&SWAP[3..4], 1)] {
        scene.play(calls).await;
        assert_eq!(alice.submit(&reveal).await.unwrap()[0].is_ok(), requests == 1);
        assert_eq!(proxy.count(&hex::encode(secret(0))), requests);
    }
}

#[tokio::test]
async fn a_public_secret_is_relayed_up_to_its_deadline() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let relay = [scene.outgoing(REDEEM)];
    scene.approach(&relay[0], 12).await;
    let bob = scene.client(BOB, json!({ "max_fee_gwei": 10 }));
    assert_eq!(bob.submit(&relay).await, Ok(vec![Ok(())]));
    scene.mine(1).await;
    assert_eq!(scene.cents(BOB).await, 1000);
}

#[tokio::test]
async fn a_secret_that_went_out_before_a_restart_is_sent_again_up_to_its_deadline() {
    let (scene, _, reveal) = before_the_reveal().await;
    let disk = Disk::default();
    let start = || scene.restart(ALICE, json!({}), &disk);
    assert_eq!(start().submit(&reveal).await, Ok(vec![Ok(())]));
    scene.mine(1).await;
    scene.network.node.reorg(1).await.unwrap();
    scene.approach(&reveal[0], 12).await;
    assert_eq!(scene.cents(ALICE).await, 898);

    let alice = start();
    assert_eq!(alice.submit(&reveal).await, Ok(vec![Ok(())]));
    scene.show(&alice).await;
    scene.mine(1).await;
    assert_eq!(scene.cents(ALICE).await, 1000);
}
