//! Fee spikes, and a counterparty that plays in the pool.

use super::*;

#[test]
fn a_claim_outbids_a_spike_of_any_height_that_is_worth_it() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.monitors[BOB].settings.max_fee_rate = Some(200);
    world.call(BOB, SECRET).unwrap();
    world.floor = 5000;
    world.mine(2);
    world.assert_gained(BOB, ASSET, 140 * 5000 * 11 / 10);
}

#[test]
fn a_claim_that_is_passed_over_climbs_to_half_of_what_it_saves_in_time() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.pass_deadline(SECRET);
    world.call(ALICE, TIMEOUT).unwrap();
    let mut bids = Vec::new();
    while world.now_ms() < deadline_ms(&world.contract.agreement, 0, TIMEOUT) {
        bids.push(world.fee(&world.pool[0]));
        world.add_block(Vec::new());
        world.poll(ALICE);
    }
    let half = (ASSET + PREMIUM) as u64 / 2;
    assert!(
        bids.is_sorted_by(|last, next| last + 131 <= *next) && bids[0] == 2 * 131 && bids[3] < 700,
        "{bids:?}"
    );
    assert!((half - 16 * 131..=half).contains(&bids[bids.len() - 3]), "{bids:?}");
}

#[test]
fn a_long_sleep_is_one_round() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.call(BOB, SECRET).unwrap();
    let notes = world.monitors[BOB].notes();
    world.pass_deadline(SECRET);
    world.restore(BOB, notes);
    world.poll(BOB);
    assert_eq!(world.fee(&world.pool[0]), 4 * 2 * 139);
}

#[test]
fn a_claim_that_is_cycled_out_of_the_pool_comes_back_higher_at_the_next_poll() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.pass_deadline(SECRET);
    world.call(ALICE, TIMEOUT).unwrap();
    for _ in 0..5 {
        let evicted = world.pool.remove(0);
        world.poll(ALICE);
        assert!(world.fee(&world.pool[0]) > world.fee(&evicted) * 5 / 4);
    }
    let standing = world.pool.clone();
    world.poll(ALICE);
    assert_eq!(world.pool, standing);
    world.mine(1);
    world.assert_gained(ALICE, PREMIUM, 3000);
}

#[test]
fn a_timeout_outbids_an_escrow_that_is_parked_on_the_premium() {
    let mut world = World::after(&[DEPOSIT]);
    world.call(ALICE, ESCROW).unwrap();
    // The most that version 3 lets a rival pad, with a child, at 2 sat/vB.
    let mut parked = world.pool.remove(0);
    parked.output[2].value -= Amount::from_sat(22_000);
    world.send(&parked);
    world.pass_deadline(ESCROW);
    world.call(BOB, REFUND).unwrap();
    world.add_block(world.pool.clone());
    world.assert_gained(BOB, 0, 30_000);
}

#[test]
fn a_secret_is_in_no_request_unless_it_is_sure_to_be_mined() {
    let mut world = World::after(&[DEPOSIT]);
    world.call(ALICE, ESCROW).unwrap();
    world.mine(1);
    assert!(world.call(BOB, SECRET).is_err(), "the escrow is not confirmed");
    world.floor = 100_000;
    world.mine(2);
    assert_eq!(world.call(BOB, SECRET), Err(NotSent::FeeTooHigh));
    world.floor = 2;
    world.mine(1);
    world.pass_deadline(SECRET);
    assert_eq!(world.call(BOB, SECRET), Err(NotSent::TooLate));
    world.mine(1);
    assert!(
        world.outputs.len() == 8 && world.overheard(BOB).is_empty(),
        "only the coins and the locks were sent"
    );

    world.submit(BOB, &Outgoing { is_disclosed: true, ..world.outgoing(SECRET) }).unwrap();
    world.poll(ALICE);
    assert_eq!(world.overheard(ALICE), [PREIMAGE]);
}

#[test]
fn max_fee_rate_bounds_a_deposit_and_not_an_escrow_that_saves_a_premium() {
    let capped = |locks: &[Action], floor| {
        let mut world = World { floor, ..World::after(locks) };
        world.monitors.iter_mut().for_each(|monitor| monitor.settings.max_fee_rate = Some(20));
        world
    };
    assert_eq!(capped(&[], 21).call(BOB, DEPOSIT), Err(NotSent::FeeTooHigh));
    assert_eq!(capped(&[DEPOSIT], 1000).call(ALICE, ESCROW), Err(NotSent::FeeTooHigh));
    let mut world = capped(&[DEPOSIT], 500);
    world.call(ALICE, ESCROW).unwrap();
    world.mine(1);
    assert_eq!(world.change(ALICE), -ASSET - 500 * 307);
}

