//! What a recording holds beside the data folders, and the steps that are the same in making and in testing it.

use std::{path::Path, process::Command};

use earnest_proto::{
    agent::v1::Phase,
    coordinator::v1::{GetReportRequest, ListDealsRequest},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use crate::{
    cli::eventually,
    stage::{ALICE, BOB, Stage},
};

pub(crate) const FILE: &str = "saved.json";

/// A command, and what it gave.
#[derive(Serialize, Deserialize)]
pub(crate) struct Output {
    pub(crate) words: String,
    pub(crate) exit: i32,
    pub(crate) json: Value,
}

/// The terms that an agent made of a deal file, which the recording has as `KIND.deal.toml`.
#[derive(Serialize, Deserialize)]
pub(crate) struct Terms {
    pub(crate) kind: String,
    pub(crate) id: String,
    pub(crate) hex: String,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct Saved {
    /// Commands that need no daemon.
    pub(crate) offline: Vec<Output>,
    /// Commands to the agents, just after the folders were opened.
    pub(crate) half_played: Vec<Output>,
    /// Commands to the agents, after every deal had ended.
    pub(crate) played_out: Vec<Output>,
    /// The coordinator's reports then, the latest first.
    pub(crate) reports: Vec<Value>,
    pub(crate) terms: Vec<Terms>,
}

impl Output {
    pub(crate) fn of(stage: &Stage, words: &str) -> Self {
        let (exit, stdout) = stage.run(&format!("{words} --json"));
        Self { words: words.into(), exit, json: serde_json::from_str(&stdout).unwrap() }
    }
}

pub(crate) fn deal_text(stage: &Stage, kind: &str) -> String {
    std::fs::read_to_string(stage.sandbox.path(&format!("{kind}.deal.toml"))).unwrap()
}

pub(crate) fn tar(folder: &Path, flags: &str, archive: &Path, files: &[&str]) {
    let status = Command::new("tar").arg(flags).arg(archive).args(files).current_dir(folder).status();
    assert!(status.unwrap().success());
}

/// Starts the daemons on the recorded folders, and returns the id of the offer that waits for Bob.
pub(crate) async fn reopen(stage: &mut Stage) -> String {
    stage.start().await;
    let waiting = stage.deals(ALICE).await.into_iter().find(|deal| deal.phase() == Phase::Signed);
    let id = waiting.expect("Alice has forgotten her offer").id;
    stage.reaches(BOB, &id, Phase::Offered).await;
    id
}

/// Has Bob take the offer, and plays every deal to its end.
pub(crate) async fn play_out(stage: &Stage, offer: &str) {
    stage.accept(BOB, offer).await;
    stage.reaches(ALICE, offer, Phase::Active).await;
    stage.play_out().await;
}

/// Starts the coordinator, and waits for its report of each deal in its history.
pub(crate) async fn reports(stage: &Stage) -> Vec<Value> {
    let (mut daemon, mut client) = stage.coordinator(stage.chain_tables()).await;
    let mut reports = Vec::new();
    for deal in client.list_deals(ListDealsRequest::default()).await.unwrap().into_inner().deals {
        let judged = async || client.get_report(GetReportRequest { id: deal.id.clone() }).await.ok();
        reports.push(serde_json::from_str(&eventually("a report", judged).await.into_inner().json).unwrap());
    }
    daemon.kill().await;
    reports
}
