//! `run` leaves no process and no file, however it ends. These tests read /proc.

#![cfg(target_os = "linux")]

use std::{path::Path, process::Stdio};

use rustix::process::{Pid, Signal, kill_process};
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    process::{Child, Command},
};

use crate::cli::{PROGRAM, eventually};

/// The processes that were given this temporary folder, each with its arguments.
fn processes(folder: &Path) -> Vec<(Pid, String)> {
    let read = |pid: i32, file: &str| {
        std::fs::read(format!("/proc/{pid}/{file}")).map(|bytes| String::from_utf8_lossy(&bytes).into_owned())
    };
    let pids = std::fs::read_dir("/proc")
        .unwrap()
        .filter_map(|entry| entry.ok()?.file_name().to_str()?.parse().ok());
    let ours = pids.filter(|&pid| {
        read(pid, "environ").is_ok_and(|all| all.contains(&format!("TMPDIR={}\0", folder.display())))
    });
    ours.filter_map(|pid| Some((Pid::from_raw(pid)?, read(pid, "cmdline").ok()?))).collect()
}

/// Starts a run by the wall clock, and returns once its timeline shows `moment`.
async fn run_until(folder: &Path, args: &[&str], moment: &str) -> Child {
    let mut command = Command::new(PROGRAM);
    command.args(["run", "two-party", "--clock", "real"]).args(args).env("TMPDIR", folder);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).kill_on_drop(true).spawn().unwrap();
    let mut lines = BufReader::new(child.stdout.as_mut().unwrap()).lines();
    while !lines.next_line().await.unwrap().expect("the run ended early").contains(moment) {}
    child
}

async fn is_clean(folder: &Path) {
    let is_empty = || processes(folder).is_empty() && std::fs::read_dir(folder).unwrap().next().is_none();
    eventually("the clean-up", async || is_empty().then_some(())).await;
}

#[tokio::test]
async fn an_interrupted_or_killed_run_leaves_nothing() {
    for (signal, code) in [(Signal::INT, Some(3)), (Signal::KILL, None)] {
        let folder = tempfile::tempdir().unwrap();
        let mut run =
            run_until(folder.path(), &["--delta", "1h", "--deviate", "bob:halt@escrow"], "alice escrows")
                .await;
        assert_eq!(processes(folder.path()).len(), 6, "the run, its janitor, two nodes and two agents");
        kill_process(Pid::from_raw(run.id().unwrap() as i32).unwrap(), signal).unwrap();
        assert_eq!(run.wait().await.unwrap().code(), code);
        is_clean(folder.path()).await;
    }
}

#[tokio::test]
async fn a_dead_daemon_is_named() {
    let folder = tempfile::tempdir().unwrap();
    let run =
        run_until(folder.path(), &["--delta", "1h", "--deviate", "bob:halt@escrow"], "alice escrows").await;
    let (node, _) = processes(folder.path()).into_iter().find(|(_, args)| args.contains("chain-1")).unwrap();
    kill_process(node, Signal::KILL).unwrap();
    let output = run.wait_with_output().await.unwrap();
    assert_eq!(output.status.code(), Some(3));
    assert!(String::from_utf8_lossy(&output.stderr).contains("the node of banana failed"));
    is_clean(folder.path()).await;
}

/// Bob's agent is frozen long before the last block, in which he means to redeem.
#[tokio::test]
async fn an_overrun_blames_no_party() {
    let folder = tempfile::tempdir().unwrap();
    let run = run_until(folder.path(), &["--delta", "2s", "--deviate", "bob:stall@redeem"], "deposits").await;
    let (bob, _) =
        processes(folder.path()).into_iter().find(|(_, args)| args.contains("party-1.toml")).unwrap();
    kill_process(bob, Signal::STOP).unwrap();
    let output = run.wait_with_output().await.unwrap();
    let stderr = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(3), "{stderr}");
    assert!(stderr.contains("overran Δ") && !stderr.contains("bob"), "{stderr}");
    is_clean(folder.path()).await;
}
