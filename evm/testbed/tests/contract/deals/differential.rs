//! Random call sequences, played against the bytecode and against core's contracts.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::Address;
use earnest_core::{
    Action, Amount, Call, Commitments, ContractId, Deal, Decimal, Kind, Party, Payout, Pricing, Proof,
    Rejection, Scheme, Signers, State,
};
use earnest_evm_testbed::parts::{self, Backing};
use rand::seq::{IteratorRandom, SliceRandom};
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::table::{House, Table, account, example};
use crate::machine::{NATIVE, START_S};

const SEEDS: u64 = 400;

/// One contract, kept twice.
struct Twins {
    table: Table,
    contract: ContractId,
    state: State,
    commitments: Commitments,
    /// What each bidder means to bid.
    bids: Vec<Amount>,
    /// The actions that the players have decided never to take.
    shunned: Vec<Action>,
    /// What core's payouts add up to, by account and token.
    balances: BTreeMap<(Address, Address), i128>,
}

fn random_deal(random: &mut impl Rng) -> Deal {
    let mut deal = example(
        ["ring", "two-cycles", "broker", "broker", "auction", "sealed-auction", "sealed-auction"]
            .choose(random)
            .unwrap(),
    );
    deal.hedged = random.gen_ratio(5, 6);
    // Whole seconds put deadlines exactly on a block's time; other lengths put them between two.
    deal.delta_ms = *[1_000, 2_500, 60_000].choose(random).unwrap();
    match &mut deal.kind {
        Kind::Digraph(digraph) => {
            digraph.scheme = if random.r#gen() { Scheme::Paths } else { Scheme::Tree };
            if !digraph.brokered && random.r#gen() {
                digraph.leaders = vec![2, 0];
            }
            for transfer in &mut digraph.transfers {
                transfer.premium = Decimal::new(random.gen_range(1..1_000_000), 3);
            }
        }
        Kind::SealedAuction(sealed) if random.r#gen() => sealed.pricing = Pricing::FirstPrice,
        _ => {}
    }
    deal
}

impl Twins {
    fn new(random: &mut impl Rng, house: House) -> Self {
        let backing = if random.r#gen() { Backing::Coin } else { Backing::Token(house.token) };
        let start_ms = START_S * 1000 + [0, 1, 999].choose(random).unwrap();
        let mut table = Table::starting(house, random_deal(random), |_| backing, start_ms);
        let rules = table.agreement.rules.clone();
        let (contract, parties) = (random.gen_range(0..rules.sites().len()), rules.deal().parties.len());
        // Few amounts, so that ties are common.
        let reserve = rules.deal().bidding().map_or(0, |bidding| bidding.reserve.units());
        let bids = (0..parties).map(|_| Amount::new(reserve * random.gen_range(1..=4)).unwrap()).collect();
        let odds = *[0.0, 0.1, 0.3].choose(random).unwrap();
        let is_auction_key = |action: &Action| reserve > 0 && matches!(action, Action::Reveal { .. });
        let mut shunned = rules.actions(contract);
        shunned.retain(|action| random.gen_bool(if is_auction_key(action) { 0.55 } else { odds }));
        let mut balances = BTreeMap::new();
        for owner in (0..=parties).map(account).chain([table.house.deals]) {
            for token in [NATIVE, table.house.token] {
                balances
                    .insert((owner, token), table.house.machine.balance(owner, token).try_into().unwrap());
            }
        }
        Self {
            table,
            contract,
            state: State::default(),
            commitments: Commitments::default(),
            bids,
            shunned,
            balances,
        }
    }

    /// Signers that the rules take for an action, if a few tries find any.
    fn signers(&self, random: &mut impl Rng, action: Action) -> Signers {
        let rules = &self.table.agreement.rules;
        let mut parties: Vec<Party> = (0..rules.deal().parties.len()).collect();
        let tries = std::iter::repeat_with(|| {
            parties.shuffle(random);
            parties[..random.gen_range(0..=parties.len())].iter().copied().collect::<Signers>()
        });
        tries
            .take(60)
            .find(|signers| rules.demand(self.contract, action, signers).is_ok())
            .unwrap_or_default()
    }

