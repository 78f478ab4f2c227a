use std::str::FromStr;

use bitcoin::{
    Amount, Block, OutPoint, ScriptBuf, Sequence, Transaction, TxOut, Witness,
    absolute::LockTime,
    bip32::{Xpriv, Xpub},
    consensus::encode::{deserialize_hex, serialize_hex},
    script::PushBytesBuf,
    secp256k1::Secp256k1,
};
use earnest_models::{
    Failure, Outage,
    bitcoin::{Config, Estimator, Purse, Reach, World},
};
use miniscript::{Descriptor, DescriptorPublicKey};
use serde_json::{Value, json};

use crate::{assert_refused, outcome, request};

const COIN: u64 = 100_000_000;

/// One node, and a purse with two coins.
struct Scene {
    world: World,
    purse: Purse,
    coins: [(OutPoint, u64); 2],
}

fn change(parent: &Transaction, vout: u32) -> (OutPoint, u64) {
    (OutPoint::new(parent.compute_txid(), vout), parent.output[vout as usize].value.to_sat())
}

impl Scene {
    fn new() -> Self {
        let (mut world, purse) = (World::new(Config { mean_gap_ms: 0, ..Config::default() }), Purse::new(1));
        world.add_node();
        let coins = [(); 2].map(|()| (world.fund(purse.script(), COIN), COIN));
        world.mine(1);
        Self { world, purse, coins }
    }

    fn ask(&mut self, method: &str, params: Value) -> Result<Value, (i64, String)> {
        outcome(self.world.handle(0, &request(method, params)))
    }

    fn send(&mut self, transaction: &Transaction) -> Result<Value, (i64, String)> {
        self.ask("sendrawtransaction", json!([serialize_hex(transaction)]))
    }

    /// Pays the purse back, in one output and `padding` more of 1,000 satoshis.
    fn pay(&self, version: i32, coins: &[(OutPoint, u64)], fee: u64, padding: u64) -> Transaction {
        let rest = coins.iter().map(|coin| coin.1).sum::<u64>() - fee - padding * 1000;
        let outputs = [rest].into_iter().chain((0..padding).map(|_| 1000));
        self.purse.spend(version, coins, outputs.map(|sats| self.purse.output(sats)).collect())
    }

    fn fees(&self) -> u64 {
        2 * COIN - self.world.balance(&self.purse.script())
    }
}

#[test]
fn a_block_takes_what_pays_the_going_rate_with_its_ancestors() {
    let mut scene = Scene::new();
    scene.world.set_fee_rate(10);
    let parent = scene.pay(2, &scene.coins[..1], 200, 0);
    scene.send(&parent).unwrap();
    // This child pays 10 for itself, but not for both.
    scene.send(&scene.pay(2, &[change(&parent, 0)], 1500, 0)).unwrap();
    scene.world.mine(1);
    assert_eq!(scene.fees(), 0);
    scene.send(&scene.pay(2, &[change(&parent, 0)], 2000, 0)).unwrap();
    scene.world.mine(1);
    assert_eq!(scene.fees(), 2200);
    assert!(!scene.world.has_pending());

    let hash = scene.ask("getbestblockhash", json!([])).unwrap();
    let block: Block =
        deserialize_hex(scene.ask("getblock", json!([hash, 0])).unwrap().as_str().unwrap()).unwrap();
    assert!(block.check_merkle_root() && json!(block.block_hash()) == hash && block.txdata[1] == parent);
}

#[test]
fn a_replacement_pays_for_all_that_it_evicts_and_for_itself() {
    let mut scene = Scene::new();
    let coin = &[scene.coins[0]];
    let padded = scene.pay(2, coin, 4000, 100);
    scene.send(&padded).unwrap();
    scene.send(&scene.pay(2, &[change(&padded, 0)], 1000, 0)).unwrap();
    assert_refused(
        scene.send(&scene.pay(2, coin, 4999, 0)),
        -26,
        "less fees than conflicting txs; 0.00004999 < 0.00005",
    );
    assert_refused(scene.send(&scene.pay(2, coin, 5100, 0)), -26, "not enough additional fees to relay");
    assert_eq!(scene.world.fee_to_replace(&scene.pay(2, coin, 5110, 0), Reach::Miners), 5110);
    scene.send(&scene.pay(2, coin, 5110, 0)).unwrap();
    assert_refused(scene.send(&scene.pay(2, coin, 20_000, 100)), -26, "<= old feerate");

    let other = scene.pay(2, &scene.coins[1..], 500, 0);
    scene.send(&other).unwrap();
    let joined = scene.pay(2, &[coin[0], change(&other, 0)], 20_000, 0);
    assert_refused(scene.send(&joined), -26, "replacement-adds-unconfirmed");
    scene.world.mine(1);
    assert_eq!(scene.fees(), 5610);
}

