//! Sealed auctions. In the rehearsals the statuses are the lot's, then Bob's, Carol's and Dave's locks.

use earnest_proto::{
    agent::v1::{self as api, Phase, propose_request::Source},
    deal::v1::Action,
};
use serde_json::json;

use crate::{
    cli::{example, expect, play},
    tap::Tap,
    world::{ALICE, APRICOT, BANANA, BOB, CHAINS, NAMES, World},
};

const BID: &str = "137.654321";
const BID_UNITS: u32 = 137_654_321;
/// Alice sells 2 APR, and Bob alone bids, in BAN.
const AUCTION: &str = "kind = 'auction'\npremium = 1\nsealed = true\n\
    lot = { seller = 'alice', chain = 'apricot', asset = 'APR', amount = 2 }\n\
    payment = { chain = 'banana', asset = 'BAN', reserve = 50, ceiling = 200 }\n\
    bidder = [{ name = 'bob' }]\n";
/// APRICOT, APR, BANANA and BAN, in whole units.
const BOB_HAS_WON: [u128; 4] = [300, 2, 300, 9862];

#[test]
fn the_winner_pays_the_second_price_of_the_bids_that_are_opened() {
    let text = example("sealed-auction");
    for (words, premiums, price) in [
        ("", "0 0 0 0", "-130"),
        ("--unhedged", "0 0 0 0", "-130"),
        ("dave:crash@commit", "0 0 0 0", "-130"),
        ("dave:halt@open", "0 0 1 -1", "-120"),
        ("dave:forge@open", "0 0 1 -1", "-120"),
    ] {
        let (summary, report) = play(&text, words);
        assert_eq!(
            summary,
            format!("completed | {premiums} | redeemed refunded redeemed refunded"),
            "{words}"
        );
        assert_eq!(report["parties"]["carol"]["assets"], json!({ "tickets/TIX": "2", "coins/COIN": price }));
    }
    let fails = "aborted | -3 1 1 1 | refunded refunded refunded refunded";
    expect(&text, &[("alice:halt@declare", fails), ("alice:equivocate", fails)]);
}

/// One party proposes the auction to the other at this address. Bob's bid is given as he signs.
async fn start(world: &mut World, proposer: usize, address: String, bid: &str) -> String {
    let other = 1 - proposer;
    let play = |party| Some(api::Play { bid: bid.into(), ..Default::default() }).filter(|_| party == BOB);
    let file = api::DealFile { content: AUCTION.into(), delta_ms: world.delta_ms, ..Default::default() };
    let request = api::ProposeRequest {
        source: Some(Source::File(file)),
        contacts: vec![api::Contact { name: NAMES[other].into(), key: world.keys[other].clone(), address }],
        play: play(proposer),
        ..Default::default()
    };
    world.sync().await;
    let id = world.agent(proposer).propose(request).await.unwrap().into_inner().summary.unwrap().id;
    world.reaches(other, &id, Phase::Offered).await;
    world
        .agent(other)
        .accept(api::AcceptRequest { id: id.clone(), play: play(other), ..Default::default() })
        .await
        .unwrap();
    world.reaches(proposer, &id, Phase::Active).await;
    id
}

fn shows_bid(bytes: &[u8]) -> bool {
    let mut varint = Vec::new();
    prost::encoding::encode_varint(BID_UNITS.into(), &mut varint);
    let binary = [BID_UNITS.to_be_bytes().into(), BID_UNITS.to_le_bytes().into(), varint];
    let texts = [BID.into(), BID_UNITS.to_string(), format!("{BID_UNITS:x}")].map(String::into_bytes);
    binary.iter().chain(&texts).any(|form| bytes.windows(form.len()).any(|window| window == form))
}

#[tokio::test]
async fn no_byte_that_leaves_a_bidder_shows_its_bid_before_the_opening() {
    for proposer in [ALICE, BOB] {
        let (mut world, tap) = (World::with_coins().await, Tap::default());
        world.kill(BOB).await;
        for chain in [APRICOT, BANANA] {
            let address = tap.before(world.node_addresses[chain].clone()).await;
            world.configs[BOB]["chain"][CHAINS[chain]] = json!({ "url": format!("http://{address}") });
        }
        assert!(world.start_with(BOB, &["--log-level", "trace"]).await);
        let address = tap.before(world.address(1 - proposer, "listen")).await;
        let id = start(&mut world, proposer, address, BID).await;
        // The lot and the premiums land, and the commitment is sent.
        world.tick(2).await;
        let mut errors = String::new();
        for amount in [format!("{BID}1"), format!("1{BID}"), "60".into()] {
            let refused = world.agent(BOB).bid(api::BidRequest { id: id.clone(), amount }).await;
            errors += &format!("{:?}", refused.unwrap_err());
        }
        assert!(world.sandbox.log().contains("step=commit"));
        assert!(!shows_bid(&[tap.bytes(), world.sandbox.log().into(), errors.into()].concat()));

        world.tick(1).await;
        assert_eq!(world.calls(BANANA, BOB, Action::Commit).await, 1);
        assert!(shows_bid(&tap.bytes()), "the tap would not have seen it");
        world.completes(&id).await;
        assert_eq!(world.holdings(BOB).await, BOB_HAS_WON);
    }
}

#[tokio::test]
async fn a_bidder_that_dies_after_committing_opens_whatever_its_disk_has_lost() {
    for folder in ["bob", "before-the-bid", "key-alone"] {
        let mut world = World::with_coins().await;
        world.delta_ms = 8000;
        world.user(BOB, "backup key-alone --json").json();
        let address = world.address(BOB, "listen");
        let id = start(&mut world, ALICE, address, "").await;
        world.user(BOB, "backup before-the-bid --json").json();
        world.user(BOB, &format!("deal bid {id} 200.1")).fails(2, "above the ceiling of 200 BAN");
        world.user(BOB, &format!("deal bid {id} {BID} --json")).json();
        world.tick(2).await;
        world.kill(BOB).await;
        world.jump(1).await;
        // The node forgets what it holds in memory too.
        world.kill_node(BANANA).await;
        world.configs[BOB]["data"] = folder.into();
        let mut world = world.started().await;
        assert_eq!(world.calls(BANANA, BOB, Action::Commit).await, 1);
        if folder == "key-alone" {
            assert_eq!(world.user(BOB, "recover").code, 0);
        }
        world.completes(&id).await;
        assert_eq!(world.holdings(BOB).await, BOB_HAS_WON, "{folder}");
    }
}
