//! The gas table of `docs/evm-contracts.md`, measured.

use alloy_primitives::{Address, U256};
use earnest_evm::contract::Erc20;
use earnest_evm::{Leg, Message, contract};
use earnest_evm_testbed::ETHER;
use earnest_evm_testbed::fixtures::{self, Token};

use crate::machine::{ALICE, BOB, CAROL, FUNDS, Machine, NATIVE, leg};

pub(crate) const DOCS: &str = include_str!("../../../../docs/evm-contracts.md");

/// Gas for the premiums (their locks and secrets), the escrow with its approval, and the last call.
fn measure(mut machine: Machine, token: Address, premium_rounds: u8, redeemed: bool) -> [u64; 3] {
    let amounts: Vec<u128> = (0..=premium_rounds).map(|level| ETHER / 100_u128.pow(level.into())).collect();
    let leg: Leg = leg(token, &amounts);
    let mut premiums = 0;
    for level in (1..=premium_rounds).rev() {
        premiums += machine.lock(&leg, level).unwrap().gas;
        if level < premium_rounds {
            premiums += machine.reveal(leg.owner(level + 1), &leg, level).unwrap().gas;
        }
    }
    let mut escrow = 0;
    if token != NATIVE {
        let approval = |amount| Erc20::approveCall { spender: machine.swap, amount: U256::from(amount) };
        let (none, exact) = (approval(0), approval(ETHER));
        machine.call(ALICE, token, &none).unwrap();
        // The recipient has none of the token yet, as is usual and dearer.
        machine.call(BOB, token, &Token::transferCall { to: CAROL, amount: U256::from(FUNDS) }).unwrap();
        escrow += machine.call(ALICE, token, &exact).unwrap().gas;
    }
    escrow += machine.lock(&leg, 0).unwrap().gas;
    machine.time_s += if redeemed { 0 } else { leg.step_ms };
    let last =
        if redeemed { machine.reveal(BOB, &leg, 0) } else { machine.send(ALICE, leg.settle(machine.swap)) };
    [premiums, escrow, last.unwrap().gas]
}

pub(crate) fn grouped(gas: u64) -> String {
    match (gas / 1000, gas % 1000) {
        (0, units) => units.to_string(),
        (thousands, units) => format!("{},{units:03}", grouped(thousands)),
    }
}

#[test]
fn an_honest_native_leg_takes_at_most_126_000_gas() {
    let total: u64 = measure(Machine::new(), NATIVE, 1, true).iter().sum();
    assert!(total <= 126_000, "{total}");
}

#[test]
fn the_published_table_is_what_is_measured() {
    let mut machine = Machine::new();
    let token = machine.issue(fixtures::token("APR", 18).unwrap());
    let rows = [
        ("Native coin, hedged", NATIVE, 1, true),
        ("Native coin, hedged, refunded", NATIVE, 1, false),
        ("Native coin, unhedged", NATIVE, 0, true),
        ("Native coin, three premium rounds", NATIVE, 3, true),
        ("ERC-20, hedged", token, 1, true),
    ];
    let mut table = String::new();
    for (name, token, premium_rounds, redeemed) in rows {
        let gas = measure(machine.clone(), token, premium_rounds, redeemed);
        let ([premiums, escrow, last], total) = (gas.map(grouped), grouped(gas.iter().sum()));
        table += &format!("| {name} | {premiums} | {escrow} | {last} | {total} |\n");
    }
    let [swap, deals] = [contract::creation_code(), contract::deals_creation_code()]
        .map(|code| grouped(machine.send(CAROL, Message::create(code)).unwrap().gas));
    let deployment =
        format!("Deploying takes {swap} gas for the swap contract and {deals} for the deals contract");
    println!("{table}\n{deployment}");
    assert!(DOCS.contains(&table) && DOCS.contains(&deployment), "docs/evm-contracts.md is out of date");
}
