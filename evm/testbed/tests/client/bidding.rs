//! Fees and gas against a pool with geth's rules.

use earnest_evm::{Caller, Rpc};
use earnest_evm_testbed::fixtures::Quirk;
use earnest_evm_testbed::{ETHER, Market, Mishap, Proxy, Service};

use crate::scene::{ALICE, BOB, ESCROW, GWEI, PREMIUM, REDEEM, STEP_S, SWAP, Scene};

const BUSY: Market = Market {
    base_fee: 45 * GWEI,
    going_tip: GWEI,
    suggested_tip: GWEI,
    least_tip: 1,
    fee_cap: None,
    extra_gas: 0,
};

async fn enter(scene: &Scene, party: usize, market: Market) -> (Proxy, Caller) {
    let wallet = scene.wallets[party].clone();
    let proxy = scene.proxy(Service { pool: Some((wallet.address(), market)), ..Service::default() }).await;
    let caller = Caller::new(Rpc::new(proxy.url()).unwrap(), &scene.config, wallet).unwrap();
    (proxy, caller)
}

/// Makes blocks until one takes a transaction, which must be within the inclusion bound.
async fn mine_it(scene: &Scene, proxy: &Proxy, caller: &mut Caller) {
    for _ in 0..10 {
        proxy.release().await.unwrap();
        if scene.mine(1).await > 0 {
            return;
        }
        caller.tend().await.unwrap();
    }
    panic!("it was never mined, with tips of {:?}", proxy.tips())
}

/// Bob claims in one market, which then changes. Returns the tips that the pool took.
async fn claim(market: Market, later: Market) -> Vec<u64> {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let (proxy, mut bob) = enter(&scene, BOB, market).await;
    scene.call(&mut bob, REDEEM).await.unwrap();
    proxy.change(|service| service.pool = Some((scene.wallets[BOB].address(), later)));
    mine_it(&scene, &proxy, &mut bob).await;
    assert_eq!(scene.cents(BOB).await, 1000);
    proxy.tips()
}

#[tokio::test]
async fn a_claim_outbids_a_tip_that_rises_while_the_base_fee_is_near_half_the_ceiling() {
    let tips = claim(BUSY, Market { going_tip: 3 * GWEI, suggested_tip: 3 * GWEI, ..BUSY }).await;
    assert_eq!(tips, [GWEI, 6 * GWEI]);
}

#[tokio::test]
async fn a_claim_reaches_the_ceiling_by_steps_and_with_a_full_tip() {
    let tips = claim(BUSY, Market { going_tip: 55 * GWEI, ..BUSY }).await;
    assert_eq!(tips, [1, 2, 4, 8, 16, 100].map(|gwei| gwei * GWEI));
}

#[tokio::test]
async fn a_suggested_tip_of_nothing_still_rises_to_what_blocks_take() {
    let market = Market { base_fee: GWEI, going_tip: 20 * GWEI, suggested_tip: 0, ..BUSY };
    assert!(claim(market, market).await.len() > 3);
}

#[tokio::test]
async fn a_bid_stays_under_the_nodes_cap_and_can_still_be_raised() {
    // With this claim's gas, the cap allows about 80 gwei, and the fourth bid comes too near that.
    let capped = Market { fee_cap: Some(ETHER / 100), ..BUSY };
    let tips = claim(capped, Market { going_tip: 25 * GWEI, ..capped }).await;
    assert!(tips.len() > 3, "{tips:?}");
}

#[tokio::test]
async fn a_call_with_no_deadline_meets_a_pools_minimum_in_any_clients_words() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..3]).await;
    scene.network.node.mine_after(6 * STEP_S).await.unwrap();
    let (proxy, mut alice) =
        enter(&scene, ALICE, Market { suggested_tip: 0, least_tip: 30 * GWEI, ..BUSY }).await;
    for words in ["fee too low", "FeeTooLowToCompete", "Gas price below configured minimum gas price"] {
        proxy.spoil("eth_sendRawTransaction", Mishap::Refusal(words));
    }
    let before = scene.cents(ALICE).await;
    scene.call(&mut alice, earnest_core::Action::Settle).await.unwrap();
    mine_it(&scene, &proxy, &mut alice).await;
    assert_eq!((proxy.tips(), scene.cents(ALICE).await), (vec![30 * GWEI], before + 101));
}

#[tokio::test]
async fn a_token_is_approved_and_locked_where_every_transaction_takes_far_more_gas() {
    let scene = Scene::with_token(&[Quirk::ApprovesFromZero]).await;
    scene.land(BOB, PREMIUM).await;
    let (proxy, mut alice) = enter(&scene, ALICE, Market { extra_gas: 2_000_000, ..BUSY }).await;
    scene.call(&mut alice, ESCROW).await.unwrap();
    mine_it(&scene, &proxy, &mut alice).await;
    assert_eq!(scene.tokens(ALICE).await, 9 * ETHER);
}

#[tokio::test]
async fn a_call_whose_answer_is_lost_is_made_once() {
    let scene = Scene::new().await;
    let (proxy, mut bob) = enter(&scene, BOB, BUSY).await;
    proxy.spoil("eth_sendRawTransaction", Mishap::LostAnswer);
    scene.call(&mut bob, PREMIUM).await.unwrap();
    mine_it(&scene, &proxy, &mut bob).await;
    assert_eq!((proxy.tips(), scene.cents(BOB).await), (vec![GWEI], 999));
}
