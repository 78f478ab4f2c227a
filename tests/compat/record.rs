//! Records a release: its data folders in mid-deal, and what its commands print.
//!
//!     cargo test --test record -- PATH/TO/earnest tests/compat/COMMIT.tar.gz

#![allow(clippy::unwrap_used, clippy::expect_used, clippy::panic, reason = "a test fails by panicking")]
#![allow(dead_code, reason = "the modules are shared with other targets")]

mod brake;
#[path = "../e2e/cli.rs"]
mod cli;
mod saved;
mod stage;

use std::path::{Path, PathBuf};

use earnest_core::{ChainBinding, sign_terms};
use earnest_dealfile::{DealFile, Options};
use earnest_party_agent::Identity;
use earnest_proto::{
    agent::v1::Phase,
    coordinator::v1::{GetReportRequest, StartDealRequest, start_deal_request::Source},
    deal::v1::Signature,
    draft_hash,
    ledger::v1::GetChainRequest,
    peer::v1::{GetHashlocksRequest, OfferRequest, peer_service_client::PeerServiceClient},
    seal_terms,
};
use earnest_service::Dialler;
use saved::{Output, Saved, Terms, deal_text, tar};
use stage::{ALICE, BOB, CoordinatorClient, DELTA_MS, NAMES, PEER_ADDRESSES, Stage};

const KINDS: [&str; 9] = [
    "two-party",
    "bootstrap",
    "ring",
    "two-leaders",
    "broker",
    "auction",
    "sealed-auction",
    "ring-bootstrapped",
    "soft",
];
/// How many of the coordinator's deals are caught in play.
const HALF_PLAYED: usize = 23;
const WALK_AWAY: &str = "two-party bob:halt@escrow";
const DATA: [&str; 12] = [
    "alice",
    "alice-backup",
    "bob",
    "carol",
    "passphrase",
    "coordinator",
    "apricot",
    "apricot.toml",
    "banana",
    "banana.toml",
    "cherry",
    "cherry.toml",
];
const COUNTEREXAMPLE: &str = "saved.counterexample.json";

fn write_deal_files(stage: &Stage) {
    for kind in KINDS {
        let text = match kind {
            "two-leaders" => include_str!("two-leaders.toml").into(),
            "soft" => stage.run("example two-party").1 + "[chain.apricot]\nsoft_deadlines = true\n",
            "sealed-auction" => {
                stage.run("example sealed-auction").1.replace("[[bidder]]\nname = \"dave\"\nbid = 130", "")
            }
            _ => stage.run(&format!("example {kind}")).1,
        };
        let text = text.replace("\"tickets\"", "\"apricot\"").replace("\"coins\"", "\"banana\"");
        std::fs::write(stage.sandbox.path(&format!("{kind}.deal.toml")), text).unwrap();
    }
}

fn offline(stage: &Stage) -> Vec<Output> {
    stage.run(&format!("check two-party.deal.toml --unhedged --save {COUNTEREXAMPLE}"));
    let mut commands = vec![
        format!("run {COUNTEREXAMPLE}"),
        format!("run {COUNTEREXAMPLE} --sim"),
        "check two-party.deal.toml --unhedged".into(),
        "plan ring.deal.toml --scheme tree".into(),
        "plan two-leaders.deal.toml --scheme paths".into(),
        "plan two-party.deal.toml --unhedged --delta 12h".into(),
        "quote --spot 100 --duration 30d --volatility 40%".into(),
        "quote --spot 100 --strike 90 --duration 3650h --volatility 60% --rate 5% --put".into(),
        "quote two-party.deal.toml --volatility 40% --delta 12h".into(),
        "quote ring.deal.toml --volatility 40% --delta 12h".into(),
        "run --sim auction.deal.toml --deviate alice:declare-loser".into(),
    ];
    for kind in KINDS {
        let each = ["plan", "sweep", "run --sim", "soak --deals 50"];
        commands.extend(each.map(|command| format!("{command} {kind}.deal.toml")));
        if !kind.ends_with("auction") {
            commands.push(format!("run --sim {kind}.deal.toml --deviate bob:halt@escrow"));
        }
        if !["two-leaders", "ring-bootstrapped"].contains(&kind) {
            commands.push(format!("check {kind}.deal.toml"));
        }
    }
    commands.iter().map(|words| Output::of(stage, words)).collect()
}

