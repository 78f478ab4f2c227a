//! Runs the commands of docs/walkthrough.md as they are written.

use std::{os::unix::process::CommandExt, path::Path, process::Command};

use rustix::process::{Pid, Signal, kill_process_group};

use crate::cli::PROGRAM;

#[test]
fn the_walkthrough_works_as_written() {
    let blocks = include_str!("../../docs/walkthrough.md").split("```sh\n").skip(1);
    let script: String = blocks.map(|block| block.split("```").next().unwrap()).collect();
    let (folder, logs) = (tempfile::tempdir().unwrap(), tempfile::NamedTempFile::new().unwrap());
    let path =
        format!("{}:{}", Path::new(PROGRAM).parent().unwrap().display(), std::env::var("PATH").unwrap());
    let mut shell = Command::new("bash");
    shell
        .env("COLUMNS", "1000")
        .args(["-euc", &script])
        .current_dir(folder.path())
        .env("PATH", path)
        .env_remove("EARNEST_CONFIG")
        .process_group(0);
    let log = logs.reopen().unwrap();
    let mut shell = shell
        .stdin(std::process::Stdio::null())
        .stdout(log.try_clone().unwrap())
        .stderr(log)
        .spawn()
        .unwrap();
    let status = shell.wait().unwrap();
    // If a command failed, the daemons that the script started are still running.
    let _ = kill_process_group(Pid::from_child(&shell), Signal::KILL);

    let output = std::fs::read_to_string(logs.path()).unwrap();
    assert!(status.success(), "{output}");
    assert_eq!(output.matches("The deal has completed. Your balances changed by").count(), 3, "{output}");
    for words in [
        "stay online until",
        "bob receives 100 APR from alice",
        "bob receives 10 APR from alice",
        "alice receives 7 BAN from bob",
    ] {
        assert!(output.contains(words), "{words}: {output}");
    }
}
