//! The client as an agent sees it.

use std::sync::Arc;

use alloy_primitives::Address;
use earnest_core::{Amount, Terms};
use earnest_dealfile::{DealFile, EXAMPLES, Options, Source};
use earnest_evm_testbed::ETHER;
use earnest_link::{Chain, ChainError, ChainRules, Wallet};
use futures::StreamExt;
use serde_json::json;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, ESCROW, PREMIUM, Scene};

#[tokio::test]
async fn connecting_checks_the_chain_the_code_and_the_tokens() {
    let mut scene = Scene::with_token(&[]).await;
    scene.config.tokens.insert("APR".into(), scene.leg().token);
    let alice = scene.client(ALICE, json!({}));
    let info = alice.connect().await.unwrap();
    let assets: Vec<_> = info.known.assets.iter().map(|asset| (&asset.symbol[..], asset.decimals)).collect();
    assert_eq!(assets, [("ETH", 18), ("APR", 6)]);
    assert_eq!(alice.balances(&info.account).await.unwrap(), [Amount::new(10 * ETHER).unwrap().into(); 2]);

    let refusal =
        async |scene: &Scene| scene.client(ALICE, json!({})).connect().await.unwrap_err().to_string();
    scene.config.tokens.insert("BAN".into(), scene.config.contract);
    assert!(refusal(&scene).await.contains("is no ERC-20 token"));
    scene.config.contract = scene.leg().token;
    assert!(refusal(&scene).await.contains("but Earnest's contract hashes to"));
    scene.config.chain_id = 1;
    assert!(refusal(&scene).await.contains("it is chain id 7, and chain id 1 was expected"));
}

#[tokio::test]
async fn confirmations_count_into_the_least_delta() {
    let mut scene = Scene::new().await;
    scene.config.confirmations = 64;
    let info = scene.fresh(ALICE).connect().await.unwrap();
    assert_eq!(info.known.least_delta_ms, 2 * 64 * 12_000);
}

#[tokio::test]
async fn a_table_with_one_contract_supports_only_two_party_swaps_between_real_addresses() {
    let scene = Scene::new().await;
    let (chain, terms): (_, &Terms) = (scene.client(ALICE, json!({})), &scene.agreement);
    assert_eq!(chain.supports(terms, 0), Ok(()));

    let mut burning = terms.clone();
    burning.chains[0].accounts[BOB] = Address::ZERO.to_vec();
    let refusal = ChainError::Refused("the terms give bob no address on the EVM chain".into());
    assert_eq!(chain.supports(&burning, 0), Err(refusal));

    for (name, text) in EXAMPLES.iter().filter(|(name, _)| ["ring", "broker", "auction"].contains(name)) {
        let file =
            DealFile::parse(&Source::new(name, text.as_bytes()).unwrap(), &Options::default()).unwrap();
        let refusal =
            chain.supports(&Terms { rules: Arc::clone(&file.rules), ..terms.clone() }, 0).unwrap_err();
        assert!(
            refusal
                .to_string()
                .starts_with("only two-party swaps run there until its table has `deals_contract`")
        );
    }
}

#[tokio::test]
async fn a_contract_that_was_called_before_signing_is_noticed() {
    let scene = Scene::new().await;
    let alice = scene.client(ALICE, json!({}));
    assert!(alice.prepare(&scene.contract()).await.is_ok());
    scene.land(BOB, PREMIUM).await;
    assert!(alice.prepare(&scene.contract()).await.unwrap_err().to_string().contains("called already"));
}

#[tokio::test]
async fn the_stream_alone_carries_a_call_through_a_reorg() {
    let scene = Scene::new().await;
    let bob = scene.client(BOB, json!({}));
    bob.track(&scene.contract().into());
    let mut updates = bob.updates(None).await.unwrap();
    let refusals = bob.submit(&[PREMIUM, ESCROW].map(|action| scene.outgoing(action))).await.unwrap();
    assert_eq!(refusals.iter().map(Result::is_err).collect::<Vec<_>>(), [false, true]);

    scene.mine(1).await;
    assert!(updates.next().await.unwrap().unwrap().events.is_empty());
    scene.network.node.reorg(1).await.unwrap();
    assert!(updates.next().await.unwrap().unwrap().events.is_empty());
    assert_eq!(scene.mine(CONFIRMATIONS).await, 1);

    let update = updates.next().await.unwrap().unwrap();
    let (event, head) = (&update.events[0], update.head.unwrap());
    assert_eq!((event.call.action, event.stamp.height), (PREMIUM, head.height));
    assert_eq!(bob.block_hash(head.height).await, Ok(Some(head.hash)));
    assert_eq!(bob.block_hash(head.height + CONFIRMATIONS).await, Ok(None));
    assert_eq!(bob.calls(&[scene.contract()]).await.unwrap()[0].stamp, event.stamp);
}
