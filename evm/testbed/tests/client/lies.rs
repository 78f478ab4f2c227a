//! One good endpoint is enough, whatever the other does and whichever comes first in the table.

use std::sync::Arc;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use alloy_primitives::U256;
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::{ETHER, Mishap, Service};
use earnest_link::{Chain, Endpoint, Internet, Outside, Proxies, Unanswered};
use futures::StreamExt;
use reqwest::Url;
use serde_json::{Value, json};

use crate::recovery::{found, salvage};
use crate::scene::{BOB, CONFIRMATIONS, ESCROW, PREMIUM, REDEEM, SWAP, Scene};

/// The world, with a wall clock that stands at a chain's time in seconds.
struct At(u64);

impl Outside for At {
    fn endpoint(&self, url: &Url, proxies: Proxies) -> Result<Box<dyn Endpoint>, Unanswered> {
        Internet.endpoint(url, proxies)
    }

    fn wall_clock(&self) -> SystemTime {
        UNIX_EPOCH + Duration::from_secs(self.0)
    }
}

fn add(number: &mut Value, more: u128) {
    *number = json!(serde_json::from_value::<U256>(number.clone()).unwrap() + U256::from(more));
}

fn hides_calls(method: &str, _: &Value, result: &mut Value) {
    match method {
        "eth_call" => *result = json!(format!("{:#066x}", 0)),
        "eth_getLogs" => *result = json!([]),
        "eth_getTransactionCount" => *result = json!("0x0"),
        _ => {}
    }
}

fn faults() -> Vec<(&'static str, Service)> {
    let lying = |lie| Service { lie: Some(lie), swallows: true, ..Service::default() };
    vec![
        ("is down", Service { is_down: true, ..Service::default() }),
        ("hangs", Service { holds: Some(""), ..Service::default() }),
        ("has stalled", Service { stalled_at: Some(3), swallows: true, ..Service::default() }),
        ("has no logs", Service { lacks: Some("eth_getLogs"), ..Service::default() }),
        ("withholds logs", Service { hides_logs: true, ..Service::default() }),
        ("hides every call", lying(hides_calls)),
        (
            "is a day ahead",
            lying(|method, params, result| {
                hides_calls(method, params, result);
                result.get_mut("timestamp").into_iter().for_each(|time| add(time, 86_400));
            }),
        ),
        (
            "says that the account is empty",
            lying(|method, _, result| {
                if method == "eth_getBalance" {
                    *result = json!("0x0")
                }
            }),
        ),
        (
            "tells of dear gas",
            lying(|method, _, result| match method {
                "eth_maxPriorityFeePerGas" | "eth_estimateGas" => add(result, 10_u128.pow(12)),
                _ => result.get_mut("baseFeePerGas").into_iter().for_each(|fee| add(fee, 10_u128.pow(12))),
            }),
        ),
    ]
}

/// Bob's claim is due, and he has a bad endpoint and a good one.
async fn with_each_fault(test: impl AsyncFn(&Scene, earnest_evm::EvmChain, &str)) {
    // Each round leaves the chain as it was, so one serves for all.
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    scene.mine(CONFIRMATIONS).await;
    for (fault, service) in faults() {
        for good_place in 0..2 {
            let bad = scene.proxy(service.clone()).await;
            let mut urls = [&scene.config.url, bad.url()];
            urls.rotate_left(good_place);
            // The endpoint that hangs is waited for, so it gets a short bound.
            let bound = if service.holds.is_some() { "12s" } else { "60s" };
            let table =
                json!({ "url": urls[0], "fallbacks": [{ "url": urls[1] }], "inclusion_bound": bound });
            let outside = Arc::new(At(scene.network.node.head().await.unwrap().timestamp));
            let before = scene.wei(BOB).await;
            test(&scene, scene.client_in(BOB, table, outside), fault).await;
            let fee = before + ETHER + ETHER / 100 - scene.wei(BOB).await;
            assert!(fee < ETHER / 10_000, "an endpoint that {fault} made the fee {fee}");
            drop(bad);
            scene.network.node.reorg(1).await.unwrap();
        }
    }
}

#[tokio::test]
async fn a_claim_is_seen_and_made_at_the_going_rate() {
    with_each_fault(async |scene, bob, fault| {
        let rate = bob.connect().await.unwrap().fees.unwrap().rate;
        let update = scene.look(&mut scene.watch(&bob, 1).await).await;
        assert_eq!(
            Vec::from_iter(update.events.iter().map(|event| event.call.action)),
            [PREMIUM, ESCROW, REDEEM],
            "{fault}"
        );
        assert!(update.overheard.contains(&(scene.agreement.id(), secret(0).0)), "{fault}");
        assert_eq!(bob.calls(&[scene.contract()]).await.unwrap().len(), 2, "{fault}");
        let present = bob.present().await.unwrap();
        assert_eq!(Some(present.time_ms), update.head.map(|head| head.tip_ms), "{fault}");
        assert!(rate.units() < 2_000_000_000, "{fault}");
        assert_eq!(scene.call(&bob, REDEEM).await, Ok(()), "{fault}");
        assert_eq!(scene.network.node.mine_after(1).await.unwrap(), 1, "{fault}");
    })
    .await;
}

#[tokio::test]
async fn a_lost_deal_is_found_and_claimed() {
    with_each_fault(async |scene, bob, fault| {
        assert_eq!(found(&bob).await.len(), 1, "{fault}");
        salvage(scene, &bob, BOB, scene.agreement.id()).await;
    })
    .await;
}

#[tokio::test]
async fn a_secret_is_taken_from_an_endpoint_that_can_tell_nothing_else() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let lame = scene.proxy(Service { lacks: Some("eth_call"), ..Service::default() }).await;
    let bob = scene.client(BOB, json!({ "url": lame.url() }));
    let mut updates = scene.watch(&bob, 1).await;
    assert_eq!(updates.next().await.unwrap().unwrap().overheard, [(scene.agreement.id(), secret(0).0)]);
    assert!(updates.next().await.unwrap().is_err());
}

#[tokio::test]
async fn no_side_query_fails_a_poll_or_a_claim() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let proxy = scene.proxy(Service { lacks: Some("eth_estimateGas"), ..Service::default() }).await;
    for method in ["eth_maxPriorityFeePerGas", "eth_gasPrice"].repeat(9) {
        proxy.spoil(method, Mishap::Refusal("no"));
    }
    let bob = scene.client(BOB, json!({ "url": proxy.url() }));
    bob.connect().await.unwrap();
    assert_eq!(scene.news(&mut scene.watch(&bob, 0).await).await, [PREMIUM, ESCROW]);
    scene.call(&bob, REDEEM).await.unwrap();
    assert_eq!((scene.mine(1).await, scene.cents(BOB).await), (1, 1000));
}
