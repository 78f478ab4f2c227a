//! Nonces, fees, gas money, and the checks before a lock.

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Decimal, Rejection};
use earnest_evm::contract::Erc20;
use earnest_evm::{Account, Error, Message};
use earnest_evm_testbed::fixtures::{self, Quirk};
use earnest_evm_testbed::{ETHER, Faults};

use crate::scene::{ALICE, BOB, ESCROW, GWEI, PREMIUM, REDEEM, STEP_S, Scene};

fn nonces(scene: &Scene) -> Vec<u64> {
    scene.network.node.pool().unwrap().iter().map(|transaction| transaction.nonce()).collect()
}

/// Sends a message from a party's account, as another program might.
async fn spend(scene: &Scene, party: usize, message: Message) {
    let wallet = scene.wallets[party].clone();
    let mut account = Account::connect(scene.rpc.clone(), wallet, 7, Decimal::new(100, 0)).await.unwrap();
    scene.network.node.mining(account.transact(message)).await.unwrap().unwrap();
}

#[tokio::test]
async fn nothing_is_locked_on_another_chain_or_in_other_code() {
    let mut scene = Scene::new().await;
    scene.config.chain_id = 8;
    let refusal = scene.call(&mut scene.caller(BOB), PREMIUM).await;
    assert!(matches!(refusal, Err(Error::WrongChain { expected: 8, found: 7 })));

    scene.config.chain_id = 7;
    scene.config.contract = Address::repeat_byte(1);
    assert!(matches!(scene.call(&mut scene.caller(BOB), PREMIUM).await, Err(Error::NotDeployed(_))));

    // This one would take the money.
    let impostor = scene.network.transact(Message::create(fixtures::puppet().unwrap())).await.unwrap();
    scene.config.contract = impostor.created.unwrap();
    assert!(matches!(scene.call(&mut scene.caller(BOB), PREMIUM).await, Err(Error::WrongCode { .. })));
    assert!(nonces(&scene).is_empty());
}

#[tokio::test]
async fn a_call_asked_for_again_and_again_is_sent_once() {
    let scene = Scene::new().await;
    let mut bob = scene.caller(BOB);
    let mut mined = 0;
    for _ in 0..3 {
        scene.call(&mut bob, PREMIUM).await.unwrap();
        scene.call(&mut bob, PREMIUM).await.unwrap();
        bob.tend().await.unwrap();
        mined += scene.mine(1).await;
    }
    assert_eq!((mined, scene.accepted().await), (1, vec![PREMIUM]));
}

#[tokio::test]
async fn a_call_that_would_revert_costs_nothing() {
    let scene = Scene::new().await;
    let mut alice = scene.caller(ALICE);
    assert!(matches!(
        scene.call(&mut alice, ESCROW).await,
        Err(Error::Rejected(Rejection::PremiumNotInForce))
    ));
    for action in [PREMIUM, REDEEM, Action::Settle] {
        assert!(matches!(scene.call(&mut alice, action).await, Err(Error::Refused { .. })));
    }
    assert!(nonces(&scene).is_empty());
}

#[tokio::test]
async fn calls_of_two_deals_take_consecutive_nonces_and_one_block() {
    let mut scene = Scene::new().await;
    let mut bob = scene.caller(BOB);
    scene.mine(1).await;
    scene.call(&mut bob, PREMIUM).await.unwrap();
    scene.agreement = Scene::agree(&scene.network, &scene.wallets, Address::ZERO).await;
    scene.call(&mut bob, PREMIUM).await.unwrap();
    assert_eq!((nonces(&scene), scene.mine(1).await), (vec![0, 1], 2));
}

#[tokio::test]
async fn after_a_restart_a_transaction_left_in_the_pool_is_outbid() {
    let mut scene = Scene::new().await;
    scene.mine(1).await;
    scene.call(&mut scene.caller(BOB), PREMIUM).await.unwrap();
    scene.agreement = Scene::agree(&scene.network, &scene.wallets, Address::ZERO).await;
    scene.call(&mut scene.caller(BOB), PREMIUM).await.unwrap();
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0], vec![PREMIUM]));
}

#[tokio::test]
async fn a_transaction_that_a_reorg_drops_is_sent_again() {
    let scene = Scene::new().await;
    let mut bob = scene.caller(BOB);
    scene.call(&mut bob, PREMIUM).await.unwrap();
    for _ in 0..2 {
        scene.mine(1).await;
        bob.tend().await.unwrap();
    }
    scene.network.node.reorg(2).await.unwrap();
    assert!(nonces(&scene).is_empty());

    bob.tend().await.unwrap();
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0], vec![PREMIUM]));
}

#[tokio::test]
async fn a_gap_that_a_reorg_leaves_below_our_nonces_is_filled() {
    let scene = Scene::new().await;
    spend(&scene, BOB, Message::pay(Address::repeat_byte(1), U256::ONE)).await;
    let mut bob = scene.caller(BOB);
    scene.call(&mut bob, PREMIUM).await.unwrap();
    scene.network.node.reorg(1).await.unwrap();

    bob.tend().await.unwrap();
    assert_eq!((nonces(&scene), scene.accepted().await), (vec![0, 1], vec![PREMIUM]));
}

