//! No signal ends a daemon without a word.

use std::process::Stdio;

use rustix::process::Signal;

use super::launch::{Launch, signal};
use crate::world::{BOB, World};

const STOPPING: [(Signal, &str); 9] = [
    (Signal::TERM, "SIGTERM"),
    (Signal::INT, "SIGINT"),
    (Signal::QUIT, "SIGQUIT"),
    (Signal::USR1, "SIGUSR1"),
    (Signal::USR2, "SIGUSR2"),
    (Signal::ALARM, "SIGALRM"),
    (Signal::VTALARM, "SIGVTALRM"),
    (Signal::XCPU, "SIGXCPU"),
    (Signal::IO, "SIGIO"),
];

async fn says_why_it_stops(world: &World, launch: &Launch) {
    for stop in STOPPING.map(Some).into_iter().chain([None]) {
        let mut daemon =
            launch.command(world, "", "--log-level error").stderr(Stdio::piped()).spawn().unwrap();
        let mut lifeline = daemon.stdin.take();
        launch.serves().await;
        for harmless in [Signal::HUP, Signal::PIPE, Signal::XFSZ] {
            signal(&daemon, harmless);
        }
        launch.serves().await;
        match stop {
            Some((number, _)) => signal(&daemon, number),
            None => drop(lifeline.take()),
        }
        let ended = daemon.wait_with_output().await.unwrap();
        let log = String::from_utf8_lossy(&ended.stderr);
        let reason = stop.map_or("standard input has closed", |(_, name)| name);
        assert!(ended.status.success() && log.contains(reason), "{reason}: {}: {log}", ended.status);
        assert!(!log.contains("before the shutdown has ended"), "{log}");
    }
}

#[tokio::test]
async fn a_node_says_why_it_stops() {
    let mut world = World::new().await;
    let launch = Launch::node(&mut world).await;
    says_why_it_stops(&world, &launch).await;
}

#[tokio::test]
async fn an_agent_says_why_it_stops() {
    let mut world = World::new().await;
    let launch = Launch::agent(&mut world, BOB).await;
    says_why_it_stops(&world, &launch).await;
}

#[tokio::test]
async fn a_coordinator_says_why_it_stops() {
    let world = World::new().await;
    says_why_it_stops(&world, &Launch::coordinator(&world, "127.0.0.1:0")).await;
}
