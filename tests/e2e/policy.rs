//! What strangers try on an agent that signs unattended.

use earnest_core::{Asset, Chain, ChainBinding, Decimal, Rules, Terms, sha256};
use earnest_proto::agent::v1::{self as api, Phase};
use serde_json::{Value, json};

use crate::{
    cli::{eventually, example},
    offers::{id_of, offer, request_from, with_bob},
    world::{ALICE, BOB, World},
};

const HOUR_MS: u64 = 3_600_000;

/// Bob's policy signs the two-party example, unless `keys` stand in its way.
fn policy(keys: Value) -> Value {
    let mut policy = json!({
        "least_premium": "1%", "longest_lock": "3d",
        "asset": [
            { "chain": "apricot", "asset": "APR", "largest_amount": 0, "price": 1 },
            { "chain": "banana", "asset": "BAN", "largest_amount": 5000, "price": 2 },
        ],
    });
    policy.as_object_mut().unwrap().extend(keys.as_object().unwrap().clone());
    policy
}

async fn world_with(policy: Value) -> World {
    let mut world = World::plan().await;
    world.configs[BOB]["policy"] = policy;
    let mut world = world.started().await;
    world.tick(2).await;
    world
}

/// The two-party example from one of many strangers, none of whom has any money.
async fn junk(world: &World, text: &str, stranger: u8, start_in_ms: u64) -> Terms {
    let mut terms = with_bob(world, text, 4000, stranger).await;
    terms.start_ms += start_in_ms;
    terms.hashlocks[0] = sha256(&[stranger]);
    terms
}

async fn is_signed(world: &World, stranger: u8, terms: Terms) -> bool {
    offer(world, request_from(stranger, terms)).await.unwrap().signature.len() == 64
}

/// Why an offer waits for Bob.
async fn objection(world: &mut World, stranger: u8, terms: Terms) -> String {
    let request = request_from(stranger, terms);
    let id = id_of(&request);
    tokio::spawn(offer(world, request));
    world.reaches(BOB, &id, Phase::Offered).await.problem
}

/// Alice is a stranger to Bob, but she has money and means it.
async fn fair_deal(world: &mut World) -> String {
    let id = world.propose().await.unwrap();
    world.reaches(ALICE, &id, Phase::Active).await;
    id
}

async fn bobs_deals(world: &mut World) -> Vec<api::Summary> {
    let listed = world.ask(BOB, async |mut agent| agent.list_deals(api::ListDealsRequest::default()).await);
    listed.await.unwrap().deals
}

#[tokio::test]
async fn a_premium_that_trades_a_dear_coin_for_a_cheap_one_waits() {
    let mut dear = policy(json!({ "largest_premium": "1000000%" }));
    let coin = json!({ "chain": "apricot", "asset": "APRICOT", "largest_amount": 0, "price": 100 });
    dear["asset"].as_array_mut().unwrap().push(coin);
    let mut world = world_with(dear).await;
    let text = example("two-party").replace("premium = 1 ", "premium = 250 ");
    let terms = junk(&world, &text, 10, 0).await;
    let why = objection(&mut world, 10, terms).await;
    assert!(why.contains("if others walk away, at the policy's prices it loses 24748"), "{why}");
    let id = bobs_deals(&mut world).await.remove(0).id;
    let refused = world.user(BOB, &format!("deal accept {id} --yes"));
    refused.fails(2, "the others gain 24,748 from you by walking away");
    assert!(
        refused.stdout.contains("at worst you lose 24,748.") && !world.has_reserved(BOB),
        "{}",
        refused.stdout
    );
    assert_eq!(
        world.user(BOB, &format!("deal accept {id} --despite-prices --json")).json()["phase"],
        "active"
    );
    assert_eq!(world.user(BOB, &format!("deal cancel {id}")).code, 0);

    // The same premium at the true rate costs Bob nothing, whatever the stranger does.
    let terms = junk(&world, &(text + "[chain.apricot]\ncoins_per_premium_unit = 0.01"), 11, 0).await;
    assert!(is_signed(&world, 11, terms).await);
    world.tick(10).await;
    assert_eq!(world.holdings(BOB).await, [300, 0, 0, 10_000]);
}

