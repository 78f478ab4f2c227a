//! Data folders that a release wrote in the middle of three deals open, and play out.
//!
//! `8dc35da.tar.gz` has the three agents' folders and the blocks that they had made. To record with another program,
//! run this test with its path in `EARNEST_RECORD_WITH`.

use std::path::Path;

use tokio::process::Command;

use crate::earnest;
use crate::trio::{NAMES, RING, Trio};

const BLOCKS: &str = "blocks.json";

const SWAP: &str = r#"
kind = "two-party"
premium = "2%"
transfer = [
    { from = "alice", to = "bob", chain = "apricot", asset = "TOK", amount = 50 },
    { from = "bob", to = "alice", chain = "banana", asset = "BAN", amount = 50 },
]
price = { APR = 1, BAN = 1, TOK = 1 }
"#;

const AUCTION: &str = r#"
kind = "auction"
premium = 1
lot = { seller = "alice", chain = "apricot", asset = "APR", amount = 10 }
payment = { chain = "cherry", asset = "CHE", reserve = 5 }
bidder = [{ name = "bob" }, { name = "carol" }]
price = { APR = 1, CHE = 1 }
"#;

async fn tar(trio: &Trio, flags: &str, archive: &Path, names: &[&str]) {
    let mut command = Command::new("tar");
    command.arg(flags).arg(archive).args(names).current_dir(trio.sandbox.path(""));
    assert!(command.status().await.unwrap().success());
}

/// It stops when Alice has escrowed in all three deals, Bob has in the ring, and both bids are in a block.
async fn record(program: &Path, archive: &Path) {
    let mut trio = Trio::new(program).await;
    let mut set_up = Vec::new();
    for network in &trio.networks {
        set_up.push(network.node.head().await.unwrap().number);
    }
    trio.start_all().await;
    for (file, options, blocks) in
        [(RING, &["", ""][..], 10), (SWAP, &[""], 3), (AUCTION, &["--bid 7", "--bid 9"], 3)]
    {
        trio.agree(file, options).await;
        trio.tick(blocks, 2).await;
    }
    let mut blocks = Vec::new();
    for (party, height) in set_up.into_iter().enumerate() {
        trio.kill(party).await;
        blocks.push(trio.networks[party].node.blocks_since(height).await.unwrap());
    }
    std::fs::write(trio.sandbox.path(BLOCKS), serde_json::to_vec(&blocks).unwrap()).unwrap();
    tar(&trio, "-czf", archive, &[&NAMES[..], &[BLOCKS]].concat()).await;
}

#[tokio::test]
async fn a_swap_a_ring_and_an_auction_that_a_release_left_half_played_play_out() {
    let archive = Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/agents/8dc35da.tar.gz");
    if let Some(program) = std::env::var_os("EARNEST_RECORD_WITH") {
        record(Path::new(&program), &archive).await;
    }
    let mut trio = Trio::new(&earnest()).await;
    tar(&trio, "-xzf", &archive, &["--no-same-owner"]).await;
    let blocks: Vec<Vec<_>> =
        serde_json::from_slice(&std::fs::read(trio.sandbox.path(BLOCKS)).unwrap()).unwrap();
    for (network, blocks) in trio.networks.iter().zip(blocks) {
        // The last block of the set-up is replaced, so no block has the hash that the agents have stored for it.
        network.node.reorg(1).await.unwrap();
        network.node.replay(&blocks).await.unwrap();
    }
    let (alice, bob) = (trio.gains(0).await, trio.gains(1).await);
    assert!(alice[0] <= -110 && alice[3] == -50 && bob[1] <= -200 && bob[2] <= -7, "{alice:?} {bob:?}");

    trio.start_all().await;
    trio.tick(10, 2).await;
    // An auction pays out after its last deadline.
    trio.tick(8, 7200).await;
    trio.tick(4, 2).await;
    let gains = [trio.gains(0).await, trio.gains(1).await, trio.gains(2).await];
    assert_eq!(gains, [[-110, 50, 309, -50], [100, -250, 0, 50], [10, 200, -309, 0]]);
}
