//! Disks that are lost or old, and reorgs.

use std::collections::HashSet;

use earnest_link::{Clues, FoundDeal};

use super::*;

/// Whether each deal that a party finds holds money, and its secrets.
fn found(world: &World, party: usize) -> Vec<(bool, Vec<[u8; 32]>)> {
    let deals = world.monitors[party].found(&HashSet::new());
    assert!(deals.iter().all(|own| own.deal == FoundDeal::short_id(world.id().0) && own.has_played));
    deals.into_iter().map(|own| (own.holds_money, own.clues.secrets)).collect()
}

#[test]
fn every_kind_of_lock_is_found_and_taken_back_with_the_phrase_alone() {
    let mut unhedged = World::signed(false);
    unhedged.call(ALICE, ESCROW).unwrap();
    unhedged.mine(1);
    for (mut world, party, awaited, gain) in [
        (World::after(&[DEPOSIT]), BOB, ESCROW, 0),
        (World::after(&[DEPOSIT, ESCROW]), ALICE, SECRET, PREMIUM),
        (unhedged, ALICE, SECRET, 0),
    ] {
        world.wipe(party);
        world.poll(party);
        assert!(found(&world, party) == [(true, vec![])] && world.pool.is_empty());
        world.restore(party, world.monitors[party].notes());
        world.pass_deadline(awaited);
        world.poll(party);
        world.mine(3);
        world.assert_gained(party, gain, 1000);
        assert_eq!(found(&world, party), [(false, vec![])]);
    }
}

#[test]
fn a_lock_that_was_spent_in_a_pruned_block_holds_no_money() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.wipe(ALICE);
    world.poll(ALICE);
    world.call(BOB, SECRET).unwrap();
    world.add_block(world.pool.clone());
    let (height, alice) = (world.blocks.len() as u32 - 1, &mut world.monitors[ALICE]);
    let search = Search { coins: Vec::new(), height, unseen_from: None, spent: alice.stray_outputs() };
    alice.apply(News::Searched(search, (height, world.blocks[height as usize].0)));
    world.mine(2);
    assert_eq!(found(&world, ALICE), [(false, vec![])]);
}

#[test]
fn an_escrow_in_a_pruned_block_is_still_seen_to_be_redeemed_in_one_that_is_kept() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    let (id, base) = (world.id(), (world.blocks.len() as u32 - 1, world.blocks[world.blocks.len() - 1].0));
    world.call(BOB, SECRET).unwrap();
    world.mine(3);
    world.monitors[ALICE].apply(News::Rewound(base.0, base.1));
    world.monitors[ALICE].apply(News::Reached(id, Some(Vec::new())));
    world.poll(ALICE);
    assert_eq!(world.monitors[ALICE].calls(id).len(), 3);
}

#[test]
fn a_lock_tells_no_other_wallet_anything() {
    let mut world = World::after(&[DEPOSIT]);
    world.wipe(ALICE);
    world.poll(ALICE);
    assert_eq!(found(&world, ALICE), []);
    let hint = world.mined().last().unwrap().output[1].script_pubkey.to_bytes();
    assert!(!hint.windows(4).any(|bytes| bytes == &world.id().0.0[..4]));
}

#[test]
fn a_depositor_with_no_terms_redeems_with_a_secret_from_another_chain() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.wipe(BOB);
    let deal = world.id().0;
    for (secret, sent) in [([8; 32], 0), (PREIMAGE, 1)] {
        world.poll(BOB);
        world.monitors[BOB].learn(deal, &Clues { secrets: vec![secret], ..Clues::default() });
        world.poll(BOB);
        assert!(world.pool.len() == sent && world.monitors[BOB].salvage(deal).holds_money);
    }
    world.mine(3);
    world.assert_gained(BOB, ASSET, 1000);
    assert!(!world.monitors[BOB].salvage(deal).holds_money);
}

