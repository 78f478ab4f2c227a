//! What a node refuses, by name and with no change of balance.

use earnest_core::{Action, Agreement, Call, Proof};
use earnest_proto::{
    ledger::v1::{self as wire, Rejection, transaction_body::Kind},
    seal_terms,
};
use proptest::{
    prelude::*,
    strategy::ValueTree,
    test_runner::{RngAlgorithm, TestRng, TestRunner},
};
use prost::Message;

use crate::{
    cli::example,
    wire::{SECRET, account, body, call, invoke, key, payment, rules, terms},
    world::{APRICOT, BANANA, World},
};

const ACCEPTED: Rejection = Rejection::Unspecified;

/// The chain apricot, on which parties 0, 1 and 2 have drawn 500 of each asset.
struct Bench {
    world: World,
    chain_id: Vec<u8>,
    nonce: u64,
}

impl Bench {
    async fn new() -> Self {
        let mut world = World::plan().await;
        world.start_node(APRICOT, &["--manual", "--mempool", "50"]).await;
        world.start_node(BANANA, &["--manual"]).await;
        let mut bench = Self { chain_id: world.head(APRICOT).await.chain_id, world, nonce: 0 };
        for (party, asset) in (0..3).flat_map(|party| [(party, "APR"), (party, "APRICOT")]) {
            assert_eq!(bench.send(party, Kind::Draw(payment(party, asset, 500))).await, ACCEPTED);
        }
        bench
    }

    fn sign(&mut self, sender: u8, kind: Kind) -> wire::Transaction {
        self.nonce += 1;
        body(&self.chain_id, sender, self.nonce, kind).sign(&key(sender))
    }

    async fn submit(&self, transactions: Vec<wire::Transaction>) -> Vec<wire::Admission> {
        self.world
            .node(APRICOT)
            .submit(wire::SubmitRequest { transactions })
            .await
            .unwrap()
            .into_inner()
            .admissions
    }

    async fn balances(&self) -> Vec<Vec<wire::Balance>> {
        let mut all = Vec::new();
        for account in [account(0), account(1), account(2), Vec::new()] {
            all.push(
                self.world
                    .node(APRICOT)
                    .get_balances(wire::GetBalancesRequest { account })
                    .await
                    .unwrap()
                    .into_inner()
                    .balances,
            );
        }
        all
    }

    /// Submits a transaction and makes a block. One that is refused must have changed no balance.
    async fn settle(&self, transaction: wire::Transaction) -> Rejection {
        let (before, admission) = (self.balances().await, self.submit(vec![transaction]).await.remove(0));
        self.world.make_blocks(APRICOT, 1).await;
        let mut rejection = admission.rejection();
        if rejection == ACCEPTED {
            let request = wire::GetReceiptRequest { transaction_id: admission.transaction_id };
            rejection = self
                .world
                .node(APRICOT)
                .get_receipt(request)
                .await
                .unwrap()
                .into_inner()
                .receipt
                .unwrap()
                .rejection();
        }
        if rejection != ACCEPTED {
            assert_eq!(self.balances().await, before, "{rejection:?}");
        }
        rejection
    }

    async fn send(&mut self, sender: u8, kind: Kind) -> Rejection {
        let transaction = self.sign(sender, kind);
        self.settle(transaction).await
    }

    async fn agree(&self, text: &str, delta_ms: u64, nonce: u8) -> Agreement {
        seal_terms(terms(&self.world, rules(text, delta_ms), nonce).await).unwrap()
    }
}

