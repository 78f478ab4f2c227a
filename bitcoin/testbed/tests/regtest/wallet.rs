//! What a trader does with the wallet, and what the agent refuses.

use bitcoin::{Address, Amount, Network, TxOut};
use earnest_bitcoin::BitcoinChain;
use earnest_bitcoin_testbed::Node;
use earnest_link::Chain;
use earnest_proto::agent::v1::Phase;
use serde_json::{Value, json};

use crate::pair::{ALICE, BOB, LEFT, Pair, RIGHT, SWAPPED, eventually};

#[tokio::test]
async fn a_swap_shows_its_transactions_descriptors_and_exact_fees() {
    let pair = Pair::start().await;
    let height = pair.chains[LEFT].node.height().await.unwrap();
    let deal = pair.begin().await;
    assert_eq!(pair.finish(&deal).await, SWAPPED);

    let mined = pair.chains[LEFT].node.mined_since(height).await.unwrap();
    assert!(mined.iter().map(bitcoin::Transaction::vsize).sum::<usize>() <= 660);
    let node = pair.chains[LEFT].node.call("getnetworkinfo", json!([])).await.unwrap();
    let version = if node["version"].as_u64() >= Some(280_000) { 3 } else { 2 };
    assert_eq!(Vec::from_iter(mined.iter().map(|own| own.version.0)), [version, version, 2]);
    for party in [ALICE, BOB] {
        let shown = pair.command(party, &format!("deal show {}", deal.id())).await;
        assert!(mined.iter().all(|own| shown.contains(&own.compute_txid().to_string())), "{shown}");
        assert_eq!(shown.matches("wsh(").count(), 4, "{shown}");
        for chain in [LEFT, RIGHT] {
            let fees = SWAPPED[party][chain] * 1_000_000 - pair.change(party, chain).await;
            assert!(
                shown.contains(&format!("{} BTC", Amount::from_sat(fees as u64).to_btc())),
                "{fees}: {shown}"
            );
        }
    }
}

#[tokio::test]
async fn no_two_deals_share_a_coin_and_an_unanswered_offer_keeps_none() {
    let pair = Pair::start().await;
    let deals = [pair.propose().await.unwrap(), pair.propose().await.unwrap()];
    let refusal = pair.propose().await.unwrap_err();
    assert!(refusal.contains("coins"), "{refusal}");
    // Bob has promised nothing yet, so he can move both his coins.
    let to = pair.command(BOB, "address right").await;
    let sending = format!("send right BTC 1.2 --yes --to {to}");
    let mining = async {
        eventually("the payment", async || pair.chains[RIGHT].pool(0.0).await.pop()).await;
        pair.tick().await;
        pair.tick().await;
    };
    tokio::join!(pair.command(BOB, &sending), mining);
    for deal in &deals {
        pair.accept(deal).await.unwrap();
    }
    pair.finish(&deals[0]).await;
    assert_eq!(pair.finish(&deals[1]).await, SWAPPED.map(|own| own.map(|change| 2 * change)));
}

#[tokio::test]
async fn coins_come_to_the_address_and_a_backup_alone_finishes_a_swap() {
    let mut pair = Pair::start().await;
    let address: Address<_> = pair.command(BOB, "address left").await.trim().parse().unwrap();
    let script_pubkey = address.require_network(Network::Regtest).unwrap().script_pubkey();
    pair.chains[LEFT]
        .node
        .pay(vec![TxOut { value: Amount::from_sat(25_000_000), script_pubkey }])
        .await
        .unwrap();
    pair.tick().await;
    assert!(pair.command(BOB, "balance").await.contains("2.25"));
    let mainnet =
        pair.attempt(BOB, "send left BTC 0.1 --yes --to bc1qcr8te4kr609gcawutmrza0j4xv80jy8z306fyu").await;
    assert!(String::from_utf8_lossy(&mainnet.stderr).contains("no address on regtest"));

    let deal = pair.begin().await;
    pair.command(BOB, &format!("backup {}", pair.sandbox.path("backup").display())).await;
    pair.tick_until_pooled(RIGHT, 2).await;
    pair.kill(BOB).await;
    std::fs::remove_dir_all(pair.sandbox.path("bob")).unwrap();
    pair.chains.iter().for_each(|chain| std::fs::remove_file(&chain.wallets[BOB].path).unwrap());
    pair.launch(BOB, "backup/agent.toml", "backup").await;
    pair.await_heads(BOB).await;
    assert_eq!(pair.finish(&deal).await[BOB], [75, -30]);
}

#[tokio::test]
async fn terms_that_bitcoin_cannot_hold_are_refused_by_name() {
    let mut pair = Pair::start().await;
    let sound = pair.deal_file.clone();
    let rounds = sound.replace(", premium = 0.01", "").replace(", premium = 0.02", "");
    for (file, words) in [
        (sound.replace("two-party", "multi-party"), "multi-party swap"),
        (rounds.replace("delta", "premium = '2%'\npremium_rounds = 2\ndelta"), "premium round"),
        (sound.replace("0.01", "0.00005"), "too small to pay for its own return"),
        (sound.replace("0.3", "0.000003"), "too small to pay for its own return"),
        (sound.replace("5h", "1h"), "4h"),
    ] {
        pair.deal_file = file;
        let refusal = pair.propose().await.unwrap_err();
        assert!(refusal.contains(words), "{refusal}");
    }
    pair.deal_file = sound;
    pair.chains[LEFT].proxies[ALICE].ways().is_deaf = true;
    assert!(pair.propose().await.unwrap_err().contains("blocksonly"));
}

