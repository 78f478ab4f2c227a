//! Recipients, tokens and terms that misbehave harm only those who chose them.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolCall;
use earnest_core::{Action, Amount, Deal, Party};
use earnest_evm::Message;
use earnest_evm::contract::{Erc20, HedgedDeals, HedgedSwap};
use earnest_evm_testbed::fixtures::{self, Puppet, Quirk, Token, set_quirks};
use earnest_evm_testbed::parts::{self, Backing};
use rand::seq::SliceRandom;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::table::{House, TICKET, Table, account, example, with_one_ticket};
use crate::machine::{CAROL, NATIVE};

const ALICE: Party = 0;
const BOB: Party = 1;
const ESCROW: Action = Action::Transfer { transfer: 0 };
const KEY: Action = Action::Reveal { key: 0 };
const HUNDRED: i128 = 100_000_000;
const RE_ENTER: u8 = 3;

/// A ring whose first contract takes Alice's 100 for Bob, with no premiums.
fn ring(house: House, backing: Backing) -> Table {
    Table::new(house, Deal { hedged: false, ..example("ring") }, |asset| {
        if asset == 0 { backing } else { Backing::Coin }
    })
}

fn odd_ring(quirks: &[Quirk]) -> Table {
    let mut house = House::with_token(fixtures::odd_token().unwrap());
    house.machine.call(CAROL, house.token, &set_quirks(quirks)).unwrap();
    let backing = Backing::Token(house.token);
    ring(house, backing)
}

fn ticket_auction() -> Table {
    let house = House::new();
    let ticket = Backing::Ticket(house.tickets, TICKET);
    Table::new(
        house,
        with_one_ticket(example("auction")),
        |asset| if asset == 0 { ticket } else { Backing::Coin },
    )
}

#[test]
fn a_bidder_that_burns_gas_holds_up_no_other_payout_and_withdraws_once() {
    let mut table = Table::new(House::new(), example("auction"), |_| Backing::Coin);
    table.act(ALICE, 1, Action::Deposit, &[]).unwrap();
    for bidder in [1, 2] {
        table.act(bidder, 1, Action::Bid { bidder }, &[]).unwrap();
    }
    table.house.machine.make_hostile(account(BOB));
    table.settle_late(1).unwrap();
    assert_eq!([0, 1, 2].map(|party| table.gain(party, NATIVE)), [-2_000_000, -50_000_000, 1_000_000]);

    let withdraw = |to| Message::call(table.house.deals, &HedgedSwap::withdrawCall { token: NATIVE, to });
    let (to_nobody, to_stranger) = (withdraw(Address::ZERO), withdraw(account(5)));
    let machine = &mut table.house.machine;
    assert_eq!(machine.send(account(2), to_stranger.clone()).unwrap_err(), "nothing owed");
    assert_eq!(machine.send(account(BOB), to_nobody).unwrap_err(), "no recipient");
    machine.send(account(BOB), to_stranger.clone()).unwrap();
    assert_eq!(machine.send(account(BOB), to_stranger).unwrap_err(), "nothing owed");
    assert_eq!(table.gain(5, NATIVE), 51_000_000);
}

#[test]
fn a_payee_that_calls_back_is_paid_once() {
    for (name, contract, stake) in [("ring", 0, ESCROW), ("auction", 0, ESCROW)] {
        let mut bystander = Table::new(House::new(), example("two-cycles"), |_| Backing::Coin);
        bystander.act(ALICE, 0, ESCROW, &[]).unwrap();
        let mut table = Table::new(bystander.house, example(name), |_| Backing::Coin);
        let (puppet, deals) = (table.house.machine.create(fixtures::puppet().unwrap()), table.house.deals);
        let mut terms = (*table.agreement).clone();
        terms.chains[0].accounts[ALICE] = puppet.to_vec();
        table.agreement = earnest_core::Agreement::new(terms, Vec::new()).unwrap();
        table.parts[contract] = earnest_evm::Part::of(&table.agreement, contract).unwrap();
        let message = |action| {
            let (call, proof) = parts::call(&table.agreement, contract, action, &[]).unwrap();
            table.message(&[(contract, &call, &proof)]).unwrap()
        };
        let (lock, settle) = (message(stake), message(Action::Settle));
        let forward = Puppet::forwardCall { target: deals, payload: lock.data };
        table
            .house
            .machine
            .send(CAROL, Message { value: lock.value, ..Message::call(puppet, &forward) })
            .unwrap();
        let behave = Puppet::behaveCall { manner: RE_ENTER, target: deals, payload: settle.data };
        table.house.machine.call(CAROL, puppet, &behave).unwrap();

        table.settle_late(contract).unwrap();
        let (paid, owed) = (table.house.machine.balance(puppet, NATIVE), table.house.owed(puppet, NATIVE));
        assert_eq!(U256::from(paid + owed), lock.value, "{name}");
        assert_eq!(table.house.machine.balance(deals, NATIVE) - owed, 2 * HUNDRED as u128);
    }
}