async fn online(stage: &Stage) -> Vec<Output> {
    let mut outputs = Vec::new();
    for (party, name) in NAMES.iter().enumerate() {
        let shows = stage.deals(party).await.into_iter().map(|deal| format!("deal show {}", deal.id));
        let commands = ["status", "balance", "deal list"].map(String::from).into_iter().chain(shows);
        outputs.extend(commands.map(|words| Output::of(stage, &format!("{words} --config {name}.toml"))));
    }
    outputs
}

/// `deal` is a kind, and then any deviations.
async fn start_deal(stage: &Stage, client: &mut CoordinatorClient, deal: &str) -> String {
    let mut words = deal.split(' ');
    let kind = words.next().unwrap();
    let request = StartDealRequest {
        source: Some(Source::File(deal_text(stage, kind).into())),
        title: kind.into(),
        deviations: words.map(String::from).collect(),
        delta_ms: DELTA_MS,
        ..Default::default()
    };
    client.start_deal(request).await.unwrap().into_inner().summary.unwrap().id
}

async fn play_to_the_end(stage: &Stage, deals: &[&str]) {
    let (mut coordinator, mut client) = stage.coordinator(stage.chain_tables()).await;
    for deal in deals {
        let request = GetReportRequest { id: start_deal(stage, &mut client, deal).await };
        cli::eventually("a report", async || client.get_report(request.clone()).await.ok()).await;
        stage.level().await;
    }
    coordinator.kill().await;
    stage.play_out().await;
}

async fn sign_and_tick(stage: &Stage, deals: &[&str], blocks: usize) {
    let mut chains = stage.chain_tables();
    for chain in chains.as_object_mut().unwrap().values_mut() {
        chain["url"] = brake::before(chain["url"].as_str().unwrap()).await.into();
    }
    let (mut coordinator, mut client) = stage.coordinator(chains).await;
    for deal in deals {
        start_deal(stage, &mut client, deal).await;
    }
    coordinator.kill().await;
    stage.tick(blocks).await;
}

/// Alice and Bob each take a swap of two rounds for the other's offer, from a proposer that asks for no challenge.
/// Their secrets then depend on a salt that only their records have.
async fn sign_with_salted_secrets(stage: &Stage) {
    let text = deal_text(stage, "bootstrap").replace("rounds = 3", "rounds = 2").replace("1_000_000", "100");
    let options = Options { delta_ms: Some(DELTA_MS), assume_prices: true, ..Options::default() };
    let source = earnest_dealfile::Source::new("deal", text.as_bytes()).unwrap();
    let parties = [ALICE, BOB].map(|party| Identity::read(&stage.sandbox.path(NAMES[party])).unwrap());
    let mut terms = earnest_core::Terms {
        rules: DealFile::parse(&source, &options).unwrap().rules,
        keys: parties.iter().map(Identity::public_key).collect(),
        chains: Vec::new(),
        hashlocks: Vec::new(),
        start_ms: 0,
        nonce: [7; 32],
    };
    for mut node in stage.ledgers().take(2) {
        let chain = node.get_chain(GetChainRequest {}).await.unwrap().into_inner();
        terms.start_ms = chain.head.unwrap().time_ms;
        terms.chains.push(ChainBinding { id: chain.chain_id, accounts: Vec::new() });
    }
    let port =
        |party: usize| PeerServiceClient::new(Dialler::new(PEER_ADDRESSES[party], None).unwrap().channel());
    for (key, owner) in (0..).zip(terms.rules.key_owners().to_vec()) {
        let (draft_hash, agent) = (draft_hash(&terms).to_vec(), terms.keys[owner].to_vec());
        let answer =
            port(owner).get_hashlocks(GetHashlocksRequest { draft_hash, keys: vec![key], agent }).await;
        terms.hashlocks.push(answer.unwrap().into_inner().hashlocks[0][..].try_into().unwrap());
    }
    let terms = seal_terms(terms).unwrap();
    for (party, other) in [(ALICE, BOB), (BOB, ALICE)] {
        let signature = sign_terms(parties[other].signing_key(), terms.id()).to_vec();
        let request = OfferRequest {
            terms: terms.encoded().to_vec(),
            proposer: terms.keys[other].to_vec(),
            signatures: vec![Signature { party: other as u32, signature }],
            ..OfferRequest::default()
        };
        let (mut port, id) = (port(party), terms.id().to_string());
        tokio::join!(port.offer(request), stage.accept(party, &id)).0.unwrap();
    }
}

