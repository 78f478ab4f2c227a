//! Whom an agent's peer port answers, and what shows on the way there.

use std::sync::{Arc, Mutex};

use earnest_proto::peer::v1::{GetChallengeRequest, IdentifyRequest, peer_service_client::PeerServiceClient};
use ed25519_dalek::Signer;
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
};

use crate::{
    wire::{account, key},
    world::{ALICE, BOB, World, dial},
};

#[tokio::test]
async fn accounts_are_told_only_to_who_names_the_key_and_under_peers_only_to_a_peer() {
    let mut world = World::new().await;
    world.configs[BOB]["peer"] = json!({ "zero": { "key": hex::encode(account(0)) } });
    let bob = hex::decode(&world.keys[BOB]).unwrap();
    let mut port = PeerServiceClient::new(dial(&world.address(BOB, "listen")));
    assert!(port.get_challenge(GetChallengeRequest::default()).await.is_err());
    let challenge =
        port.get_challenge(GetChallengeRequest { agent: bob.clone() }).await.unwrap().into_inner();
    let message = [b"earnest/v1/identify\0", &bob[..], &challenge.challenge, &[5; 32]].concat();
    let request = |caller, signer| IdentifyRequest {
        agent: bob.clone(),
        nonce: vec![5; 32],
        caller: account(caller),
        signature: key(signer).sign(&message).to_vec(),
    };
    let unnamed = IdentifyRequest { agent: Vec::new(), ..request(0, 0) };
    let other_nonce = IdentifyRequest { nonce: vec![6; 32], ..request(0, 0) };
    let requests = [unnamed, request(1, 1), request(0, 1), other_nonce, request(0, 0)];
    for (peers, expected) in
        [(json!([]), [false, true, true, true, true]), (json!(["zero"]), [false, false, false, false, true])]
    {
        world.configs[BOB]["policy"] =
            json!({ "peers": peers, "least_premium": "1%", "longest_lock": "1d", "asset": [] });
        world.sandbox.write_toml("bob.toml", &world.configs[BOB]).unwrap();
        assert_eq!(world.user(BOB, "reload").code, 0);
        for (request, is_answered) in requests.iter().zip(expected) {
            assert_eq!(port.identify(request.clone()).await.is_ok(), is_answered, "{peers} {request:?}");
        }
    }
}

async fn pass_on(mut from: OwnedReadHalf, mut to: OwnedWriteHalf, seen: Arc<Mutex<Vec<u8>>>) {
    let mut buffer = vec![0; 1 << 16];
    while let Ok(length @ 1..) = from.read(&mut buffer).await {
        seen.lock().unwrap().extend(&buffer[..length]);
        if to.write_all(&buffer[..length]).await.is_err() {
            return;
        }
    }
}

#[tokio::test]
async fn a_link_between_agents_shows_nothing_and_leads_only_to_the_key_that_is_meant() {
    let mut world = World::new().await;
    let (relay, bob) = (TcpListener::bind("127.0.0.1:0").await.unwrap(), world.address(BOB, "listen"));
    let (mut request, seen) = (world.proposal(), Arc::new(Mutex::new(Vec::new())));
    request.contacts[0].address = relay.local_addr().unwrap().to_string();
    let log = seen.clone();
    tokio::spawn(async move {
        while let Ok((near, _)) = relay.accept().await {
            let (near, far) = (near.into_split(), TcpStream::connect(&bob).await.unwrap().into_split());
            tokio::spawn(pass_on(near.0, far.1, log.clone()));
            tokio::spawn(pass_on(far.0, near.1, log.clone()));
        }
    });
    world.sync().await;
    let id = world.agent(ALICE).propose(request.clone()).await.unwrap().into_inner().summary.unwrap().id;
    world.accept(&id).await;
    let seen = seen.lock().unwrap().clone();
    let keys = world.keys.iter().map(|key| hex::decode(key).unwrap());
    for secret in keys.chain([b"apricot".to_vec()]) {
        assert!(seen.len() > 1000 && !seen.windows(secret.len()).any(|window| window == secret));
    }

    request.contacts[0].key = hex::encode(account(3));
    let refusal = world.agent(ALICE).propose(request).await.unwrap_err();
    assert!(refusal.message().contains(": the agent at that address has another key"), "{refusal}");
    let pinned = earnest_service::Dialler::pinned(
        &world.address(BOB, "listen"),
        None,
        key(3).verifying_key().to_bytes(),
    );
    let named = GetChallengeRequest { agent: hex::decode(&world.keys[BOB]).unwrap() };
    assert!(PeerServiceClient::new(pinned.unwrap().channel()).get_challenge(named).await.is_err());
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
}
