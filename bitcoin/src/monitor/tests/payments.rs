//! The wallet's daily work.

use earnest_link::{Balance, Stage};

use super::*;
use crate::{
    Error,
    monitor::{Job, as_written},
};

fn payee() -> ScriptBuf {
    keys(BOB).script(false, 40).unwrap()
}

impl World {
    fn pay(
        &mut self,
        to: ScriptBuf,
        satoshis: u64,
        is_less_fee: bool,
    ) -> Result<earnest_link::Payment, Error> {
        let alice = &mut self.monitors[ALICE];
        let id = alice.add_payment(to, Amount::from_sat(satoshis), is_less_fee, &alice.free_coins())?;
        self.carry_out(ALICE, Input::Asked(Job::Payment(id)))?;
        Ok(self.monitors[ALICE].keep_if_sent(id).unwrap())
    }

    fn stages(&self) -> Vec<Stage> {
        self.monitors[ALICE].payments().into_iter().map(|payment| payment.stage).collect()
    }
}

#[test]
fn a_payment_is_told_truly_at_each_stage_across_restarts() {
    let mut world = World::funded();
    let first = world.pay(payee(), 10_000_000, false).unwrap();
    let expected = Balance {
        total: FUNDS.into(),
        leaving: 10_000_282.into(),
        held: FUNDS.into(),
        unconfirmed: 0.into(),
    };
    assert_eq!(world.monitors[ALICE].balance(), expected);
    world.floor = 20;
    for stage in [Stage::Waiting, Stage::Mined, Stage::Mined, Stage::Confirmed] {
        world.restore(ALICE, world.monitors[ALICE].notes());
        world.mine(1);
        assert_eq!(world.stages(), [stage]);
    }
    let last = world.monitors[ALICE].payments().remove(0);
    assert!(last.id == first.id && last.transaction != first.transaction);
    assert_eq!(last.transaction, as_written(world.mined().last().unwrap().compute_txid()));
    assert_eq!((world.paid_to(&[payee()]), world.change(ALICE)), (10_000_000, -10_000_000 - 20 * 141));
}

#[test]
fn a_version_that_the_notes_lack_is_still_the_payment() {
    let mut world = World::funded();
    world.pay(payee(), 10_000_000, false).unwrap();
    let backup = world.monitors[ALICE].notes();
    world.floor = 20;
    world.mine(4);
    world.restore(ALICE, backup);
    world.mine(1);
    assert_eq!((world.stages(), world.paid_to(&[payee()])), (vec![Stage::Confirmed], 10_000_000));
}

#[test]
fn a_payment_whose_coin_goes_elsewhere_has_failed() {
    let mut world = World::funded();
    world.pay(payee(), 10_000_000, false).unwrap();
    world.pay(payee(), 20_000_000, false).unwrap();
    world.add_block(vec![spending(&[world.pool[0].input[0].previous_output], Vec::new())]);
    world.mine(4);
    assert!(matches!(world.stages()[..], [Stage::Failed(_), Stage::Failed(_)]));
}

#[test]
fn later_payments_spend_the_change_of_the_first_and_bid_for_it() {
    let mut world = World::funded();
    for satoshis in [1_000_000, 2_000_000, 4_000_000] {
        world.pay(payee(), satoshis, false).unwrap();
    }
    world.floor = 20;
    world.mine(2);
    world.pay(payee(), 8_000_000, false).unwrap();
    world.mine(3);
    assert_eq!((world.stages(), world.paid_to(&[payee()])), (vec![Stage::Confirmed; 4], 15_000_000));
    world.assert_gained(ALICE, -15_000_000, 4 * 20 * 141);
}

#[test]
fn a_later_payment_follows_whichever_version_of_the_first_is_mined() {
    let mut world = World::funded();
    world.pay(payee(), 1_000_000, false).unwrap();
    let first = world.pool.clone();
    world.floor = 20;
    world.mine(1);
    world.pay(payee(), 2_000_000, false).unwrap();
    world.add_block(first);
    world.mine(4);
    assert_eq!((world.stages(), world.paid_to(&[payee()])), (vec![Stage::Confirmed; 2], 3_000_000));
}

#[test]
fn the_wallet_can_be_emptied_but_for_what_a_deal_has() {
    let mut world = World::signed(true);
    (0..20).for_each(|_| world.give(ALICE, 1_000_000));
    world.mine(2);
    assert!(matches!(world.pay(payee(), 20_000_000, false), Err(Error::NoCoins)));
    let payment = world.pay(payee(), 2 * FUNDS, true).unwrap();
    world.mine(1);
    assert_eq!((world.change(ALICE), payment.amount), (0, world.paid_to(&[payee()]).into()));
    assert!(world.paid_to(&[payee()]) >= 20_000_000 - 2 * 1440);
}

#[test]
fn a_restored_wallet_sees_a_payment_to_an_address_that_it_gave_out_long_ago() {
    let mut world = World::funded();
    world.restore(ALICE, world.monitors[ALICE].notes());
    let output =
        TxOut { value: Amount::from_sat(FUNDS), script_pubkey: keys(ALICE).script(false, 79).unwrap() };
    world.add_block(vec![spending(&[OutPoint::new(Hash::all_zeros(), 99)], vec![output])]);
    world.poll(ALICE);
    assert_eq!(world.monitors[ALICE].balance().total, (2 * FUNDS).into());
}

#[test]
fn some_change_stays_while_a_lock_holds_money() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.pay(payee(), FUNDS, true).unwrap();
    world.mine(1);
    assert_eq!(world.change(ALICE), 330 - FUNDS as i64);
}

#[test]
fn a_parent_that_the_pool_has_dropped_bids_again() {
    let mut world = World::funded();
    world.pay(payee(), 1_000_000, false).unwrap();
    world.pay(payee(), 2_000_000, false).unwrap();
    world.floor = 20;
    world.pool.clear();
    world.poll(ALICE);
    assert_eq!(world.fee(&world.pool[0]), 20 * 141);
    world.mine(1);
    assert_eq!(world.paid_to(&[payee()]), 3_000_000);
}

#[test]
fn a_sum_less_its_fee_is_all_that_leaves() {
    for (sum, leaves) in [(30_000_000, 30_000_000), (FUNDS - 100, FUNDS - 330)] {
        let mut world = World::funded();
        world.pay(payee(), sum, true).unwrap();
        world.mine(1);
        assert_eq!(world.change(ALICE), -(leaves as i64));
    }
}

#[test]
fn paying_ones_own_address_splits_a_coin_whose_halves_are_free_once_confirmed() {
    let mut world = World::funded();
    let own = world.monitors[ALICE].coins().next_script(&keys(ALICE), false).unwrap();
    world.pay(own, FUNDS / 2, false).unwrap();
    assert_eq!(world.monitors[ALICE].balance().leaving, 282.into());
    world.mine(2);
    assert_eq!(world.monitors[ALICE].balance().unconfirmed, (FUNDS - 282).into());
    world.mine(1);
    assert_eq!(
        (world.monitors[ALICE].free_coins().len(), world.monitors[ALICE].balance().held),
        (2, 0.into())
    );
}