#[test]
fn version_3_has_one_small_child() {
    let mut scene = Scene::new();
    assert_refused(scene.send(&scene.pay(3, &scene.coins[..1], 20_000, 330)), -26, "> 10000 virtual bytes");
    let parent = scene.pay(3, &scene.coins[..1], 500, 1);
    scene.send(&parent).unwrap();
    let (first, second) = (&[change(&parent, 0)], &[change(&parent, 1), scene.coins[1]]);
    assert_refused(scene.send(&scene.pay(2, first, 500, 0)), -26, "TRUC-violation, non-version=3 tx");
    assert_refused(scene.send(&scene.pay(3, first, 5000, 30)), -26, "> 1000 virtual bytes");
    let child = scene.pay(3, first, 500, 0);
    scene.send(&child).unwrap();
    assert_refused(scene.send(&scene.pay(3, &[change(&child, 0)], 500, 0)), -26, "too many ancestors");
    assert_refused(
        scene.send(&scene.pay(3, second, 600, 0)),
        -26,
        "insufficient fee (including sibling eviction)",
    );
    scene.send(&scene.pay(3, second, 2000, 0)).unwrap();
    scene.world.mine(1);
    assert_eq!(scene.fees(), 2500);
}

#[test]
fn what_is_invalid_or_not_standard_is_refused() {
    let mut scene = Scene::new();
    let (purse, coin) = (scene.purse.clone(), &[scene.coins[0]]);
    let with = |output| purse.spend(2, coin, vec![purse.output(COIN - 10_000), output]);
    let note = |size| TxOut {
        value: Amount::ZERO,
        script_pubkey: ScriptBuf::new_op_return(PushBytesBuf::try_from(vec![7; size]).unwrap()),
    };
    let mut altered = with(purse.output(1000));
    altered.output[1].value = Amount::from_sat(1001);
    let dear = scene.pay(2, coin, COIN / 50, 0);
    for (transaction, code, words) in [
        (&altered, -26, "script-verify-flag-failed"),
        (&Purse::new(2).spend(2, coin, vec![purse.output(COIN - 500)]), -26, "script-verify-flag-failed"),
        (&with(purse.output(10_001)), -26, "bad-txns-in-belowout"),
        (&with(purse.output(293)), -26, "dust"),
        (&with(note(81)), -26, "scriptpubkey"),
        (&scene.pay(2, coin, 100, 0), -26, "min relay fee not met, 100 < 110"),
        (&scene.pay(2, &[change(&dear, 0)], 500, 0), -25, "bad-txns-inputs-missingorspent"),
        (&dear, -25, "maxfeerate"),
    ] {
        assert_refused(scene.send(transaction), code, words);
    }
    scene.send(&with(note(80))).unwrap();
    scene.ask("sendrawtransaction", json!([serialize_hex(&dear), 0])).unwrap();
    scene.world.mine(1);
    assert_eq!(scene.fees(), COIN / 50);
    assert_refused(scene.send(&dear), -27, "already in utxo set");
}

#[test]
fn a_timeout_waits_for_the_median_time() {
    let mut scene = Scene::new();
    let (now_ms, purse) = (Config::default().now_ms, scene.purse.clone());
    let deadline_s = (now_ms / 1000) as u32 + 100;
    let text = format!("wsh(and_v(v:pk({}),after({deadline_s})))", purse.public_key());
    let descriptor = Descriptor::<bitcoin::PublicKey>::from_str(&text).unwrap();
    let (locked, script) =
        (scene.world.fund(descriptor.script_pubkey(), COIN), descriptor.explicit_script().unwrap());
    let timeout = |lock_s, sequence| {
        let mut transaction = purse.spend(2, &[(locked, COIN)], vec![purse.output(COIN - 500)]);
        (transaction.lock_time, transaction.input[0].sequence) = (LockTime::from_consensus(lock_s), sequence);
        let signature = purse.signature(&transaction, 0, &script, COIN).unwrap();
        transaction.input[0].witness = Witness::from_slice(&[signature.to_vec(), script.to_bytes()]);
        transaction
    };
    scene.world.advance(now_ms + 101_000);
    scene.world.mine(5);
    assert_refused(scene.send(&timeout(deadline_s, Sequence::ZERO)), -26, "non-final");
    assert_refused(scene.send(&timeout(deadline_s, Sequence::MAX)), -26, "Locktime requirement");
    assert_refused(scene.send(&timeout(deadline_s - 5000, Sequence::ZERO)), -26, "script-verify-flag-failed");
    scene.world.mine(1);
    scene.send(&timeout(deadline_s, Sequence::ZERO)).unwrap();
    scene.world.mine(1);
    assert_eq!(scene.world.balance(&purse.script()), 3 * COIN - 500);
}

#[test]
fn a_reorg_returns_or_forgets_what_it_undoes() {
    for keep in [true, false] {
        let mut scene = Scene::new();
        let parent = scene.pay(2, &scene.coins[..1], 500, 0);
        scene.send(&parent).unwrap();
        scene.world.mine(1);
        scene.send(&scene.pay(2, &[change(&parent, 0)], 700, 0)).unwrap();
        let (old, height) = (scene.ask("getbestblockhash", json!([])).unwrap(), scene.world.height());
        scene.world.reorg(5, keep);
        assert_eq!((scene.fees(), scene.world.height()), (0, height + 1));
        assert_eq!(scene.ask("getblockheader", json!([old])).unwrap()["confirmations"], -1);
        scene.world.mine(1);
        assert_eq!(scene.fees(), if keep { 1200 } else { 0 });
    }
}

