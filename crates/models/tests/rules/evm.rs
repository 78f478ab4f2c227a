use alloy_consensus::{SignableTransaction, TxEip1559, TxEnvelope};
use alloy_eips::Encodable2718;
use alloy_primitives::{Signature, address, keccak256};
use alloy_sol_types::{SolCall, sol};
use bitcoin::{
    hashes::{Hash, sha256},
    secp256k1::{Message, Secp256k1, SecretKey},
};
use earnest_models::{
    Failure, Outage,
    evm::{Address, B256, Bytes, Config, Contract, Token, U256, World},
};
use serde_json::{Value, json};

use crate::{assert_refused, outcome, request};

const GWEI: u128 = 1_000_000_000;
const ETHER: u128 = GWEI * GWEI;
/// Her key is 1.
const ALICE: Address = address!("7e5f4552091a69125d5dfcb7b8c2659029395bdf");
const BOB: Address = Address::repeat_byte(0xb0);

sol! {
    function lock(bytes terms, uint256 level);
    function reveal(bytes terms, uint256 level, bytes32 secret);
    function approve(address spender, uint256 amount);
    function transfer(address to, uint256 amount);
    function getL1Fee(bytes data);
}

/// One endpoint, and an ether for Alice.
struct Scene {
    world: World,
    now_ms: u64,
}

fn sign(digest: B256) -> Signature {
    let key = SecretKey::from_slice(&U256::ONE.to_be_bytes::<32>()).unwrap();
    let signature = Secp256k1::new().sign_ecdsa_recoverable(&Message::from_digest(digest.0), &key);
    let (parity, bytes) = signature.serialize_compact();
    Signature::from_bytes_and_parity(&bytes, parity.to_i32() == 1)
}

fn signed(transaction: TxEip1559) -> Bytes {
    let signature = sign(transaction.signature_hash());
    TxEnvelope::from(transaction.into_signed(signature)).encoded_2718().into()
}

/// Alice pays Bob one gwei.
fn payment(nonce: u64, max_fee_per_gas: u128, max_priority_fee_per_gas: u128) -> TxEip1559 {
    let (chain_id, to, value) = (1337, BOB.into(), U256::from(GWEI));
    TxEip1559 {
        chain_id,
        nonce,
        gas_limit: 21_000,
        max_fee_per_gas,
        max_priority_fee_per_gas,
        to,
        value,
        ..TxEip1559::default()
    }
}

fn number(quantity: &Value) -> u64 {
    u64::from_str_radix(&quantity.as_str().unwrap()[2..], 16).unwrap()
}

/// A hedged leg from `sender` to Bob, with steps of an hour from the chain's start.
fn terms(sender: Address, token: Address) -> Bytes {
    let fields: [&[u8]; 10] = [
        &keccak256("a deal").0,
        sender.as_slice(),
        &Config::default().now_ms.to_be_bytes(),
        &[0, 1],
        BOB.as_slice(),
        &3_600_000_u64.to_be_bytes(),
        token.as_slice(),
        &ETHER.to_be_bytes(),
        &sha256::Hash::hash(&keccak256([0]).0).to_byte_array(),
        &(ETHER / 100).to_be_bytes(),
    ];
    fields.concat().into()
}

impl Scene {
    fn new(config: Config) -> Self {
        let (now_ms, mut world) = (config.now_ms, World::new(config));
        world.add_endpoint();
        world.fund(ALICE, ETHER);
        Self { world, now_ms }
    }

    fn ask(&mut self, method: &str, params: Value) -> Result<Value, (i64, String)> {
        outcome(self.world.handle(0, &request(method, params)))
    }

    fn send(&mut self, transaction: TxEip1559) -> Result<Value, (i64, String)> {
        self.ask("eth_sendRawTransaction", json!([signed(transaction)]))
    }

    fn block(&mut self, name: impl serde::Serialize) -> Value {
        self.ask("eth_getBlockByNumber", json!([name, false])).unwrap()
    }

    fn wait(&mut self, ms: u64) {
        self.now_ms += ms;
        self.world.advance(self.now_ms);
    }

