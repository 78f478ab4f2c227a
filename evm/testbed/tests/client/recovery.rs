//! Collecting with nothing but the key.

use alloy_primitives::Address;
use earnest_core::{Action, Amount, Decimal, Kind};
use earnest_evm::{Message, Wallet};
use earnest_evm_testbed::deals::{agree, secret, swap};
use earnest_evm_testbed::fixtures::{self, Puppet, Quirk, set_quirks};
use earnest_evm_testbed::parts::identity;
use earnest_evm_testbed::{ETHER, Service};
use earnest_link::{Chain, Clues, FoundDeal, Recovery};
use serde_json::{Value, json};

use crate::scene::{ALICE, BOB, CONFIRMATIONS, Disk, ESCROW, PREMIUM, REDEEM, STEP_S, SWAP, Scene};

pub(crate) async fn found(client: &impl Chain) -> Vec<FoundDeal> {
    client.find(None, &Default::default()).await.unwrap()
}

/// Salvages the deal as an agent does, until nothing more is sent, and returns what the client says.
pub(crate) async fn salvage(
    scene: &Scene,
    client: &impl Chain,
    party: usize,
    deal: earnest_core::DealId,
) -> String {
    let mut sentences = Vec::new();
    loop {
        sentences.extend(client.salvage(deal, &Clues::default(), &identity(party)).await.unwrap().report);
        if scene.network.node.pool().unwrap().is_empty() {
            return sentences.join("\n");
        }
        scene.network.node.mine_after(1).await.unwrap();
    }
}

async fn recover(scene: &Scene, party: usize, changes: Value) -> String {
    salvage(scene, &scene.client(party, changes), party, scene.agreement.id()).await
}

#[tokio::test]
async fn an_asset_is_redeemed_with_the_secret_that_the_other_leg_shows() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    scene.mine(20).await;
    let proxy = scene.proxy(Service { log_range: Some(5), state_depth: Some(8), ..Service::default() }).await;
    let limited = json!({ "url": proxy.url() });

    let bob = scene.client(BOB, limited.clone());
    let deals = found(&bob).await;
    let found: Vec<_> = deals.iter().map(|own| (own.deal, &own.clues.secrets[..], own.holds_money)).collect();
    assert_eq!(found, [(scene.agreement.id(), &[secret(0).0][..], true)]);

    let told = recover(&scene, BOB, limited.clone()).await;
    assert!(told.starts_with("Sent a call to redeem with the secret, which pays out 1.01 ETH."), "{told}");
    let holds_money = async || {
        bob.salvage(scene.agreement.id(), &Clues::default(), &identity(BOB)).await.unwrap().holds_money
    };
    assert!(holds_money().await, "a reorg may yet take the claim");
    scene.mine(CONFIRMATIONS).await;
    assert!(!holds_money().await);
    assert_eq!((scene.cents(ALICE).await, scene.cents(BOB).await), (1000, 1000));
    assert_eq!(recover(&scene, BOB, limited).await, "");
}

#[tokio::test]
async fn wherever_a_swap_stops_recovery_pays_what_the_rules_do_and_locks_nothing() {
    // The first to miss a move forfeits. Alice's premium of two cents includes the cent that covers Bob's.
    let endings = [[1000, 1000], [1000, 1000], [1001, 999], [999, 1001], [1101, 899], [1000, 1000]];
    let stop_after = async |calls: usize| {
        let scene = Scene::new().await;
        scene.play(&SWAP[..calls]).await;
        if calls <= 4 {
            for party in [ALICE, BOB] {
                assert!(recover(&scene, party, json!({})).await.contains("still holds"));
            }
            assert_eq!(scene.mine(1).await, 0);
        }
        scene.network.node.mine_after(6 * STEP_S).await.unwrap();
        for party in [ALICE, BOB] {
            recover(&scene, party, json!({})).await;
        }
        assert!(scene.rpc.balance(scene.config.contract).await.unwrap().is_zero());
        [scene.cents(ALICE).await, scene.cents(BOB).await]
    };
    assert_eq!(futures::future::join_all((1..=6).map(stop_after)).await, endings);
}

#[tokio::test]
async fn only_a_lock_of_its_own_shows_that_an_account_has_played() {
    let scene = Scene::new().await;
    let has_played = async |party| found(&scene.fresh(party)).await.iter().any(|deal| deal.has_played);
    scene.play(&SWAP[..1]).await;
    assert_eq!([has_played(ALICE).await, has_played(BOB).await], [true, false]);
    scene.play(&SWAP[3..4]).await;
    assert!(has_played(BOB).await);
}

#[tokio::test]
async fn a_premium_round_is_seen_through_and_then_settled() {
    let mut scene = Scene::new().await;
    let mut deal = swap([Address::ZERO; 2], [Amount::new(ETHER).unwrap(); 2]);
    let Kind::TwoParty(terms) = &mut deal.kind else { unreachable!() };
    (terms.rounds, terms.rate) = (2, Some(Decimal::new(25, 2)));
    terms.transfers.iter_mut().for_each(|transfer| transfer.premium = Decimal::new(4, 1));
    deal.delta_ms = STEP_S * 1000;
    let accounts = scene.wallets.each_ref().map(Wallet::address);
    scene.agreement = agree(deal, &[vec![0], vec![1]], &accounts, scene.agreement.start_ms).unwrap();
    let (deposit, activate) = (Action::Lock { level: 2 }, Action::Reveal { key: 1 });
    let round =
        [(BOB, 1, deposit), (ALICE, 0, deposit), (BOB, 0, PREMIUM), (ALICE, 1, PREMIUM), (BOB, 1, activate)];
    scene.play(&round).await;

    let told = recover(&scene, ALICE, json!({})).await;
    assert!(told.contains("Sent a call to present the secret of premium round 1."), "{told}");
    scene.network.node.mine_after(10 * STEP_S).await.unwrap();
    for party in [ALICE, BOB] {
        recover(&scene, party, json!({})).await;
    }
    // Alice was the first to owe a lock, and so forfeits her deposit.
    assert_eq!((scene.cents(ALICE).await, scene.cents(BOB).await), (990, 1010));
}