    /// Mostly the call that is due next, so that sequences get deep; sometimes with one thing wrong.
    fn random_call(&mut self, random: &mut impl Rng) -> (Party, Call, Proof) {
        let (rules, clock) = (self.table.agreement.rules.clone(), self.table.agreement.clock());
        let (parties, now) =
            (rules.deal().parties.len(), clock.step_at(self.table.house.machine.time_s * 1000));
        let mut open = Vec::new();
        for action in rules.actions(self.contract).into_iter().filter(|action| !self.state.has(*action)) {
            let signers = self.signers(random, action);
            let deadline = rules.demand(self.contract, action, &signers).map_or(0, |demand| demand.deadline);
            if deadline >= now && !self.shunned.contains(&action) {
                open.push((deadline, random.r#gen::<u8>(), action, signers));
            }
        }
        let next = open.into_iter().min();
        let due_s = clock.end_of(next.as_ref().map_or(now + 1, |next| next.0)) / 1000;
        let time_s = match random.gen_range(0..40) {
            _ if next.is_none() => due_s + random.gen_range(0..2),
            0..=14 => due_s,
            15 => due_s + 1,
            _ => 0,
        };
        self.table.house.machine.time_s = self.table.house.machine.time_s.max(time_s);

        let (action, mut signers) = match (random.gen_range(0..10), next) {
            (0..=6, Some((_, _, action, signers))) => (action, signers),
            (0..=7, _) => (Action::Settle, Signers::none()),
            (way, _) => {
                let from = if way == 8 { self.contract } else { random.gen_range(0..rules.sites().len()) };
                let action = rules.actions(from).into_iter().choose(random).unwrap();
                (action, self.signers(random, action))
            }
        };
        let demand = rules.demand(self.contract, action, &signers).ok();
        let mut sender =
            demand.and_then(|demand| demand.sender).unwrap_or_else(|| random.gen_range(0..=parties));
        let bid = self.bids[sender % parties];
        let mut amount =
            if action.shows_bid() { bid.units() } else { demand.map_or(0, |demand| demand.amount.units()) };
        let flaw = random.gen_range(0..36);
        match flaw {
            0 => sender = (sender + random.gen_range(1..=parties)) % (parties + 1),
            1 => amount += 1,
            2 => amount = amount.saturating_sub(1),
            3 => signers = signers.then(random.gen_range(0..=parties)),
            4 => signers = signers.iter().rev().collect(),
            5 => signers = signers.iter().skip(1).collect(),
            _ => {}
        }
        let call = Call { action, amount: Amount::new(amount).unwrap(), signers };
        // A bid out of range can be opened only after a commitment to it.
        if let (10..=14, Action::Commit { bidder }) = (flaw, action) {
            self.bids[bidder] = Amount::new(*[1, amount + 1].choose(random).unwrap()).unwrap();
        }
        let mut proof = parts::prove(&self.table.agreement, &call, self.bids[sender % parties]);
        match flaw {
            7 => proof.forge(),
            8 => proof.signatures.iter_mut().take(1).for_each(|signature| signature[40] ^= 1),
            9 => proof.secret.truncate(31),
            _ => {}
        }
        (sender, call, proof)
    }

    /// Makes the call on both twins, and demands the same answer and the same balances.
    fn play(
        &mut self,
        sender: Party,
        call: &Call,
        proof: &Proof,
        seed: u64,
    ) -> Result<Vec<Payout>, Rejection> {
        let (terms, deals) = (&self.table.agreement, self.table.house.deals);
        let step = terms.clock().step_at(self.table.house.machine.time_s * 1000);
        let party = (sender < terms.keys.len()).then_some(sender);
        let expected = (terms.verify_against(&self.commitments, self.contract, call, proof))
            .and_then(|()| terms.rules.apply(self.contract, &mut self.state, step, party, call));
        let found = self.table.send(sender, self.contract, call, proof).map(drop);
        assert_eq!(
            found.is_ok(),
            expected.is_ok(),
            "seed {seed}: {call:?} in step {step}: {found:?} {expected:?}"
        );

        let payouts = expected?;
        self.commitments.add(call, proof);
        if call.action.funds().is_some() {
            self.book(call.action, account(sender), deals, call.amount);
        }
        for payout in &payouts {
            self.book(payout.stake, deals, account(payout.to), payout.amount);
        }
        for (&(owner, token), &expected) in &self.balances {
            assert_eq!(
                Ok(self.table.house.machine.balance(owner, token)),
                expected.try_into(),
                "seed {seed}: {call:?}"
            );
        }
        Ok(payouts)
    }

    fn book(&mut self, stake: Action, from: Address, to: Address, amount: Amount) {
        let token = self.table.currency(self.contract, stake);
        *self.balances.get_mut(&(from, token)).unwrap() -= amount.signed();
        *self.balances.get_mut(&(to, token)).unwrap() += amount.signed();
    }
}

#[test]
fn the_bytecode_accepts_and_pays_exactly_what_core_does() {
    let house = House::new();
    let (mut rejections, mut fates) = (BTreeSet::new(), BTreeSet::new());

    for seed in 0..SEEDS {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let mut twins = Twins::new(random, house.clone());
        let calls = 2 * twins.table.agreement.rules.actions(twins.contract).len() + 12;
        for turn in 0..=calls {
            let (sender, call, proof) = if turn < calls {
                twins.random_call(random)
            } else {
                twins.table.go_to(1000);
                (0, Call::settle(), Proof::default())
            };
            match twins.play(sender, &call, &proof, seed) {
                Ok(payouts) => fates.extend(payouts.iter().map(|paid| {
                    format!("{}:{:?}", format!("{:?}", paid.stake).split(' ').next().unwrap(), paid.cause)
                })),
                Err(rejection) => drop(rejections.insert(format!("{rejection:?}"))),
            }
        }
        let left = [NATIVE, house.token].map(|token| twins.table.house.machine.balance(house.deals, token));
        assert_eq!(left, [0, 0], "seed {seed}");
    }

    // The sequences reached every way for money to leave, and every rule that refuses a call.
    assert_eq!(
        Vec::from_iter(fates).join(" "),
        "Bid:Redeemed Bid:Refunded Commit:Redeemed Commit:Refunded Deposit:Forfeited Deposit:Refunded \
         EscrowPremium:Forfeited EscrowPremium:Refunded OpeningPremium:Forfeited OpeningPremium:Refunded \
         RedemptionPremium:Forfeited RedemptionPremium:Refunded Transfer:Redeemed Transfer:Refunded"
    );
    assert_eq!(
        Vec::from_iter(rejections).join(" "),
        "AboveCeiling AlreadyDone BelowReserve CommitmentLength ForeignSigner ForgedSigner NoSuchAction NotCommitted \
         NothingDue PastDeadline PremiumNotInForce RepeatedSigner SecretLength TradeExceedsBalance WrongAmount \
         WrongOpening WrongSecret WrongSender WrongSigners"
    );
}