    /// Mines a call, and gives its gas if it succeeded.
    fn run(&mut self, from: Address, to: Address, wei: u128, call: impl SolCall) -> Option<u64> {
        self.world.inject(from, to, wei, call.abi_encode().into());
        self.world.mine(1);
        self.world.mined().last().filter(|mined| mined.succeeded).map(|mined| mined.gas_used)
    }

    /// The gas of the premium, the escrow with its approval, and the claim.
    fn play(&mut self, swap: Address, token: Option<Address>) -> [Option<u64>; 3] {
        let sender = Address::repeat_byte(0xa1);
        let (terms, level) = (terms(sender, token.unwrap_or_default()), U256::ZERO);
        self.world.fund(BOB, ETHER / 100);
        let premium = self.run(BOB, swap, ETHER / 100, lockCall { terms: terms.clone(), level: U256::ONE });
        let (approval, wei) = match token {
            Some(token) => {
                self.world.mint(token, sender, 2 * ETHER);
                (
                    self.run(sender, token, 0, approveCall { spender: swap, amount: U256::from(ETHER) })
                        .unwrap(),
                    0,
                )
            }
            None => (0, ETHER),
        };
        self.world.fund(sender, ETHER);
        let escrow = self.run(sender, swap, wei, lockCall { terms: terms.clone(), level });
        [
            premium,
            escrow.map(|gas| gas + approval),
            self.run(BOB, swap, 0, revealCall { terms, level, secret: keccak256([0]) }),
        ]
    }
}

/// Those were measured on the whole of revm.
#[test]
fn a_swap_pays_out_and_takes_the_published_gas() {
    let docs = include_str!("../../../../docs/evm-contracts.md").replace(',', "");
    let mut scene = Scene::new(Config::default());
    let swap = scene.world.deploy(Contract::Swap);
    assert!(docs.contains(&format!("Deploying takes {} gas", scene.world.mined().last().unwrap().gas_used)));
    let token = scene.world.token(Token::Plain, "APR", 18);
    for (name, token) in [("Native coin", None), ("ERC-20", Some(token))] {
        let [premium, escrow, claim] = scene.play(swap, token).map(Option::unwrap);
        let row = format!("| {name} hedged | {premium} | {escrow} | {claim} |");
        assert!(docs.contains(&row), "{row}");
    }
    assert_eq!([None, Some(token)].map(|asset| scene.world.balance(BOB, asset)), [ETHER + ETHER / 50, ETHER]);
    assert_eq!(scene.world.balance(swap, None), 0);
}

#[test]
fn a_revert_undoes_the_calls_within_it() {
    let mut scene = Scene::new(Config::default());
    let (swap, token) = (scene.world.deploy(Contract::Swap), scene.world.token(Token::FeeOnTransfer, "", 6));
    assert!(matches!(scene.play(swap, Some(token)), [Some(_), None, None]));
    assert_eq!(scene.world.balance(Address::repeat_byte(0xa1), Some(token)), 2 * ETHER);
    let data = Bytes::from(
        lockCall { terms: terms(Address::repeat_byte(0xa1), token), level: U256::ZERO }.abi_encode(),
    );
    let escrow = json!([{ "from": Address::repeat_byte(0xa1), "to": swap, "data": data }]);
    assert_refused(scene.ask("eth_estimateGas", escrow), 3, "execution reverted: token takes a fee");
}

#[test]
fn an_estimate_is_enough_and_little_more() {
    let mut scene = Scene::new(Config::default());
    let token = scene.world.token(Token::Plain, "APR", 18);
    scene.world.mint(token, ALICE, 10);
    let input = Bytes::from(transferCall { to: BOB, amount: U256::from(3) }.abi_encode());
    let estimate = number(
        &scene.ask("eth_estimateGas", json!([{ "from": ALICE, "to": token, "data": input }])).unwrap(),
    );
    for (nonce, gas_limit) in [(0, estimate * 9 / 10), (1, estimate)] {
        let (to, value, input) = (token.into(), U256::ZERO, input.clone());
        scene.send(TxEip1559 { gas_limit, to, value, input, ..payment(nonce, 9 * GWEI, GWEI) }).unwrap();
    }
    scene.wait(12_000);
    assert_eq!(scene.world.balance(BOB, Some(token)), 3);
    assert_eq!(scene.world.balance(ALICE, None), ETHER - scene.world.fees_paid(ALICE));
    assert!(scene.world.fees_paid(ALICE) > 3 * GWEI * u128::from(estimate) * 18 / 10);
}