#[tokio::test]
async fn fees_rise_until_a_call_is_mined_within_the_inclusion_bound() {
    let scene = Scene::new().await;
    scene.network.node.set_faults(Faults { min_tip: GWEI / 10, ..Faults::default() }).await;
    let mut bob = scene.caller(BOB);
    scene.call(&mut bob, PREMIUM).await.unwrap();
    let mut waited_s = 12;
    while scene.mine(1).await == 0 {
        waited_s += 12;
        assert!(waited_s <= scene.config.inclusion_bound.as_secs());
        bob.tend().await.unwrap();
    }
    assert!(waited_s > 24);
    assert_eq!(scene.accepted().await, [PREMIUM]);
}

#[tokio::test]
async fn a_call_near_its_deadline_bids_high_at_once_but_never_above_the_ceiling() {
    let mut scene = Scene::new().await;
    scene.config.max_fee_gwei = Decimal::new(2, 0);
    scene.network.node.set_faults(Faults { min_tip: GWEI, ..Faults::default() }).await;
    scene.network.node.mine_after(2 * STEP_S - 12).await.unwrap();
    scene.call(&mut scene.caller(BOB), PREMIUM).await.unwrap();
    assert_eq!(scene.network.node.pool().unwrap()[0].max_fee_per_gas(), Some(2 * GWEI));
    assert_eq!(scene.accepted().await, [PREMIUM]);
}

#[tokio::test]
async fn a_call_that_missed_its_deadline_gives_up_its_nonce_cheaply() {
    let scene = Scene::new().await;
    let (node, mut bob) = (&scene.network.node, scene.caller(BOB));
    node.set_faults(Faults { min_tip: u64::MAX, ..Faults::default() }).await;
    scene.call(&mut bob, PREMIUM).await.unwrap();
    node.mine_after(2 * STEP_S + 1).await.unwrap();
    node.set_faults(Faults::default()).await;

    bob.tend().await.unwrap();
    assert_eq!((scene.mine(1).await, node.head().await.unwrap().gas_used), (1, 21_000));
    assert!(matches!(scene.call(&mut bob, PREMIUM).await, Err(Error::Rejected(Rejection::PastDeadline))));
}

#[tokio::test]
async fn a_lock_leaves_gas_money_and_a_claim_may_spend_it() {
    let scene = Scene::new().await;
    scene.land(BOB, PREMIUM).await;
    let (sink, spare) = (Address::repeat_byte(1), U256::from(ETHER / 200));
    spend(&scene, ALICE, Message::pay(sink, U256::from(9 * ETHER) - spare)).await;
    assert!(matches!(scene.call(&mut scene.caller(ALICE), ESCROW).await, Err(Error::ShortOfCoin { .. })));

    scene.network.pay(scene.wallets[ALICE].address(), U256::from(ETHER)).await.unwrap();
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

    let mut alice = scene.caller(ALICE);
    for expected in [3, 0] {
        scene.call(&mut alice, ESCROW).await.unwrap();
        scene.call(&mut alice, ESCROW).await.unwrap();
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

    let (mut alice, escrow) = (scene.caller(ALICE), scene.outgoing(ESCROW));
    alice.call(&first, 0, &escrow.call, &escrow.proof).await.unwrap();
    scene.call(&mut alice, ESCROW).await.unwrap();
    assert_eq!(scene.accepted().await, [PREMIUM, ESCROW]);
    scene.agreement = first;
    assert_eq!(scene.accepted().await, [PREMIUM, ESCROW]);
}

#[tokio::test]
async fn a_call_whose_nonce_was_taken_is_not_reported_as_sent() {
    let scene = Scene::new().await;
    spend(&scene, BOB, Message::pay(Address::repeat_byte(1), U256::ONE)).await;
    let mut bob = scene.caller(BOB);
    scene.network.node.set_faults(Faults { stale_nonce: true, ..Faults::default() }).await;
    assert!(matches!(scene.call(&mut bob, PREMIUM).await, Err(Error::Refused { .. })));
    scene.network.node.set_faults(Faults::default()).await;
    scene.call(&mut bob, PREMIUM).await.unwrap();
    assert_eq!(scene.accepted().await, [PREMIUM]);
}

#[tokio::test]
async fn a_token_that_takes_a_fee_is_tried_once() {
    let scene = Scene::with_token(&[Quirk::TakesFee]).await;
    scene.land(BOB, PREMIUM).await;
    let mut alice = scene.caller(ALICE);
    scene.call(&mut alice, ESCROW).await.unwrap();
    scene.mine(1).await;
    assert!(matches!(scene.call(&mut alice, ESCROW).await, Err(Error::Refused { .. })));
    assert_eq!(scene.accepted().await, [PREMIUM]);
}
