//! Idle connections in their thousands, to daemons that may open few files. These tests read /proc.

#![cfg(target_os = "linux")]

use std::time::{Duration, Instant};

use earnest_proto::agent::v1::GetStatusRequest;
use rustix::process::{Resource, Rlimit, getrlimit, prlimit, setrlimit};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
    process::Child,
};

use super::launch::{Launch, free_address, get, metric, pid, swap_completes};
use crate::{
    cli::eventually,
    world::{BANANA, BOB, World},
};

const FILES: usize = 128;
const HTTP2_GREETING: &[u8] = b"PRI * HTTP/2.0\r\n\r\nSM\r\n\r\n\0\0\0\x04\0\0\0\0\0";

/// Connections from four addresses, of which one is that of the real clients. Half of them say nothing, and
/// half stop after the handshake.
async fn idle_connections(address: &str, count: usize) -> Vec<TcpStream> {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).unwrap();
    let mut streams = Vec::new();
    for number in 0..count {
        let socket = TcpSocket::new_v4().unwrap();
        socket.bind(([127, 0, 0, 1 + (number / 2 % 4) as u8], 0).into()).unwrap();
        let mut stream = socket.connect(address.parse().unwrap()).await.unwrap();
        if number % 2 == 1 {
            // It may have been displaced already.
            let _ = stream.write_all(HTTP2_GREETING).await;
        }
        streams.push(stream);
    }
    streams
}

async fn cramped(world: &World, launch: &Launch, metrics: &str) -> Child {
    let prelude = format!("ulimit -n {FILES}");
    let daemon = launch.command(world, &prelude, &format!("--metrics {metrics}")).spawn().unwrap();
    launch.serves().await;
    daemon
}

#[tokio::test]
async fn a_deal_is_made_and_outlasts_a_nodes_restart_amid_a_flood_of_every_port() {
    let mut world = World::new().await;
    let [node_metrics, bob_metrics, coordinator_metrics, dashboard] = [(); 4].map(|()| free_address());
    let node = Launch::node(&mut world).await;
    let bob = Launch::agent(&mut world, BOB).await;
    let coordinator = Launch::coordinator(&world, &dashboard);
    let daemons = [
        cramped(&world, &node, &node_metrics).await,
        cramped(&world, &bob, &bob_metrics).await,
        cramped(&world, &coordinator, &coordinator_metrics).await,
    ];
    let mut displaced = world.agent(BOB);
    displaced.get_status(GetStatusRequest {}).await.unwrap();
    let mut flood = idle_connections(&world.address(BOB, "listen"), 1000).await;
    let metrics = [&node_metrics, &bob_metrics, &coordinator_metrics];
    for port in [&node.address, &bob.address, &coordinator.address, &dashboard].into_iter().chain(metrics) {
        flood.extend(idle_connections(port, 2 * FILES).await);
    }
    for daemon in &daemons {
        let open = std::fs::read_dir(format!("/proc/{}/fd", pid(daemon).as_raw_nonzero())).unwrap().count();
        assert!(open < FILES - 16, "{open} files are open");
    }

    world.deal().await;
    world.kill_node(BANANA).await;
    flood.extend(idle_connections(&world.address(BOB, "listen"), 2 * FILES).await);
    world.start_node(BANANA, &["--manual"]).await;
    swap_completes(&world).await;
    displaced.get_status(GetStatusRequest {}).await.unwrap();
    coordinator.serves().await;
    assert!(get(&dashboard, "/").await.starts_with("HTTP/1.1 200"));
    assert!(metric(&bob_metrics, "reason=\"displaced\"").await > 1000.0);
}

#[tokio::test]
async fn a_connection_that_makes_no_call_is_closed() {
    let world = World::new().await;
    for mut stream in idle_connections(&world.address(BOB, "listen"), 2).await {
        let closed =
            tokio::time::timeout(Duration::from_secs(120), stream.read_to_end(&mut Vec::new())).await;
        assert!(closed.is_ok());
    }
}

