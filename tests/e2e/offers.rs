//! Which terms an agent signs.

use earnest_core::{DealId, Terms, sha256, sign_terms};
use earnest_proto::{
    agent::v1::{self as api, Phase},
    deal::v1::Signature,
    peer::v1::{GetChallengeRequest, OfferRequest, OfferResponse, peer_service_client::PeerServiceClient},
    seal_terms,
};
use futures::{StreamExt, stream::FuturesUnordered};
use serde_json::json;
use tonic::{Code, Status};

use crate::{
    cli::{eventually, example},
    wire::{self, account, key, rules},
    world::{ALICE, APRICOT, BANANA, BOB, World, dial},
};

/// Terms between a stranger, who proposes them, and Bob's agent.
pub(crate) async fn with_bob(world: &World, text: &str, delta_ms: u64, nonce: u8) -> Terms {
    let mut terms = wire::terms(world, rules(text, delta_ms), nonce).await;
    terms.keys[1] = hex::FromHex::from_hex(&world.keys[BOB]).unwrap();
    terms.hashlocks[0][0] = nonce;
    terms
}

fn request(terms: Terms) -> OfferRequest {
    request_from(0, terms)
}

pub(crate) fn id_of(request: &OfferRequest) -> String {
    DealId(sha256(&request.terms)).to_string()
}

/// An offer from the holder of one of [`key`]'s keys, as party 0.
pub(crate) fn request_from(stranger: u8, mut terms: Terms) -> OfferRequest {
    terms.keys[0] = key(stranger).verifying_key().to_bytes();
    let agreement = seal_terms(terms).unwrap();
    let signatures =
        vec![Signature { party: 0, signature: sign_terms(&key(stranger), agreement.id()).to_vec() }];
    OfferRequest {
        terms: agreement.encoded().to_vec(),
        proposer: account(stranger),
        signatures,
        ..Default::default()
    }
}

pub(crate) fn offer(
    world: &World,
    request: OfferRequest,
) -> impl Future<Output = Result<OfferResponse, Status>> + use<> {
    let mut peer = PeerServiceClient::new(dial(&world.address(BOB, "listen")));
    async move { peer.offer(request).await.map(tonic::Response::into_inner) }
}

async fn with_policy() -> World {
    let mut world = World::plan().await;
    world.configs[BOB]["policy"] = json!({
        "least_premium": "2%", "longest_lock": "1h",
        "asset": [
            { "chain": "apricot", "asset": "APR", "largest_amount": 0, "price": 1 },
            { "chain": "banana", "asset": "BAN", "largest_amount": 50, "price": 2 },
        ],
    });
    let mut world = world.started().await;
    world.tick(2).await;
    world
}

#[tokio::test]
async fn unsound_terms_are_refused_by_name() {
    let (world, text) = (with_policy().await, example("two-party"));
    let sound = with_bob(&world, &text, 4000, 1).await;
    assert_eq!(offer(&world, request(sound.clone())).await.unwrap().signature.len(), 64);

    let fresh = with_bob(&world, &text, 4000, 2).await;
    let mut elsewhere = fresh.clone();
    elsewhere.chains[1].id[0] ^= 1;
    let bobs_secret =
        text.replacen("kind = \"two-party\"", "kind = \"two-party\"\npremium = '2%'\npremium_rounds = 2", 1);
    let bobs_secret = bobs_secret.replace("premium = 1 ", "").replace("premium = 2\n", "");
    let cases = [
        (with_bob(&world, &text, 2999, 3).await, "Δ is too short for apricot"),
        (Terms { start_ms: fresh.start_ms - 1, ..fresh.clone() }, "start is in the past"),
        (Terms { nonce: [9; 32], ..sound }, "hashlock in the terms was used before"),
        (elsewhere, "another chain than the agent's node for banana"),
        (with_bob(&world, &(text.clone() + "[asset.BAN]\ndecimals = 2"), 4000, 4).await, "has no BAN"),
        (with_bob(&world, &bobs_secret, 4000, 5).await, "should be this agent's"),
        (wire::terms(&world, rules(&text, 4000), 6).await, "no party to the deal"),
    ];
    for (terms, reason) in cases {
        let answer = offer(&world, request(terms)).await.unwrap();
        assert!(answer.signature.is_empty() && answer.refusal.contains(reason), "{reason}: {answer:?}");
        assert_eq!(answer.lapsed, reason == "start is in the past", "{reason}");
    }
    let mut unsigned = request(fresh);
    unsigned.signatures[0].signature[0] ^= 1;
    assert!(offer(&world, unsigned).await.unwrap().refusal.contains("not the proposer's"));
}

