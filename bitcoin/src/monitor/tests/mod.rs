//! Two monitors on one chain that is made by hand. Alice sells 0.5 BTC for Bob's dollars, and he deposits 0.005.

mod fees;
mod payments;
mod restores;

use std::{collections::BTreeMap, sync::Arc};

use bitcoin::{
    Amount, BlockHash, Network, OutPoint, ScriptBuf, Transaction, TxIn, TxOut, absolute::LockTime,
    hashes::Hash, transaction::Version,
};
use earnest_core::{Action, Call, ChainBinding, Proof, Signers, Terms, sha256};
use earnest_dealfile::{DealFile, Options, Source};
use earnest_link::{Contract, NotSent, Outgoing, Preparation, Sent, Tracked};
use serde_json::json;

use super::{Decision, Input, LegId, Moment, Monitor, News, Pool, Reception, Search, Told, id_of};
use crate::{
    Phrase,
    fees::Rate,
    leg::{
        scripts::{SECRET, deadline_ms},
        trail::BlockPosition,
    },
    settings::tests::read,
    wallet::keys::Keys,
};

const ALICE: usize = 0;
const BOB: usize = 1;
const DEPOSIT: Action = Action::Lock { level: 1 };
const ESCROW: Action = Action::Lock { level: 0 };
const REFUND: Action = Action::Timeout { level: 1 };
const TIMEOUT: Action = Action::Timeout { level: 0 };
const PREIMAGE: [u8; 32] = [7; 32];
const START_S: u32 = 1_800_000_000;
const BLOCK_S: u32 = 600;
/// What each party starts with, in one coin.
const FUNDS: u64 = 100_000_000;
const ASSET: i64 = 50_000_000;
const PREMIUM: i64 = 500_000;

struct World {
    monitors: Vec<Monitor>,
    contract: Contract,
    preparations: [Preparation; 2],
    /// Each with its hash.
    blocks: Vec<(BlockHash, Vec<Transaction>)>,
    pool: Vec<Transaction>,
    /// Every output that has been made.
    outputs: BTreeMap<OutPoint, TxOut>,
    /// The least that is mined, which is also the estimate, in satoshis for a virtual byte.
    floor: u64,
    made: u32,
    deep_reorg: Option<u32>,
}

fn keys(party: usize) -> Arc<Keys> {
    let words = ["abandon ".repeat(11) + "about", "zoo ".repeat(11) + "wrong"];
    Arc::new(Phrase::parse(&words[party]).unwrap().keys(Network::Bitcoin).unwrap())
}

fn contract(is_hedged: bool, nonce: u8, start_s: u32) -> Contract {
    let text = "kind = 'two-party'
        delta = '12h'
        chain.bitcoin = { coin = 'BTC', decimals = 8, soft_deadlines = true }
        transfer = [
            { from = 'alice', to = 'bob', chain = 'bitcoin', asset = 'BTC', amount = 0.5, premium = 0.005 },
            { from = 'bob', to = 'alice', chain = 'other', asset = 'USD', amount = 50000, premium = 500 },
        ]";
    let options = Options { unhedged: !is_hedged, ..Options::default() };
    let accounts = Vec::from([ALICE, BOB].map(|party| keys(party).account_in(&[nonce; 32])));
    let terms = Terms {
        rules: DealFile::parse(&Source::new("swap", text.as_bytes()).unwrap(), &options).unwrap().rules,
        keys: vec![[1; 32], [2; 32]],
        chains: [0, 1].map(|id| ChainBinding { id: vec![id], accounts: accounts.clone() }).into(),
        hashlocks: vec![sha256(&PREIMAGE)],
        start_ms: u64::from(start_s) * 1000,
        nonce: [nonce; 32],
    };
    Contract { agreement: Arc::new(earnest_proto::seal_terms(terms).unwrap()), id: 0 }
}

fn spending(inputs: &[OutPoint], output: Vec<TxOut>) -> Transaction {
    let input = inputs.iter().map(|&previous_output| TxIn { previous_output, ..TxIn::default() }).collect();
    Transaction { version: Version::TWO, lock_time: LockTime::ZERO, input, output }
}

fn conflict(one: &Transaction, other: &Transaction) -> bool {
    one.input.iter().any(|own| other.input.iter().any(|input| input.previous_output == own.previous_output))
}

impl World {
    /// Both have their coins, and no deal.
    fn funded() -> Self {
        let mut world = Self {
            monitors: Vec::new(),
            contract: contract(true, 1, START_S),
            preparations: Default::default(),
            blocks: vec![(BlockHash::all_zeros(), Vec::new())],
            pool: Vec::new(),
            outputs: BTreeMap::new(),
            floor: 2,
            made: 0,
            deep_reorg: None,
        };
        for party in [ALICE, BOB] {
            world.monitors.push(Monitor::new(read(json!({ "addresses": 80 })).unwrap(), keys(party)));
            world.wipe(party);
            world.give(party, FUNDS);
        }
        world.mine(2);
        world
    }

