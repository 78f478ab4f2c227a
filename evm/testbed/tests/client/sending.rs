//! Nonces, fees, gas money, and the checks before a lock.

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Amount};
use earnest_evm::contract::Erc20;
use earnest_evm::{Account, Message};
use earnest_evm_testbed::fixtures::{self, Quirk};
use earnest_evm_testbed::{ETHER, Faults};
use earnest_link::{Chain, ChainError, NotSent, Outgoing};
use serde_json::json;

use crate::scene::{ALICE, BOB, Disk, ESCROW, GWEI, PREMIUM, REDEEM, STEP_S, Scene, submit};

fn nonces(scene: &Scene) -> Vec<u64> {
    scene.network.node.pool().unwrap().iter().map(|transaction| transaction.nonce()).collect()
}

/// Sends a message from a party's account, as another program might.
async fn spend(scene: &Scene, party: usize, message: Message) {
    let wallet = scene.wallets[party].clone();
    let mut account = Account::connect(scene.rpc.clone(), wallet, 7, None).await.unwrap();
    scene.network.node.mining(account.transact(message)).await.unwrap().unwrap();
}

#[tokio::test]
async fn nothing_is_locked_on_another_chain_or_in_other_code() {
    let mut scene = Scene::new().await;
    scene.config.chain_id = 8;
    let refusal = scene.fresh(BOB).submit(&[scene.outgoing(PREMIUM)]).await;
    assert!(matches!(refusal, Err(ChainError::OtherChain { .. })));

    scene.config.chain_id = 7;
    scene.config.contract = Address::repeat_byte(1);
    assert!(
        matches!(scene.call(&scene.fresh(BOB), PREMIUM).await, Err(NotSent::Other(why)) if why.contains("no contract"))
    );

    // This one would take the money.
    let impostor = scene.network.transact(Message::create(fixtures::puppet().unwrap())).await.unwrap();
    scene.config.contract = impostor.created.unwrap();
    assert!(
        matches!(scene.call(&scene.fresh(BOB), PREMIUM).await, Err(NotSent::Other(why)) if why.contains("hashes to"))
    );
    assert!(nonces(&scene).is_empty());
}

#[tokio::test]
async fn a_call_asked_for_again_and_again_is_sent_once() {
    let scene = Scene::new().await;
    let bob = scene.fresh(BOB);
    let mut mined = 0;
    for answer in [Ok(()), Err(NotSent::AlreadyDone), Err(NotSent::AlreadyDone)] {
        assert_eq!(
            [scene.call(&bob, PREMIUM).await, scene.call(&bob, PREMIUM).await],
            [answer.clone(), answer]
        );
        scene.show(&bob).await;
        mined += scene.mine(1).await;
    }
    assert_eq!((mined, scene.accepted().await), (1, vec![PREMIUM]));
}

#[tokio::test]
async fn a_call_that_would_revert_costs_nothing() {
    let scene = Scene::new().await;
    let alice = scene.fresh(ALICE);
    for action in [ESCROW, PREMIUM, REDEEM, Action::Settle] {
        assert!(scene.call(&alice, action).await.is_err());
    }
    assert!(nonces(&scene).is_empty());
}

#[tokio::test]
async fn calls_of_two_deals_take_consecutive_nonces_and_one_block() {
    let mut scene = Scene::new().await;
    let bob = scene.fresh(BOB);
    scene.mine(1).await;
    scene.call(&bob, PREMIUM).await.unwrap();
    scene.agreement = Scene::agree(&scene.network, &scene.wallets, Address::ZERO).await;
    scene.call(&bob, PREMIUM).await.unwrap();
    assert_eq!((nonces(&scene), scene.mine(1).await), (vec![0, 1], 2));
}

#[tokio::test]
async fn after_a_restart_a_transaction_left_in_the_pool_is_outbid() {
    let mut scene = Scene::new().await;
    scene.mine(1).await;
    scene.call(&scene.fresh(BOB), PREMIUM).await.unwrap();
    scene.agreement = Scene::agree(&scene.network, &scene.wallets, Address::ZERO).await;
    scene.call(&scene.fresh(BOB), PREMIUM).await.unwrap();
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0], vec![PREMIUM]));
}

#[tokio::test]
async fn a_transaction_that_a_reorg_drops_is_sent_again() {
    let scene = Scene::new().await;
    let bob = scene.fresh(BOB);
    scene.call(&bob, PREMIUM).await.unwrap();
    for _ in 0..2 {
        scene.mine(1).await;
        scene.show(&bob).await;
    }
    scene.network.node.reorg(2).await.unwrap();
    assert!(nonces(&scene).is_empty());

    scene.show(&bob).await;
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0], vec![PREMIUM]));
}

#[tokio::test]
async fn a_gap_that_a_reorg_leaves_below_our_nonces_is_filled() {
    let scene = Scene::new().await;
    spend(&scene, BOB, Message::pay(Address::repeat_byte(1), U256::ONE)).await;
    let bob = scene.fresh(BOB);
    scene.call(&bob, PREMIUM).await.unwrap();
    scene.network.node.reorg(1).await.unwrap();

    scene.show(&bob).await;
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0, 1], vec![PREMIUM]));
}

#[tokio::test]
async fn a_lock_climbs_to_what_blocks_take_but_never_above_max_fee_gwei() {
    for (max_fee_gwei, accepted) in [(2, vec![PREMIUM]), (1, vec![])] {
        let scene = Scene::new().await;
        scene.network.node.set_faults(Faults { min_tip: GWEI + 1, ..Faults::default() }).await;
        scene.approach(&scene.outgoing(PREMIUM), 240).await;
        let bob = scene.client(BOB, json!({ "max_fee_gwei": max_fee_gwei }));
        scene.call(&bob, PREMIUM).await.unwrap();
        for _ in 0..19 {
            scene.mine(1).await;
            scene.show(&bob).await;
        }
        assert_eq!(scene.accepted().await, accepted);
    }
}

