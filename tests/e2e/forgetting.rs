//! Agents whose disks have forgotten things: restored from a backup, or left with the key alone.

use earnest_core::{Terms, sign_terms};
use earnest_link::{Chain, Ledger, Recovery};
use earnest_party_agent::Identity;
use earnest_proto::{
    agent::v1::{self as api, Phase, propose_request::Source},
    deal::v1::Signature,
    open_terms,
    peer::v1::{OfferRequest, OfferResponse, peer_service_client::PeerServiceClient},
    seal_terms,
};
use earnest_service::Dialler;
use ed25519_dalek::SigningKey;

use crate::{
    cli::example,
    world::{ALICE, BANANA, BOB, NAMES, World, dial},
};

/// One party proposes a swap of two rounds that starts tomorrow, and it is played to its end today.
async fn swap_of_two_rounds(world: &mut World, proposer: usize) -> Terms {
    let text = example("bootstrap").replace("rounds = 3", "rounds = 2").replace("1_000_000", "100");
    let other = 1 - proposer;
    let request = api::ProposeRequest {
        source: Some(Source::File(api::DealFile { content: text.into(), ..Default::default() })),
        contacts: vec![api::Contact {
            name: NAMES[other].into(),
            key: world.keys[other].clone(),
            address: world.address(other, "listen"),
        }],
        start_in_ms: 86_400_000,
        ..Default::default()
    };
    world.sync().await;
    let proposed = world.agent(proposer).propose(request).await.unwrap().into_inner();
    let id = proposed.summary.unwrap().id;
    world.reaches(other, &id, Phase::Offered).await;
    world.user(other, &format!("deal accept {id} --json")).json();
    world.reaches(proposer, &id, Phase::Active).await;
    world.completes(&id).await;
    Terms::clone(&open_terms(&proposed.terms).unwrap())
}

/// Bob offers terms by hand, with no proof that their draft is new.
async fn bob_offers(world: &World, terms: Terms) -> (String, OfferResponse) {
    let (bob, terms) = (Identity::read(&world.sandbox.path("bob")).unwrap(), seal_terms(terms).unwrap());
    let signatures =
        vec![Signature { party: 1, signature: sign_terms(bob.signing_key(), terms.id()).to_vec() }];
    let request = OfferRequest {
        terms: terms.encoded().to_vec(),
        proposer: bob.public_key().to_vec(),
        signatures,
        ..Default::default()
    };
    let answer = PeerServiceClient::new(dial(&world.address(ALICE, "listen"))).offer(request).await;
    (terms.id().to_string(), answer.unwrap().into_inner())
}

#[tokio::test]
async fn a_restored_agent_signs_no_draft_whose_secret_it_may_have_given_out() {
    for proposer in [ALICE, BOB] {
        let mut world = World::with_coins().await;
        assert_eq!(world.user(ALICE, "backup before").code, 0);
        let mut terms = swap_of_two_rounds(&mut world, proposer).await;
        world.restore(ALICE, "before").await;
        terms.hashlocks[1] = [7; 32];
        let (id, answer) = bob_offers(&world, terms).await;
        assert!(answer.signature.is_empty() && answer.refusal.contains("propose again"), "{answer:?}");
        world.user(ALICE, &format!("deal accept {id:.12} --yes")).fails(2, "there is no deal");
        assert_eq!(world.holdings(ALICE).await, [300, 9900, 300, 100]);
    }
}

async fn lose_database(world: &mut World, party: usize) {
    world.kill(party).await;
    std::fs::remove_file(world.sandbox.path(NAMES[party]).join("deals.redb")).unwrap();
    world.start(party).await;
}

#[tokio::test]
async fn with_only_its_key_an_agent_ends_the_swap_unasked() {
    for (party, ticks) in [(ALICE, 1), (ALICE, 3), (BOB, 2), (BOB, 4)] {
        let mut world = World::new().await;
        let id = world.deal().await;
        // The last call that the party sent lands only after it has lost its database.
        world.tick(ticks - 1).await;
        lose_database(&mut world, party).await;
        world.tick(1).await;
        world.reaches(party, &id, Phase::Active).await;
        world.becomes_healthy(party).await;
        world.completes(&id).await;
        assert_eq!(world.holdings(ALICE).await, [0, 9900, 300, 50]);
        assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
    }
}

#[tokio::test]
async fn money_that_was_locked_long_ago_comes_back_once_its_chain_does() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(3).await;
    world.kill(BOB).await;
    world.kill(ALICE).await;
    world.jump(1).await;
    world.jump(1000).await;
    world.start(ALICE).await;
    world.kill_node(crate::world::BANANA).await;
    lose_database(&mut world, ALICE).await;
    world.user(ALICE, "recover").fails(3, "the search is incomplete");
    assert_eq!(world.user(ALICE, "status").code, 3);
    world.start_node(crate::world::BANANA, &["--manual"]).await;
    world.reaches(ALICE, &id, Phase::Active).await;
    world.finish(ALICE, &id).await;
    assert_eq!(world.holdings(ALICE).await, [1, 10_000, 297, 0]);
}

/// Anyone can name a key in terms and put money beside it.
#[tokio::test]
async fn recover_takes_up_no_deal_in_which_the_key_has_not_played() {
    let mut world = World::new().await;
    world.deal().await;
    lose_database(&mut world, BOB).await;
    world.tick(2).await;
    assert_eq!(world.holdings(ALICE).await[2], 297, "her premium names him");
    assert_eq!(world.user(BOB, "recover --json").json()["deals"], serde_json::json!([]));
    world.becomes_healthy(BOB).await;
    world.tick(2).await;
    assert_eq!(world.holdings(BOB).await, [300, 0, 0, 10_000]);
}

#[tokio::test]
async fn a_damaged_record_is_replaced_from_the_chains() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(4).await;
    world.kill(BOB).await;
    crate::storage::damage(&world, BOB, &id);
    world.start(BOB).await;
    world.reaches(BOB, &id, Phase::Active).await;
    assert!(world.user(BOB, "recover").stdout.contains(&id));
    assert!(world.user(BOB, "recover").stdout.contains("Nothing to recover"));
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
    world.becomes_healthy(BOB).await;
}

/// Recovery asks for them when the deal's money is on a chain that keeps no terms.
#[tokio::test]
async fn a_chain_gives_anyone_the_terms_of_a_deal_whose_contracts_are_empty() {
    let mut world = World::new().await;
    let proposed = world.agent(ALICE).propose(world.proposal()).await.unwrap().into_inner();
    let terms = open_terms(&proposed.terms).unwrap();
    world.accept(&terms.id().to_string()).await;
    world.completes(&terms.id().to_string()).await;

    let dialler = Dialler::new(&world.node_addresses[BANANA], None).unwrap();
    let stranger = Ledger::new("banana", dialler, SigningKey::from_bytes(&[9; 32]));
    stranger.connect().await.unwrap();
    let found = stranger.terms_of(terms.id(), terms.start_ms).await.unwrap();
    assert_eq!(found.unwrap().encoded(), terms.encoded());
    assert!(stranger.terms_of(terms.id(), terms.start_ms + 1).await.unwrap().is_none());
}