#[tokio::test]
async fn offers_outside_the_policy_wait_for_the_user() {
    let (mut world, text) = (with_policy().await, example("two-party"));
    let cases = [
        (text.replace("amount = 50", "amount = 51"), 4000, "more than 50 BAN"),
        (text.replace("amount = 100", "amount = 99"), 4000, "it loses 1"),
        (text.replace("premium = 2", "premium = 1.9"), 4000, "the least is 2"),
        (text.replace("\"APR\"", "\"APRICOT\""), 4000, "not one of the policy's assets"),
        (text.clone() + "[chain.banana]\ncoins_per_premium_unit = 0.001", 4000, "a premium unit on banana"),
        (text.clone(), 700_000, "more than 1h"),
    ];
    for (nonce, (text, delta_ms, objection)) in (1..).zip(cases) {
        let terms = with_bob(&world, &text, delta_ms, nonce).await;
        let id = seal_terms(terms.clone()).unwrap().id().to_string();
        let answer = tokio::spawn(offer(&world, request(terms)));
        let summary = world.reaches(BOB, &id, Phase::Offered).await;
        assert!(summary.problem.contains(objection), "{objection}: {}", summary.problem);
        world
            .ask(BOB, async |mut agent| {
                agent.reject(api::RejectRequest { id: id.clone(), reason: "no".into() }).await
            })
            .await
            .unwrap();
        assert!(answer.await.unwrap().unwrap().signature.is_empty());
    }
    let id = world.propose().await.unwrap();
    world.reaches(ALICE, &id, Phase::Active).await;
    world.completes(&id).await;
}

#[tokio::test]
async fn a_stranger_who_locks_nothing_holds_only_a_few_deals() {
    let mut world = with_policy().await;
    let answer = async |world: &World, nonce| {
        offer(world, request(with_bob(world, &example("two-party"), 4000, nonce).await)).await
    };
    for nonce in 1..=8 {
        assert_eq!(answer(&world, nonce).await.unwrap().signature.len(), 64);
    }
    assert!(answer(&world, 9).await.unwrap_err().message().contains("too many offers"));

    // Alice is a stranger too, but her premiums land.
    for _ in 0..3 {
        for _ in 0..4 {
            let id = world.propose().await.unwrap();
            world.reaches(ALICE, &id, Phase::Active).await;
        }
        world.tick(1).await;
    }
}

#[tokio::test]
async fn nothing_is_locked_until_all_have_signed() {
    let mut world = World::new().await;
    let (rejected, ignored) = (world.propose().await.unwrap(), world.propose().await.unwrap());
    world.reaches(BOB, &rejected, Phase::Offered).await;
    let shown = world.user(BOB, &format!("deal show {rejected}")).stdout;
    for words in
        ["a stranger", "By going offline, you lose at most", "stay online until 2001-01-01T00:00:24Z"]
    {
        assert!(shown.contains(words), "{words}: {shown}");
    }
    world.user(BOB, &format!("deal accept {rejected}")).fails(2, "nothing was signed");
    assert_eq!(
        world.user(BOB, &format!("deal reject {rejected} --reason dear --json")).json()["phase"],
        "rejected"
    );
    assert_eq!(world.reaches(ALICE, &rejected, Phase::Rejected).await.problem, "bob refused: dear");
    world.tick(5).await;
    world.reaches(ALICE, &ignored, Phase::Expired).await;
    assert!(world.receipts(APRICOT).await.is_empty() && world.receipts(BANANA).await.is_empty());
    assert!(
        world.user(ALICE, "balance --json").json()["balances"]
            .as_array()
            .unwrap()
            .iter()
            .all(|own| own["reserved"] == "0")
    );
}

#[tokio::test]
async fn a_name_or_port_that_fits_nothing_is_refused() {
    let mut world = World::new().await;
    let mut request = world.proposal();
    request.contacts.push(api::Contact { name: "carol".into(), ..request.contacts[0].clone() });
    assert!(world.agent(ALICE).propose(request).await.unwrap_err().message().contains("no party \"carol\""));
    let mut request = world.proposal();
    request.contacts[0].address = world.address(BOB, "control");
    let refusal = world.agent(ALICE).propose(request).await.unwrap_err();
    assert!(refusal.message().contains("that is no peer port"), "{refusal}");
    let peer_port = world.address(ALICE, "listen");
    world.user(ALICE, &format!("balance --agent {peer_port}")).fails(3, "is it the right port?");

    world.kill(BOB).await;
    world.configs[BOB]["policy"] = json!({
        "least_premium": "2%", "longest_lock": "1h",
        "asset": [{ "chain": "apricott", "asset": "APR", "largest_amount": 0, "price": 1 }],
    });
    assert!(!world.start_with(BOB, &[]).await);
    assert!(world.sandbox.log().contains("there is no [chain.apricott]"));
}

