//! Recipients and tokens that misbehave harm only themselves.

use alloy_primitives::{Address, U256};
use alloy_sol_types::SolEvent;
use earnest_evm::contract::{Erc20, HedgedSwap};
use earnest_evm::{Leg, Message};
use earnest_evm_testbed::deals::secret;
use earnest_evm_testbed::fixtures::{self, Puppet, Quirk, Token, set_quirks};

use crate::machine::{ALICE, Accepted, BOB, CAROL, FUNDS, Machine, NATIVE, leg};

const REVERT: u8 = 1;
const BURN_GAS: u8 = 2;
const RE_ENTER: u8 = 3;

/// Makes `puppet` send a message, at Carol's expense.
fn forward(machine: &mut Machine, puppet: Address, message: Message) -> Result<Accepted, String> {
    let call = Puppet::forwardCall { target: message.to.unwrap(), payload: message.data };
    machine.send(CAROL, Message { value: message.value, ..Message::call(puppet, &call) })
}

fn behave(machine: &mut Machine, puppet: Address, manner: u8, message: Message) {
    let call = Puppet::behaveCall { manner, target: message.to.unwrap(), payload: message.data };
    machine.call(CAROL, puppet, &call).unwrap();
}

fn re_entries(accepted: &Accepted) -> Vec<bool> {
    accepted
        .logs
        .iter()
        .filter_map(|log| Puppet::ReEntered::decode_log(log).ok())
        .map(|log| log.accepted)
        .collect()
}

/// A machine whose contract holds 1,000 of Alice's for a puppet, the puppet's premium of 10, and 5,050 of
/// another deal's.
fn escrowed_for_a_puppet() -> (Machine, Leg) {
    let mut machine = Machine::new();
    let bystander = leg(NATIVE, &[5_000, 50]);
    machine.lock(&bystander, 1).unwrap();
    machine.lock(&bystander, 0).unwrap();
    let leg = Leg { receiver: machine.create(fixtures::puppet().unwrap()), ..leg(NATIVE, &[1_000, 10]) };
    let premium = leg.lock(machine.swap, 1);
    forward(&mut machine, leg.receiver, premium).unwrap();
    machine.lock(&leg, 0).unwrap();
    (machine, leg)
}

/// A machine whose contract holds Bob's premium of 10, and a leg of 1,000 in an odd token.
fn awaiting_an_odd_token(quirks: &[Quirk]) -> (Machine, Leg) {
    let mut machine = Machine::new();
    let leg = leg(machine.issue(fixtures::odd_token().unwrap()), &[1_000, 10]);
    machine.call(CAROL, leg.token, &set_quirks(quirks)).unwrap();
    machine.lock(&leg, 1).unwrap();
    (machine, leg)
}

#[test]
fn a_recipient_that_reverts_or_burns_gas_is_credited_and_can_withdraw_once() {
    for manner in [REVERT, BURN_GAS] {
        let (mut machine, leg) = escrowed_for_a_puppet();
        let (puppet, swap) = (leg.receiver, machine.swap);
        behave(&mut machine, puppet, manner, leg.settle(swap));

        assert!(machine.reveal(CAROL, &leg, 0).unwrap().gas < 110_000);
        assert_eq!(machine.owed(puppet, NATIVE), 1_010);

        let withdraw = |to| Message::call(swap, &HedgedSwap::withdrawCall { token: NATIVE, to });
        assert_eq!(machine.send(BOB, withdraw(BOB)).unwrap_err(), "nothing owed");
        assert!(forward(&mut machine, puppet, withdraw(puppet)).is_err());
        let before = machine.balance(BOB, NATIVE);
        forward(&mut machine, puppet, withdraw(BOB)).unwrap();
        assert_eq!(machine.balance(BOB, NATIVE), before + 1_010);
        assert_eq!(forward(&mut machine, puppet, withdraw(BOB)).unwrap_err(), "nothing owed");
    }
}

#[test]
fn a_party_that_refuses_its_premium_back_does_not_stall_the_other() {
    let mut machine = Machine::new();
    let (puppet, swap) = (machine.create(fixtures::puppet().unwrap()), machine.swap);
    let leg = Leg { side: 1, sender: puppet, ..leg(NATIVE, &[1_000, 100, 10]) };
    behave(&mut machine, puppet, BURN_GAS, leg.settle(swap));
    forward(&mut machine, puppet, leg.lock(swap, 2)).unwrap();
    machine.lock(&leg, 1).unwrap();

    machine.reveal(BOB, &leg, 1).unwrap();
    machine.settle_late(&leg).unwrap();
    assert_eq!((machine.balance(BOB, NATIVE), machine.owed(puppet, NATIVE)), (FUNDS, 10));
}

#[test]
fn re_entering_a_payout_gains_nothing() {
    let (machine, leg) = escrowed_for_a_puppet();
    let (puppet, swap) = (leg.receiver, machine.swap);
    let withdraw = Message::call(swap, &HedgedSwap::withdrawCall { token: NATIVE, to: puppet });
    for again in [leg.reveal(swap, 0, secret(0)), leg.settle(swap), withdraw] {
        let mut machine = machine.clone();
        behave(&mut machine, puppet, RE_ENTER, again);
        machine.reveal(CAROL, &leg, 0).unwrap();
        let owed = machine.owed(puppet, NATIVE);
        assert_eq!(machine.balance(puppet, NATIVE) + owed, 1_010);
        assert_eq!(machine.balance(swap, NATIVE) - owed, 5_050);
    }
}

