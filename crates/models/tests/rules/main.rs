//! Each model keeps the rules of the node that it stands for.

#![allow(clippy::unwrap_used, reason = "these are all tests")]

mod bitcoin;
mod evm;

use earnest_models::Reply;
use serde_json::{Value, json};

fn request(method: &str, params: Value) -> Vec<u8> {
    json!({ "id": 1, "method": method, "params": params }).to_string().into_bytes()
}

/// A reply's result, or its error's code and text.
fn outcome(reply: Option<Reply>) -> Result<Value, (i64, String)> {
    let body: Value = serde_json::from_slice(&reply.unwrap().body).unwrap();
    match body["error"]["message"].as_str() {
        Some(text) => Err((body["error"]["code"].as_i64().unwrap(), text.into())),
        None => Ok(body["result"].clone()),
    }
}

#[track_caller]
fn assert_refused(answer: Result<Value, (i64, String)>, code: i64, words: &str) {
    let (found, text) = answer.unwrap_err();
    assert!(found == code && text.contains(words), "{found}: {text}");
}
