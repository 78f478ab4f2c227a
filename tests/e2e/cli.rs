//! Running the binary as a user does.

use std::{path::Path, process::Command, time::Duration};

use serde_json::Value;

pub(crate) const PROGRAM: &str = env!("CARGO_BIN_EXE_earnest");

pub(crate) struct Ran {
    pub(crate) code: i32,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

impl Ran {
    pub(crate) fn json(&self) -> Value {
        serde_json::from_str(&self.stdout)
            .unwrap_or_else(|_| panic!("no JSON; exit {}: {}", self.code, self.stderr))
    }

    /// Requires this exit status, and these words on stderr.
    #[track_caller]
    pub(crate) fn fails(&self, code: i32, words: &str) {
        assert!(self.code == code && self.stderr.contains(words), "exit {}: {}", self.code, self.stderr);
    }
}

/// The program on a terminal so wide that no sentence is broken.
pub(crate) fn program() -> Command {
    let mut command = Command::new(PROGRAM);
    command.env("COLUMNS", "1000");
    command
}

pub(crate) fn earnest_in(folder: &Path, args: &[&str]) -> Ran {
    let output = program().args(args).current_dir(folder).output().unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    Ran { code: output.status.code().unwrap(), stdout: text(output.stdout), stderr: text(output.stderr) }
}

pub(crate) fn earnest(args: &[&str]) -> Ran {
    earnest_in(&std::env::temp_dir(), args)
}

pub(crate) fn example(name: &str) -> String {
    earnest_dealfile::Source::example(name).unwrap().text().into()
}

/// Runs a command on a deal file with this text. In `words`, one that holds a colon is a deviation.
pub(crate) fn on_deal(command: &str, text: &str, words: &str) -> Ran {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("deal.toml"), text).unwrap();
    let words = words
        .split_whitespace()
        .flat_map(|word| word.contains(':').then_some("--deviate").into_iter().chain([word]));
    earnest_in(folder.path(), &[command, "deal.toml", "--json"].into_iter().chain(words).collect::<Vec<_>>())
}

/// Plays a deal in lockstep, and sums the report up as `OUTCOME | NET PREMIUMS | STATUSES`.
/// `run` itself has checked that every asset is conserved, or it would have exited 3.
#[track_caller]
pub(crate) fn play(text: &str, words: &str) -> (String, Value) {
    let ran = on_deal("run", text, &format!("--clock lockstep {words}"));
    let report = ran.json();
    let held = report["guarantees"]["safe"] == true && report["guarantees"]["hedged"] == true;
    assert_eq!(ran.code, i32::from(!held), "{words}: {}", ran.stderr);
    let join = |values: Vec<&Value>| {
        values.iter().map(|value| value.as_str().unwrap()).collect::<Vec<_>>().join(" ")
    };
    let mut parties: Vec<_> = report["parties"].as_object().unwrap().iter().collect();
    parties.sort_by_key(|(name, _)| *name);
    let nets = join(parties.iter().map(|(_, party)| &party["premium_net"]).collect());
    let statuses =
        join(report["transfers"].as_array().unwrap().iter().map(|transfer| &transfer["status"]).collect());
    let unhedged = if held { "" } else { " | broken" };
    (format!("{} | {nets} | {statuses}{unhedged}", report["outcome"].as_str().unwrap()), report)
}

/// Requires each row's summary, with parties in the order of their names.
#[track_caller]
pub(crate) fn expect(text: &str, rows: &[(&str, &str)]) {
    for (words, summary) in rows {
        assert_eq!(play(text, words).0, *summary, "{words}");
    }
}

/// Waits for a condition. The limit only keeps a failure from hanging.
pub(crate) async fn eventually<T>(what: &str, mut found: impl AsyncFnMut() -> Option<T>) -> T {
    let began = std::time::Instant::now();
    while began.elapsed() < Duration::from_secs(120) {
        if let Some(value) = found().await {
            return value;
        }
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    panic!("{what} never happened")
}