#[tokio::test]
async fn a_free_option_lasts_no_longer_than_stated() {
    let (mut world, text) = (world_with(policy(json!({}))).await, example("two-party"));
    let terms = junk(&world, &text, 10, 71 * HOUR_MS).await;
    assert!(objection(&mut world, 10, terms).await.contains("a stranger gets an hour"));

    assert!(is_signed(&world, 11, junk(&world, &text, 11, 2000).await).await);
    let is_set_aside = |world: &World| {
        let balances = world.user(BOB, "balance --json").json();
        balances["balances"].as_array().unwrap().iter().any(|own| own["reserved"] != "0")
    };
    world.tick(5).await;
    assert!(is_set_aside(&world), "the stranger's premium can still land");
    world.tick(1).await;
    assert!(!is_set_aside(&world));
}

#[tokio::test]
async fn a_delta_that_a_pause_would_outlast_waits() {
    let mut world = world_with(policy(json!({ "least_delta": "10s" }))).await;
    let hasty = world.propose().await.unwrap();
    assert!(world.reaches(BOB, &hasty, Phase::Offered).await.problem.contains("least_delta is 10"));

    // Bob is down from his escrow until well after Alice has claimed it.
    world.delta_ms = 10_000;
    let id = fair_deal(&mut world).await;
    world.tick(4).await;
    world.kill(BOB).await;
    world.tick(8).await;
    world.configs[BOB]["policy"] = policy(json!({}));
    world.start(BOB).await;
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
}

#[tokio::test]
async fn junk_leaves_nothing_on_disk_but_its_hashlocks() {
    let (mut world, text) = (world_with(policy(json!({}))).await, example("two-party"));
    let plain = junk(&world, &text, 10, 0).await;
    let refusal = async |change: &dyn Fn(&mut earnest_core::Deal, &mut Vec<ChainBinding>)| {
        let (mut terms, mut deal) = (plain.clone(), plain.rules.deal().clone());
        change(&mut deal, &mut terms.chains);
        terms.rules = Rules::new(deal).unwrap().into();
        offer(&world, request_from(10, terms)).await.unwrap().refusal
    };
    let unused = |chain, n: usize| Asset { chain, symbol: format!("PAD{n}"), decimals: 6, id: vec![7; 64] };
    let padded = refusal(&|deal, _| deal.assets.extend((0..4000).map(|n| unused(0, n)))).await;
    assert!(padded.contains("PAD0 on apricot, which the deal does not use"), "{padded}");
    let spare_chain = refusal(&|deal, bindings| {
        let coins_per_premium_unit = Decimal::ONE;
        deal.chains.push(Chain {
            name: "spare".into(),
            coin: "S".into(),
            decimals: 6,
            coins_per_premium_unit,
        });
        deal.assets.push(unused(2, 0));
        bindings.push(ChainBinding { id: vec![9; 32], accounts: Vec::new() });
    })
    .await;
    assert!(spare_chain.contains("on spare, which the deal does not use"));
    let twin = refusal(&|deal, _| deal.parties[0] = "b\u{43e}b".into()).await;
    assert!(twin.contains("b\u{43e}b"), "{twin}");

    assert!(is_signed(&world, 10, plain.clone()).await);
    world.kill(BOB).await;
    world.start(BOB).await;
    let id = fair_deal(&mut world).await;
    world.completes(&id).await;
    world.tick(4).await;
    world.kill(BOB).await;
    world.start(BOB).await;
    world.sync().await;
    assert_eq!(Vec::from_iter(bobs_deals(&mut world).await.into_iter().map(|deal| deal.id)), [id]);
    let again = offer(&world, request_from(10, junk(&world, &text, 10, 0).await)).await.unwrap();
    assert!(again.refusal.contains("used before"), "{again:?}");
}