    fn signed(is_hedged: bool) -> Self {
        let mut world = Self { contract: contract(is_hedged, 1, START_S), ..Self::funded() };
        for party in [ALICE, BOB] {
            let coins = world.monitors[party].free_coins();
            world.preparations[party] =
                world.monitors[party].prepare(&world.contract, &coins, Version(3)).unwrap();
        }
        world.preparations[ALICE].handover = world.preparations[BOB].handover.clone();
        [ALICE, BOB].into_iter().for_each(|party| world.track(party, true));
        world
    }

    /// A hedged swap in which these locks are confirmed.
    fn after(locks: &[Action]) -> Self {
        let mut world = Self::signed(true);
        for &lock in locks {
            world.call(usize::from(lock == DEPOSIT), lock).unwrap();
            world.mine(3);
        }
        world
    }

    fn id(&self) -> LegId {
        id_of(&self.contract)
    }

    fn track(&mut self, party: usize, has_preparation: bool) {
        let preparation = has_preparation.then(|| self.preparations[party].clone());
        self.monitors[party].track(&Tracked { preparation, ..self.contract.clone().into() }).unwrap();
        self.poll(party);
    }

    /// Starts a party again with nothing but its phrase.
    fn wipe(&mut self, party: usize) {
        self.monitors[party] = Monitor::new(self.monitors[party].settings.clone(), keys(party));
        let search = Search { coins: Vec::new(), height: 0, unseen_from: None, spent: Vec::new() };
        self.monitors[party].apply(News::Searched(search, (0, self.blocks[0].0)));
    }

    fn restore(&mut self, party: usize, notes: earnest_link::Notes) {
        self.monitors[party] = Monitor::new(self.monitors[party].settings.clone(), keys(party));
        assert_eq!(self.monitors[party].load(notes.clone()), notes);
    }

    /// Mines a payment to a party from outside.
    fn give(&mut self, party: usize, satoshis: u64) {
        let output =
            TxOut { value: Amount::from_sat(satoshis), script_pubkey: keys(party).script(false, 0).unwrap() };
        self.add_block(vec![spending(&[OutPoint::new(Hash::all_zeros(), self.made)], vec![output])]);
    }

    fn now_ms(&self) -> u64 {
        u64::from(START_S + BLOCK_S * self.blocks.len() as u32) * 1000
    }

    fn fee(&self, transaction: &Transaction) -> u64 {
        let brought: Amount =
            transaction.input.iter().map(|input| self.outputs[&input.previous_output].value).sum();
        (brought - transaction.output.iter().map(|output| output.value).sum()).to_sat()
    }

    fn note_outputs(&mut self, transaction: &Transaction) {
        let txid = transaction.compute_txid();
        self.outputs.extend((0..).map(|vout| OutPoint::new(txid, vout)).zip(transaction.output.clone()));
    }

    fn mined(&self) -> impl Iterator<Item = &Transaction> {
        self.blocks.iter().flat_map(|(_, transactions)| transactions)
    }

    fn has_inputs(&self, transaction: &Transaction) -> bool {
        let exists = |input: &TxIn| {
            self.mined().chain(&self.pool).any(|own| own.compute_txid() == input.previous_output.txid)
        };
        transaction.input.iter().all(exists) && !self.mined().any(|own| conflict(own, transaction))
    }

    fn drop_orphans(&mut self) {
        for transaction in std::mem::take(&mut self.pool) {
            self.pool.extend(self.has_inputs(&transaction).then_some(transaction));
        }
    }

    /// The pool's answer. A replacement must pay for all that it conflicts with, and for itself.
    fn send(&mut self, transaction: &Transaction) -> Reception {
        let is_final = u64::from(transaction.lock_time.to_consensus_u32()) * 1000 < self.now_ms();
        if !is_final || !self.has_inputs(transaction) {
            return Reception::Refused("it is not valid".into());
        } else if self.pool.iter().all(|own| own.compute_txid() != transaction.compute_txid()) {
            let replaced: u64 =
                self.pool.iter().filter(|own| conflict(own, transaction)).map(|own| self.fee(own)).sum();
            if self.fee(transaction) < replaced + transaction.vsize() as u64 {
                return Reception::Underpaid;
            }
            self.pool.retain(|own| !conflict(own, transaction));
            self.drop_orphans();
            self.note_outputs(transaction);
            self.pool.push(transaction.clone());
        }
        Reception::Taken { is_in_pool: true }
    }

