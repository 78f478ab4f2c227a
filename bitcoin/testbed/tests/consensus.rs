//! Random call sequences, played against core's contract and as real transactions under Bitcoin Core's script engine.

#![allow(clippy::unwrap_used, clippy::panic, reason = "a test fails by panicking")]

use std::collections::BTreeMap;

use bitcoin::{
    Amount, Network, OutPoint, ScriptBuf, Sequence, Transaction, TxIn, TxOut, Txid, absolute::LockTime,
    consensus::serialize, hashes::Hash, secp256k1::SecretKey, transaction::Version,
};
use earnest_bitcoin::{
    Phrase,
    probe::{BlockPosition, Handover, Keys, Leg, Trail},
};
use earnest_core::{Action, Agreement, Call, ChainBinding, Party, Proof, Signers, State, Terms, sha256};
use earnest_dealfile::{DealFile, Options, Source};
use fastrand::Rng;

const SEEDS: u64 = 600;
const CALLS: usize = 14;
const START_S: u32 = 1_800_000_000;
const SECRET: [u8; 32] = [7; 32];
const REVEAL: Action = Action::Reveal { key: 0 };
const FUNDS: Amount = Amount::ONE_BTC;
const MOVES: [Action; 3] = [Action::Lock { level: 1 }, Action::Lock { level: 0 }, REVEAL];
const TIMEOUTS: [Action; 2] = [Action::Timeout { level: 1 }, Action::Timeout { level: 0 }];

/// A party's coins. Their script is a push of a number, which any input satisfies.
fn purse(party: Party) -> ScriptBuf {
    ScriptBuf::builder().push_int(party as i64 + 1).into_script()
}

/// One contract, kept twice.
struct Twins {
    agreement: Agreement,
    contract: usize,
    state: State,
    /// What core's payouts add up to.
    balances: [i128; 3],
    leg: Leg,
    keys: [SecretKey; 3],
    handover: Handover,
    /// The first lock as it was built at signing.
    planned: OutPoint,
    unspent: BTreeMap<OutPoint, TxOut>,
    trail: Trail,
    /// The median time past.
    time_s: u32,
}

fn agree(rng: &mut Rng, wallets: &[Keys; 3], contract: usize) -> Agreement {
    let mut text = "kind = 'two-party'\n".to_owned();
    for (place, [from, to]) in [["alice", "bob"], ["bob", "alice"]].into_iter().enumerate() {
        let (amount, premium, is_soft) = (rng.u8(1..90), rng.u8(1..9), place == contract || rng.bool());
        text += &format!(
            "[[transfer]]\nfrom = '{from}'\nto = '{to}'\nchain = 'c{place}'\nasset = 'BTC'\namount = 0.{amount:02}\n\
             premium = 0.00{premium}\n[chain.c{place}]\ncoin = 'BTC'\ndecimals = 8\nsoft_deadlines = {is_soft}\n"
        );
    }
    // Whole seconds put deadlines exactly on a block's time; other lengths put them between two.
    let options = Options {
        unhedged: rng.u8(..6) == 0,
        delta_ms: rng.choice([4000, 4500, 60_000]),
        ..Options::default()
    };
    let rules = DealFile::parse(&Source::new("random", text.as_bytes()).unwrap(), &options).unwrap().rules;
    let accounts: Vec<_> = wallets[..2].iter().map(|keys| keys.account_in(&[0; 32])).collect();
    let terms = Terms {
        keys: accounts.iter().map(|account| sha256(account)).collect(),
        chains: [0, 1].map(|id| ChainBinding { id: vec![id], accounts: accounts.clone() }).into(),
        hashlocks: vec![sha256(&SECRET)],
        start_ms: u64::from(START_S) * 1000 + rng.choice([0, 1, 999]).unwrap(),
        nonce: [0; 32],
        rules,
    };
    Agreement::new(terms, text.into()).unwrap()
}

fn coin_of(party: Party) -> OutPoint {
    OutPoint::new(Txid::all_zeros(), party as u32)
}

/// Has a party pay so much more into a transaction from its one coin.
fn fund(mut transaction: Transaction, party: Party, amount: Amount) -> Transaction {
    transaction.input.push(TxIn { previous_output: coin_of(party), ..TxIn::default() });
    transaction.output.push(TxOut { value: FUNDS - amount, script_pubkey: purse(party) });
    transaction
}

fn first_lock(output: &TxOut, party: Party, value: Amount) -> Transaction {
    let output = vec![TxOut { value, ..output.clone() }];
    fund(
        Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input: Vec::new(), output },
        party,
        value,
    )
}

