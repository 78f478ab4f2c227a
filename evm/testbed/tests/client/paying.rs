//! Payments outside any deal.

use alloy_primitives::U256;
use earnest_core::Amount;
use earnest_evm::Message;
use earnest_evm_testbed::fixtures::{Quirk, set_quirks};
use earnest_evm_testbed::{ETHER, Mishap, Service};
use earnest_link::{Chain, ChainError};
use futures::StreamExt;
use serde_json::json;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, PREMIUM, Scene};

async fn pay(scene: &Scene, client: &impl Chain, to: usize, asset: &str) -> Result<Vec<u8>, ChainError> {
    client.pay(scene.wallets[to].address().as_slice(), asset, Amount::new(ETHER).unwrap()).await
}

#[tokio::test]
async fn a_payment_is_followed_through_a_higher_bid_and_the_endpoints_faults() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service::default()).await;
    let client = scene.client(ALICE, json!({ "url": proxy.url() }));
    let id = pay(&scene, &client, BOB, "ETH").await.unwrap();
    let pooled = || format!("{:?}", scene.network.node.pool().unwrap());
    let first = pooled();
    scene.network.node.mine_empty(100).await.unwrap();
    client.updates(None).await.unwrap().next().await.unwrap().unwrap();
    assert_ne!(pooled(), first, "the bid is raised");

    assert_eq!(scene.mine(CONFIRMATIONS - 1).await, 1);
    assert_eq!(client.is_paid(&id).await, Ok(false));
    scene.mine(1).await;
    proxy.spoil("eth_getTransactionReceipt", Mishap::Refusal("transaction indexing is in progress"));
    assert!(!matches!(client.is_paid(&id).await, Err(ChainError::Refused(_))));

    // By now the outbox has let the transaction go.
    for _ in 0..2 {
        pay(&scene, &client, BOB, "ETH").await.unwrap();
        scene.mine(CONFIRMATIONS + 1).await;
    }
    assert_eq!(client.is_paid(&id).await, Ok(true));
    assert_eq!(scene.rpc.balance(scene.wallets[BOB].address()).await.unwrap(), U256::from(13 * ETHER));
}

#[tokio::test]
async fn a_payment_whose_nonce_goes_to_another_transaction_is_refused_once_that_is_confirmed() {
    let scene = Scene::new().await;
    let client = scene.client(BOB, json!({}));
    let id = pay(&scene, &client, ALICE, "ETH").await.unwrap();
    scene.land(BOB, PREMIUM).await;
    assert_eq!(client.is_paid(&id).await, Ok(false));
    scene.mine(CONFIRMATIONS).await;
    assert!(matches!(client.is_paid(&id).await, Err(ChainError::Refused(why)) if why.contains("nonce")));
    assert_eq!(scene.cents(ALICE).await, 1000);
}

#[tokio::test]
async fn a_token_that_returns_false_has_not_paid() {
    let scene = Scene::with_token(&[Quirk::ReturnsNothing]).await;
    let token = scene.leg().token;
    let client = scene.client(ALICE, json!({ "tokens": { "TOK": token } }));
    let paid = pay(&scene, &client, BOB, "TOK").await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(client.is_paid(&paid).await, Ok(true));

    // The token changes its mind after the payment is sent, and before it is mined.
    let unpaid = pay(&scene, &client, BOB, "TOK").await.unwrap();
    scene.mine(1).await;
    scene.network.node.reorg(1).await.unwrap();
    scene.network.transact(Message::call(token, &set_quirks(&[Quirk::ReturnsFalse]))).await.unwrap();
    client.updates(None).await.unwrap().next().await.unwrap().unwrap();
    assert_eq!(scene.mine(CONFIRMATIONS).await, 1);
    assert!(matches!(client.is_paid(&unpaid).await, Err(ChainError::Refused(why)) if why.contains("moved")));

    assert!(matches!(pay(&scene, &client, BOB, "TOK").await, Err(ChainError::Refused(_))));
    assert_eq!(scene.mine(1).await, 0);
    assert_eq!(scene.tokens(BOB).await, ETHER);
}

#[tokio::test]
async fn a_payment_that_an_endpoint_passes_on_and_then_calls_timed_out_is_made_once() {
    let scene = Scene::new().await;
    let proxy = scene.proxy(Service::default()).await;
    let client = scene.client(ALICE, json!({ "url": proxy.url() }));
    (0..3).for_each(|_| proxy.spoil("eth_sendRawTransaction", Mishap::LateRefusal("request timed out")));
    let id = pay(&scene, &client, BOB, "ETH").await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert_eq!((client.is_paid(&id).await, scene.cents(BOB).await), (Ok(true), 1100));
}
