//! Starting a world's daemons by hand, with streams and limits of the test's choosing.

use std::process::Stdio;

use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    process::{Child, Command},
};

use crate::{
    cli::{PROGRAM, earnest, eventually},
    world::{ALICE, APRICOT, BOB, CHAINS, NAMES, World},
};

/// A daemon's arguments, and its gRPC port.
pub(super) struct Launch {
    pub(super) words: String,
    pub(super) address: String,
}

pub(super) fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

pub(super) fn pid(child: &Child) -> Pid {
    Pid::from_raw(child.id().unwrap() as i32).unwrap()
}

pub(super) fn signal(child: &Child, signal: Signal) {
    kill_process(pid(child), signal).unwrap();
}

/// The whole answer to a request for a page.
pub(super) async fn get(address: &str, path: &str) -> String {
    let (mut stream, mut answer) = (TcpStream::connect(address).await.unwrap(), String::new());
    let request = format!("GET {path} HTTP/1.1\r\nHost: localhost\r\nConnection: close\r\n\r\n");
    stream.write_all(request.as_bytes()).await.unwrap();
    stream.read_to_string(&mut answer).await.unwrap();
    answer
}

/// The sum of the metrics whose lines hold these words.
pub(super) async fn metric(address: &str, words: &str) -> f64 {
    let page = get(address, "/metrics").await;
    let lines = page.lines().filter(|line| line.contains(words) && !line.starts_with('#'));
    lines.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap()).sum()
}

impl Launch {
    /// Takes the place of the world's node of apricot.
    pub(super) async fn node(world: &mut World) -> Self {
        world.kill_node(APRICOT).await;
        let address = world.node_addresses[APRICOT].clone();
        Self {
            words: format!("chain-node --manual --genesis apricot.toml --data apricot --listen {address}"),
            address,
        }
    }

    /// Takes the place of one of its agents.
    pub(super) async fn agent(world: &mut World, party: usize) -> Self {
        world.kill(party).await;
        let words = format!("party-agent --config {}.toml", NAMES[party]);
        Self { words, address: world.address(party, "control") }
    }

    pub(super) fn coordinator(world: &World, dashboard: &str) -> Self {
        let party = |party: usize| {
            let token_file = format!("{}/control.token", NAMES[party]);
            let (control, peer) = (world.address(party, "control"), world.address(party, "listen"));
            json!({ "control": control, "peer": peer, "token_file": token_file })
        };
        let address = free_address();
        let config = json!({
            "data": "coordinator", "api": { "address": address }, "dashboard": { "address": dashboard },
            "chain": world.configs[ALICE]["chain"], "party": { "alice": party(ALICE), "bob": party(BOB) },
        });
        world.sandbox.write_toml("coordinator.toml", &config).unwrap();
        Self { words: "coordinator".into(), address }
    }

    /// A supervised daemon's command, which runs after `prelude` in a shell.
    pub(super) fn command(&self, world: &World, prelude: &str, flags: &str) -> Command {
        let mut command = Command::new("sh");
        let script = format!("{prelude}\nexec \"$0\" {} --supervised {flags}", self.words);
        command.args(["-c", &script, PROGRAM]).current_dir(world.sandbox.path("")).kill_on_drop(true);
        command.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        command
    }

    pub(super) async fn serves(&self) {
        eventually(&self.words, async || (earnest(&["health", &self.address]).code == 0).then_some(())).await;
    }
}

/// Makes blocks until the one deal of the world has swapped 100 APR for 50 BAN. It waits for every agent,
/// whoever started it.
pub(super) async fn swap_completes(world: &World) {
    for _ in 0..20 {
        let mut request = earnest_proto::agent::v1::SyncRequest::default();
        for (chain, name) in CHAINS.iter().enumerate() {
            request.heights.insert((*name).into(), world.head(chain).await.head.unwrap().height);
        }
        for party in [ALICE, BOB] {
            eventually("a sync", async || world.agent(party).sync(request.clone()).await.ok()).await;
        }
        world.jump(1).await;
    }
    assert_eq!(world.holdings(ALICE).await, [0, 9900, 300, 50]);
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
}