#[test]
fn a_token_that_fails_a_payout_is_credited() {
    for quirk in [Quirk::ReturnsFalse, Quirk::Reverts, Quirk::BurnsGas] {
        let mut table = odd_ring(&[Quirk::ReturnsNothing]);
        let token = table.house.token;
        table.act(ALICE, 0, ESCROW, &[]).unwrap();
        table.house.machine.call(CAROL, token, &set_quirks(&[quirk])).unwrap();
        table.act(BOB, 0, KEY, &[0]).unwrap();
        assert_eq!(table.gain(BOB, token), 0);

        table.house.machine.call(CAROL, token, &set_quirks(&[])).unwrap();
        let withdraw = HedgedSwap::withdrawCall { token, to: account(BOB) };
        table.house.machine.call(account(BOB), table.house.deals, &withdraw).unwrap();
        assert_eq!([table.gain(ALICE, token), table.gain(BOB, token)], [-HUNDRED, HUNDRED]);
    }
}

#[test]
fn a_token_that_takes_a_fee_or_declines_is_no_stake() {
    for (quirk, reason) in [(Quirk::TakesFee, "token takes a fee"), (Quirk::ReturnsFalse, "transfer failed")]
    {
        assert_eq!(odd_ring(&[quirk]).act(ALICE, 0, ESCROW, &[]).unwrap_err(), reason);
    }
}

#[test]
fn no_limit_of_gas_turns_a_payout_into_a_credit() {
    for in_token in [false, true] {
        let house = House::new();
        let (token, backing) =
            if in_token { (house.token, Backing::Token(house.token)) } else { (NATIVE, Backing::Coin) };
        let mut escrowed = ring(house, backing);
        escrowed.act(ALICE, 0, ESCROW, &[]).unwrap();
        let mut gains = Vec::new();
        for gas_limit in (45_000..110_000).step_by(1_000) {
            let mut table = escrowed.clone();
            table.house.machine.gas_limit = gas_limit;
            let is_accepted = table.act(2, 0, KEY, &[0]).is_ok();
            table.house.machine.gas_limit = 1_000_000;
            assert_eq!(table.gain(BOB, token), i128::from(is_accepted) * HUNDRED, "{gas_limit}");
            gains.push(is_accepted);
        }
        assert!(gains.contains(&true) && gains.contains(&false));
    }
}

#[test]
fn a_ticket_goes_to_the_winner_or_waits_for_it() {
    for is_paused in [false, true] {
        let mut table = ticket_auction();
        let (tickets, deals) = (table.house.tickets, table.house.deals);
        table.act(ALICE, 0, ESCROW, &[]).unwrap();
        assert_eq!(table.house.ticket_holder(), deals);
        table.act(ALICE, 0, KEY, &[0]).unwrap();
        table.house.machine.call(CAROL, tickets, &Token::pauseCall { is_paused }).unwrap();
        table.settle_late(0).unwrap();
        table.house.machine.call(CAROL, tickets, &Token::pauseCall { is_paused: false }).unwrap();

        let withdraw = |party| HedgedDeals::withdraw_itemCall {
            token: tickets,
            id: U256::from(TICKET),
            to: account(party),
        };
        assert_eq!(
            table.house.machine.call(account(ALICE), deals, &withdraw(ALICE)).unwrap_err(),
            "nothing owed"
        );
        assert_eq!(table.house.machine.call(account(BOB), deals, &withdraw(BOB)).is_ok(), is_paused);
        assert_eq!(table.house.ticket_holder(), account(BOB));
    }
}

