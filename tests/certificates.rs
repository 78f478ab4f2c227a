//! Certificates that openssl makes, by the recipes of docs/operating.md and in the ways that go wrong.
//! `.ci/run` runs this, as `cargo test --test certificates`.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(dead_code, reason = "the module is shared with other targets")]

#[path = "e2e/cli.rs"]
mod cli;

use std::{
    path::Path,
    process::{Command, Stdio},
};

use cli::{PROGRAM, Ran, earnest_in, eventually};
use earnest_coordinator::{Daemon, Sandbox};
use serde_json::json;
use tokio::io::{AsyncBufReadExt, BufReader};

const NODE: &str =
    "chain-node --supervised --manual --genesis genesis.toml --data chain --listen 127.0.0.1:0";

struct Desk(Sandbox);

impl Desk {
    /// A folder in which the recipes have been followed.
    async fn new() -> Self {
        let desk = Self(Sandbox::new(Path::new(PROGRAM)).await.unwrap());
        let section =
            include_str!("../docs/operating.md").split("\n## ").find(|text| text.starts_with("TLS"));
        for block in section.unwrap().split("```sh\n").skip(1) {
            desk.shell(block.split("```").next().unwrap());
        }
        let genesis = json!({ "name": "apricot", "block_interval": "1s", "coin": { "symbol": "APRICOT" } });
        desk.0.write_toml("genesis.toml", &genesis).unwrap();
        desk
    }

    fn shell(&self, script: &str) {
        let ran = Command::new("bash").args(["-euc", script]).current_dir(self.0.path("")).output().unwrap();
        assert!(ran.status.success(), "{script}: {}", String::from_utf8_lossy(&ran.stderr));
    }

    fn run(&self, words: &str) -> Ran {
        earnest_in(&self.0.path(""), &words.split_whitespace().collect::<Vec<_>>())
    }

    async fn node(&self, flags: &str) -> Daemon {
        self.0.spawn("the node", format!("{NODE} {flags}").split_whitespace()).await.unwrap()
    }
}

/// The agent follows its node, the coordinator reaches both, and the commands reach all three.
async fn serves_everywhere(desk: &Desk, cert: &str, key: &str, ca: &str) {
    let node = desk.node(&format!("--tls-cert {cert} --tls-key {key}")).await;
    let port = json!({ "address": "localhost:0", "tls": { "cert": cert, "key": key } });
    let chain = json!({ "apricot": { "url": node.told("url"), "ca": ca } });
    let mut config =
        json!({ "name": "alice", "data": "alice", "control": port, "listen": port, "chain": chain });
    desk.0.write_toml("agent.toml", &config).unwrap();
    let agent = desk.0.spawn("the agent", ["party-agent", "--supervised"]).await.unwrap();
    config["control"]["address"] = agent.address("control").into();
    desk.0.write_toml("agent.toml", &config).unwrap();
    let alice = json!({
        "control": agent.told("control"), "ca": ca, "token_file": "alice/control.token", "peer": agent.told("peer"),
    });
    let config = json!({
        "data": "coordinator", "api": port, "dashboard": { "address": "localhost:0" },
        "chain": chain, "party": { "alice": alice },
    });
    desk.0.write_toml("coordinator.toml", &config).unwrap();
    let coordinator = desk.0.spawn("the coordinator", ["coordinator", "--supervised"]).await.unwrap();

    for url in [node.told("url"), agent.told("control"), agent.told("peer"), coordinator.told("api")] {
        for url in [url.into(), url.replace("127.0.0.1", "localhost")] {
            eventually(&url, async || (desk.run(&format!("health {url} --ca {ca}")).code == 0).then_some(()))
                .await;
        }
    }
    assert_eq!(desk.run("balance --json").json()["balances"][0]["asset"], "APRICOT");
}

#[tokio::test]
async fn a_self_signed_certificate_works_everywhere() {
    serves_everywhere(&Desk::new().await, "cert.pem", "key.pem", "cert.pem").await;
}

#[tokio::test]
async fn a_certificate_from_ones_own_authority_works_everywhere() {
    serves_everywhere(&Desk::new().await, "server.pem", "server.key", "ca.pem").await;
}

#[tokio::test]
async fn openssls_plainest_rsa_certificate_works_everywhere() {
    let desk = Desk::new().await;
    desk.shell("openssl req -x509 -newkey rsa:4096 -nodes -keyout rsa.key -out rsa.pem -subj /O=Nobody");
    serves_everywhere(&desk, "rsa.pem", "rsa.key", "rsa.pem").await;
}