#[test]
fn an_escrow_takes_another_coin_for_a_higher_bid_and_says_when_there_is_none() {
    let mut world = World::funded();
    world.give(ALICE, ASSET as u64 + 5000);
    world.mine(2);
    for party in [BOB, ALICE] {
        let coins = world.monitors[party].free_coins();
        world.preparations[party] =
            world.monitors[party].prepare(&world.contract, &coins, Version(3)).unwrap();
    }
    world.preparations[ALICE].handover = world.preparations[BOB].handover.clone();
    world.track(ALICE, true);
    world.call(BOB, DEPOSIT).unwrap();
    world.mine(3);
    let (other, deal) = (contract(false, 2, START_S), world.id().0);
    let alice = &mut world.monitors[ALICE];
    alice.prepare(&other, &alice.free_coins(), Version(3)).unwrap();
    world.floor = 100;
    world.call(ALICE, ESCROW).unwrap();
    assert_eq!(world.monitors[ALICE].standing().underfunded, [deal]);

    world.monitors[ALICE].forget(id_of(&other));
    world.mine(2);
    assert_eq!(world.monitors[ALICE].standing().underfunded, []);
    world.assert_gained(ALICE, 5000, 110 * 375);
}

#[test]
fn a_lock_that_misses_its_deadline_is_cancelled_and_its_coin_freed() {
    for (locks, party, late) in [(&[][..], BOB, DEPOSIT), (&[DEPOSIT], ALICE, ESCROW)] {
        let mut world = World::after(locks);
        world.call(party, late).unwrap();
        let lock = world.pool[0].clone();
        world.pass_deadline(late);
        world.poll(party);
        world.mine(2);
        assert_eq!(world.monitors[party].standing().voided, []);
        world.mine(1);
        assert_eq!(world.monitors[party].standing().voided, [world.id()]);
        assert!(!world.has_inputs(&lock) && world.monitors[party].balance().held == 0.into());
        world.assert_gained(party, 0, 1000);
    }
}

#[test]
fn an_escrow_that_is_hung_on_an_unmined_deposit_does_not_keep_it_from_being_cancelled() {
    let mut world = World::signed(true);
    world.call(BOB, DEPOSIT).unwrap();
    let (deposit, alice) = (world.pool[0].clone(), &world.monitors[ALICE].legs[&world.id()]);
    let (premium, handover) = (OutPoint::new(deposit.compute_txid(), 0), alice.handover.as_ref().unwrap());
    let mut escrow = alice.leg.bare_escrow(premium, Version(3));
    escrow.input.extend(spending(&[alice.coins()[0]], Vec::new()).input);
    escrow
        .output
        .push(TxOut { value: Amount::from_sat(FUNDS - ASSET as u64 - 300), script_pubkey: ScriptBuf::new() });
    alice
        .leg
        .sign_escrow(
            &mut escrow,
            handover.signature_for(premium).unwrap(),
            &alice.own.as_ref().unwrap().1.secret,
        )
        .unwrap();
    assert!(matches!(world.send(&escrow), Reception::Taken { .. }));
    world.restore(BOB, world.monitors[BOB].notes());
    world.pass_deadline(DEPOSIT);
    world.track(BOB, true);
    world.mine(1);
    assert!(!world.has_inputs(&escrow));
    world.assert_gained(BOB, 0, 1000);
}

#[test]
fn an_escrow_in_a_spike_bids_all_the_free_coins_however_many() {
    let mut world = World::funded();
    (0..5).for_each(|_| world.give(ALICE, ASSET as u64 / 5 + 2000));
    world.mine(2);
    for party in [BOB, ALICE] {
        let mut coins = world.monitors[party].free_coins();
        coins.retain(|coin| party == BOB || coin.value.to_sat() < FUNDS);
        world.preparations[party] =
            world.monitors[party].prepare(&world.contract, &coins, Version(3)).unwrap();
    }
    world.preparations[ALICE].handover = world.preparations[BOB].handover.clone();
    world.track(ALICE, true);
    world.call(BOB, DEPOSIT).unwrap();
    world.mine(3);
    world.floor = 100;
    world.call(ALICE, ESCROW).unwrap();
    world.mine(1);
    world.assert_gained(ALICE, 10_000, 100 * (307 + 5 * 68));
}

#[test]
fn a_lock_that_was_never_sent_costs_nothing() {
    let mut world = World::signed(true);
    world.pass_deadline(ESCROW);
    world.mine(2);
    for party in [ALICE, BOB] {
        assert_eq!((world.change(party), world.monitors[party].standing().voided), (0, vec![world.id()]));
    }
}
