//! Money that would be lost from sight: with the agent's data, or in a payout that cannot be delivered.

use alloy_primitives::U256;
use earnest_evm::Message;
use earnest_evm::contract::Erc20;
use earnest_evm_testbed::fixtures::{self, Quirk, set_quirks};
use earnest_proto::agent::v1::Phase;
use serde_json::Value;

use crate::pair::{ALICE, APRICOT, BOB, FUNDS, Pair, TOKENS, eventually};
use crate::trio::{RING, Trio};

/// Each of the four locks takes a block, and another to be confirmed.
const BLOCKS_TO_LOCK: usize = 8;

#[tokio::test]
async fn an_agent_with_only_its_keystores_recovers_its_claim() {
    let mut pair = Pair::start(None).await;
    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    for _ in 0..BLOCKS_TO_LOCK {
        pair.tick().await;
    }
    pair.kill(BOB).await;
    assert_eq!(pair.mine().await, [0, 1], "Alice redeems");
    pair.replace(BOB).await;

    let has_claimed = async || {
        pair.mine().await;
        (pair.holdings(BOB).await == [FUNDS + 100, FUNDS - 50]).then_some(())
    };
    eventually("Bob's claim", has_claimed).await;
}

#[tokio::test]
async fn an_agent_that_loses_its_data_in_a_ring_carries_the_hashkey_on() {
    let mut trio = Trio::new(&crate::earnest()).await;
    trio.start_all().await;
    trio.agree(RING, &["", ""]).await;
    while trio.gains(BOB).await[1] > -200 {
        trio.tick(1, 2).await;
    }
    trio.kill(BOB).await;
    for file in std::fs::read_dir(trio.sandbox.path("bob")).unwrap().map(Result::unwrap) {
        if !["key", "FORMAT"].contains(&file.file_name().to_str().unwrap()) {
            std::fs::remove_file(file.path()).unwrap();
        }
    }
    trio.start(BOB).await;
    let has_claimed = async || {
        trio.mine(2).await;
        tokio::time::sleep(std::time::Duration::from_millis(200)).await;
        (trio.gains(BOB).await == [100, -200, 0, 0]).then_some(())
    };
    eventually("Bob's claim", has_claimed).await;
}

#[tokio::test]
async fn a_payout_in_a_paused_token_is_shown_as_owed_with_a_command_that_collects_it() {
    let (pair, token) = Pair::with_token(fixtures::odd_token().unwrap()).await;
    let (bob, amount) = (pair.chains[APRICOT].wallets[BOB].address(), U256::from(TOKENS));

    let deal = pair.propose(ALICE).await;
    pair.accept(&deal).await.unwrap();
    for _ in 0..BLOCKS_TO_LOCK {
        pair.tick().await;
    }
    let apricot = &pair.chains[APRICOT];
    apricot.network.transact(Message::call(token, &set_quirks(&[Quirk::Reverts]))).await.unwrap();
    for _ in 0..3 {
        pair.tick().await;
    }
    pair.reaches(BOB, &deal, Phase::Finished).await;
    for command in ["balance".into(), format!("deal show {}", deal.id()), format!("deal watch {}", deal.id())]
    {
        assert!(
            pair.command(BOB, &command).await.contains("Owed, not received: 100 TOK on apricot"),
            "{command}"
        );
        assert!(!pair.command(ALICE, &command).await.contains("Owed"), "{command}");
    }

    apricot.network.transact(Message::call(token, &set_quirks(&[]))).await.unwrap();
    let balances: Value = serde_json::from_str(&pair.command(BOB, "balance --json").await).unwrap();
    let advice = balances["owed"][0]["command"]
        .as_str()
        .unwrap()
        .replace("--url URL", &format!("--url {}", apricot.config.url));
    let mut withdraw = tokio::process::Command::new(crate::earnest());
    withdraw
        .args(advice.split_whitespace().skip(1))
        .arg("--password-file")
        .arg(&apricot.config.password_file);
    apricot.network.node.mining(withdraw.output()).await.unwrap().unwrap();
    assert_eq!(apricot.rpc.view(token, &Erc20::balanceOfCall { owner: bob }).await.unwrap(), amount);
    assert!(!pair.command(BOB, "balance").await.contains("Owed"));
}
