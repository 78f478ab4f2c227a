//! What the commands do when they are told nothing more.

use std::{
    fs::File,
    io::Write,
    process::{Command, Stdio},
};

use earnest_service::write_private;
use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};
use serde_json::json;

use crate::{
    cli::{PROGRAM, earnest_in, eventually, example},
    world::{ALICE, BANANA, BOB, World},
};

#[tokio::test]
async fn propose_asks_on_the_terminal_even_if_none_of_its_streams_goes_there() {
    let mut world = World::new().await;
    world.introduce().await;
    std::fs::write(world.sandbox.path("deal.toml"), example("two-party")).unwrap();
    for (answer, code, is_signed) in [("n\n", 3, false), ("y\n", 0, true)] {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = File::from(openpt(flags).unwrap());
        unlockpt(&keyboard).unwrap();
        let terminal = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        let script = r#""$0" deal propose - --config alice.toml <deal.toml >/dev/null 2>&1; exit $?"#;
        let mut shell = Command::new("setsid");
        shell.args(["--wait", "--ctty", "sh", "-c", script, PROGRAM]).current_dir(world.sandbox.path(""));
        let status = shell.stdin(terminal).status().unwrap();
        assert_eq!((status.code(), world.has_reserved(ALICE)), (Some(code), is_signed));
    }
}

#[tokio::test]
async fn a_backup_holds_no_password_and_still_runs_beside_the_originals() {
    let mut world = World::plan().await;
    let folder = world.sandbox.path("");
    write_private(&folder.join("password"), b"of the wallet\n").unwrap();
    write_private(&folder.join("rpc"), b"of the node\n").unwrap();
    let made =
        earnest_in(&folder, &["bitcoin", "keygen", "--wallet", "wallet", "--password-file", "password"]);
    assert_eq!(made.code, 0, "{}", made.stderr);
    let node = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
    world.configs[BOB]["chain"]["bitcoin"]["bitcoin"] = json!({
        "url": format!("http://{}", node.local_addr().unwrap()), "network": "regtest", "rpc_user": "bob",
        "rpc_password_file": "rpc", "wallet": "wallet", "password_file": "password",
    });
    world.start(BOB).await;
    assert_eq!(world.user(BOB, "backup safe").code, 0);
    let files = std::fs::read_dir(folder.join("safe"))
        .unwrap()
        .map(|file| std::fs::read(file.unwrap().path()).unwrap());
    let files: Vec<Vec<u8>> = files.collect();
    assert!(files.contains(&std::fs::read(folder.join("wallet")).unwrap()));
    for password in [&b"of the wallet"[..], b"of the node"] {
        assert!(files.iter().all(|file| !file.windows(password.len()).any(|part| part == password)));
    }
    world.kill(BOB).await;
    world.sandbox.spawn("bob", ["party-agent", "--supervised", "--config", "safe/agent.toml"]).await.unwrap();
}

#[tokio::test]
async fn faucet_fails_if_its_node_dies_before_the_block() {
    let mut world = World::new().await;
    world.sync().await;
    let mut faucet = crate::cli::program();
    faucet.args(["faucet", "banana", "BAN", "5", "--config", "bob.toml"]).current_dir(world.sandbox.path(""));
    let faucet = faucet.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    eventually("the draw", async || (world.head(BANANA).await.pending > 0).then_some(())).await;
    world.kill_node(BANANA).await;
    let ended = faucet.wait_with_output().unwrap();
    assert_eq!((ended.status.code(), &ended.stdout[..]), (Some(3), &b""[..]));
}

#[tokio::test]
async fn the_list_shows_the_latest_deals_and_scripts_get_them_all() {
    let mut world = World::new().await;
    let mut ids = Vec::new();
    for _ in 0..21 {
        ids.push(world.propose().await.unwrap());
        world.jump(1).await;
    }
    let shown = |words| {
        let listed = world.user(ALICE, words).stdout;
        Vec::from_iter(ids.iter().map(|id| listed.contains(&id[..12])))
    };
    assert_eq!(shown("deal list"), [[false].as_slice(), &[true; 20]].concat());
    assert_eq!([shown("deal list --limit 21"), shown("deal list --json")], [[true; 21]; 2]);
}

#[test]
fn a_phrase_that_is_pasted_in_several_lines_is_restored_whole() {
    // The first line is a phrase by itself too.
    let (first, second) = ("abandon ".repeat(11) + "about", "zoo ".repeat(11) + "before");
    for (pasted, words) in [
        (format!("{first}\n\n{second}\n"), format!("{first} {second}")),
        (format!("{first}\n\n"), first.clone()),
    ] {
        let folder = tempfile::tempdir().unwrap();
        write_private(&folder.path().join("password"), b"of the wallet\n").unwrap();
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = File::from(openpt(flags).unwrap());
        unlockpt(&keyboard).unwrap();
        let terminal = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        keyboard.write_all(pasted.as_bytes()).unwrap();
        let wallet = ["--wallet", "wallet", "--password-file", "password"];
        let mut restore = Command::new("setsid");
        restore.args(["--wait", "--ctty", PROGRAM, "bitcoin", "keygen", "--restore"]).args(wallet);
        assert!(restore.current_dir(&folder).stdin(terminal).output().unwrap().status.success());
        assert_eq!(
            earnest_in(folder.path(), &[&["bitcoin", "phrase"], &wallet[..]].concat()).stdout.trim(),
            words
        );
    }
}
