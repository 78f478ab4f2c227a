//! Genesis and configuration files, written as people write them.

use std::path::Path;

use earnest_dealfile::Source;

use crate::cli::{Ran, earnest_in};

const GENESIS: &str = r#"
name = "apricot"
start = "2026-01-01T00:00:00Z"
block_interval = "1h"
inclusion_blocks = 3
coin = { symbol = "APRICOT", decimals = 18, faucet = "1234567.123456789012345678" }
token = [{ symbol = "APR", decimals = 0, faucet = "10000000000000000000000" }]
balance = [{ account = "abababababababababababababababababababababababababababababababab", asset = "APR", amount = 5 }]
"#;
/// What release f7a95a3 makes of that.
const CHAIN_ID: &str = "ad5c4d2e85612720facc848de91f608a18c57727e032f132a695031245f7d55a";

fn start(folder: &Path, file: &str, text: &str, words: &str) -> Ran {
    std::fs::write(folder.join(file), text).unwrap();
    earnest_in(folder, &words.split(' ').chain(["--supervised"]).collect::<Vec<_>>())
}

fn node(genesis: &str) -> Ran {
    let words =
        "chain-node --manual --genesis g.toml --data chain --listen LocalHost:0 --metrics localhost:0";
    start(tempfile::tempdir().unwrap().path(), "g.toml", genesis, words)
}

#[test]
fn every_spelling_of_a_genesis_gives_the_released_chain_id() {
    let spellings = [
        ("name", "name"),
        ("block_interval = \"1h\"", "Block-Interval = \"1H\""),
        ("\"2026-01-01T00:00:00Z\"", "2025-12-31T19:00:00-05:00"),
        ("\"1234567.123456789012345678\"", "1_234_567.123456789012345678"),
        ("\"10000000000000000000000\"", "10000000000000000000000"),
        ("inclusion_blocks = 3", "INCLUSION_BLOCKS = \"3\""),
        ("asset = \"APR\", amount = 5", "Asset = \"apr\", amount = 5.0"),
    ];
    for (plain, other) in spellings {
        assert!(GENESIS.contains(plain));
        assert_eq!(node(&GENESIS.replace(plain, other)).json()["chain_id"], CHAIN_ID, "{other}");
    }
}

#[test]
fn a_wrong_genesis_is_refused_at_its_line() {
    for (plain, wrong, words) in [
        ("inclusion_blocks", "inclusion_blokcs", "did you mean `inclusion_blocks`"),
        ("inclusion_blocks = 3", "inclusion_blocks = 2.5", "line 5"),
        ("inclusion_blocks = 3", "NAME = 'banana'", "`name` is given twice"),
        ("\"2026-01-01T00:00:00Z\"", "'01/02/2026'", "line 3: write a time"),
        ("amount = 5", "amount = nan", "line 8"),
        ("block_interval = \"1h\"", "", "add `block_interval`"),
    ] {
        node(&GENESIS.replace(plain, wrong)).fails(2, words);
    }
}

#[test]
fn an_agents_file_reads_the_same_in_any_spelling() {
    let read = |text: &str| {
        let config: earnest_party_agent::Config =
            Source::new("agent.toml", text.as_bytes()).unwrap().settings().unwrap();
        format!("{config:?}")
    };
    let plain = "name = 'Alice'\ndata = 'a'\nmax_live_deals = 1000\ncontrol.address = '127.0.0.1:7400'\n\
                 [policy]\nleast_premium = '1%'\nlongest_lock = '3d'\n\
                 [[policy.asset]]\nchain = 'c'\nasset = 'A'\nlargest_amount = 10\nprice = '1.5'";
    let loose = "Name = 'Alice'\nDATA = 'a'\nmax-live-deals = '1_000'\nControl.Address = 'localhost:7400'\n\
                 [Policy]\n'least premium' = '1 %'\nLongest_Lock = '3D'\n\
                 [[Policy.Asset]]\nChain = 'c'\nAsset = 'A'\nlargest_amount = '10'\nprice = 1.5";
    assert_eq!(read(loose), read(plain));
}

#[test]
fn a_coordinators_file_reads_in_any_spelling() {
    let text = "Data = 'c'\nCHAIN = {}\nParty = {}\n[API]\nAddress = 'localhost:0'\n\
                [Dashboard]\naddress = 'localhost:0'\nopen-form = 'TRUE'";
    let ready = start(tempfile::tempdir().unwrap().path(), "coordinator.toml", text, "coordinator").json();
    assert!(ready["api"].as_str().unwrap().starts_with("http://127.0.0.1:"));
}
