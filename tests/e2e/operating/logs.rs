//! Readers of a daemon's output that stop, or go away.

use std::os::fd::OwnedFd;

use rustix::process::Signal;
use tokio::net::unix::pipe::{self, Receiver};

use super::launch::{Launch, free_address, metric, signal, swap_completes};
use crate::{
    cli::eventually,
    world::{ALICE, BOB, World},
};

async fn full_pipe() -> (OwnedFd, Receiver) {
    let (writer, reader) = pipe::pipe().unwrap();
    writer.writable().await.unwrap();
    while writer.try_write(&[b'\n'; 4096]).is_ok() {}
    (writer.into_blocking_fd().unwrap(), reader)
}

#[tokio::test]
async fn a_full_pipe_holds_up_neither_a_deal_nor_an_exit() {
    let mut world = World::new().await;
    world.deal().await;
    world.tick(2).await;
    let (pipe, _unread) = full_pipe().await;
    let launches = [
        Launch::node(&mut world).await,
        Launch::agent(&mut world, ALICE).await,
        Launch::agent(&mut world, BOB).await,
        Launch::coordinator(&world, "127.0.0.1:0"),
    ];
    let clogged = |launch: &Launch| {
        let mut command = launch.command(&world, "", "--log-level trace");
        command.stdout(pipe.try_clone().unwrap()).stderr(pipe.try_clone().unwrap()).spawn().unwrap()
    };
    let mut daemons = Vec::new();
    for launch in &launches {
        daemons.push(clogged(launch));
        launch.serves().await;
    }
    swap_completes(&world).await;

    let mut second = clogged(&launches[1]);
    assert_eq!(eventually("the refusal", async || second.try_wait().unwrap()).await.code(), Some(2));
    signal(&daemons[1], Signal::TERM);
    for orphan in [0, 2, 3] {
        drop(daemons[orphan].stdin.take());
    }
    for mut daemon in daemons {
        assert_eq!(eventually("an exit", async || daemon.try_wait().unwrap()).await.code(), Some(0));
    }
}

#[tokio::test]
async fn a_reader_that_has_gone_costs_only_lines_and_they_are_counted() {
    let mut world = World::new().await;
    world.deal().await;
    let (launch, metrics) = (Launch::agent(&mut world, BOB).await, free_address());
    let (_, broken) = std::io::pipe().unwrap();
    let flags = format!("--log-level debug --metrics {metrics}");
    let _bob = launch.command(&world, "", &flags).stderr(broken).spawn().unwrap();
    launch.serves().await;
    swap_completes(&world).await;
    let counted = async || (metric(&metrics, "earnest_log_lines_dropped_total").await > 0.0).then_some(());
    eventually("a count of dropped lines", counted).await;
}
