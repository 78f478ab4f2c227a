//! Fees and gas against a pool with geth's rules.

use earnest_core::Amount;
use earnest_evm::EvmChain;
use earnest_evm_testbed::fixtures::Quirk;
use earnest_evm_testbed::{ETHER, Market, Mishap, Proxy, Service};
use earnest_link::{Chain, ChainRules, Outgoing};
use serde_json::json;

use crate::scene::{ALICE, BOB, ESCROW, GWEI, PREMIUM, REDEEM, STEP_S, SWAP, Scene, submit};

const BUSY: Market = Market {
    base_fee: 45 * GWEI,
    going_tip: GWEI,
    suggested_tip: GWEI,
    least_tip: 1,
    fee_cap: None,
    extra_gas: 0,
};

async fn enter(scene: &Scene, party: usize, market: Market) -> (Proxy, EvmChain) {
    let wallet = scene.wallets[party].clone();
    let proxy = scene.proxy(Service { pool: Some((wallet.address(), market)), ..Service::default() }).await;
    let client = scene.client(party, json!({ "url": proxy.url(), "max_fee_gwei": 100 }));
    (proxy, client)
}

/// Makes blocks until one takes a transaction.
async fn mine_it(scene: &Scene, proxy: &Proxy, client: &EvmChain) {
    for _ in 0..30 {
        proxy.release().await.unwrap();
        if scene.mine(1).await > 0 {
            return;
        }
        scene.show(client).await;
    }
    panic!("it was never mined, with tips of {:?}", proxy.tips())
}

/// Bob claims one coin, 30 blocks before his deadline, in one market, which then changes. Returns the tips that the pool took.
async fn claim(market: Market, later: Market) -> Vec<u64> {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    scene.approach(&scene.outgoing(REDEEM), 360).await;
    let (proxy, bob) = enter(&scene, BOB, market).await;
    scene.call(&bob, REDEEM).await.unwrap();
    proxy.change(|service| service.pool = Some((scene.wallets[BOB].address(), later)));
    mine_it(&scene, &proxy, &bob).await;
    assert_eq!(scene.cents(BOB).await, 1000);
    proxy.tips()
}

#[tokio::test]
async fn a_claim_pays_the_going_rate_in_a_calm_market() {
    assert_eq!(claim(BUSY, BUSY).await, [GWEI]);
}

#[tokio::test]
async fn a_claim_follows_a_base_fee_past_max_fee_gwei() {
    let tips = claim(BUSY, Market { base_fee: 900 * GWEI, ..BUSY }).await;
    assert!(tips.len() == 2 && tips[1] < 100 * GWEI, "{tips:?}");
}

#[tokio::test]
async fn a_claim_climbs_to_nearly_half_of_what_it_saves() {
    // A tip of 10,000 gwei on this claim's gas is 0.4 of a coin. The node has its own base fee, and charges only that.
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    scene.approach(&scene.outgoing(REDEEM), 360).await;
    let (proxy, bob) = enter(&scene, BOB, Market { going_tip: 10_000 * GWEI, ..BUSY }).await;
    scene.call(&bob, REDEEM).await.unwrap();
    mine_it(&scene, &proxy, &bob).await;
    assert!((950..960).contains(&scene.cents(BOB).await), "{:?}", proxy.tips());
}

#[tokio::test]
async fn a_claim_that_is_short_of_money_is_reported_until_more_comes() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..5]).await;
    let (proxy, bob) = enter(&scene, BOB, BUSY).await;
    let set_aside = Amount::new(scene.wei(BOB).await - ETHER / 1000).unwrap();
    submit(&bob, Outgoing { set_aside, ..scene.outgoing(REDEEM) }).await.unwrap();
    assert_eq!(bob.present().await.unwrap().standing.underfunded, [scene.agreement.id()]);
    scene.network.pay(scene.wallets[BOB].address(), alloy_primitives::U256::from(ETHER)).await.unwrap();
    assert_eq!(scene.show(&bob).await.standing.unwrap().underfunded, []);
    mine_it(&scene, &proxy, &bob).await;
    assert_eq!(scene.cents(BOB).await, 1100);
}