#[test]
fn a_backup_that_is_one_deal_old_sees_the_secret_in_the_pool_and_in_a_block() {
    let backup = World::funded().monitors[ALICE].notes();
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    world.call(BOB, SECRET).unwrap();
    for (blocks, holds_money) in [(0, true), (3, false)] {
        world.mine(blocks);
        world.restore(ALICE, backup.clone());
        world.poll(ALICE);
        assert_eq!(found(&world, ALICE), [(holds_money, vec![PREIMAGE])]);
        assert_eq!(world.monitors[ALICE].salvage(world.id().0).clues.secrets, [PREIMAGE]);
    }
}

#[test]
fn a_deal_that_is_taken_up_with_terms_alone_is_played_to_its_end() {
    for (party, claim, gain) in [(ALICE, TIMEOUT, PREMIUM), (BOB, SECRET, ASSET)] {
        let mut world = World::after(&[DEPOSIT, ESCROW]);
        world.wipe(party);
        world.poll(party);
        world.track(party, false);
        let id = world.id();
        assert!(world.monitors[party].calls(id).len() == 2 && found(&world, party).is_empty());
        if claim == TIMEOUT {
            world.pass_deadline(SECRET);
        }
        world.call(party, claim).unwrap();
        world.mine(1);
        world.assert_gained(party, gain, 1000);
    }
}

#[test]
fn a_deep_reorg_is_reported_until_the_calls_are_asked_for_again() {
    let mut world = World::after(&[DEPOSIT, ESCROW]);
    let (id, mut told) = (world.id(), Told::default());
    assert_eq!(world.monitors[BOB].news(&mut told).events.len(), 2);
    world.reorganise(world.blocks.len() - 3);
    world.pool.clear();
    world.poll(BOB);
    assert_eq!(world.monitors[BOB].news(&mut told).standing.unwrap().reorged, [id.0]);
    assert_eq!(world.monitors[BOB].calls(id).len(), 1);
    assert_eq!(world.monitors[BOB].standing().reorged, []);

    // He has sent her escrow again, and does not time out under it.
    world.pass_deadline(ESCROW);
    assert!(world.call(BOB, REFUND).is_err());
    world.mine(3);
    assert_eq!(world.monitors[BOB].news(&mut told).events.last().unwrap().call.action, ESCROW);
}

#[test]
fn a_deposit_that_an_escrow_rests_on_is_not_cancelled_whatever_the_notes_say() {
    for keeps_notes in [true, false] {
        let mut world = World::signed(true);
        let (backup, height) = (world.monitors[BOB].notes(), world.blocks.len());
        for (party, lock) in [(BOB, DEPOSIT), (ALICE, ESCROW)] {
            world.call(party, lock).unwrap();
            world.mine(3);
        }
        world.reorganise(height);
        world.pass_deadline(DEPOSIT);
        world.restore(BOB, if keeps_notes { world.monitors[BOB].notes() } else { backup });
        world.track(BOB, true);
        world.mine(3);
        world.call(BOB, SECRET).unwrap();
        world.mine(1);
        world.assert_gained(BOB, ASSET, 1000);
    }
}

#[test]
fn a_lock_that_an_old_disk_has_no_record_of_is_cancelled() {
    let mut world = World::after(&[DEPOSIT]);
    let backup = world.monitors[ALICE].notes();
    world.call(ALICE, ESCROW).unwrap();
    let withheld = world.pool.remove(0);
    world.pass_deadline(ESCROW);
    world.restore(ALICE, backup);
    world.track(ALICE, true);
    world.mine(1);
    assert!(!world.has_inputs(&withheld));
}

#[test]
fn another_wallets_notes_are_left_alone() {
    let world = World::signed(true);
    let mut bob = Monitor::new(read(json!({})).unwrap(), keys(BOB));
    assert!(bob.load(world.monitors[ALICE].notes()).is_empty());
    assert!(bob.notes().keys().all(|name| !world.monitors[ALICE].notes().contains_key(name)));
}