#[tokio::test]
async fn a_server_says_what_is_wrong_with_its_files() {
    let desk = Desk::new().await;
    desk.shell(
        "umask 077
         openssl pkey -in key.pem -aes256 -passout pass:hush -out sealed.key
         openssl x509 -in cert.pem -outform der -out cert.der
         openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-521 -nodes -keyout odd.key -out odd.pem -subj /CN=a
         openssl req -new -key key.pem -subj /CN=localhost | openssl x509 -req -CA ca.pem -CAkey ca.key -out bare.pem",
    );
    let serve = |cert, key| desk.run(&format!("{NODE} --tls-cert {cert} --tls-key {key}"));
    serve("cert.pem", "sealed.key").fails(2, "openssl pkey");
    serve("cert.der", "key.pem").fails(2, "-inform der");
    serve("key.pem", "cert.pem").fails(2, "BEGIN CERTIFICATE");
    serve("cert.pem", "cert.der").fails(2, "BEGIN PRIVATE KEY");
    serve("cert.pem", "server.key").fails(2, "not the key of the first certificate");
    serve("odd.pem", "odd.key").fails(2, "use P-256");
    // Before openssl 3.2 this is a certificate of version 1, and since then one that only a client can fault.
    let bare = serve("bare.pem", "key.pem");
    assert!(bare.code == 0 || bare.stderr.contains("subjectAltName"), "{}", bare.stderr);
}

#[tokio::test]
async fn a_client_refuses_what_it_should_and_says_what_to_do() {
    let desk = Desk::new().await;
    desk.shell(
        "issue() { openssl req -new -key key.pem -subj /CN=localhost | openssl x509 -req -extfile <(echo $1) ${@:2}; }
         issue basicConstraints=CA:FALSE -CA ca.pem -CAkey ca.key -out nameless.pem
         issue basicConstraints=CA:TRUE -signkey key.pem -days -1 -out expired.pem
         openssl req -x509 -newkey ed25519 -nodes -keyout twin.key -out twin.pem -subj /CN=earnest",
    );
    for (cert, key, ca, words) in [
        ("cert.pem", "key.pem", "", "is not from a public authority"),
        ("cert.pem", "key.pem", "--ca ca.pem", "is not vouched for by ca.pem"),
        ("twin.pem", "twin.key", "--ca cert.pem", "is not vouched for by cert.pem"),
        ("nameless.pem", "key.pem", "--ca ca.pem", "subjectAltName"),
        ("expired.pem", "key.pem", "--ca expired.pem", "is out of date"),
    ] {
        let mut node = desk.node(&format!("--tls-cert {cert} --tls-key {key}")).await;
        desk.run(&format!("health {} {ca}", node.told("url"))).fails(3, words);
        desk.run(&format!("health {}", node.address("url"))).fails(3, "write https://");
        node.kill().await;
    }
    let plain = desk.node("").await;
    desk.run(&format!("health {} --ca cert.pem", plain.address("url"))).fails(3, "does not speak TLS");
    desk.run(&format!("health {} --ca key.pem", plain.address("url"))).fails(2, "holds no PEM certificate");
}

#[tokio::test]
async fn an_evm_endpoint_over_https_is_checked_against_the_systems_roots() {
    let desk = Desk::new().await;
    desk.shell("umask 077; echo sesame > password");
    assert_eq!(desk.run("evm keygen --keystore key.json --password-file password").code, 0);
    let command = |program: &str, words: &str| {
        let mut command = tokio::process::Command::new(program);
        command.args(words.split(' ')).current_dir(desk.0.path("")).kill_on_drop(true);
        command
    };
    // It prints whatever it is sent.
    let mut server = command("openssl", "s_server -accept 127.0.0.1:0 -cert server.pem -key server.key");
    let mut server = server.stdin(Stdio::piped()).stdout(Stdio::piped()).spawn().unwrap();
    let mut lines = BufReader::new(server.stdout.take().unwrap()).lines();
    let mut line_after = async |start: &str| loop {
        if let Some(rest) = lines.next_line().await.unwrap().unwrap().strip_prefix(start) {
            break rest.to_owned();
        }
    };
    let mut deploy = command(PROGRAM, "evm deploy --keystore key.json --password-file password --chain-id 1");
    deploy
        .env("EARNEST_EVM_URL", format!("https://{}", line_after("ACCEPT ").await))
        .env_remove("SSL_CERT_DIR");

    let refusal = deploy.env("SSL_CERT_FILE", "cert.pem").output().await.unwrap().stderr;
    assert!(String::from_utf8_lossy(&refusal).contains("certificate"), "{refusal:?}");
    tokio::select! {
        rest = line_after("POST /") => assert_eq!(rest.trim(), "HTTP/1.1"),
        ended = deploy.env("SSL_CERT_FILE", "ca.pem").output() => panic!("{ended:?}"),
    }
}
