//! A trader's daily commands: the history, payments and a backup.

use std::time::Duration;

use alloy_primitives::{Address, U256};
use earnest_core::Decimal;
use earnest_evm::contract::Erc20;
use earnest_evm_testbed::{ETHER, fixtures};
use earnest_proto::agent::v1::Phase;

use crate::pair::{ALICE, APRICOT, BANANA, BOB, Pair};

/// An example from EIP-55.
const PAYEE: &str = "0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAed";
const BLOCKS_TO_SWAP: usize = 11;

/// Each party's wei on each chain.
async fn coins(pair: &Pair) -> Vec<i128> {
    let mut coins = Vec::new();
    for party in [ALICE, BOB] {
        for chain in &pair.chains {
            coins.push(chain.rpc.balance(chain.wallets[party].address()).await.unwrap().to());
        }
    }
    coins
}

/// The sum of a coin's rows, in wei.
fn total(csv: &str, coin: &str) -> i128 {
    let wei = |text: &str| text.parse::<Decimal>().unwrap().to_amount(18).unwrap().signed();
    let rows = csv.lines().map(|line| line.split(',').collect::<Vec<_>>()).filter(|row| row[6] == coin);
    rows.map(|row| row[7].strip_prefix('-').map_or_else(|| wei(row[7]), |size| -wei(size))).sum()
}

/// Bob pays, while blocks are made.
async fn send(pair: &Pair, what: &str) {
    let mine = async {
        loop {
            tokio::time::sleep(Duration::from_millis(200)).await;
            pair.mine().await;
        }
    };
    let command = format!("send apricot {what} --to {PAYEE} --yes");
    tokio::select! {
        told = pair.command(BOB, &command) => assert!(told.starts_with("Paid"), "{told}"),
        () = mine => {}
    }
}

#[tokio::test]
async fn the_history_adds_up_and_the_proceeds_are_paid_out_even_from_a_backup() {
    let (mut pair, token) = Pair::with_token(fixtures::token("TOK", 6).unwrap()).await;
    let address = pair.chains[0].wallets[BOB].address().to_checksum(None);
    assert_eq!(pair.command(BOB, "address apricot").await.trim(), address);
    let before = coins(&pair).await;
    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    for _ in 0..BLOCKS_TO_SWAP {
        pair.tick().await;
    }
    let mut listed = Vec::new();
    for party in [ALICE, BOB] {
        pair.reaches(party, &deal, Phase::Finished).await;
        let csv = pair.command(party, "deal list --csv").await;
        listed.extend(["APR", "BAN"].map(|coin| total(&csv, coin)));
    }
    let changes: Vec<_> = coins(&pair).await.iter().zip(before).map(|(now, then)| now - then).collect();
    assert_eq!(listed, changes);
    assert!(changes[APRICOT] < 0 && changes[BANANA] > 0, "{changes:?}");

    let mistyped = PAYEE.replace("Aed", "Ae1");
    for (to, words) in [
        (mistyped, "EIP-55"),
        (Address::ZERO.to_string(), "zero address"),
        (token.to_string(), "token TOK"),
        (pair.chains[APRICOT].config.contract.to_string(), "swap contract"),
    ] {
        let refused = pair.attempt(BOB, &format!("send apricot APR 1 --to {to} --yes")).await;
        let told = String::from_utf8_lossy(&refused.stderr);
        assert!(refused.status.code() == Some(2) && told.contains(words), "{told}");
    }
    assert_eq!(pair.pools(), [0, 0]);

    send(&pair, "APR 2").await;
    pair.restore(BOB).await;
    send(&pair, "TOK 1.5").await;
    let (rpc, owner) = (&pair.chains[APRICOT].rpc, PAYEE.parse().unwrap());
    assert_eq!(rpc.balance(owner).await.unwrap(), U256::from(2 * ETHER));
    assert_eq!(rpc.view(token, &Erc20::balanceOfCall { owner }).await.unwrap(), U256::from(1_500_000));
}