#[tokio::test]
async fn a_node_that_is_syncing_or_on_another_network_is_not_used() {
    let node = Node::start(0).await.unwrap();
    let sound = node.settings(&node.enrol("alice", &[]).await.unwrap());
    let connect = async |changes: Value| {
        let mut table = sound.as_object().unwrap().clone();
        table.extend(changes.as_object().unwrap().clone());
        let chain = BitcoinChain::open("left", serde_json::from_value(table.into()).unwrap()).unwrap();
        chain.connect().await.map(drop).map_err(|error| error.to_string())
    };
    assert!(connect(json!({})).await.unwrap_err().contains("syncing"));
    node.mine(1).await.unwrap();
    eventually("the end of syncing", async || connect(json!({})).await.ok()).await;
    assert!(connect(json!({ "network": "bitcoin" })).await.unwrap_err().contains("regtest"));

    let cookie = std::fs::read_to_string(node.path("regtest/.cookie")).unwrap();
    let (user, password) = cookie.split_once(':').unwrap();
    let by_password = json!({ "cookie_file": null, "rpc_user": user, "rpc_password_file": node.path("rpc") });
    for (written, works) in [(password, true), ("guess", false)] {
        earnest_service::write_private(&node.path("rpc"), written.as_bytes()).unwrap();
        assert_eq!(connect(by_password.clone()).await.is_ok(), works);
    }
}

#[tokio::test]
async fn whole_coins_show_as_reserved_and_another_wallet_is_a_fault() {
    let mut pair = Pair::start().await;
    pair.begin().await;
    let balances: Value = serde_json::from_str(&pair.command(ALICE, "balance --json").await).unwrap();
    assert_eq!(balances["balances"][LEFT]["reserved"], "1");
    pair.kill(ALICE).await;
    let other = pair.chains[LEFT].node.enrol("other", &[]).await.unwrap();
    pair.configure(ALICE, |config| config["chain"]["left"]["bitcoin"]["wallet"] = json!(other.path));
    pair.run(ALICE).await;
    let status = pair.attempt(ALICE, "status").await;
    assert!(
        String::from_utf8_lossy(&status.stdout).contains("not the one that signed")
            && !status.status.success()
    );
}

#[tokio::test]
async fn a_policy_counts_whole_coins_against_its_cap() {
    let mut pair = Pair::start().await;
    // Bob locks 0.31 in all, from two coins of 1.
    pair.deal_file = format!("unit = 'XBT'\nprice = {{ BTC = 1 }}\n{}", pair.deal_file);
    for (cap, phase) in [(1.9, Phase::Rejected), (2.1, Phase::Active)] {
        pair.kill(BOB).await;
        let asset = |chain| json!({ "chain": chain, "asset": "BTC", "largest_amount": 1, "price": 1 });
        let policy = json!({
            "least_premium": "1%", "longest_lock": "7d", "longest_free_option": "1d", "largest_exposure": cap,
            "asset": [asset("left"), asset("right")],
        });
        pair.configure(BOB, |config| config["policy"] = policy.clone());
        pair.run(BOB).await;
        pair.tick().await;
        let deal = pair.offer().await.unwrap();
        pair.reaches(ALICE, &deal, phase).await;
        let shown = pair.command(ALICE, &format!("deal show {}", deal.id())).await;
        assert_eq!(shown.contains("whole coins"), phase == Phase::Rejected, "{shown}");
    }
}

#[tokio::test]
async fn raising_addresses_finds_a_coin_past_the_first_search() {
    let mut pair = Pair::start().await;
    pair.kill(BOB).await;
    let chain = &pair.chains[LEFT];
    let (script_pubkey, next) =
        (chain.wallets[BOB].script(90).unwrap(), chain.wallets[BOB].script(91).unwrap());
    chain.node.pay(vec![TxOut { value: Amount::from_sat(25_000_000), script_pubkey }]).await.unwrap();
    pair.tick().await;
    for (addresses, total) in [(50, "2"), (100, "2.25")] {
        pair.configure(BOB, |config| config["chain"]["left"]["bitcoin"]["addresses"] = addresses.into());
        pair.run(BOB).await;
        let balances: Value = serde_json::from_str(&pair.command(BOB, "balance --json").await).unwrap();
        assert_eq!(balances["balances"][LEFT]["amount"], total);
        pair.kill(BOB).await;
    }
    pair.run(BOB).await;
    let expected = Address::from_script(&next, Network::Regtest).unwrap();
    assert_eq!(pair.command(BOB, "address left").await.trim(), expected.to_string());
}

#[tokio::test]
async fn the_address_and_the_balance_need_no_new_block() {
    let mut pair = Pair::start().await;
    let before = [pair.command(BOB, "address left").await, pair.command(BOB, "balance").await];
    pair.kill(BOB).await;
    pair.run(BOB).await;
    assert!(pair.status(BOB).await.chains[LEFT].problem.contains("not yet been seen to make a block"));
    assert_eq!([pair.command(BOB, "address left").await, pair.command(BOB, "balance").await], before);
}