#[test]
fn miners_can_hold_what_a_node_never_saw() {
    let mut scene = Scene::new();
    let (coin, (outpoint, _)) = (&[scene.coins[0]], scene.coins[0]);
    scene.world.submit(&scene.pay(2, coin, 900, 0), Reach::Miners).unwrap();
    let ours = scene.send(&scene.pay(2, coin, 500, 0)).unwrap();
    let spender = |scene: &mut Scene| {
        scene.ask("gettxspendingprevout", json!([[{ "txid": outpoint.txid, "vout": outpoint.vout }]]))
    };
    scene.world.faults(0).index_building = true;
    assert_eq!(spender(&mut scene).unwrap()[0]["spendingtxid"], ours);
    scene.world.mine(1);
    assert_eq!(scene.fees(), 900);
    assert_refused(spender(&mut scene), -1, "txospenderindex is unavailable");
}

#[test]
fn a_full_pool_evicts_and_an_old_transaction_expires() {
    let mut scene = Scene::new();
    let cheap = scene.pay(2, &scene.coins[..1], 200, 0);
    scene.send(&cheap).unwrap();
    scene.send(&scene.pay(2, &scene.coins[1..], 2000, 0)).unwrap();
    scene.world.set_least_fee_rate(5);
    assert_eq!(Vec::from_iter(scene.world.pool(Reach::Node(0)).map(|entry| entry.fee)), [2000]);
    assert_refused(scene.send(&cheap), -26, "mempool min fee not met, 200 < 550");
    scene.world.advance(Config::default().now_ms + 336 * 3_600_000 + 1);
    assert_eq!(scene.ask("getrawmempool", json!([])).unwrap(), json!([]));
}

#[test]
fn a_pruned_node_still_finds_a_wallets_coins() {
    let mut scene = Scene::new();
    let key =
        Xpub::from_priv(&Secp256k1::new(), &Xpriv::new_master(bitcoin::Network::Regtest, &[1; 32]).unwrap());
    let text = format!("wpkh([01020304/84'/1'/0']{key}/1/*)");
    let descriptor = Descriptor::<DescriptorPublicKey>::from_str(&text).unwrap();
    scene.world.fund(descriptor.at_derivation_index(7).unwrap().script_pubkey(), 5000);
    scene.world.mine(4);
    scene.world.faults(0).keeps_blocks = Some(3);
    let mut scan =
        |last| scene.ask("scantxoutset", json!(["start", [{ "desc": text, "range": last }]])).unwrap();
    assert_eq!(scan(6)["unspents"], json!([]));
    let found = scan(7)["unspents"][0].take();
    let inferred = found["desc"].as_str().unwrap();
    assert!(inferred.starts_with("wpkh([01020304/84h/1h/0h/1/7]0"), "{inferred}");
    Descriptor::<DescriptorPublicKey>::from_str(inferred).unwrap();
    assert_refused(scene.ask("getblock", json!([found["blockhash"], 0])), -1, "pruned data");
}

#[test]
fn faults_show_in_the_answers() {
    let mut scene = Scene::new();
    scene.world.set_fee_rate(50);
    let mut estimate = |estimator| {
        scene.world.faults(0).estimator = estimator;
        scene.ask("estimatesmartfee", json!([2])).unwrap()["feerate"].as_f64()
    };
    let estimates = [Estimator::Current, Estimator::Lagging(1), Estimator::Empty].map(&mut estimate);
    assert_eq!(estimates, [Some(0.0005), Some(0.00002), None]);

    scene.world.listen(true);
    scene.world.faults(0).outages = vec![Outage::of("sendrawtransaction", Failure::AnswerLost)];
    let digits = serialize_hex(&scene.pay(2, &scene.coins[..1], 6000, 0));
    assert_eq!(scene.world.handle(0, &request("sendrawtransaction", json!([digits]))), None);
    assert!(scene.world.take_requests()[0].text.contains(&digits));
    scene.world.mine(1);
    assert_eq!(scene.fees(), 6000);
    assert_refused(outcome(scene.world.handle(0, b"{")), -32700, "Parse error");
}

#[test]
fn a_seed_gives_the_same_blocks_however_time_is_cut() {
    let run = |seed, steps: u64| {
        let mut world = World::new(Config { seed, ..Config::default() });
        world.add_node();
        world.wander(1, 50);
        (1..=steps).for_each(|step| world.advance(Config::default().now_ms + step * 86_400_000 / steps));
        assert!((110..210).contains(&world.height()));
        outcome(world.handle(0, &request("getbestblockhash", json!([])))).unwrap()
    };
    assert_eq!(run(1, 1), run(1, 500));
    assert_ne!(run(1, 1), run(2, 1));
}
