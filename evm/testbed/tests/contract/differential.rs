//! Random call sequences, played against the bytecode and against core's contract.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::Address;
use earnest_core::{
    Action, Agreement, Amount, Call, Cause, Deal, Decimal, Funds, Kind, Party, Payout, Proof, Rejection, Set,
    Signers, State,
};
use earnest_evm::{Leg, contract};
use earnest_evm_testbed::deals::{agree, secret, swap};
use earnest_evm_testbed::fixtures;
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::machine::{ALICE, BOB, CAROL, FUNDS, Machine, NATIVE, START_S};

const SEEDS: u64 = 400;
const CALLS: usize = 30;
const ACCOUNTS: [Address; 3] = [ALICE, BOB, CAROL];

/// One contract, kept twice.
struct Twins {
    machine: Machine,
    leg: Leg,
    agreement: Agreement,
    contract: usize,
    state: State,
    /// What core's payouts add up to, by account and token.
    balances: BTreeMap<(Address, Address), i128>,
}

fn random_deal(random: &mut impl Rng, token: Address, most_rounds: usize) -> Deal {
    let tokens = [(); 2].map(|()| if random.r#gen() { NATIVE } else { token });
    let mut deal = swap(tokens, [(); 2].map(|()| Amount::new(random.gen_range(1..FUNDS / 2)).unwrap()));
    deal.hedged = random.gen_ratio(5, 6);
    // Whole seconds put deadlines exactly on a block's time; other lengths put them between two.
    deal.delta_ms = *[1_000, 2_500, 60_000].choose(random).unwrap();
    if let Kind::TwoParty(swap) = &mut deal.kind {
        swap.rounds = random.gen_range(1..=most_rounds);
        swap.rate = Some(Decimal::new(random.gen_range(1..=25), 2));
        for transfer in &mut swap.transfers {
            transfer.premium = Decimal::new(random.gen_range(1..1_000_000), 3);
        }
    }
    deal
}

impl Twins {
    fn new(random: &mut impl Rng, machine: Machine, token: Address, is_against_bitcoin: bool) -> Self {
        let start_ms = START_S * 1000 + [0, 1, 999].choose(random).unwrap();
        let mut deal = random_deal(random, token, if is_against_bitcoin { 1 } else { 4 });
        let contract = random.gen_range(0..2);
        if is_against_bitcoin {
            deal.set_soft_chains(Set::default().with(1 - contract)).unwrap();
        }
        let agreement = agree(deal, &[vec![0], vec![1]], &[ALICE, BOB], start_ms).unwrap();
        let leg = Leg::of(&agreement, contract).unwrap();
        let mut twins =
            Self { machine, leg, agreement, contract, state: State::default(), balances: BTreeMap::new() };
        for owner in [ALICE, BOB, CAROL, twins.machine.swap] {
            for token in [NATIVE, twins.leg.token] {
                twins
                    .balances
                    .insert((owner, token), twins.machine.balance(owner, token).try_into().unwrap());
            }
        }
        twins
    }

    /// Mostly the move that comes next, so that sequences get deep; sometimes with one thing wrong.
    fn random_call(&mut self, random: &mut impl Rng) -> (Party, Call, Proof) {
        let (rules, levels) = (&self.agreement.rules, self.leg.amounts.len());
        let moves =
            (0..levels).rev().flat_map(|level| [Action::Lock { level }, Action::Reveal { key: level }]);
        let exists = |action: &Action| rules.actions(self.contract).contains(action);
        let next = moves.filter(exists).find(|action| !self.state.has(*action));
        let action = match (random.gen_range(0..10), next) {
            (0..=4, Some(action)) => action,
            (5 | 6, _) => Action::Settle,
            _ if random.r#gen() => Action::Lock { level: random.gen_range(0..=levels) },
            _ => Action::Reveal { key: random.gen_range(0..=levels) },
        };

        if let Some(next) = next {
            let deadline = rules.demand(self.contract, next, &Signers::none()).unwrap().deadline;
            let last_s = self.agreement.clock().end_of(deadline) / 1000;
            let time_s = match random.gen_range(0..40) {
                0..=9 => last_s,
                10 | 11 => last_s + 1,
                12 => last_s + random.gen_range(0..8 * self.leg.step_ms) / 1000,
                _ => 0,
            };
            self.machine.time_s = self.machine.time_s.max(time_s);
        } else {
            self.machine.time_s += random.gen_range(0..self.leg.step_ms) / 500;
        }

        let demand = rules.demand(self.contract, action, &Signers::none()).ok();
        let mut sender = demand.and_then(|demand| demand.sender).unwrap_or_else(|| random.gen_range(0..3));
        let mut amount = demand.map_or(0, |demand| demand.amount.units());
        let mut proof = Proof::default();
        if let Action::Reveal { key } = action {
            proof.secret = secret(key.try_into().unwrap()).to_vec();
        }
        match random.gen_range(0..20) {
            0 => sender = (sender + random.gen_range(1..3)) % 3,
            1 => amount += 1,
            2 => amount = amount.saturating_sub(1),
            3 => proof.forge(),
            _ => {}
        }
        (sender, Call { action, amount: Amount::new(amount).unwrap(), signers: Signers::none() }, proof)
    }

    /// Makes the call on both twins, and demands the same answer and the same balances.
    fn play(
        &mut self,
        sender: Party,
        call: &Call,
        proof: &Proof,
        seed: u64,
    ) -> Result<Vec<Payout>, Rejection> {
        let (swap, step) = (self.machine.swap, self.agreement.clock().step_at(self.machine.time_s * 1000));
        let party = (sender < 2).then_some(sender);
        let expected = (self.agreement.verify(self.contract, call, proof))
            .and_then(|()| self.agreement.rules.apply(self.contract, &mut self.state, step, party, call));
        let message = self.leg.message(swap, call, proof).map_err(|rejection| rejection.to_string());
        let found = message.and_then(|message| self.machine.send(ACCOUNTS[sender], message));
        assert_eq!(
            found.is_ok(),
            expected.is_ok(),
            "seed {seed}: {call:?} in step {step}: {found:?} {expected:?}"
        );

        let payouts = expected?;
        self.book(call.action, ACCOUNTS[sender], swap, call.amount);
        for payout in &payouts {
            self.book(payout.stake, swap, ACCOUNTS[payout.to], payout.amount);
        }
        for (&(owner, token), &expected) in &self.balances {
            assert_eq!(Ok(self.machine.balance(owner, token)), expected.try_into(), "seed {seed}: {call:?}");
        }
        Ok(payouts)
    }

    fn book(&mut self, stake: Action, from: Address, to: Address, amount: Amount) {
        let token = if stake.funds() == Some(Funds::Asset) { self.leg.token } else { NATIVE };
        *self.balances.get_mut(&(from, token)).unwrap() -= amount.signed();
        *self.balances.get_mut(&(to, token)).unwrap() += amount.signed();
    }
}

#[test]
fn the_bytecode_accepts_and_pays_exactly_what_core_does() {
    play_twins(Machine::new(), false);
}

#[test]
fn so_does_the_contract_for_swaps_against_bitcoin() {
    let mut machine = Machine::new();
    machine.swap = machine.create(contract::bitcoin_creation_code());
    play_twins(machine, true);
}

fn play_twins(mut machine: Machine, is_against_bitcoin: bool) {
    let token = machine.issue(fixtures::token("APR", 18).unwrap());
    let (mut rejections, mut fates) = (BTreeSet::new(), BTreeSet::new());

    for seed in 0..SEEDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut twins = Twins::new(random, machine.clone(), token, is_against_bitcoin);
        for turn in 0..=CALLS {
            let (sender, call, proof) = if turn < CALLS {
                twins.random_call(random)
            } else {
                twins.machine.time_s += twins.leg.step_ms;
                (2, Call::settle(), Proof::default())
            };
            match twins.play(sender, &call, &proof, seed) {
                Ok(payouts) => {
                    fates.extend(payouts.iter().map(|paid| (twins.contract, paid.stake, paid.cause)))
                }
                Err(rejection) => drop(rejections.insert(format!("{rejection:?}"))),
            }
        }
        let left = [NATIVE, token].map(|token| twins.machine.balance(machine.swap, token));
        assert_eq!(left, [0, 0], "seed {seed}");
    }

    // The sequences reached every way for money to leave, and every rule that refuses a call.
    let ends = |level| [Cause::Refunded, if level == 0 { Cause::Redeemed } else { Cause::Forfeited }];
    let of_level = |contract, level| ends(level).map(|cause| (contract, Action::Lock { level }, cause));
    let top = if is_against_bitcoin { 1 } else { 4 };
    let all_fates = (0..2).flat_map(|contract| (0..=top).flat_map(move |level| of_level(contract, level)));
    assert_eq!(fates, all_fates.collect());
    assert_eq!(
        Vec::from_iter(rejections).join(" "),
        "AlreadyDone NoSuchAction NotLocked NothingDue PastDeadline PremiumNotInForce WrongAmount WrongSecret WrongSender"
    );
}