#[test]
fn a_ticket_in_one_deal_cannot_be_staked_in_another() {
    let mut first = ticket_auction();
    first.act(ALICE, 0, ESCROW, &[]).unwrap();
    let mut second = first.clone();
    second.agreement = earnest_core::Agreement::new((*first.agreement).clone(), Vec::new()).unwrap();
    second.parts[0] = earnest_evm::Part::of(&second.agreement, 0).unwrap();
    assert_eq!(second.act(ALICE, 0, ESCROW, &[]).unwrap_err(), "not the owner");
}

#[test]
fn a_batch_passes_over_a_refused_call_and_returns_its_coins() {
    let mut table = Table::new(House::new(), example("two-cycles"), |_| Backing::Coin);
    let calls = [1, 2]
        .map(|transfer| parts::call(&table.agreement, transfer, Action::Transfer { transfer }, &[]).unwrap());
    let batch = table.message(&[(1, &calls[0].0, &calls[0].1), (2, &calls[1].0, &calls[1].1)]).unwrap();

    let short = Message { value: batch.value - U256::ONE, ..batch.clone() };
    assert_eq!(table.house.machine.send(account(BOB), short).unwrap_err(), "wrong amount");
    table.house.machine.send(account(ALICE), batch.clone()).unwrap();
    assert_eq!(table.gain(ALICE, NATIVE), 0, "a batch makes its calls as its own sender");
    table.act(BOB, 1, Action::Transfer { transfer: 1 }, &[]).unwrap();
    table.house.machine.send(account(BOB), batch).unwrap();
    assert_eq!(table.gain(BOB, NATIVE), -2 * HUNDRED);
    assert_eq!(table.house.machine.balance(table.house.deals, NATIVE), 2 * HUNDRED as u128);
}

#[test]
fn a_transfer_may_be_short_only_by_what_it_pays_its_sender() {
    for (name, is_covered) in [("ring", true), ("ring", false), ("auction", false)] {
        let mut table = Table::new(House::new(), example(name), |_| Backing::Coin);
        if is_covered {
            table.act(ALICE, 0, Action::EscrowPremium { transfer: 0 }, &[]).unwrap();
        }
        let (premium, (call, proof)) =
            (-table.gain(ALICE, NATIVE), parts::call(&table.agreement, 0, ESCROW, &[]).unwrap());
        let whole = table.message(&[(0, &call, &proof)]).unwrap();
        for short in [-1, 0, 1, premium, premium + 1] {
            let mut table = table.clone();
            let value = U256::try_from(call.amount.signed() - short).unwrap();
            let is_accepted =
                table.house.machine.send(account(ALICE), Message { value, ..whole.clone() }).is_ok();
            assert_eq!(is_accepted, (0..=premium).contains(&short), "{name} {short}");
            assert_eq!(-table.gain(ALICE, NATIVE), if is_accepted { call.amount.signed() } else { premium });
        }
    }
}

#[test]
fn nobody_can_claim_to_be_a_batch() {
    let house = House::new();
    let backing = Backing::Token(house.token);
    let mut table = ring(house, backing);
    let (call, proof) = parts::call(&table.agreement, 0, ESCROW, &[]).unwrap();
    table.approve(ALICE, 0, &call);
    let honest =
        HedgedDeals::actCall::abi_decode(&table.message(&[(0, &call, &proof)]).unwrap().data).unwrap();
    let forged = HedgedDeals::actCall { batched: account(ALICE).into_word().into(), ..honest };
    assert_eq!(
        table.house.machine.call(account(BOB), table.house.deals, &forged).unwrap_err(),
        "not the sender"
    );
}