#[tokio::test]
async fn a_lock_of_an_earlier_process_is_sent_again_only_once_it_is_asked_for_again() {
    let (scene, disk) = (Scene::new().await, Disk::default());
    scene.call(&scene.restart(BOB, json!({}), &disk), PREMIUM).await.unwrap();
    scene.mine(1).await;
    scene.network.node.reorg(1).await.unwrap();
    let bob = scene.restart(BOB, json!({}), &disk);
    scene.show(&bob).await;
    assert!(nonces(&scene).is_empty());
    scene.call(&bob, PREMIUM).await.unwrap();
    scene.show(&bob).await;
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0], vec![PREMIUM]));
}

#[tokio::test]
async fn a_call_that_missed_its_deadline_gives_up_its_nonce_cheaply() {
    let scene = Scene::new().await;
    let (node, bob) = (&scene.network.node, scene.fresh(BOB));
    node.set_faults(Faults { min_tip: u64::MAX, ..Faults::default() }).await;
    scene.call(&bob, PREMIUM).await.unwrap();
    node.mine_after(2 * STEP_S + 1).await.unwrap();
    node.set_faults(Faults::default()).await;

    scene.show(&bob).await;
    assert_eq!((scene.mine(1).await, node.head().await.unwrap().gas_used), (1, 21_000));
    assert_eq!(scene.call(&bob, PREMIUM).await, Err(NotSent::TooLate));
}

#[tokio::test]
async fn a_lock_leaves_what_is_set_aside_and_a_claim_may_spend_the_last_coin() {
    let scene = Scene::new().await;
    scene.land(BOB, PREMIUM).await;
    let (sink, spare) = (Address::repeat_byte(1), U256::from(ETHER / 200));
    let escrow = Outgoing { set_aside: Amount::new(9 * ETHER).unwrap(), ..scene.outgoing(ESCROW) };
    assert_eq!(submit(&scene.fresh(ALICE), escrow).await, Err(NotSent::ShortOfMoney));

    scene.land(ALICE, ESCROW).await;
    let held = scene.rpc.balance(scene.wallets[BOB].address()).await.unwrap();
    spend(&scene, BOB, Message::pay(sink, held - spare)).await;
    scene.land(BOB, REDEEM).await;
    assert_eq!(scene.accepted().await, [PREMIUM, ESCROW, REDEEM]);
}

#[tokio::test]
async fn a_token_is_approved_and_locked_in_one_block_and_only_once() {
    let scene = Scene::with_token(&[Quirk::ApprovesFromZero, Quirk::ReturnsNothing]).await;
    let too_little = Erc20::approveCall { spender: scene.config.contract, amount: U256::ONE };
    spend(&scene, ALICE, Message::call(scene.leg().token, &too_little)).await;
    scene.land(BOB, PREMIUM).await;

    let alice = scene.fresh(ALICE);
    for expected in [3, 0] {
        for _ in 0..2 {
            assert_eq!(scene.call(&alice, ESCROW).await.is_ok(), expected > 0);
        }
        assert_eq!(scene.mine(1).await, expected);
    }
    assert_eq!((scene.allowance().await, scene.accepted().await), (U256::ZERO, vec![PREMIUM, ESCROW]));
}

#[tokio::test]
async fn two_locks_do_not_count_on_one_allowance() {
    let mut scene = Scene::with_token(&[]).await;
    let for_one = Erc20::approveCall { spender: scene.config.contract, amount: U256::from(ETHER) };
    spend(&scene, ALICE, Message::call(scene.leg().token, &for_one)).await;
    scene.land(BOB, PREMIUM).await;
    let second = Scene::agree(&scene.network, &scene.wallets, scene.leg().token).await;
    let first = std::mem::replace(&mut scene.agreement, second);
    scene.land(BOB, PREMIUM).await;

    let (alice, mut escrow) = (scene.fresh(ALICE), scene.outgoing(ESCROW));
    escrow.contract.agreement = first.clone().into();
    submit(&alice, escrow).await.unwrap();
    scene.call(&alice, ESCROW).await.unwrap();
    assert_eq!(scene.accepted().await, [PREMIUM, ESCROW]);
    scene.agreement = first;
    assert_eq!(scene.accepted().await, [PREMIUM, ESCROW]);
}

#[tokio::test]
async fn a_call_whose_nonce_was_taken_is_not_reported_as_sent() {
    let scene = Scene::new().await;
    spend(&scene, BOB, Message::pay(Address::repeat_byte(1), U256::ONE)).await;
    let bob = scene.fresh(BOB);
    scene.network.node.set_faults(Faults { stale_nonce: true, ..Faults::default() }).await;
    assert!(matches!(scene.call(&bob, PREMIUM).await, Err(NotSent::Other(_))));
    scene.network.node.set_faults(Faults::default()).await;
    scene.call(&bob, PREMIUM).await.unwrap();
    assert_eq!(scene.accepted().await, [PREMIUM]);
}

#[tokio::test]
async fn a_token_that_takes_a_fee_is_tried_once() {
    let scene = Scene::with_token(&[Quirk::TakesFee]).await;
    scene.land(BOB, PREMIUM).await;
    let alice = scene.fresh(ALICE);
    scene.call(&alice, ESCROW).await.unwrap();
    scene.mine(1).await;
    assert!(matches!(scene.call(&alice, ESCROW).await, Err(NotSent::Other(_))));
    assert_eq!(scene.accepted().await, [PREMIUM]);
}