#[tokio::test]
async fn a_daemon_raises_its_limit_and_waits_out_a_lack_of_files() {
    let mut world = World::new().await;
    let (launch, metrics) = (Launch::node(&mut world).await, free_address());
    let mut command =
        launch.command(&world, "ulimit -n 512 && ulimit -S -n 64", &format!("--metrics {metrics}"));
    let log = world.sandbox.path("node.log");
    let node = command.stderr(std::fs::File::create(&log).unwrap()).spawn().unwrap();
    launch.serves().await;
    let limit = |current| {
        prlimit(Some(pid(&node)), Resource::Nofile, Rlimit { current, maximum: Some(512) }).unwrap()
    };

    let began = Instant::now();
    assert_eq!(limit(Some(0)).current, Some(512));
    let _waiting = idle_connections(&launch.address, 1).await;
    let said = async || std::fs::read_to_string(&log).unwrap().contains("cannot accept").then_some(());
    eventually("a failed accept", said).await;
    limit(Some(512));
    launch.serves().await;
    let failures = metric(&metrics, "reason=\"accept_failed\"").await;
    assert!((1.0..=1.0 + 10.0 * began.elapsed().as_secs_f64()).contains(&failures), "{failures}");
}

/// One frame of HTTP/2.
fn frame(kind: u8, flags: u8, stream: u32, payload: &[u8]) -> Vec<u8> {
    [&(payload.len() as u32).to_be_bytes()[1..], &[kind, flags], &stream.to_be_bytes(), payload].concat()
}

/// Begins an offer of 500 kB, and sends all but its end.
fn unfinished_offer(stream: u32) -> Vec<u8> {
    let field = |name: &str, value: &str| {
        [&[0, name.len() as u8], name.as_bytes(), &[value.len() as u8], value.as_bytes()].concat()
    };
    let fields = [
        field(":method", "POST"),
        field(":scheme", "http"),
        field(":path", "/earnest.peer.v1.PeerService/Offer"),
        field("content-type", "application/grpc"),
    ];
    let mut bytes = frame(1, 4, stream, &fields.concat());
    bytes.extend(frame(0, 0, stream, &[&[0][..], &500_000u32.to_be_bytes()].concat()));
    (0..31).for_each(|_| bytes.extend(frame(0, 0, stream, &[0; 16_000])));
    bytes
}

/// Reads frames until the daemon has room for more on the connection, and returns how much. `None` if it has closed.
async fn more_room(socket: &mut TcpStream) -> Option<usize> {
    loop {
        let mut head = [0; 9];
        socket.read_exact(&mut head).await.ok()?;
        let mut payload = vec![0; u32::from_be_bytes([0, head[0], head[1], head[2]]) as usize];
        socket.read_exact(&mut payload).await.ok()?;
        if head[3] == 8 && head[5..] == [0; 4] {
            return Some(u32::from_be_bytes(payload.try_into().unwrap()) as usize);
        }
    }
}

#[tokio::test]
async fn offers_that_never_end_cannot_fill_the_agents_memory() {
    let mut world = World::new().await;
    world.deal().await;
    let mut socket = TcpStream::connect(world.address(BOB, "listen")).await.unwrap();
    socket.write_all(HTTP2_GREETING).await.unwrap();
    let (mut sent, mut room) = (0, 65_535 + more_room(&mut socket).await.unwrap());
    // Its settings, which widen each stream's window, hold once they are acknowledged.
    socket.write_all(&frame(4, 1, 0, &[])).await.unwrap();
    let flood = async {
        for offer in (0..1000).map(|number| unfinished_offer(2 * number + 1)) {
            while room < sent + offer.len() {
                room += more_room(&mut socket).await?;
            }
            socket.write_all(&offer).await.ok()?;
            sent += offer.len();
        }
        Some(())
    };
    assert!(flood.await.is_none() && (120 << 20..200 << 20).contains(&sent), "it took {sent} bytes");
    swap_completes(&world).await;
}