#[test]
fn re_entering_a_withdrawal_gains_nothing() {
    let (mut machine, leg) = escrowed_for_a_puppet();
    let (puppet, swap) = (leg.receiver, machine.swap);
    let withdraw = Message::call(swap, &HedgedSwap::withdrawCall { token: NATIVE, to: puppet });
    behave(&mut machine, puppet, REVERT, withdraw.clone());
    machine.reveal(CAROL, &leg, 0).unwrap();

    behave(&mut machine, puppet, RE_ENTER, withdraw.clone());
    assert_eq!(re_entries(&forward(&mut machine, puppet, withdraw).unwrap()), [false]);
    assert_eq!([puppet, swap].map(|owner| machine.balance(owner, NATIVE)), [1_010, 5_050]);
}

#[test]
fn a_token_that_returns_no_value_is_redeemed_and_refunded() {
    let (mut machine, leg) = awaiting_an_odd_token(&[Quirk::ReturnsNothing]);
    machine.lock(&leg, 0).unwrap();
    let mut refunded = machine.clone();

    machine.reveal(BOB, &leg, 0).unwrap();
    assert_eq!(machine.balance(BOB, leg.token), FUNDS + 1_000);
    refunded.settle_late(&leg).unwrap();
    assert_eq!([leg.token, NATIVE].map(|token| refunded.balance(ALICE, token)), [FUNDS, FUNDS + 10]);
}

#[test]
fn a_token_that_takes_a_fee_or_does_not_move_is_refused() {
    for (quirk, reason) in [(Quirk::TakesFee, "token takes a fee"), (Quirk::ReturnsFalse, "transfer failed")]
    {
        let (mut machine, leg) = awaiting_an_odd_token(&[quirk]);
        assert_eq!(machine.lock(&leg, 0).unwrap_err(), reason);
        machine.settle_late(&leg).unwrap();
        assert_eq!((machine.balance(ALICE, leg.token), machine.balance(BOB, NATIVE)), (FUNDS, FUNDS));
    }
}

#[test]
fn an_address_without_code_is_no_token() {
    assert!(Machine::new().lock(&leg(CAROL, &[1_000]), 0).is_err());
}

#[test]
fn a_token_that_stops_paying_holds_up_neither_the_secret_nor_the_premium() {
    for quirk in [Quirk::ReturnsFalse, Quirk::Reverts, Quirk::BurnsGas] {
        let (mut machine, leg) = awaiting_an_odd_token(&[]);
        machine.lock(&leg, 0).unwrap();
        machine.call(CAROL, leg.token, &set_quirks(&[quirk])).unwrap();

        assert!(machine.reveal(BOB, &leg, 0).unwrap().gas < 300_000);
        assert_eq!((machine.balance(BOB, NATIVE), machine.owed(BOB, leg.token)), (FUNDS, 1_000));

        let withdraw = HedgedSwap::withdrawCall { token: leg.token, to: BOB };
        assert!(machine.call(BOB, machine.swap, &withdraw).is_err());
        machine.call(CAROL, leg.token, &set_quirks(&[])).unwrap();
        machine.call(BOB, machine.swap, &withdraw).unwrap();
        assert_eq!((machine.balance(BOB, leg.token), machine.owed(BOB, leg.token)), (FUNDS + 1_000, 0));
    }
}

#[test]
fn no_gas_limit_turns_a_good_payout_into_a_credit() {
    let (mut machine, leg) = awaiting_an_odd_token(&[]);
    machine.lock(&leg, 0).unwrap();
    let accepted = (32_000..90_000).step_by(250).filter(|gas_limit| {
        let mut starved = machine.clone();
        starved.gas_limit = *gas_limit;
        let accepted = starved.reveal(CAROL, &leg, 0).is_ok();
        starved.gas_limit = machine.gas_limit;
        assert_eq!((starved.owed(BOB, leg.token), starved.owed(BOB, NATIVE)), (0, 0));
        accepted
    });
    assert_ne!(accepted.count(), 0);
}

#[test]
fn a_deposit_nested_in_another_cannot_hide_a_fee() {
    let (mut machine, honest) = awaiting_an_odd_token(&[Quirk::TakesFee, Quirk::CallsPayer]);
    let (puppet, swap, token) = (machine.create(fixtures::puppet().unwrap()), machine.swap, honest.token);
    let amount = U256::from(2_000);
    machine.call(CAROL, token, &Token::mintCall { owner: puppet, amount }).unwrap();
    forward(&mut machine, puppet, Message::call(token, &Erc20::approveCall { spender: swap, amount }))
        .unwrap();

    // The inner deposit is too small to bear a fee, and would make up the outer one's exactly.
    let [outer, inner] = [1_000, 10].map(|amount| Leg { sender: puppet, ..leg(token, &[amount]) });
    behave(&mut machine, puppet, RE_ENTER, inner.lock(swap, 0));
    assert_eq!(forward(&mut machine, puppet, outer.lock(swap, 0)).unwrap_err(), "token takes a fee");
}

#[test]
fn redeeming_a_deposit_before_it_arrives_takes_nobody_elses_tokens() {
    let (mut machine, honest) = awaiting_an_odd_token(&[Quirk::CallsPayer]);
    machine.lock(&honest, 0).unwrap();
    let (puppet, swap, token) = (machine.create(fixtures::puppet().unwrap()), machine.swap, honest.token);
    let amount = U256::from(1_000);
    forward(&mut machine, puppet, Message::call(token, &Erc20::approveCall { spender: swap, amount }))
        .unwrap();

    let own = Leg { sender: puppet, receiver: puppet, ..leg(token, &[1_000]) };
    behave(&mut machine, puppet, RE_ENTER, own.reveal(swap, 0, secret(0)));
    machine.call(CAROL, token, &Token::mintCall { owner: puppet, amount }).unwrap();
    assert_eq!(forward(&mut machine, puppet, own.lock(swap, 0)).unwrap_err(), "token takes a fee");
    assert_eq!(machine.balance(swap, token), 1_000);
}