/// Takes a sound deal's terms, spoils some bytes, and makes every call in any order at any time.
#[test]
fn made_up_terms_cannot_pay_out_another_deals_money() {
    let mut house = House::new();
    for backing in [Backing::Coin, Backing::Token(house.token)] {
        let mut bystander = ring(house, backing);
        bystander.act(ALICE, 0, ESCROW, &[]).unwrap();
        house = bystander.house;
    }
    let (mut accepted, mut paying) = (0, 0);
    for seed in 0..150 {
        let random = &mut ChaCha8Rng::seed_from_u64(seed);
        let backing = if random.r#gen() { Backing::Coin } else { Backing::Token(house.token) };
        let mut deal = example(["broker", "broker", "auction", "sealed-auction"].choose(random).unwrap());
        deal.hedged = random.r#gen();
        if let earnest_core::Kind::Digraph(digraph) = &mut deal.kind {
            digraph.scheme = earnest_core::Scheme::Tree;
        }
        let mut table = Table::new(house.clone(), deal, |_| backing);
        let (rules, contract) = (table.agreement.rules.clone(), random.gen_range(0..2));
        // The kind, the steps, and the small fields and the amounts of the rows, which come last.
        let spoil = |random: &mut ChaCha8Rng| match random.gen_range(0..4) {
            0 => (Ok(63), random.gen_range(0..8)),
            1 => (Ok(49 + 2 * random.gen_range(0..4)), random.gen_range(0..12)),
            2 => (
                Err(64 * random.gen_range(0..2) + 32 + [1, 2, 3, 5, 7].choose(random).unwrap()),
                random.gen_range(0..3),
            ),
            _ => (Err(32 * random.gen_range(0..4) + [4, 20].choose(random).unwrap()), random.gen_range(0..9)),
        };
        let spoilt: Vec<(Result<usize, usize>, u8)> =
            (0..random.gen_range(1..4)).map(|_| spoil(random)).collect();
        let mut actions = [rules.actions(contract), vec![Action::Settle; 2]].concat().repeat(2);
        let half = actions.len() / 2;
        actions[half..].shuffle(random);
        for action in actions {
            let first = if let Action::Reveal { key } = action {
                Some(rules.key_owners()[key])
            } else {
                action.voter()
            };
            let signers = Vec::from_iter(first);
            let (mut call, proof) = parts::call(&table.agreement, contract, action, &signers).unwrap();
            let sender = rules.demand(contract, action, &call.signers).unwrap().sender.unwrap_or(0);
            if action == Action::Settle || random.gen_ratio(1, 12) {
                table.house.machine.time_s += 3_600 * random.gen_range(0..12);
            }
            if call.action.shows_bid() && random.gen_ratio(1, 4) {
                call.amount = Amount::from(random.gen_range(0..300_000_000));
            }
            let approval = Erc20::approveCall { spender: house.deals, amount: U256::MAX };
            table.house.machine.call(account(sender), house.token, &approval).unwrap();
            let message = table.message(&[(contract, &call, &proof)]).unwrap();
            let mut act = HedgedDeals::actCall::abi_decode(&message.data).unwrap();
            let mut terms = act.leg_terms.to_vec();
            for &(place, byte) in &spoilt {
                let place = place.unwrap_or_else(|from_end| terms.len() - from_end);
                terms[place] = byte;
            }
            act.leg_terms = terms.into();
            let short = U256::from(u64::from(random.gen_ratio(1, 10)) * random.gen_range(0..3_000_000));
            let message = Message { value: message.value.saturating_sub(short), ..message };
            let held = |table: &mut Table| {
                [NATIVE, house.token].map(|token| table.house.machine.balance(house.deals, token))
            };
            let before = held(&mut table);
            let sent = table
                .house
                .machine
                .send(account(sender), Message { data: act.abi_encode().into(), ..message });
            let after = held(&mut table);
            assert!(after.iter().all(|&held| held >= HUNDRED as u128), "seed {seed}: {call:?}");
            accepted += usize::from(sent.is_ok());
            paying += usize::from(after[0] < before[0] || after[1] < before[1]);
        }
    }
    assert!(accepted > 500 && paying > 100, "{accepted} calls were accepted, and {paying} paid");
}
