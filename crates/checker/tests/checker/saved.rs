//! A saved play may use a secret or a signature only once its owner has sent it.

use earnest_checker::{Counterexample, Misfit, Rehearsal};
use earnest_core::Rejection;
use serde_json::{Value, json};

use crate::deals::{parse, text};

fn base(name: &str) -> Rehearsal {
    parse(text(name), true, None)
}

fn call(step: u32, contract: usize, sender: usize, action: &Value, amount: &str, signers: &[usize]) -> Value {
    json!({ "step": step, "contract": contract, "sender": sender, "action": action, "amount": amount, "signers": signers })
}

fn play(victim: usize, calls: &[Value]) -> Counterexample {
    serde_json::from_value(json!({ "guarantee": "safe", "victim": victim, "calls": calls })).unwrap()
}

/// The play is refused at this call, and if its script is played all the same, the victim loses nothing.
fn assert_refused(deal: &Rehearsal, play: &Counterexample, number: usize, reason: Rejection) {
    assert_eq!(play.history(deal).err(), Some(Misfit::Refused { number, reason }));
    let history = deal.play_script(play.compliant(deal), &play.script(deal));
    assert!(history.entries().iter().any(|entry| entry.result == Err(reason.to_string())));
    assert!(play.report(deal, &history).guarantees.safe);
}

#[test]
fn a_secret_that_was_never_sent() {
    let (lock, reveal) = (json!({ "lock": { "level": 0 } }), json!({ "reveal": { "key": 0 } }));
    let calls = [call(1, 0, 0, &lock, "100000000", &[]), call(2, 0, 1, &reveal, "0", &[])];
    assert_refused(&base("two-party"), &play(0, &calls), 2, Rejection::WrongSecret);
}

#[test]
fn a_secret_that_only_the_file_says_was_sent() {
    let (escrow, reveal) = (json!({ "transfer": { "transfer": 0 } }), json!({ "reveal": { "key": 0 } }));
    let calls = [
        call(1, 0, 0, &escrow, "100000000", &[]),
        call(2, 2, 0, &reveal, "0", &[0]),
        call(3, 0, 1, &reveal, "0", &[0]),
    ];
    assert_refused(&base("ring"), &play(0, &calls), 2, Rejection::WrongSecret);
}

#[test]
fn a_signature_that_was_never_made() {
    let (escrow, reveal) = (json!({ "transfer": { "transfer": 0 } }), json!({ "reveal": { "key": 0 } }));
    let calls = [call(1, 0, 0, &escrow, "100000000", &[]), call(6, 1, 2, &reveal, "0", &[0, 2, 1])];
    assert_refused(&base("ring"), &play(1, &calls), 2, Rejection::ForgedSigner);
}

#[test]
fn a_secret_that_was_sent_and_has_not_landed() {
    let (lock, reveal) = (json!({ "lock": { "level": 0 } }), json!({ "reveal": { "key": 0 } }));
    let calls = [
        call(1, 0, 0, &lock, "100000000", &[]),
        call(2, 1, 1, &lock, "50000000", &[]),
        call(3, 0, 1, &reveal, "0", &[]),
    ];
    let history = play(0, &calls).history(&base("two-party")).unwrap();
    assert_eq!(history.accepted(0), 2);
}
