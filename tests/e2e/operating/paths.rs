//! Where an agent looks for its key, and when it makes one.

use std::{fs, path::PathBuf, process::Stdio};

use crate::cli::Ran;

/// A user's home folder, and beside it the folder with their configuration.
struct Desk(tempfile::TempDir);

impl Desk {
    fn new() -> Self {
        let desk = Self(tempfile::tempdir().unwrap());
        for folder in ["home", "work"] {
            fs::create_dir(desk.path(folder)).unwrap();
        }
        desk
    }

    fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    fn run(&self, words: &str) -> Ran {
        let mut command = crate::cli::program();
        command.args(words.split(' ')).current_dir(self.path("work")).env("HOME", self.path("home"));
        let output = command.stdin(Stdio::null()).output().unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        Ran { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
    }

    fn keygen(&self, data: &str) -> String {
        self.run(&format!("keygen --data {data}")).stdout.trim().into()
    }

    /// Starts an agent on this data folder. It stops again at once, since its input is closed.
    fn start(&self, data: &str) -> Ran {
        let ports = "control.address = 'localhost:0'\nlisten.address = 'localhost:0'";
        fs::write(self.path("work/agent.toml"), format!("name = 'alice'\ndata = '{data}'\n{ports}")).unwrap();
        self.run("party-agent --supervised --log-level error")
    }

    #[track_caller]
    fn finds(&self, data: &str, key: &str) {
        let ran = self.start(data);
        assert_eq!(ran.json()["key"], key);
        assert!(!ran.stderr.contains("NEW KEY"), "{}", ran.stderr);
    }

    #[track_caller]
    fn makes_a_key(&self, data: &str) -> String {
        let ran = self.start(data);
        ran.fails(0, "MADE A NEW KEY in /");
        ran.json()["key"].as_str().unwrap().into()
    }
}

#[test]
fn a_tilde_is_the_home_folder_unless_a_key_was_made_under_that_name() {
    let desk = Desk::new();
    let key = desk.keygen("~/alice");
    assert!(desk.path("home/alice/key").exists());
    desk.finds("~/alice", &key);
    assert!(!desk.path("work/~").exists());

    let literal = desk.keygen("./~/alice");
    desk.finds("~/alice", &literal);
    desk.start("~/alice").fails(0, "where ~ is a folder's name");
}

#[test]
fn a_changed_path_makes_no_key_and_no_folder() {
    let desk = Desk::new();
    let key = desk.makes_a_key("state/alice");
    for data in ["state/alcie", "stat/alice", "elsewhere"] {
        let refused = desk.start(data);
        refused.fails(2, &format!("last ran with the key {key}"));
        refused.fails(2, "earnest keygen --data");
        assert!(!desk.path("work").join(data).exists());
    }
    fs::rename(desk.path("work/state"), desk.path("work/moved")).unwrap();
    desk.start("state/alice").fails(2, "holds no key");
    desk.finds("moved/alice", &key);

    let other = desk.keygen("other");
    desk.start("other").fails(0, &format!("another key, {key}"));
    desk.finds("other", &other);
    fs::remove_dir_all(desk.path("work/other")).unwrap();
    assert_ne!(desk.makes_a_key("other"), other);
}

#[cfg(target_os = "linux")]
#[test]
fn a_disk_that_is_not_mounted_gets_no_new_key() {
    // A link to another file system stands for the mounted disk.
    let (desk, disk) = (Desk::new(), tempfile::tempdir_in("/dev/shm").unwrap());
    std::os::unix::fs::symlink(disk.path(), desk.path("work/disk")).unwrap();
    let key = desk.makes_a_key("disk/alice");
    fs::remove_file(desk.path("work/disk")).unwrap();
    fs::create_dir(desk.path("work/disk")).unwrap();
    desk.start("disk/alice").fails(2, &format!("last ran with the key {key}"));
}

#[test]
fn a_first_start_refuses_only_what_is_surely_a_slip() {
    let desk = Desk::new();
    desk.keygen("alice");
    for data in ["alcie", "Alice"] {
        desk.start(data).fails(2, "spelt much the same");
    }
    for data in ["$HOME/alice", "~alice/data"] {
        desk.start(data).fails(2, "is not expanded");
    }
    // A folder in the note's place stands for a configuration that is mounted read-only.
    fs::create_dir(desk.path("work/agent.toml.last-key")).unwrap();
    let key = desk.makes_a_key("alice2");
    desk.finds("alice2", &key);
    fs::write(desk.path("work/other.toml"), "data = 'alice'\n# and alice2").unwrap();
    desk.makes_a_key("alina");
}

#[test]
fn init_writes_a_configuration_that_works_and_overwrites_nothing() {
    let desk = Desk::new();
    let key = desk.run("init --name carol --json").json()["key"].clone();
    let file = desk.path("work/agent.toml");
    let written = fs::read_to_string(&file).unwrap();
    desk.run("init --data fresh").fails(2, "agent.toml exists already");
    desk.run("init --config b.toml --data agent-data").fails(2, "holds a key already");
    desk.run("init --config b.toml --passphrase-file missing").fails(2, "missing");
    assert!(!desk.path("work/fresh").exists() && !desk.path("work/b.toml").exists());
    assert_eq!(fs::read_to_string(&file).unwrap(), written);

    // Only the ports are changed, so that the test needs none of its own.
    let anywhere =
        ["7400", "7401", "7300"].iter().fold(written, |text, port| text.replace(&format!(":{port}"), ":0"));
    let with_examples = ["[chain", "url =", "[peer", "key ="]
        .iter()
        .fold(anywhere.clone(), |text, line| text.replace(&format!("\n# {line}"), &format!("\n{line}")));
    for text in [anywhere, with_examples] {
        fs::write(&file, text).unwrap();
        let ready = desk.run("party-agent --supervised").json();
        assert_eq!((&ready["key"], &ready["name"]), (&key, &"carol".into()));
    }
}

#[test]
fn init_can_seal_the_key() {
    let desk = Desk::new();
    earnest_service::write_private(&desk.path("home/words"), b"correct horse").unwrap();
    let key = desk.run("init --config new/b.toml --passphrase-file ~/words --json").json()["key"].clone();
    assert!(fs::read_to_string(desk.path("work/new/b-data/key")).unwrap().contains("sealed"));
    let file = desk.path("work/new/b.toml");
    fs::write(&file, fs::read_to_string(&file).unwrap().replace(":7400", ":0").replace(":7401", ":0"))
        .unwrap();
    assert_eq!(desk.run("party-agent --supervised --config new/b.toml").json()["key"], key);
}