    fn add_block(&mut self, transactions: Vec<Transaction>) {
        transactions.iter().for_each(|transaction| self.note_outputs(transaction));
        self.made += 1;
        self.blocks.push((BlockHash::hash(&self.made.to_be_bytes()), transactions));
        self.drop_orphans();
    }

    /// Makes blocks, after each of which both poll. One takes the whole pool if that pays the floor.
    fn mine(&mut self, blocks: usize) {
        for _ in 0..blocks {
            let surplus = |own: &Transaction| self.fee(own) as i64 - (self.floor * own.vsize() as u64) as i64;
            let pays = self.pool.iter().map(surplus).sum::<i64>() >= 0;
            self.add_block(if pays { self.pool.clone() } else { Vec::new() });
            [ALICE, BOB].into_iter().for_each(|party| self.poll(party));
        }
    }

    /// Makes empty blocks, which nobody watches, until just past an action's deadline.
    fn pass_deadline(&mut self, action: Action) {
        while self.now_ms() <= deadline_ms(&self.contract.agreement, 0, action) {
            self.add_block(Vec::new());
        }
    }

    /// Replaces the blocks from a height on by empty ones, and puts their transactions back into the pool.
    fn reorganise(&mut self, height: usize) {
        self.deep_reorg = Some(self.blocks.len() as u32 - 1);
        let undone = self.blocks.split_off(height);
        let waiting = std::mem::take(&mut self.pool);
        (0..=undone.len()).for_each(|_| self.add_block(Vec::new()));
        self.pool = undone.into_iter().flat_map(|(_, transactions)| transactions).chain(waiting).collect();
    }

    fn catch_up(&mut self, party: usize) {
        let (time_ms, monitor) = (self.now_ms(), &mut self.monitors[party]);
        let is_kept = |&(height, hash): &(u32, BlockHash)| {
            self.blocks.get(height as usize).is_some_and(|own| own.0 == hash)
        };
        let mut fork = monitor.blocks().find(is_kept).unwrap_or((0, self.blocks[0].0));
        while let Some((id, ..)) = monitor.unread() {
            fork = (0, self.blocks[0].0);
            monitor.apply(News::Reached(id, None));
        }
        monitor.apply(News::Rewound(fork.0, fork.1));
        for ((hash, transactions), height) in self.blocks.iter().zip(0..).skip(fork.0 as usize + 1) {
            let at = BlockPosition { height, time_s: START_S + BLOCK_S * height, own_time_s: 0 };
            monitor.apply(News::Block(at, *hash, transactions.clone()));
        }
        let (height, hash) = monitor.blocks().next().unwrap();
        monitor.apply(News::CaughtUp(Moment { height, hash, time_ms }));
        monitor.apply(News::Estimate(Some(Rate::per_vbyte(self.floor))));

        let (questions, mut pool) =
            (monitor.questions(), Pool { deep_reorg: self.deep_reorg, ..Pool::default() });
        let spender = |outpoint| {
            let found = self.pool.iter().find(|own| conflict(own, &spending(&[outpoint], Vec::new())));
            found.map(|own| (outpoint, own.clone()))
        };
        let locks = questions
            .coins
            .iter()
            .filter_map(|&coin| Some(OutPoint::new(spender(coin)?.1.compute_txid(), 0)));
        pool.spenders
            .extend(locks.chain(questions.coins.clone()).chain(questions.outputs).filter_map(spender));
        pool.gone.extend(
            questions.sent.into_iter().filter(|&txid| self.pool.iter().all(|own| own.compute_txid() != txid)),
        );
        monitor.apply(News::Pool(pool));
    }

    fn carry_out(&mut self, party: usize, mut input: Input) -> Sent {
        loop {
            match self.monitors[party].decide(input) {
                Decision::Done(sent) => return sent,
                Decision::Send(broadcast) => {
                    let reception = self.send(&broadcast.transaction);
                    input = Input::Answered(broadcast, reception);
                }
            }
        }
    }

    fn poll(&mut self, party: usize) {
        self.catch_up(party);
        for job in self.monitors[party].jobs() {
            drop(self.carry_out(party, Input::Due(job)));
        }
    }

    /// A call as the agent gives it. A secret is not yet out, and an escrow saves a premium.
    fn outgoing(&self, action: Action) -> Outgoing {
        let terms = &self.contract.agreement;
        let amount = terms.rules.demand(0, action, &Signers::none()).unwrap().amount;
        let proof = Proof {
            secret: if action == SECRET { PREIMAGE.into() } else { Vec::new() },
            signatures: Vec::new(),
        };
        Outgoing {
            deadline_ms: if action.is_timeout() { u64::MAX } else { deadline_ms(terms, 0, action) },
            saves: if action == ESCROW { PREMIUM as u64 } else { 0 }.into(),
            ..Outgoing::optional(
                self.contract.clone(),
                Call { action, amount, signers: Signers::none() },
                proof,
            )
        }
    }

