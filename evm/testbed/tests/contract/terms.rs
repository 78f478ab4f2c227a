//! A leg is its terms: other terms reach neither its state nor its money.

use alloy_primitives::{B256, U256};
use earnest_evm::contract::{self, HedgedSwap};
use earnest_evm::{Leg, Message};
use earnest_evm_testbed::fixtures;
use revm::primitives::hardfork::SpecId;

use crate::gas::DOCS;
use crate::machine::{ALICE, BOB, CAROL, FUNDS, Machine, NATIVE, leg};

#[test]
fn the_deployed_code_is_the_code_that_agents_look_for() {
    let machine = Machine::new();
    assert_eq!(machine.code_hash(machine.swap), contract::code_hash());
    assert!(DOCS.contains(&contract::code_hash().to_string()));

    let mut machine = Machine::new();
    for code in [contract::deals_creation_code(), contract::bitcoin_creation_code()] {
        let deployed = machine.create(code);
        assert!(DOCS.contains(&machine.code_hash(deployed).to_string()), "{}", machine.code_hash(deployed));
    }
}

#[test]
fn changing_any_term_names_another_leg() {
    let mut machine = Machine::new();
    let real = leg(NATIVE, &[1_000, 10]);
    machine.lock(&real, 1).unwrap();
    machine.lock(&real, 0).unwrap();

    let changes: [fn(&mut Leg); 10] = [
        |leg| leg.deal = B256::ZERO,
        |leg| leg.side = 1,
        |leg| leg.sender = CAROL,
        |leg| leg.receiver = CAROL,
        |leg| leg.token = CAROL,
        |leg| leg.start_ms += 1,
        |leg| leg.step_ms += 1,
        |leg| leg.amounts[0] -= 1,
        |leg| leg.amounts[1] -= 1,
        |leg| leg.hashlocks[0] = B256::ZERO,
    ];
    for change in changes {
        let mut other = real.clone();
        change(&mut other);
        assert_eq!(machine.reveal(CAROL, &other, 0).unwrap_err(), "out of turn");
        assert_eq!(machine.clone().settle_late(&other).unwrap_err(), "nothing due");
    }
    assert_eq!(machine.balance(machine.swap, NATIVE), 1_010);
}

#[test]
fn terms_that_could_not_be_settled_are_never_locked() {
    let mut machine = Machine::new();
    let sound = leg(NATIVE, &[1_000, 10]);
    let terms = sound.encode();
    let (longer, third_side) = ([&terms[..], &[0]].concat().into(), Leg { side: 2, ..sound }.encode());
    let too_deep = leg(NATIVE, &[10; 18]).encode();

    for (terms, level) in [(terms.slice(..terms.len() - 1), 1), (longer, 1), (third_side, 1), (too_deep, 17)]
    {
        let call = HedgedSwap::lockCall { terms, level: U256::from(level) };
        let message = Message { value: U256::from(10), ..Message::call(machine.swap, &call) };
        assert!(machine.send(BOB, message).is_err());
    }
    assert_eq!(machine.balance(machine.swap, NATIVE), 0);
}

#[test]
fn a_lock_takes_exactly_its_amount_and_nothing_else_takes_coin() {
    let mut machine = Machine::new();
    let token = machine.issue(fixtures::token("APR", 6).unwrap());
    let (leg, swap) = (leg(token, &[1_000, 10]), machine.swap);
    let with = |wei: u64, message| Message { value: U256::from(wei), ..message };

    assert_eq!(machine.send(BOB, with(9, leg.lock(swap, 1))).unwrap_err(), "wrong amount");
    assert_eq!(machine.send(BOB, with(11, leg.lock(swap, 1))).unwrap_err(), "wrong amount");
    machine.lock(&leg, 1).unwrap();
    assert_eq!(machine.send(ALICE, with(1_000, leg.lock(swap, 0))).unwrap_err(), "wrong amount");
    assert!(machine.send(ALICE, with(1, Message { data: Default::default(), ..leg.settle(swap) })).is_err());
    assert_eq!(machine.balance(swap, NATIVE), 10);
}

#[test]
fn the_deepest_bootstrap_completes_on_a_chain_as_old_as_london() {
    let mut machine = Machine::new();
    machine.fork = SpecId::LONDON;
    let leg = leg(NATIVE, &(1..=17).rev().collect::<Vec<u128>>());
    machine.lock(&leg, 16).unwrap();
    for level in (0..16).rev() {
        machine.lock(&leg, level).unwrap();
        machine.reveal(CAROL, &leg, level).unwrap();
    }
    assert_eq!([ALICE, BOB].map(|party| machine.balance(party, NATIVE)), [FUNDS - 17, FUNDS + 17]);
}