#[tokio::test]
async fn bad_transactions_are_refused() {
    let mut bench = Bench::new().await;
    let pay = || Kind::Pay(payment(1, "APR", 1));
    let good = bench.sign(0, pay());
    let twice = bench.submit(vec![good.clone(), good.clone()]).await;
    assert_eq!(
        (twice[0].rejection(), twice[1].rejection(), bench.world.head(APRICOT).await.pending),
        (ACCEPTED, ACCEPTED, 1)
    );
    bench.world.make_blocks(APRICOT, 1).await;
    assert_eq!(bench.balances().await[1][1].amount, "501000000");

    let elsewhere = bench.world.head(BANANA).await.chain_id;
    let cases = [
        (good, Rejection::Replay),
        (body(&bench.chain_id, 0, 900, pay()).sign(&key(1)), Rejection::BadSignature),
        (body(&elsewhere, 0, 901, pay()).sign(&key(0)), Rejection::WrongChain),
        (
            wire::TransactionBody { expires_ms: 5, ..body(&bench.chain_id, 0, 902, pay()) }.sign(&key(0)),
            Rejection::Expired,
        ),
        (bench.sign(0, Kind::Pay(payment(1, "APR", 500))), Rejection::Overdraft),
        (bench.sign(0, Kind::Draw(payment(0, "APR", 1_000_000))), Rejection::Overdraft),
        (bench.sign(0, Kind::Pay(payment(1, "BAN", 1))), Rejection::UnknownAsset),
        (wire::Transaction { body: vec![0; (1 << 20) + 1], signature: vec![0; 64] }, Rejection::TooLarge),
    ];
    for (transaction, rejection) in cases {
        assert_eq!(bench.settle(transaction).await, rejection);
    }
    let flood = (0..51).map(|_| bench.sign(0, pay())).collect();
    let admissions = bench.submit(flood).await;
    assert_eq!((admissions[49].rejection(), admissions[50].rejection()), (ACCEPTED, Rejection::MempoolFull));
}

#[tokio::test]
async fn bad_calls_are_refused() {
    let mut bench = Bench::new().await;
    let deal = bench.agree(&example("two-party"), 100_000, 1).await;
    let (premium, escrow, reveal) =
        (Action::Lock { level: 1 }, Action::Lock { level: 0 }, Action::Reveal { key: 0 });
    let cases = [
        (0, call(escrow, 100), &[][..], Rejection::PremiumNotInForce),
        (0, call(premium, 1), &[], Rejection::WrongSender),
        (1, call(premium, 2), &[], Rejection::WrongAmount),
        (1, call(premium, 1), &[], ACCEPTED),
        (1, call(premium, 1), &[], Rejection::AlreadyDone),
        (1, call(reveal, 0), &SECRET, Rejection::NotLocked),
        (0, call(escrow, 100), &[], ACCEPTED),
        (0, Call::settle(), &[], Rejection::NothingDue),
        (1, call(reveal, 0), &SECRET[1..], Rejection::SecretLength),
        (1, call(reveal, 0), &[42; 33], Rejection::SecretLength),
        (1, call(reveal, 0), &[7; 32], Rejection::WrongSecret),
        (1, call(Action::Lock { level: 9 }, 1), &[], Rejection::NoSuchAction),
        (2, call(reveal, 0), &SECRET, ACCEPTED),
    ];
    for (sender, call, secret, rejection) in cases {
        let proof = Proof { secret: secret.to_vec(), signatures: Vec::new() };
        assert_eq!(bench.send(sender, invoke(&deal, 0, &call, &proof)).await, rejection, "{call:?}");
    }
    let banana_contract = invoke(&deal, 1, &call(premium, 3), &Proof::default());
    assert_eq!(bench.send(0, banana_contract).await, Rejection::BadTerms);
    let costly =
        bench.agree(&example("two-party").replace("premium = 1 ", "premium = 501 "), 100_000, 2).await;
    assert_eq!(
        bench.send(1, invoke(&costly, 0, &call(premium, 501), &Proof::default())).await,
        Rejection::Overdraft
    );
}

#[tokio::test]
async fn the_deadlines_own_block_is_the_last_that_is_accepted() {
    let mut bench = Bench::new().await;
    let deals = [
        bench.agree(&example("two-party"), 4000, 1).await,
        bench.agree(&example("two-party"), 4000, 2).await,
    ];
    // Bob's premium is due by step 2, which ends with the eighth block.
    bench.world.make_blocks(APRICOT, 7).await;
    for (deal, rejection) in deals.iter().zip([ACCEPTED, Rejection::PastDeadline]) {
        assert_eq!(
            bench.send(1, invoke(deal, 0, &call(Action::Lock { level: 1 }, 1), &Proof::default())).await,
            rejection
        );
    }
}