    fn submit(&mut self, party: usize, call: &Outgoing) -> Sent {
        self.catch_up(party);
        let job = self.monitors[party].order(call)?;
        let (sent, id) = (self.carry_out(party, Input::Asked(job)), self.id());
        self.monitors[party].drop_unsent(id);
        sent
    }

    fn call(&mut self, party: usize, action: Action) -> Sent {
        self.submit(party, &self.outgoing(action))
    }

    /// What the blocks' unspent outputs hold for a party, less what it started with.
    fn change(&self, party: usize) -> i64 {
        let keys = keys(party);
        let scripts: Vec<ScriptBuf> = (0..16).map(|at| keys.script(at % 2 == 0, at / 2).unwrap()).collect();
        self.paid_to(&scripts) as i64 - FUNDS as i64
    }

    fn paid_to(&self, scripts: &[ScriptBuf]) -> u64 {
        let outpoints = self
            .mined()
            .flat_map(|own| (0..own.output.len() as u32).map(|vout| OutPoint::new(own.compute_txid(), vout)));
        let unspent = outpoints
            .filter(|&outpoint| !self.mined().any(|own| conflict(own, &spending(&[outpoint], Vec::new()))));
        let outputs = unspent.map(|outpoint| &self.outputs[&outpoint]);
        outputs
            .filter(|output| scripts.contains(&output.script_pubkey))
            .map(|output| output.value.to_sat())
            .sum()
    }

    /// Checks that a party has gained so much, less some fees up to `most_fees`.
    #[track_caller]
    fn assert_gained(&self, party: usize, gain: i64, most_fees: i64) {
        let fees = gain - self.change(party);
        assert!((0..=most_fees).contains(&fees), "{fees} sat are missing");
    }

    /// The secrets that a party would report.
    fn overheard(&self, party: usize) -> Vec<[u8; 32]> {
        self.monitors[party].overheard(&mut Told::default()).into_iter().map(|(_, secret)| secret).collect()
    }
}

#[test]
fn an_honest_leg_in_a_calm_market_pays_the_going_rate_for_660_vbytes_at_most() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.call(BOB, SECRET).unwrap();
    world.mine(3);
    let leg: Vec<_> = world.mined().skip(2).map(|own| (own.version.0, own.vsize())).collect();
    assert_eq!(Vec::from_iter(leg.iter().map(|(version, _)| *version)), [3, 3, 2]);
    assert!(leg.iter().map(|(_, vbytes)| vbytes).sum::<usize>() <= 660, "{leg:?}");
    for (party, gain, vbytes) in [(ALICE, -ASSET, 307), (BOB, ASSET, 213 + 139)] {
        assert_eq!(world.change(party), gain - 2 * vbytes);
        assert_eq!(world.monitors[party].fees_paid(world.id()), Some(Amount::from_sat(2 * vbytes as u64)));
        let events = world.monitors[party].news(&mut Told::default()).events;
        assert_eq!(Vec::from_iter(events.iter().map(|event| event.call.action)), [DEPOSIT, ESCROW, SECRET]);
    }
    assert_eq!(world.call(BOB, SECRET), Err(NotSent::AlreadyDone));
}

#[test]
fn no_two_deals_share_a_key() {
    let mut world = World::after(&[DEPOSIT]);
    world.give(BOB, FUNDS);
    world.mine(2);
    let (id, bob) = (world.id(), &mut world.monitors[BOB]);
    for _ in ["while the first is live", "once it is forgotten"] {
        let refusal =
            bob.prepare(&contract(true, 1, START_S + 1), &bob.free_coins(), Version(3)).unwrap_err();
        assert!(refusal.to_string().contains("nonce"), "{refusal}");
        bob.forget(id);
    }
    bob.prepare(&contract(true, 2, START_S + 1), &bob.free_coins(), Version(3)).unwrap();
}

#[test]
fn a_deal_holds_the_whole_of_the_smallest_coin_that_serves() {
    let mut world = World::funded();
    [10 * FUNDS, 60_000_000, 40_000_000].into_iter().for_each(|coin| world.give(ALICE, coin));
    world.mine(2);
    let alice = &mut world.monitors[ALICE];
    let prepared = alice.prepare(&world.contract, &alice.free_coins(), Version(3)).unwrap();
    assert_eq!([alice.balance().held, prepared.coins], [60_000_000.into(); 2]);
}
