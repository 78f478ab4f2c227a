//! Tokens, TLS, file modes and secrets.

use std::os::unix::fs::PermissionsExt;

use earnest_proto::agent::v1::{GetDealRequest, GetStatusRequest, agent_service_client::AgentServiceClient};
use earnest_service::{Dialler, Token, write_private};
use serde_json::json;
use tonic::Code;
use tonic_reflection::pb::v1::{
    ServerReflectionRequest, server_reflection_client::ServerReflectionClient,
    server_reflection_request::MessageRequest,
};

use crate::{
    cli::{earnest, earnest_in},
    world::{ALICE, APRICOT, BANANA, BOB, CHAINS, World, dial},
};

#[tokio::test]
async fn control_needs_the_token_and_is_not_on_the_peer_port() {
    let world = World::new().await;
    let token = |name: &str| Token::read(&world.sandbox.path(name).join("control.token")).unwrap();
    let ask = async |port, token| {
        Dialler::new(&world.address(ALICE, port), None)
            .unwrap()
            .agent(&token)
            .get_status(GetStatusRequest {})
            .await
    };
    let bare =
        AgentServiceClient::new(dial(&world.address(ALICE, "control"))).get_status(GetStatusRequest {}).await;
    assert_eq!(bare.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(ask("control", token("bob")).await.unwrap_err().code(), Code::Unauthenticated);
    assert_eq!(ask("listen", token("alice")).await.unwrap_err().code(), Code::Unimplemented);
    assert_eq!(ask("control", token("alice")).await.unwrap().get_ref().name, "alice");
}

#[tokio::test]
async fn every_port_serves_health_and_reflection() {
    let world = World::new().await;
    world.becomes_healthy(ALICE).await;
    for (address, service) in [
        (world.node_addresses[APRICOT].clone(), "earnest.ledger.v1.LedgerService"),
        (world.address(ALICE, "control"), "earnest.agent.v1.AgentService"),
        (world.address(ALICE, "listen"), "earnest.peer.v1.PeerService"),
    ] {
        assert_eq!(earnest(&["health", &address]).stdout, "SERVING\n");
        let list = ServerReflectionRequest {
            host: String::new(),
            message_request: Some(MessageRequest::ListServices(String::new())),
        };
        let answers = ServerReflectionClient::new(dial(&address))
            .server_reflection_info(futures::stream::iter([list]))
            .await;
        assert!(format!("{:?}", answers.unwrap().into_inner().message().await).contains(service));
    }
}

#[tokio::test]
async fn no_key_token_or_unrevealed_secret_is_shown_even_at_trace_level() {
    let mut world = World::new().await;
    world.kill(ALICE).await;
    assert!(world.start_with(ALICE, &["--log-level", "trace", "--log-format", "json"]).await);
    let id = world.deal().await;
    world.tick(3).await;
    let details = world.agent(ALICE).get_deal(GetDealRequest { id: id.clone() }).await;
    let (status, stored) = (
        world.user(ALICE, "status --json").stdout,
        std::fs::read(world.sandbox.path("alice/deals.redb")).unwrap(),
    );
    world.completes(&id).await;

    let shown = format!("{details:?}{status}{}", world.sandbox.log());
    assert!(shown.contains(&format!("\"deal\":\"{id}\"")) && shown.contains("DEBUG"), "{shown}");
    // In the key's file the public key follows the secret one.
    let secret_in = |name: &str| {
        let text = std::fs::read_to_string(world.sandbox.path(name)).unwrap();
        hex::decode(text.split_whitespace().find(|word| word.len() == 64).unwrap())
    };
    let secret = world.receipts(BANANA).await.pop().unwrap().call.unwrap().secret;
    for bytes in [secret, secret_in("alice/key").unwrap(), secret_in("alice/control.token").unwrap()] {
        assert_eq!(bytes.len(), 32);
        assert!(
            !shown.contains(&hex::encode(&bytes))
                && !shown.contains(format!("{bytes:?}").trim_matches(['[', ']']))
        );
        assert!(!stored.windows(32).any(|window| window == bytes));
    }
    for file in ["alice", "alice/key", "alice/control.token", "alice/deals.redb"] {
        assert_eq!(
            std::fs::metadata(world.sandbox.path(file)).unwrap().permissions().mode() & 0o077,
            0,
            "{file}"
        );
    }
}

#[tokio::test]
async fn an_encrypted_key_needs_its_passphrase() {
    let mut world = World::plan().await;
    world.start_node(APRICOT, &["--manual"]).await;
    write_private(&world.sandbox.path("right"), b"correct horse\n").unwrap();
    write_private(&world.sandbox.path("wrong"), b"battery staple\n").unwrap();
    let key =
        earnest_in(&world.sandbox.path(""), &["keygen", "--data", "sealed", "--passphrase-file", "right"])
            .stdout;
    world.configs[ALICE]["data"] = "sealed".into();
    assert!(!world.start_with(ALICE, &[]).await && world.sandbox.log().contains("the key is encrypted"));
    world.configs[ALICE]["passphrase_file"] = "wrong".into();
    assert!(!world.start_with(ALICE, &[]).await && world.sandbox.log().contains("the passphrase is wrong"));
    write_private(&world.sandbox.path("marked"), "\u{feff}correct horse\r\n".as_bytes()).unwrap();
    for file in ["right", "marked"] {
        world.configs[ALICE]["passphrase_file"] = file.into();
        world.start(ALICE).await;
        assert_eq!(world.user(ALICE, "status --json").json()["key"], key.trim());
        world.kill(ALICE).await;
    }
}

#[tokio::test]
async fn a_deal_is_made_with_tls_on_every_connection() {
    let mut world = World::plan().await;
    for name in ["ours", "theirs"] {
        let made = rcgen::generate_simple_self_signed(["127.0.0.1".to_owned()]).unwrap();
        std::fs::write(world.sandbox.path(&format!("{name}.pem")), made.cert.pem()).unwrap();
        write_private(
            &world.sandbox.path(&format!("{name}.key")),
            made.signing_key.serialize_pem().as_bytes(),
        )
        .unwrap();
    }
    for chain in [APRICOT, BANANA] {
        world.geneses[chain]["block_interval"] = "100ms".into();
        world.geneses[chain]["inclusion_blocks"] = 100.into();
        world.start_node(chain, &["--tls-cert", "ours.pem", "--tls-key", "ours.key"]).await;
        world.configs.iter_mut().for_each(|config| config["chain"][CHAINS[chain]]["ca"] = "ours.pem".into());
    }
    for (party, port) in [ALICE, BOB].into_iter().flat_map(|party| [(party, "control"), (party, "listen")]) {
        world.configs[party][port]["tls"] = json!({ "cert": "ours.pem", "key": "ours.key" });
    }
    world.start(BOB).await;
    let bob = world.address(BOB, "listen");
    world.configs[ALICE]["peer"] =
        json!({ "bob": { "key": world.keys[BOB], "address": bob, "ca": "ours.pem" } });
    world.start(ALICE).await;

    let proposed = world.user(ALICE, "deal propose two-party --delta 1h --json").json();
    let id = proposed["id"].as_str().unwrap();
    crate::cli::eventually("the offer", async || {
        (world.user(BOB, &format!("deal accept {id} --yes")).code == 0).then_some(())
    })
    .await;
    assert_eq!(world.user(ALICE, &format!("deal watch {id} --json")).json()["outcome"], "completed");
    // A port with a certificate still proves its agent's key to a proposer that has no `ca`.
    let party = format!("--party bob={}@{}", world.keys[BOB], bob.replace("127.0.0.1", "localhost"));
    let proposed = world.user(ALICE, &format!("deal propose two-party --delta 1h --json {party}")).json();
    assert_eq!(proposed["arrived"], true);
    for args in [&["health", &bob][..], &["health", &bob, "--ca", "theirs.pem"]] {
        assert_eq!(earnest_in(&world.sandbox.path(""), args).code, 3, "{args:?}");
    }
}