#[test]
fn a_contract_can_recover_a_signer() {
    let (mut scene, digest) = (Scene::new(Config::default()), keccak256("words"));
    let signature = sign(digest);
    let words = [digest.into(), U256::from(27 + u8::from(signature.v())), signature.r(), signature.s()];
    let data = Bytes::from(words.map(|word| word.to_be_bytes::<32>()).concat());
    // Passes its calldata to the first precompile, and returns the answer.
    let pretence = json!({ BOB.to_string(): { "code": "0x365f5f3760205f365f60015afa5060205ff3" } });
    let answer = scene.ask("eth_call", json!([{ "to": BOB, "data": data }, "latest", pretence]));
    assert_eq!(answer.unwrap(), json!(ALICE.into_word()));
}

#[test]
fn the_pool_keeps_geths_rules() {
    let mut scene = Scene::new(Config::default());
    scene.send(payment(1, 10 * GWEI, GWEI)).unwrap();
    scene.send(payment(0, GWEI, GWEI)).unwrap();
    scene.wait(60_000);
    assert_eq!(scene.world.balance(BOB, None), 0);
    for (transaction, words) in [
        (payment(0, GWEI, GWEI), "already known"),
        (payment(0, 10 * GWEI, GWEI * 109 / 100), "replacement transaction underpriced"),
        (payment(2, GWEI, 0), "gas tip cap 0, minimum needed 1"),
        (payment(2, GWEI, 2 * GWEI), "higher than max fee per gas"),
        (payment(2, 100_000 * GWEI, GWEI), "tx fee (2.10 ether) exceeds the configured cap (1.00 ether)"),
        (TxEip1559 { value: U256::from(ETHER), ..payment(2, GWEI, GWEI) }, "insufficient funds"),
        (payment(2, ETHER / 21_001, GWEI), "queued cost"),
        (TxEip1559 { gas_limit: 20_999, ..payment(2, GWEI, GWEI) }, "intrinsic gas too low"),
        (TxEip1559 { chain_id: 1, ..payment(2, GWEI, GWEI) }, "invalid chain id"),
    ] {
        assert_refused(scene.send(transaction), -32000, words);
    }
    scene.send(payment(0, 10 * GWEI, GWEI * 11 / 10)).unwrap();
    scene.wait(12_000);
    assert_eq!(scene.world.balance(ALICE, None), ETHER - 2 * GWEI - 21_000 * (GWEI * 61 / 10));
    assert_refused(
        scene.send(payment(1, 20 * GWEI, 2 * GWEI)),
        -32000,
        "nonce too low: next nonce 2, tx nonce 1",
    );
}

#[test]
fn a_transaction_waits_until_the_market_comes_down_to_it() {
    let mut scene = Scene::new(Config { base_fee: 100 * GWEI, most_blocks_missed: 3, ..Config::default() });
    scene.send(payment(0, 10 * GWEI, GWEI)).unwrap();
    scene.world.wander(GWEI, 2 * GWEI);
    scene.wait(5 * 86_400_000);
    let mined = scene.world.mined().last().unwrap().clone();
    assert_eq!((scene.world.balance(BOB, None), scene.world.height()), (GWEI, 101 + 36_000));
    let mut base_fee =
        |height: u64| u128::from(number(&scene.block(format!("{height:#x}"))["baseFeePerGas"]));
    assert!(base_fee(mined.height - 1) > 10 * GWEI && base_fee(mined.height) < 10 * GWEI);
}