#[tokio::test]
async fn a_payout_that_a_paused_token_refused_is_owed_until_it_can_be_withdrawn() {
    let scene = Scene::with_token(&[]).await;
    let token = scene.leg().token;
    let listed = json!({ "tokens": { "APR": token } });
    scene.play(&SWAP[..5]).await;
    scene.network.transact(Message::call(token, &set_quirks(&[Quirk::Reverts]))).await.unwrap();

    let told = recover(&scene, BOB, listed.clone()).await;
    assert!(
        told.contains("still owes 1000000000000 APR") && told.contains(&format!("--token {token}")),
        "{told}"
    );
    assert_eq!(scene.tokens(BOB).await, 0);

    scene.network.transact(Message::call(token, &set_quirks(&[]))).await.unwrap();
    assert!(recover(&scene, BOB, listed.clone()).await.starts_with("Sent a call to withdraw"));
    assert_eq!(scene.tokens(BOB).await, ETHER);
    assert_eq!(recover(&scene, BOB, listed).await, "");
}

#[tokio::test]
async fn a_leg_that_was_called_only_through_a_contract_is_found_and_other_peoples_are_not() {
    let mut scene = Scene::new().await;
    let puppet =
        scene.network.transact(Message::create(fixtures::puppet().unwrap())).await.unwrap().created.unwrap();
    let mut deal = swap([Address::ZERO; 2], [Amount::new(ETHER).unwrap(); 2]);
    deal.hedged = false;
    let accounts = [puppet, scene.wallets[BOB].address()];
    scene.agreement = agree(deal, &[vec![0], vec![1]], &accounts, scene.agreement.start_ms).unwrap();
    let lock = scene.leg().lock(scene.config.contract, 0);
    let forward = Puppet::forwardCall { target: scene.config.contract, payload: lock.data };
    scene.network.transact(Message { value: lock.value, ..Message::call(puppet, &forward) }).await.unwrap();

    assert_eq!(recover(&scene, ALICE, json!({})).await, "");
    let clues = Clues { secrets: vec![[7; 32], secret(0).0], ..Clues::default() };
    scene
        .fresh(BOB)
        .salvage(FoundDeal::short_id(scene.agreement.id()), &clues, &identity(BOB))
        .await
        .unwrap();
    scene.mine(1).await;
    assert_eq!(scene.cents(BOB).await, 1100);
}

#[tokio::test]
async fn a_search_that_stops_short_says_so_and_the_next_carries_it_on() {
    let scene = Scene::new().await;
    scene.play(&[(BOB, 0, PREMIUM), (ALICE, 0, ESCROW), (BOB, 0, REDEEM)]).await;
    for _ in 0..120 {
        scene.network.node.mine_empty(1).await.unwrap();
    }
    let proxy = scene.proxy(Service { state_depth: Some(8), ..Service::default() }).await;
    let blind = scene.client(BOB, json!({ "url": proxy.url(), "log_range": 1 }));
    assert!(blind.find(None, &Default::default()).await.unwrap_err().to_string().contains("set first_block"));
    assert_eq!(found(&blind).await[0].clues.secrets, [secret(0).0]);
}

#[tokio::test]
async fn a_start_reads_no_log_unless_the_account_has_done_what_its_notes_do_not_know() {
    let (mut scene, disk) = (Scene::new().await, Disk::default());
    let proxy = scene.proxy(Service::default()).await;
    let start = |scene: &Scene, disk: &Disk| scene.restart(BOB, json!({ "url": proxy.url() }), disk);
    let (bob, known) = (start(&scene, &disk), [scene.agreement.id()].into());
    assert!(found(&bob).await.is_empty());
    scene.call(&bob, PREMIUM).await.unwrap();
    for _ in 0..2 {
        scene.mine(CONFIRMATIONS + 1).await;
        scene.show(&bob).await;
    }
    let backup = Disk::new(disk.lock().unwrap().clone().into());
    assert!(start(&scene, &disk).find(None, &known).await.unwrap().is_empty());
    assert_eq!(proxy.count("eth_getLogs"), 0);
    assert_eq!(found(&start(&scene, &disk)).await.len(), 1, "its record may be damaged");

    scene.agreement = Scene::agree(&scene.network, &scene.wallets, Address::ZERO).await;
    scene.call(&bob, PREMIUM).await.unwrap();
    scene.mine(1).await;
    for _ in 0..2 {
        let lost = start(&scene, &backup).find(None, &known).await.unwrap();
        assert_eq!(
            Vec::from_iter(lost.iter().map(|own| (own.deal, own.holds_money))),
            [(scene.agreement.id(), true)]
        );
    }
}

#[tokio::test]
async fn a_finished_deal_whose_claim_a_deep_reorg_undoes_is_found_again() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    scene.mine(1).await;
    scene.land(BOB, REDEEM).await;
    scene.mine(CONFIRMATIONS + 2).await;
    let bob = scene.fresh(BOB);
    assert!(!found(&bob).await[0].holds_money && found(&bob).await.is_empty());
    scene.network.node.reorg(CONFIRMATIONS + 3).await.unwrap();
    assert!(found(&bob).await[0].holds_money);
    salvage(&scene, &bob, BOB, scene.agreement.id()).await;
    assert_eq!(scene.cents(BOB).await, 1000);
}