impl Twins {
    fn new(rng: &mut Rng, wallets: &[Keys; 3]) -> Self {
        let contract = rng.usize(..2);
        let agreement = agree(rng, wallets, contract);
        let (leg, is_hedged) = (Leg::of(&agreement, contract).unwrap(), agreement.rules.deal().hedged);
        let keys = wallets.each_ref().map(|keys| {
            keys.key_in(&agreement, contract)
                .map_or(SecretKey::from_slice(&[3; 32]).unwrap(), |(_, key)| key.secret)
        });
        let (output, opener) =
            (leg.output(is_hedged.into()).unwrap(), if is_hedged { 1 - contract } else { contract });
        let planned = OutPoint::new(first_lock(output, opener, output.value).compute_txid(), 0);
        let signed = Handover::sign(
            &leg,
            Vec::from_iter(is_hedged.then_some(planned)).as_slice(),
            Version(rng.i32(2..=3)),
            &keys[opener],
        )
        .unwrap();
        Self {
            handover: Handover::read(&leg, &signed.to_bytes()).unwrap(),
            unspent: (0..3)
                .map(|party| (coin_of(party), TxOut { value: FUNDS, script_pubkey: purse(party) }))
                .collect(),
            state: State::default(),
            balances: [0; 3],
            trail: Trail::default(),
            time_s: START_S + 1,
            agreement,
            contract,
            leg,
            keys,
            planned,
        }
    }

    /// Mostly the move that comes next, near its deadline; sometimes with one thing wrong.
    fn random_call(&mut self, rng: &mut Rng) -> (Party, Call, Proof) {
        let rules = &self.agreement.rules;
        let demand = |action| rules.demand(self.contract, action, &Signers::none()).ok();
        let known = MOVES.into_iter().chain(TIMEOUTS).filter(|&action| demand(action).is_some());
        let next = MOVES.into_iter().find(|&action| demand(action).is_some() && !self.state.has(action));
        let action = next.filter(|_| rng.u8(..3) == 0).or(rng.choice(Vec::from_iter(known))).unwrap();
        if let Some(next) = next.and_then(demand) {
            let last_s = (self.agreement.clock().end_of(next.deadline) / 1000) as u32;
            self.time_s =
                self.time_s.max(rng.choice([0, 0, 0, 0, last_s, last_s, last_s + 1, last_s + 90]).unwrap());
        }
        let demand = demand(action).unwrap();
        let (mut sender, mut units, mut proof) =
            (demand.sender.unwrap(), demand.amount.units(), Proof::default());
        if action == REVEAL {
            proof.secret = SECRET.into();
        }
        match rng.u8(..12) {
            0 => sender = (sender + rng.usize(1..3)) % 3,
            1 if units > 0 => units += 1,
            2 if units > 0 => units -= 1,
            3 if action == REVEAL => proof.secret[rng.usize(..32)] ^= 1,
            _ => {}
        }
        (
            sender,
            Call { action, amount: earnest_core::Amount::new(units).unwrap(), signers: Signers::none() },
            proof,
        )
    }

    /// The leg's calls so far, with their outputs, as its owner reads them.
    fn read(&self, trail: &Trail) -> Vec<(Action, Option<OutPoint>)> {
        let calls = trail.calls(&self.leg, |outpoint, _| (outpoint == self.planned).then_some(0));
        calls.into_iter().map(|made| (made.action, made.output)).collect()
    }

    /// The sender's best try at a transaction that makes the call.
    fn transaction(&self, rng: &mut Rng, sender: Party, call: &Call, proof: &Proof) -> Transaction {
        let amount = Amount::from_sat(call.amount.units() as u64);
        let calls = self.read(&self.trail);
        let output_of = |level| {
            calls.iter().find(|(action, _)| *action == Action::Lock { level }).and_then(|made| made.1)
        };
        match (call.action, self.handover.signature_for(self.planned)) {
            (Action::Lock { level: 0 }, Some(presignature)) => {
                let mut escrow =
                    fund(self.leg.bare_escrow(self.planned, self.handover.version()), sender, amount);
                escrow.output[0].value = self.leg.output(1).unwrap().value + amount;
                self.leg.sign_escrow(&mut escrow, presignature, &self.keys[sender]).unwrap();
                escrow
            }
            (Action::Lock { level }, _) => first_lock(self.leg.output(level).unwrap(), sender, amount),
            (action, _) => {
                let level = usize::from(action == TIMEOUTS[0]);
                let from = output_of(level).unwrap_or(self.planned);
                let mut claim = self.leg.claim(action, from, purse(sender), Amount::ZERO).unwrap();
                // A timeout that is not due yet may try to get round its lock time.
                match (self.is_final(&claim), rng.u8(..3)) {
                    (false, 0) => claim.lock_time = LockTime::from_time(self.time_s - 1).unwrap(),
                    (false, 1) => claim.input[0].sequence = Sequence::MAX,
                    _ => {}
                }
                let secret = proof.secret.as_slice().try_into().ok();
                self.leg.sign_claim(&mut claim, action, secret, &self.keys[sender]).unwrap();
                claim
            }
        }
    }