#[tokio::test]
async fn hashkeys_and_paths_need_the_right_signers_deal_and_purpose() {
    let mut bench = Bench::new().await;
    let text = example("ring").replace("cherry", "banana").replace("\"CHE\"", "\"BAN\"");
    let (deal, other_deal) = (bench.agree(&text, 100_000, 1).await, bench.agree(&text, 100_000, 2).await);
    let (hashkey, path) = (Action::Reveal { key: 0 }, Action::RedemptionPremium { transfer: 0, key: 0 });
    for (action, other_purpose, whole, secret) in [(path, hashkey, 1, &[][..]), (hashkey, path, 0, &SECRET)] {
        // Each case: the signers claimed, the keys that really sign, and for which deal and purpose.
        let cases = [
            (&[0, 2, 2, 1][..], &[0, 2, 2, 1][..], &deal, action, Rejection::RepeatedSigner),
            (&[0, 5, 1], &[0, 5, 1], &deal, action, Rejection::ForeignSigner),
            (&[2, 1], &[2, 1], &deal, action, Rejection::WrongSigners),
            (&[0, 2, 1], &[0, 5, 1], &deal, action, Rejection::ForgedSigner),
            (&[0, 2, 1], &[0, 2, 1], &other_deal, action, Rejection::ForgedSigner),
            (&[0, 2, 1], &[0, 2, 1], &deal, other_purpose, Rejection::ForgedSigner),
            (&[0, 2, 1], &[0, 2, 1], &deal, action, ACCEPTED),
        ];
        for (claimed, signing, signed_deal, purpose, rejection) in cases {
            let mut proof = Proof { secret: secret.to_vec(), signatures: Vec::new() };
            signing.iter().for_each(|&party| signed_deal.countersign(&key(party), purpose, &mut proof));
            let call = Call { signers: claimed.iter().copied().collect(), ..call(action, whole) };
            assert_eq!(
                bench.send(1, invoke(&deal, 0, &call, &proof)).await,
                rejection,
                "{action:?} {claimed:?}"
            );
        }
    }
}

#[tokio::test]
async fn damaged_transactions_harm_nothing() {
    let mut bench = Bench::new().await;
    let mut runner = TestRunner::new_with_rng(
        ProptestConfig::default(),
        TestRng::from_seed(RngAlgorithm::ChaCha, &[9; 32]),
    );
    let edits = prop::collection::vec((any::<prop::sample::Index>(), any::<u8>()), 1..4);
    let deal = bench.agree(&example("two-party"), 100_000, 1).await;
    let sound =
        body(&bench.chain_id, 1, 0, invoke(&deal, 0, &call(Action::Lock { level: 1 }, 1), &Proof::default()))
            .encode_to_vec();
    for _ in 0..20 {
        let damage = |_| {
            let mut bytes = sound.clone();
            edits
                .new_tree(&mut runner)
                .unwrap()
                .current()
                .into_iter()
                .for_each(|(place, byte)| *place.get_mut(&mut bytes) = byte);
            // Signed where it still decodes, so that the damage gets past the signature.
            wire::TransactionBody::decode(&bytes[..])
                .map_or(wire::Transaction { body: bytes, signature: vec![0; 64] }, |body| body.sign(&key(1)))
        };
        assert_eq!(bench.submit((0..50).map(damage).collect()).await.len(), 50);
        bench.world.make_blocks(APRICOT, 1).await;
    }
    let coins: u64 = bench.balances().await[1][0].amount.parse().unwrap();
    assert!(coins >= 499_000_000, "at most the one sound deposit was made");
    assert_eq!(bench.send(0, Kind::Pay(payment(1, "APR", 1))).await, ACCEPTED);
}