async fn record(program: &Path, archive: &Path) {
    let mut stage = Stage::new(program).await;
    stage.found().await;
    write_deal_files(&stage);
    stage.start().await;
    play_to_the_end(&stage, &[&KINDS[..], &[WALK_AWAY, "auction alice:declare-loser"]].concat()).await;

    // Signed at different heights, the deals are caught at different steps.
    sign_and_tick(&stage, &["bootstrap", "ring"], 2).await;
    sign_and_tick(&stage, &[&KINDS[..], &[WALK_AWAY]].concat(), 1).await;
    sign_and_tick(&stage, &["two-party"], 1).await;
    sign_and_tick(&stage, &["two-party"], 2).await;
    sign_with_salted_secrets(&stage).await;
    sign_and_tick(&stage, &KINDS, 0).await;
    stage.propose(ALICE, &deal_text(&stage, "two-party"), DELTA_MS).await;
    stage.run("backup alice-backup --config alice.toml");
    stage.tick(1).await;
    let active = stage.deals(ALICE).await.iter().filter(|deal| deal.phase() == Phase::Active).count();
    assert_eq!(active, HALF_PLAYED + 1, "a deal has ended too soon");
    stage.stop().await;
    let folder = stage.sandbox.path("");
    let packed = stage.sandbox.path("packed.tar");
    tar(&folder, "-cf", &packed, &DATA);

    let mut saved = Saved { offline: offline(&stage), ..Saved::default() };
    let offer = saved::reopen(&mut stage).await;
    saved.half_played = online(&stage).await;
    saved::play_out(&stage, &offer).await;
    saved.played_out = online(&stage).await;
    for kind in KINDS {
        let proposed = stage.propose(ALICE, &deal_text(&stage, kind), 0).await;
        let id = proposed.summary.unwrap().id;
        saved.terms.push(Terms { kind: kind.into(), id, hex: hex::encode(proposed.terms) });
    }
    saved.reports = saved::reports(&stage).await;
    std::fs::write(stage.sandbox.path(saved::FILE), serde_json::to_string(&saved).unwrap()).unwrap();
    let deal_files = KINDS.map(|kind| format!("{kind}.deal.toml"));
    let rest: Vec<&str> =
        deal_files.iter().map(String::as_str).chain([saved::FILE, COUNTEREXAMPLE]).collect();
    tar(&folder, "-rf", &packed, &rest);
    let zipped = std::process::Command::new("gzip").args(["-9", "-n", "-c"]).arg(&packed).output().unwrap();
    assert!(zipped.status.success());
    std::fs::write(archive, zipped.stdout).unwrap();
}

#[tokio::main]
async fn main() {
    let paths: Vec<PathBuf> =
        std::env::args_os().skip(1).map(|arg| std::path::absolute(arg).unwrap()).collect();
    let [program, archive] = &paths[..] else {
        panic!("give the program to record, and the archive to write")
    };
    record(program, archive).await;
}
