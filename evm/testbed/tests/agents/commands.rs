//! `earnest evm`.

use std::process::Output;

use alloy_primitives::{Address, U256};
use earnest_evm::EvmChain;
use earnest_evm_testbed::{Config, ETHER, Mishap, Network, Proxy, Service};
use earnest_link::Chain;
use serde_json::{Value, json};
use tokio::process::Command;

use crate::demo::{document, output};
use crate::earnest;

async fn evm(network: &Network, config: &Config, arguments: &str) -> Output {
    let mut command = Command::new(earnest());
    command.env("COLUMNS", "1000");
    command.env("EARNEST_EVM_URL", &config.url).arg("evm").args(arguments.split_whitespace());
    command.arg("--keystore").arg(&config.keystore).arg("--password-file").arg(&config.password_file);
    network.node.mining(output(&mut command, "--json")).await.unwrap()
}

fn address(field: &Value) -> Address {
    field.as_str().unwrap().parse().unwrap()
}

#[tokio::test]
async fn a_new_key_deploys_a_contract_that_agents_accept() {
    let network = Network::start(7, 1_800_000_000).await.unwrap();
    let config = Config { keystore: network.keystore("new"), ..network.config(1, 1, 1).unwrap() };

    let account = address(&document(&evm(&network, &config, "keygen").await)["account"]);
    network.pay(account, U256::from(ETHER)).await.unwrap();
    assert_eq!(evm(&network, &config, "deploy --chain-id 8").await.status.code(), Some(2));
    let contract = address(&document(&evm(&network, &config, "deploy --chain-id 7").await)["contract"]);

    let chain = EvmChain::open("apricot", Config { contract, ..config.clone() }.settings().unwrap()).unwrap();
    assert_eq!(chain.connect().await.unwrap().account, account.to_vec());
    let withdrawn = evm(&network, &config, &format!("withdraw --chain-id 7 --contract {contract}")).await;
    assert_eq!(document(&withdrawn), json!({ "base_units": "0" }));
}

#[tokio::test]
async fn deploying_makes_only_what_is_missing() {
    let network = Network::start(7, 1_800_000_000).await.unwrap();
    let config = network.config(1, 1, 1).unwrap();
    let height = async || network.node.head().await.unwrap().number;
    let (before, given) = (height().await, format!("deploy --chain-id 7 --contract {}", config.contract));
    let deployed = document(&evm(&network, &config, &given).await);
    let deals = address(&deployed["deals_contract"]);
    assert_eq!((address(&deployed["contract"]), height().await), (config.contract, before + 1));

    assert!(evm(&network, &config, &format!("{given} --deals-contract {deals}")).await.status.success());
    let swapped = evm(&network, &config, &format!("deploy --chain-id 7 --contract {deals}")).await;
    assert_eq!((swapped.status.code(), height().await), (Some(2), before + 1));
    for to in [deals, config.contract, Address::ZERO] {
        let lost =
            evm(&network, &config, &format!("withdraw --chain-id 7 --contract {deals} --to {to}")).await;
        assert_eq!(lost.status.code(), Some(2));
    }
    let withdrawal = format!("withdraw --chain-id 7 --contract {deals} --token {deals} --id 7");
    assert_eq!(document(&evm(&network, &config, &withdrawal).await), json!({ "base_units": "0" }));
}

#[tokio::test]
async fn deploying_prints_the_hash_and_outlasts_the_endpoints_faults() {
    let network = Network::start(7, 1_800_000_000).await.unwrap();
    let service = Service { authorization: Some("Bearer sesame"), ..Service::default() };
    let proxy = Proxy::start(&network.node, service).await.unwrap();
    proxy.spoil("eth_sendRawTransaction", Mishap::LostAnswer);
    proxy.spoil("eth_getTransactionReceipt", Mishap::Refusal("transaction indexing is in progress"));
    for _ in 0..4 {
        proxy.spoil("eth_getTransactionReceipt", Mishap::LostAnswer);
        proxy.spoil("eth_getCode", Mishap::LostAnswer);
    }
    let config = Config { url: proxy.url().into(), ..network.config(1, 1, 1).unwrap() };
    let file = network.keystore("authorization");
    earnest_service::write_private(&file, b"Bearer sesame").unwrap();

    let deployed =
        evm(&network, &config, &format!("deploy --chain-id 7 --authorization-file {}", file.display())).await;
    let told = String::from_utf8_lossy(&deployed.stderr);
    let hash = document(&deployed)["transaction"].clone();
    assert!(
        told.starts_with(&format!("Sent transaction {}.\nStill waiting", hash.as_str().unwrap())),
        "{told}"
    );
    assert!(told.contains("502 Bad Gateway") && deployed.status.success(), "{told}");
}

#[tokio::test]
async fn a_mistyped_address_is_refused_before_any_request() {
    let network = Network::start(7, 1_800_000_000).await.unwrap();
    let proxy = Proxy::start(&network.node, Service::default()).await.unwrap();
    let config = Config { url: proxy.url().into(), ..network.config(1, 1, 1).unwrap() };
    let sound = format!("--contract {}", config.contract);
    for flags in [format!("{sound} --to"), format!("{sound} --token"), "--contract".into()] {
        let arguments = format!("withdraw --chain-id 7 {flags} 0x5aAeb6053F3E94C9b9A09f33669435E7Ef1BeAe1");
        let refused = evm(&network, &config, &arguments).await;
        assert_eq!(refused.status.code(), Some(2));
        assert!(String::from_utf8_lossy(&refused.stderr).contains("EIP-55"));
    }
    assert_eq!(proxy.count(""), 0);
}