    /// BIP 113.
    fn is_final(&self, transaction: &Transaction) -> bool {
        transaction.lock_time.to_consensus_u32() < self.time_s || !transaction.is_lock_time_enabled()
    }

    fn is_valid(&self, transaction: &Transaction) -> bool {
        let (bytes, spent) = (serialize(transaction), transaction.input.iter());
        let Some(spent) =
            spent.map(|input| self.unspent.get(&input.previous_output)).collect::<Option<Vec<_>>>()
        else {
            return false;
        };
        let is_unlocked = |(place, from): (usize, &&TxOut)| {
            bitcoinconsensus::verify(from.script_pubkey.as_bytes(), from.value.to_sat(), &bytes, None, place)
                .is_ok()
        };
        let paid: Amount = transaction.output.iter().map(|output| output.value).sum();
        self.is_final(transaction)
            && spent.iter().enumerate().all(is_unlocked)
            && paid <= spent.iter().map(|output| output.value).sum()
    }

    /// Mines a transaction if it is valid and is read as a call. Any other would only be a gift to nobody.
    fn mine(&mut self, transaction: &Transaction) -> Option<Action> {
        let mut trail = self.trail.clone();
        trail.read(&self.leg, transaction, BlockPosition { height: 1, time_s: self.time_s, own_time_s: 0 });
        let made = self.read(&trail).get(self.read(&self.trail).len()).map(|(action, _)| *action);
        let spends_leg =
            transaction.input.iter().any(|input| input.previous_output.txid != Txid::all_zeros());
        assert!(made.is_some() || !spends_leg || !self.is_valid(transaction), "the leg's money moved unseen");
        let made = made.filter(|_| self.is_valid(transaction))?;
        transaction.input.iter().for_each(|input| drop(self.unspent.remove(&input.previous_output)));
        let outpoints = (0..).map(|place| OutPoint::new(transaction.compute_txid(), place));
        self.unspent.extend(outpoints.zip(transaction.output.iter().cloned()));
        self.trail = trail;
        Some(made)
    }

    /// Makes the call on both twins, and demands the same answer and the same balances.
    fn play(&mut self, rng: &mut Rng, seed: u64) -> String {
        let (sender, call, proof) = self.random_call(rng);
        let made = self.mine(&self.transaction(rng, sender, &call, &proof));
        let (rules, step) =
            (&self.agreement.rules, self.agreement.clock().step_at(u64::from(self.time_s) * 1000));
        let expected = (self.agreement.verify(self.contract, &call, &proof)).and_then(|()| {
            rules.apply(self.contract, &mut self.state, step, (sender < 2).then_some(sender), &call)
        });
        assert_eq!(
            made,
            expected.is_ok().then_some(call.action),
            "seed {seed}: {call:?} in step {step}: {expected:?}"
        );

        let Ok(payouts) = expected else { return format!("refused {:?}", call.action) };
        self.balances[sender] -= call.amount.signed();
        payouts.iter().for_each(|payout| self.balances[payout.to] += payout.amount.signed());
        for (party, change) in self.balances.into_iter().enumerate() {
            let own = self.unspent.values().filter(|output| output.script_pubkey == purse(party));
            let held: Amount = own.map(|output| output.value).sum();
            assert_eq!(
                i128::from(held.to_sat()),
                i128::from(FUNDS.to_sat()) + change,
                "seed {seed}: {call:?}"
            );
        }
        let is_late = step > rules.demand(self.contract, call.action, &call.signers).unwrap().deadline;
        format!("{} {:?}", if is_late { "late" } else { "timely" }, call.action)
    }
}

#[test]
fn real_transactions_do_what_the_contract_does() {
    let wallets =
        ["abandon ".repeat(11) + "about", "zoo ".repeat(11) + "wrong", "abandon ".repeat(23) + "art"];
    let wallets = wallets.map(|words| Phrase::parse(&words).unwrap().keys(Network::Regtest).unwrap());
    let mut counts = BTreeMap::<String, u32>::new();
    for seed in 0..SEEDS {
        let mut rng = Rng::with_seed(seed);
        let mut twins = Twins::new(&mut rng, &wallets);
        (0..CALLS).for_each(|_| *counts.entry(twins.play(&mut rng, seed)).or_default() += 1);
    }
    println!("{counts:#?}");
    assert_eq!(
        counts.len(),
        3 * (MOVES.len() + TIMEOUTS.len()),
        "each call is to be timely, late and refused"
    );
}
