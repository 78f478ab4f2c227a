//! The coordinator daemon over EVM chains.

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;
use tokio::process::Command;

use crate::demo::{document, output};
use crate::earnest;
use crate::pair::{ALICE, BOB, FUNDS, Pair, eventually};

async fn front_page(url: &str) -> String {
    let host = url.trim_start_matches("http://").trim_end_matches('/');
    let (mut stream, mut page) = (TcpStream::connect(host).await.unwrap(), String::new());
    stream.write_all(format!("GET / HTTP/1.0\r\nHost: {host}\r\n\r\n").as_bytes()).await.unwrap();
    stream.read_to_string(&mut page).await.unwrap();
    page
}

#[tokio::test]
async fn it_starts_follows_judges_and_shows_a_deal() {
    let pair = Pair::start(None).await;
    let (coordinator, token) = pair.coordinator().await;
    let arguments = format!(
        "run evm/native.toml --json --coordinator {} --token-file {}",
        coordinator.told("api"),
        token.display()
    );
    let mut command = Command::new(earnest());
    command.env("COLUMNS", "1000");
    let make_blocks = async {
        eventually("the first deposit", async || (pair.pools() != [0, 0]).then_some(())).await;
        for _ in 0..16 {
            pair.tick().await;
        }
    };
    let (played, ()) = tokio::join!(output(&mut command, &arguments), make_blocks);

    assert_eq!(pair.holdings(ALICE).await, [FUNDS - 100, FUNDS + 50]);
    assert_eq!(pair.holdings(BOB).await, [FUNDS + 100, FUNDS - 50]);
    assert_eq!((document(&played)["outcome"].as_str(), played.status.code()), (Some("completed"), Some(0)));
    let page = front_page(coordinator.told("dashboard")).await;
    assert!(["apricot", "banana", "native", "completed"].iter().all(|word| page.contains(word)), "{page}");
}
