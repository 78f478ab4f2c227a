//! Payments outside any deal.

use alloy_primitives::U256;
use earnest_core::Amount;
use earnest_evm::Message;
use earnest_evm_testbed::fixtures::{Quirk, set_quirks};
use earnest_evm_testbed::{ETHER, Mishap, Service};
use earnest_link::{Chain, ChainError, ChainRules, Journal, Notes, Payment, Stage, Sum, Wallet};
use futures::FutureExt;
use serde_json::json;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, Disk, PREMIUM, Scene};

async fn pay(scene: &Scene, client: &impl Chain, to: usize, asset: &str) -> Result<Vec<u8>, ChainError> {
    Ok(client
        .pay(scene.wallets[to].address().as_slice(), asset, Sum::Exactly(Amount::new(ETHER).unwrap()))
        .await?
        .id)
}

async fn payment(client: &impl Chain, id: &[u8]) -> Payment {
    client.payments().await.unwrap().into_iter().find(|payment| payment.id == id).unwrap()
}

async fn stage(client: &impl Chain, id: &[u8]) -> Stage {
    payment(client, id).await.stage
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
    scene.show(&client).await;
    assert_ne!(pooled(), first, "the bid is raised");

    let raised = scene.network.node.pool().unwrap()[0].encode_canonical_to_vec();
    assert_eq!(scene.mine(CONFIRMATIONS - 1).await, 1);
    let mined = payment(&client, &id).await;
    assert_eq!(
        (mined.stage, mined.transaction),
        (Stage::Mined, alloy_primitives::keccak256(raised).to_vec())
    );
    scene.mine(1).await;
    proxy.spoil("eth_getTransactionReceipt", Mishap::Refusal("transaction indexing is in progress"));
    assert!(!matches!(stage(&client, &id).await, Stage::Failed(_)));

    // By now the outbox has let the transaction go.
    for _ in 0..2 {
        pay(&scene, &client, BOB, "ETH").await.unwrap();
        scene.mine(CONFIRMATIONS + 1).await;
    }
    assert_eq!(stage(&client, &id).await, Stage::Confirmed);
    assert_eq!(scene.rpc.balance(scene.wallets[BOB].address()).await.unwrap(), U256::from(13 * ETHER));
}

#[tokio::test]
async fn a_payment_whose_nonce_goes_to_another_transaction_is_refused_once_that_is_confirmed() {
    let scene = Scene::new().await;
    let client = scene.client(BOB, json!({}));
    let id = pay(&scene, &client, ALICE, "ETH").await.unwrap();
    scene.land(BOB, PREMIUM).await;
    assert_eq!(stage(&client, &id).await, Stage::Waiting);
    scene.mine(CONFIRMATIONS).await;
    assert!(matches!(stage(&client, &id).await, Stage::Failed(why) if why.contains("nonce")));
    assert_eq!(scene.cents(ALICE).await, 1000);
}

#[tokio::test]
async fn a_token_that_returns_false_has_not_paid() {
    let scene = Scene::with_token(&[Quirk::ReturnsNothing]).await;
    let token = scene.leg().token;
    let client = scene.client(ALICE, json!({ "tokens": { "TOK": token } }));
    let paid = pay(&scene, &client, BOB, "TOK").await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(stage(&client, &paid).await, Stage::Confirmed);

    // The token changes its mind after the payment is sent, and before it is mined.
    let unpaid = pay(&scene, &client, BOB, "TOK").await.unwrap();
    scene.mine(1).await;
    scene.network.node.reorg(1).await.unwrap();
    scene.network.transact(Message::call(token, &set_quirks(&[Quirk::ReturnsFalse]))).await.unwrap();
    scene.show(&client).await;
    assert_eq!(scene.mine(CONFIRMATIONS).await, 1);
    assert!(matches!(stage(&client, &unpaid).await, Stage::Failed(why) if why.contains("moved")));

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
    assert_eq!((stage(&client, &id).await, scene.cents(BOB).await), (Stage::Confirmed, 1100));
}

#[tokio::test]
async fn waiting_payments_outlast_a_restart_and_are_made_once() {
    let (scene, disk) = (Scene::new().await, Disk::default());
    let swallower = scene.proxy(Service { swallows: true, ..Service::default() }).await;
    let before = scene.restart(ALICE, json!({ "url": swallower.url() }), &disk);
    let ids =
        [pay(&scene, &before, BOB, "ETH").await.unwrap(), pay(&scene, &before, BOB, "ETH").await.unwrap()];
    drop(before);

    let (after, account) = (scene.restart(ALICE, json!({}), &disk), scene.wallets[ALICE].address());
    let leaving = async || after.balances(&account[..]).await.unwrap()[0].leaving.units();
    assert_eq!((stage(&after, &ids[1]).await, leaving().await), (Stage::Waiting, 2 * ETHER));
    scene.show(&after).await;
    assert_eq!(scene.mine(CONFIRMATIONS).await, 2);
    assert_eq!((leaving().await, scene.cents(BOB).await), (0, 1200));
    for id in ids {
        assert_eq!(stage(&scene.restart(ALICE, json!({}), &disk), &id).await, Stage::Confirmed);
    }
}

#[tokio::test]
async fn a_bid_that_never_reached_the_disk_is_still_known_for_the_payment() {
    let (scene, disk) = (Scene::new().await, Disk::default());
    let client = scene.restart(ALICE, json!({}), &disk);
    let id = pay(&scene, &client, BOB, "ETH").await.unwrap();
    let older = Disk::new(disk.lock().unwrap().clone().into());
    scene.network.node.mine_empty(100).await.unwrap();
    scene.show(&client).await;
    scene.mine(CONFIRMATIONS).await;
    let paid = payment(&scene.restart(ALICE, json!({}), &older), &id).await;
    assert!(paid.stage == Stage::Confirmed && paid.transaction != id, "{paid:?}");
}

#[tokio::test]
async fn a_payment_that_cannot_be_written_down_is_not_sent() {
    let scene = Scene::new().await;
    let client = scene.fresh(ALICE);
    client.remember(Notes::new(), Journal::new(|_| std::future::ready(false).boxed()));
    assert!(pay(&scene, &client, BOB, "ETH").await.is_err());
    scene.show(&client).await;
    assert_eq!((scene.mine(1).await, client.payments().await), (0, Ok(vec![])));
}

#[tokio::test]
async fn an_account_can_be_emptied() {
    let scene = Scene::new().await;
    let (client, all) = (scene.fresh(ALICE), Amount::new(10 * ETHER).unwrap());
    let to = client.parse_account(&format!("ethereum:{}@7", scene.wallets[BOB].address())).unwrap();
    assert!(client.parse_account(&format!("ethereum:{}@8", scene.wallets[BOB].address())).is_err());
    assert!(client.pay(&to, "ETH", Sum::Exactly(all)).await.is_err());
    let paid = client.pay(&to, "ETH", Sum::LessFee(all)).await.unwrap().amount.units();
    assert_eq!((scene.mine(1).await, scene.wei(BOB).await), (1, 10 * ETHER + paid));
    assert!(10 * ETHER - paid < ETHER / 10_000, "{paid}");
}
