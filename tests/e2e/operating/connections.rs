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