#[tokio::test]
async fn money_for_one_deal_is_not_promised_to_two() {
    let mut world = World::plan().await;
    // Assets are plentiful. Alice has premiums for two deals, and Bob for one.
    world.geneses[BANANA]["balance"][1]["amount"] = 8.into();
    world.geneses[APRICOT]["balance"][1]["amount"] = "1.5".into();
    let mut world = world.started().await;
    let (first, second) = (world.deal().await, world.propose().await.unwrap());
    let refusal = world.propose().await.unwrap_err();
    assert!(
        refusal.message().contains("needs 3 BANANA on banana, premiums counted, and 2 is free"),
        "{refusal}"
    );
    world.reaches(BOB, &second, Phase::Offered).await;
    world.user(BOB, &format!("deal accept {second} --yes")).fails(2, "insufficient funds");
    world.kill(BOB).await;
    world.start(BOB).await;
    world.sync().await;
    world.reaches(BOB, &second, Phase::Offered).await;
    world.user(BOB, &format!("deal accept {second} --yes")).fails(2, "insufficient funds");
    world.completes(&first).await;
    let third = world.deal().await;
    world.completes(&third).await;
}

#[tokio::test]
async fn deviations_and_too_many_deals_are_refused() {
    let mut world = World::plan().await;
    world.configs[ALICE]["max_live_deals"] = 1.into();
    let mut world = world.started().await;
    world.sync().await;
    let play = Some(api::Play { deviations: vec!["halt@escrow".into()], ..api::Play::default() });
    let refusal =
        world.agent(ALICE).propose(api::ProposeRequest { play, ..world.proposal() }).await.unwrap_err();
    assert!(refusal.message().contains("--allow-deviations"), "{refusal}");
    let id = world.deal().await;
    assert_eq!(world.propose().await.unwrap_err().code(), Code::ResourceExhausted);
    world.completes(&id).await;
}

#[tokio::test]
async fn strangers_are_bounded_in_size_number_and_rate() {
    let mut world = World::new().await;
    world.sync().await;
    let huge = OfferRequest { terms: vec![0; 600 << 10], ..OfferRequest::default() };
    assert_eq!(offer(&world, huge).await.unwrap_err().code(), Code::OutOfRange);

    let mut offers = FuturesUnordered::new();
    for nonce in 0..9 {
        offers.push(offer(&world, request(with_bob(&world, &example("two-party"), 4000, nonce).await)));
    }
    let ninth = eventually("a refusal", async || offers.next().await.unwrap().err()).await;
    assert!(ninth.message().contains("too many offers"), "{ninth}");
    assert_eq!(world.user(BOB, "deal list --json").json()["deals"].as_array().unwrap().len(), 8);

    let peer = PeerServiceClient::new(dial(&world.address(BOB, "listen")));
    let flood =
        (0..1000u32).map(|n| OfferRequest { terms: n.to_le_bytes().into(), ..OfferRequest::default() });
    let answers = futures::future::join_all(flood.map(async |junk| peer.clone().offer(junk).await)).await;
    assert!(
        answers
            .iter()
            .any(|answer| answer.as_ref().is_err_and(|status| status.message().contains("too fast")))
    );
}

#[tokio::test]
async fn a_nonce_serves_one_deal_with_soft_deadlines() {
    let world = with_policy().await;
    let mut port = PeerServiceClient::new(dial(&world.address(BOB, "listen")));
    let named = GetChallengeRequest { agent: hex::decode(&world.keys[BOB]).unwrap() };
    let challenge = port.get_challenge(named).await.unwrap().into_inner().challenge;
    let text = example("two-party") + "[chain.apricot]\nsoft_deadlines = true";
    for (hashlock, own_part, refusal) in [(1, 1, ""), (2, 1, "used before"), (3, 2, "")] {
        let nonce_parts = vec![vec![own_part; 32], challenge.clone()];
        let nonce = sha256(&[&b"earnest/v1/nonce"[..], &nonce_parts.concat()].concat());
        let terms = Terms { nonce, ..with_bob(&world, &text, 4000, hashlock).await };
        let answer = offer(&world, OfferRequest { nonce_parts, ..request(terms) }).await.unwrap();
        assert!(
            answer.refusal.contains(refusal) && answer.signature.is_empty() != refusal.is_empty(),
            "{answer:?}"
        );
    }
}
