//! `check`, `sweep`, `soak` and `run --sim`, and their agreement with real processes.

use earnest_dealfile::EXAMPLES;
use serde_json::{Value, json};
use tempfile::TempDir;

/// A folder to run in, since `check` saves counterexamples where it is run.
struct Desk(TempDir);

impl Desk {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    /// Runs a command that must exit with this status, and returns stdout and then stderr.
    fn text(&self, line: &str, status: i32) -> (String, String) {
        let mut command = crate::cli::program();
        let output = command.args(line.split(' ')).current_dir(self.0.path()).output().unwrap();
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
        assert_eq!(output.status.code(), Some(status), "{line}\n{out}\n{err}");
        (out, err)
    }

    fn json(&self, line: &str, status: i32) -> Value {
        serde_json::from_str(&self.text(&format!("{line} --json"), status).0).unwrap()
    }
}

fn payoffs(report: &Value) -> Value {
    let fields = |party: &Value| json!([party["compliant"], party["premium_net"], party["assets"]]);
    let parties: Vec<Value> = report["parties"].as_object().unwrap().values().map(fields).collect();
    json!([report["outcome"], report["guarantees"], report["transfers"], parties])
}

#[test]
fn every_three_party_digraph_is_verified() {
    let found = Desk::new().json("check --all-digraphs 3", 0);
    assert_eq!(json!([found["verdict"], found["digraphs"], found["verified"]]), json!(["verified", 5, 5]));
}

#[test]
fn swaps_are_proved_for_all_amounts_and_other_deals_are_said_not_to_be() {
    let desk = Desk::new();
    for deals in ["two-party", "ring --scheme tree", "--all-digraphs 3"] {
        let found = desk.json(&format!("check {deals} --all-amounts"), 0);
        assert_eq!(json!([found["verdict"], found["all_amounts"]]), json!(["verified", true]));
    }
    assert!(desk.text("check auction --all-amounts", 3).0.contains("this is an auction"));
    assert_eq!(desk.json("check ring --unhedged --all-amounts", 1)["guarantees"]["hedged"], "violated");
}

#[test]
fn a_saved_play_may_not_use_a_secret_that_was_never_sent() {
    let desk = Desk::new();
    desk.text("check two-party --unhedged --save play.json", 1);
    let path = desk.0.path().join("play.json");
    let mut saved: Value = serde_json::from_slice(&std::fs::read(&path).unwrap()).unwrap();
    let theft = json!({ "step": 2, "contract": 0, "sender": 1, "action": { "reveal": { "key": 0 } }, "amount": "0", "signers": [] });
    saved["counterexample"]["calls"].as_array_mut().unwrap().push(theft);
    std::fs::write(path, saved.to_string()).unwrap();
    assert!(
        desk.text("run play.json --sim", 2).1.contains("call 2 uses a secret that its owner has not sent")
    );
}

#[test]
fn a_check_out_of_budget_is_incomplete() {
    assert_eq!(Desk::new().json("check two-cycles --memory 10kB", 3)["verdict"], "incomplete");
}

#[test]
fn a_counterexample_recurs_against_real_processes() {
    let desk = Desk::new();
    for deal in ["two-party", "auction", "--all-digraphs 2"] {
        let found = desk.json(&format!("check {deal} --unhedged --save play.json"), 1);
        assert_eq!(
            found["guarantees"],
            json!({ "safe": "verified", "hedged": "violated", "live": "verified" })
        );
        let real = desk.json("run play.json", 1);
        assert_eq!(real["guarantees"], json!({ "safe": true, "hedged": false }), "{deal}");
        assert_eq!(payoffs(&real), payoffs(&desk.json("run play.json --sim", 1)), "{deal}");
    }
}

/// Bob alone complies. The coalition escrows for him, and in the last block that allows it shows him a
/// hashkey with two of its signatures, which he must relay.
#[test]
fn a_replay_signs_for_the_coalition_and_says_when_no_harm_recurs() {
    let desk = Desk::new();
    let call = |step: u32, contract: u32, sender: u32, action: Value, amount: &str, signers: &[u32]| json!({ "step": step, "contract": contract, "sender": sender, "action": action, "amount": amount, "signers": signers });
    let calls = [
        call(1, 0, 0, json!({ "transfer": { "transfer": 0 } }), "100000000", &[]),
        call(5, 1, 2, json!({ "reveal": { "key": 0 } }), "0", &[0, 2]),
    ];
    let saved = json!({
        "format": 1, "deal": earnest_dealfile::Source::example("ring").unwrap().text(), "unhedged": true,
        "scheme": "paths", "delta_ms": 6000, "counterexample": { "guarantee": "safe", "victim": 1, "calls": calls },
    });
    let write = |text: String| std::fs::write(desk.0.path().join("play.json"), text).unwrap();
    write(saved.to_string());
    let (out, err) = desk.text("run play.json --json", 0);
    let report: Value = serde_json::from_str(&out).unwrap();
    assert_eq!(report["parties"]["bob"]["assets"], json!({ "apricot/APR": "100", "banana/BAN": "-100" }));
    assert!(err.contains("did not recur"), "{err}");
    write(saved.to_string().replace("\"step\":5", "\"step\":6"));
    assert!(desk.text("run play.json", 2).1.contains("call 2 is refused: the deadline has passed"));
}

#[test]
fn the_simulator_pays_as_real_processes_do() {
    let desk = Desk::new();
    for (name, _) in EXAMPLES {
        let walk_away = if name.contains("auction") { "alice:halt@declare" } else { "bob:halt@escrow" };
        for line in [format!("run {name}"), format!("run {name} --deviate {walk_away}")] {
            let (real, sim) =
                (desk.json(&format!("{line} --clock lockstep"), 0), desk.json(&format!("{line} --sim"), 0));
            assert_eq!(payoffs(&real), payoffs(&sim), "{line}");
        }
    }
}

#[test]
fn a_random_strategy_plays_the_same_every_time() {
    let play = || Desk::new().json("run two-cycles --sim --deviate bob:random=7 --deviate carol:random=8", 0);
    assert_eq!(play(), play());
}

#[test]
fn the_sweep_shows_who_is_left_unpaid() {
    assert!(Desk::new().text("sweep two-party", 0).0.contains("unpaid: 0 hedged, 3 unhedged"));
}

#[test]
fn a_soak_that_fails_names_its_seed() {
    let desk = Desk::new();
    assert_eq!(desk.json("soak --deals 100", 0)["deals"], 100);
    let failure = desk.json("soak ring --unhedged", 1);
    assert_eq!(desk.json(&format!("soak ring --unhedged --seed {} --deals 1", failure["seed"]), 1), failure);
}