#[tokio::test]
async fn the_usual_work_of_a_token_swap_is_what_it_takes() {
    let mut scene = Scene::with_token(&[]).await;
    scene.config.tokens.insert("APR".into(), scene.leg().token);
    let mut used = [[0; 2]; 2];
    for call @ (party, contract, _) in SWAP {
        let height = scene.network.node.head().await.unwrap().number;
        scene.play(&[call]).await;
        used[party][contract] += scene.network.node.gas_since(height).await.unwrap();
    }
    let client = scene.fresh(ALICE);
    client.connect().await.unwrap();
    for (party, contract) in [(ALICE, 0), (ALICE, 1), (BOB, 0), (BOB, 1)] {
        let (work, used) = (client.work(&scene.agreement, contract, party), used[party][contract]);
        assert!(
            work.usual.abs_diff(used) < used / 10 && (used..6 * used).contains(&work.most),
            "{used}: {work:?}"
        );
    }
}

#[tokio::test]
async fn work_and_fees_follow_a_chain_whose_storage_is_dearer_and_that_charges_for_data() {
    let scene = Scene::new().await;
    let lie = |method: &str, params: &serde_json::Value, result: &mut serde_json::Value| {
        let call = &params[0];
        if method == "eth_estimateGas" && call["data"].as_str().unwrap().len() < 600 {
            *result = json!(format!("{:#x}", 150_000));
        } else if call["to"] == "0x420000000000000000000000000000000000000f" {
            *result = json!(format!("{:#066x}", 60_000));
        }
    };
    let proxy = scene.proxy(Service { lie: Some(lie), ..Service::default() }).await;
    let (plain, dear) = (scene.fresh(BOB), scene.client(BOB, json!({ "url": proxy.url() })));
    let (plain_info, dear_info) = (plain.connect().await.unwrap(), dear.connect().await.unwrap());
    assert_eq!([&plain_info, &dear_info].map(|info| info.fees.unwrap().per_call.units()), [0, 60_000]);
    assert_eq!(dear_info.known.advised_delta_ms, Some(26 * 3_600_000));
    let [plain, dear] = [plain, dear].map(|client| client.work(&scene.agreement, 0, BOB).usual);
    assert!((90_000..110_000).contains(&(dear - plain)), "{plain} {dear}");
}

#[tokio::test]
async fn a_suggested_tip_of_nothing_still_rises_to_what_blocks_take() {
    let market = Market { base_fee: GWEI, going_tip: 20 * GWEI, suggested_tip: 0, ..BUSY };
    assert!(claim(market, market).await.len() > 3);
}

#[tokio::test]
async fn a_bid_stays_under_the_nodes_cap_and_can_still_be_raised() {
    // With this claim's gas, the cap allows about 80 gwei.
    let capped = Market { fee_cap: Some(ETHER / 100), ..BUSY };
    let tips = claim(capped, Market { going_tip: 25 * GWEI, ..capped }).await;
    assert!(tips.len() > 1, "{tips:?}");
}

#[tokio::test]
async fn a_call_with_no_deadline_meets_a_pools_minimum_in_any_clients_words() {
    let scene = Scene::new().await;
    scene.play(&SWAP[..3]).await;
    scene.network.node.mine_after(6 * STEP_S).await.unwrap();
    let (proxy, alice) =
        enter(&scene, ALICE, Market { suggested_tip: 0, least_tip: 30 * GWEI, ..BUSY }).await;
    for words in ["fee too low", "FeeTooLowToCompete", "Gas price below configured minimum gas price"] {
        proxy.spoil("eth_sendRawTransaction", Mishap::Refusal(words));
    }
    let before = scene.cents(ALICE).await;
    scene.call(&alice, earnest_core::Action::Settle).await.unwrap();
    mine_it(&scene, &proxy, &alice).await;
    assert_eq!((proxy.tips(), scene.cents(ALICE).await), (vec![30 * GWEI], before + 101));
}

#[tokio::test]
async fn a_token_is_approved_and_locked_where_every_transaction_takes_far_more_gas() {
    let scene = Scene::with_token(&[Quirk::ApprovesFromZero]).await;
    scene.land(BOB, PREMIUM).await;
    let (proxy, alice) = enter(&scene, ALICE, Market { extra_gas: 2_000_000, ..BUSY }).await;
    scene.call(&alice, ESCROW).await.unwrap();
    mine_it(&scene, &proxy, &alice).await;
    assert_eq!(scene.tokens(ALICE).await, 9 * ETHER);
}

#[tokio::test]
async fn a_call_whose_answer_is_lost_is_made_once() {
    let scene = Scene::new().await;
    let (proxy, bob) = enter(&scene, BOB, BUSY).await;
    proxy.spoil("eth_sendRawTransaction", Mishap::LostAnswer);
    scene.call(&bob, PREMIUM).await.unwrap();
    mine_it(&scene, &proxy, &bob).await;
    assert_eq!((proxy.tips(), scene.cents(BOB).await), (vec![GWEI], 999));
}
