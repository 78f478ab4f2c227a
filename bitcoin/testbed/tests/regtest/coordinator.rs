//! The coordinator daemon over Bitcoin.

use std::process::Output;

use earnest_coordinator::Daemon;
use serde_json::Value;
use tokio::process::Command;

use crate::{
    earnest,
    pair::{LEFT, Pair, RIGHT, SWAPPED, eventually},
};

async fn order(pair: &Pair, coordinator: &Daemon, options: &str) -> Output {
    let (file, token) = (pair.sandbox.path("swap.toml"), pair.sandbox.path("coordinator/api.token"));
    std::fs::write(&file, &pair.deal_file).unwrap();
    let mut command = Command::new(earnest());
    command.env("COLUMNS", "1000").arg("run").arg(file).args(options.split_whitespace());
    command.args(["--json", "--coordinator", coordinator.told("api"), "--token-file"]).arg(token);
    command.kill_on_drop(true).output().await.unwrap()
}

async fn page(coordinator: &Daemon, path: &str) -> String {
    let url = format!("{}/{path}", coordinator.told("dashboard").trim_end_matches('/'));
    let client = reqwest::Client::builder().no_proxy().build().unwrap();
    client.get(url).send().await.unwrap().text().await.unwrap()
}

/// Makes blocks from the first deposit until the coordinator has judged the deal, and returns its report.
async fn play(pair: &Pair, coordinator: &Daemon) -> Value {
    let make_blocks = async {
        let first_deposit = async || {
            let pools = [pair.chains[LEFT].pool(0.0).await, pair.chains[RIGHT].pool(0.0).await];
            pools.concat().pop()
        };
        eventually("the first deposit", first_deposit).await;
        let never = async || {
            pair.tick().await;
            None
        };
        eventually("the coordinator's report", never).await
    };
    let output =
        tokio::select! { output = order(pair, coordinator, "") => output, never = make_blocks => never };
    assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
    serde_json::from_slice(&output.stdout).unwrap()
}

#[tokio::test]
async fn it_starts_follows_judges_and_shows_a_swap() {
    let mut pair = Pair::start().await;
    let coordinator = pair.coordinator().await;
    let report = play(&pair, &coordinator).await;
    assert_eq!((pair.changes().await, report["outcome"].as_str()), (SWAPPED, Some("completed")));
    let page = page(&coordinator, "").await;
    assert!(["left", "right", "swap", "completed"].iter().all(|word| page.contains(word)), "{page}");

    pair.deal_file = pair.deal_file.replace("two-party", "multi-party");
    let refusal = order(&pair, &coordinator, "").await;
    assert!(String::from_utf8_lossy(&refusal.stderr).contains("multi-party swap"), "{refusal:?}");
    assert_eq!(refusal.status.code(), Some(2));
}

#[tokio::test]
async fn it_takes_up_a_walk_away_after_a_restart_and_sees_it_through_to_the_last_timeout() {
    let mut pair = Pair::start().await;
    pair.deal_file = format!("unit = 'XBT'\nprice = {{ BTC = 1 }}\n{}", pair.deal_file);
    let mut coordinator = pair.coordinator().await;
    let listed = async || {
        let front = page(&coordinator, "").await;
        Some(front.split_once("deals/")?.1.chars().take_while(char::is_ascii_hexdigit).collect::<String>())
    };
    let id = tokio::select! {
        id = eventually("the deal", listed) => id,
        output = order(&pair, &coordinator, "--deviate bob:halt@escrow") => panic!("{output:?}"),
    };
    coordinator.kill().await;
    let coordinator = pair.coordinator().await;
    let judged = async || {
        pair.tick().await;
        Some(page(&coordinator, &format!("deals/{id}")).await).filter(|page| page.contains("was aborted"))
    };
    let page = eventually("the verdict", judged).await;
    assert_eq!(pair.changes().await, [[1, 0], [-1, 0]]);
    assert!(page.contains("0.01 XBT"), "{page}");
}