#[tokio::test]
async fn waiting_junk_shuts_out_no_fair_offer() {
    let (mut world, text) = (world_with(policy(json!({}))).await, example("two-party"));
    for stranger in 10..74 {
        let terms = junk(&world, &text, stranger, 29 * 24 * HOUR_MS).await;
        objection(&mut world, stranger, terms).await;
    }
    let id = fair_deal(&mut world).await;
    let dear = junk(&world, &text.replace("amount = 100", "amount = 99"), 100, HOUR_MS / 6).await;
    assert!(objection(&mut world, 100, dear).await.contains("it loses 1"));
    assert_eq!(bobs_deals(&mut world).await.len(), 65);
    world.completes(&id).await;
}

#[tokio::test]
async fn signed_junk_gives_up_its_places_its_money_and_its_share_of_a_cap() {
    let small = example("two-party");
    let large =
        small.replace("= 100", "= 10000").replace("= 50", "= 5000").replace("premium = 2", "premium = 100");
    for (keys, text, count) in
        [(json!({}), &small, 64), (json!({}), &large, 1), (json!({ "largest_exposure": 500 }), &small, 2)]
    {
        let mut world = world_with(policy(keys)).await;
        for stranger in 10..10 + count {
            assert!(is_signed(&world, stranger, junk(&world, text, stranger, HOUR_MS / 2).await).await);
        }
        // Their deposits have had the time to land.
        world.tick(6).await;
        let id = fair_deal(&mut world).await;
        world.completes(&id).await;
        assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
        assert_eq!(bobs_deals(&mut world).await.len(), usize::from(count), "one gave way, and no more");
    }
}

#[tokio::test]
async fn a_cap_counts_offers_that_come_together_and_outlives_a_restart() {
    let mut world = World::plan().await;
    world.configs[BOB]["peer"] = json!({ "alice": { "key": world.keys[ALICE] } });
    world.configs[BOB]["policy"] = policy(json!({ "largest_exposure_per_peer": 250 }));
    let mut world = world.started().await;
    world.tick(2).await;
    let request = api::ProposeRequest { start_in_ms: 60_000, ..world.proposal() };
    let propose = async |world: &World| {
        world.agent(ALICE).propose(request.clone()).await.unwrap().into_inner().summary.unwrap().id
    };
    let ids = futures::future::join_all((0..3).map(|_| propose(&world))).await;
    for _ in 0..2 {
        let settled = async || {
            let deals = bobs_deals(&mut world).await;
            let capped =
                deals.iter().filter(|deal| deal.problem.contains("the deals with alice could lock more"));
            let active = deals.iter().filter(|deal| deal.phase() == Phase::Active);
            ((active.count(), capped.count()) == (2, 1)).then_some(())
        };
        eventually("two deals, and an offer that waits", settled).await;
        world.kill(BOB).await;
        world.start(BOB).await;
    }
    // Once the two are over, the third is signed after all.
    world.tick(7).await;
    for id in &ids {
        let is_signed =
            async || world.details(ALICE, id).await?.summary.filter(|own| own.phase() != Phase::Signed);
        eventually("a signature", is_signed).await;
    }
    world.tick(7).await;
    assert_eq!(world.holdings(BOB).await, [300, 300, 0, 9850]);
}

#[tokio::test]
async fn an_asset_that_the_chain_lacks_is_told_at_the_start() {
    let mut wrong = policy(json!({}));
    wrong["asset"][1]["asset"] = "BNA".into();
    let world = world_with(wrong).await;
    let words = "the policy names BNA on banana, which has only BANANA, BAN";
    assert!(world.user(BOB, "status").stdout.contains(words));
    eventually("the log's line", async || world.sandbox.log().contains(words).then_some(())).await;

    let reload = |policy: Value| {
        let mut config = world.configs[BOB].clone();
        config["policy"] = policy;
        world.sandbox.write_toml("bob.toml", &config).unwrap();
        world.user(BOB, "reload --json")
    };
    reload(policy(json!({}))).json();
    reload(world.configs[BOB]["policy"].clone()).fails(2, words);
    assert!(!world.user(BOB, "status").stdout.contains(words));
}