#[test]
fn a_rollup_charges_what_its_oracle_says_and_shares_timestamps() {
    let mut scene = Scene::new(Config { l1_fee_per_byte: 1000 * GWEI, block_ms: 250, ..Config::default() });
    let transaction = payment(0, 3 * GWEI, GWEI);
    let data = Bytes::from(getL1FeeCall { data: transaction.encoded_for_signing().into() }.abi_encode());
    let call = json!([{ "to": "0x420000000000000000000000000000000000000F", "data": data }, "latest"]);
    let quoted = number(&scene.ask("eth_call", call).unwrap());
    let all = U256::from(ETHER - 21_000 * 3 * GWEI);
    assert_refused(scene.send(TxEip1559 { value: all, ..transaction.clone() }), -32000, "insufficient funds");
    let hash = scene.send(transaction).unwrap();
    scene.wait(750);
    let receipt = scene.ask("eth_getTransactionReceipt", json!([hash])).unwrap();
    let charged = number(&receipt["l1Fee"]);
    assert!(charged <= quoted && charged > quoted * 95 / 100);
    assert_eq!(scene.world.balance(ALICE, None), ETHER - GWEI - 21_000 * 3 * GWEI - u128::from(charged));
    let (first, last) = (scene.block(&receipt["blockNumber"]), scene.block("latest"));
    assert!(
        first["timestamp"] == last["timestamp"] && number(&last["number"]) == number(&first["number"]) + 2
    );
}

#[test]
fn a_reorg_changes_hashes_and_returns_or_forgets_what_it_undoes() {
    for keep in [true, false] {
        let mut scene = Scene::new(Config::default());
        let hash = scene.send(payment(0, 3 * GWEI, GWEI)).unwrap();
        scene.wait(120_000);
        let before = ["0x5b", "0x5c"].map(|name| scene.block(name));
        scene.world.reorg(20, keep);
        let after = ["0x5b", "0x5c"].map(|name| scene.block(name));
        assert!(before[0] == after[0] && before[1]["hash"] != after[1]["hash"]);
        assert_eq!(after[1]["parentHash"], after[0]["hash"]);
        assert_eq!(scene.ask("eth_getTransactionReceipt", json!([hash])).unwrap(), Value::Null);
        assert_eq!(scene.world.balance(ALICE, None), ETHER);
        scene.wait(12_000);
        assert_eq!(scene.world.balance(BOB, None), if keep { GWEI } else { 0 });
    }
}

#[test]
fn each_endpoint_has_its_own_faults() {
    let mut template = Scene::new(Config::default());
    let swap = template.world.deploy(Contract::Swap);
    template.play(swap, None);
    let mut scene = Scene { world: template.world.fork(Config { seed: 7, ..Config::default() }), ..template };
    let [_, good] = [(); 2].map(|()| scene.world.add_endpoint());
    let logs = request("eth_getLogs", json!([{ "address": swap, "fromBlock": "0x0", "topics": [] }]));
    let count = |scene: &mut Scene, endpoint| {
        outcome(scene.world.handle(endpoint, &logs)).map(|logs| logs.as_array().unwrap().len())
    };
    assert_eq!(count(&mut scene, 0), Ok(3));

    scene.world.faults(0).lag_blocks = 2;
    assert_eq!((count(&mut scene, 0), count(&mut scene, good)), (Ok(2), Ok(3)));
    assert_refused(
        scene.ask("eth_getBalance", json!([BOB, format!("{:#x}", scene.world.height())])),
        -32000,
        "header not found",
    );
    scene.world.faults(0).claims_ahead = 10;
    assert_eq!(number(&scene.block("latest")["number"]), scene.world.height() + 8);
    assert_eq!(count(&mut scene, 0), Ok(2));
    let height = scene.world.height();
    scene.world.faults(0).stuck_at = Some(height - 2);
    scene.wait(120_000);
    assert_eq!((number(&scene.block("latest")["number"]), count(&mut scene, 0)), (height + 18, Ok(2)));
    scene.world.faults(0).withholds_logs = true;
    assert_eq!(count(&mut scene, 0), Ok(0));
    scene.world.faults(0).lacks = vec!["eth_getLogs".into()];
    assert_eq!(count(&mut scene, 0).unwrap_err().0, -32601);
    scene.world.faults(0).fee_percent = 1000;
    assert_eq!(number(&scene.ask("eth_gasPrice", json!([])).unwrap()), 21_000_000_000);

    scene.world.faults(0).swallows = true;
    scene.send(payment(0, 3 * GWEI, GWEI)).unwrap();
    scene.wait(60_000);
    assert_eq!(scene.world.balance(ALICE, None), ETHER);
    scene.world.faults(0).outages = vec![Outage::total(Failure::Status(502))];
    assert_eq!([0, good].map(|endpoint| scene.world.handle(endpoint, &logs).unwrap().status), [502, 200]);
}
