//! Confirmations, reorgs, and endpoints that limit or lose logs.

use earnest_core::{Action, History};
use earnest_evm_testbed::Faults;
use earnest_evm_testbed::deals::secret;
use earnest_link::Chain;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, ESCROW, PREMIUM, REDEEM, STEP_S, Scene};

#[tokio::test]
async fn a_lock_is_reported_once_and_only_when_confirmed() {
    let scene = Scene::new().await;
    let mut updates = scene.watch(&scene.fresh(BOB), 0).await;
    scene.land(BOB, PREMIUM).await;
    let mut reports = Vec::new();
    for _ in 0..4 {
        reports.push(scene.news(&mut updates).await);
        scene.mine(1).await;
    }
    assert_eq!(reports, [vec![], vec![], vec![PREMIUM], vec![]]);
}

#[tokio::test]
async fn a_secret_is_overheard_in_its_first_block() {
    let scene = Scene::new().await;
    for (party, action) in [(BOB, PREMIUM), (ALICE, ESCROW), (BOB, REDEEM)] {
        scene.land(party, action).await;
    }
    let update = scene.look(&mut scene.watch(&scene.fresh(BOB), 0).await).await;
    assert_eq!(update.overheard, [(scene.agreement.id(), secret(0).0)]);
    assert_eq!(update.events.len(), 1);
}

#[tokio::test]
async fn confirmed_calls_replay_through_core() {
    let scene = Scene::new().await;
    scene.land(BOB, PREMIUM).await;
    scene.land(ALICE, ESCROW).await;
    scene.network.node.mine_after(6 * STEP_S).await.unwrap();
    scene.land(ALICE, Action::Settle).await;
    scene.mine(CONFIRMATIONS).await;

    let mut history = History::new(scene.agreement.rules.clone(), scene.agreement.start_ms);
    for event in scene.look(&mut scene.watch(&scene.fresh(BOB), 0).await).await.events {
        event.replay(&scene.agreement, &mut history).unwrap();
    }
    let senders: Vec<_> = history.entries().iter().map(|entry| entry.sender).collect();
    assert_eq!(senders, [Some(BOB), Some(ALICE), Some(ALICE)]);
    assert_eq!(history.states()[0].held().count(), 0);
}

#[tokio::test]
async fn a_lock_that_a_reorg_drops_is_never_relied_on() {
    let scene = Scene::new().await;
    let mut updates = scene.watch(&scene.fresh(BOB), 0).await;
    scene.land(BOB, PREMIUM).await;
    scene.mine(1).await;
    assert_eq!(scene.news(&mut updates).await, []);

    scene.network.node.reorg(2).await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.news(&mut updates).await, []);

    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.news(&mut updates).await, [PREMIUM]);
}

#[tokio::test]
async fn a_reorg_past_the_confirmations_that_undoes_nothing_is_nothing() {
    let scene = Scene::new().await;
    let (node, bob) = (&scene.network.node, scene.fresh(BOB));
    let (mut updates, fork) = (scene.watch(&bob, 0).await, node.head().await.unwrap().number);
    scene.land(BOB, PREMIUM).await;
    scene.mine(5).await;
    assert_eq!(scene.news(&mut updates).await, [PREMIUM]);

    let signed = node.blocks_since(fork).await.unwrap().remove(0).1;
    node.reorg(6).await.unwrap();
    node.replay(&[(node.head().await.unwrap().timestamp + 1, signed)]).await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert!(bob.present().await.is_err(), "nothing is locked until the stream has looked");
    let update = scene.look(&mut updates).await;
    assert_eq!((update.events.len(), update.standing.unwrap().reorged, update.checkpoint), (0, vec![], None));
    assert!(bob.present().await.is_ok());
    scene.land(ALICE, ESCROW).await;
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.news(&mut updates).await, [ESCROW]);
}

#[tokio::test]
async fn a_reorg_that_undoes_a_reported_call_stops_only_its_deal_and_only_until_it_is_read_again() {
    let mut scene = Scene::new().await;
    let (bob, untouched) = (scene.fresh(BOB), scene.agreement.clone());
    bob.track(&scene.contract().into());
    scene.land(BOB, PREMIUM).await;
    scene.agreement = Scene::agree(&scene.network, &scene.wallets, alloy_primitives::Address::ZERO).await;
    let (undone, mut updates) = (scene.contract(), scene.watch(&bob, 0).await);
    scene.land(BOB, PREMIUM).await;
    scene.land(ALICE, ESCROW).await;
    scene.mine(4).await;
    assert_eq!(scene.news(&mut updates).await, [PREMIUM, PREMIUM, ESCROW]);

    scene.network.node.reorg(5).await.unwrap();
    let second = std::mem::replace(&mut scene.agreement, untouched);
    scene.land(ALICE, ESCROW).await;
    scene.mine(CONFIRMATIONS).await;
    // A new connection knows what the last one reported.
    let mut updates = bob.updates(None).await.unwrap();
    let update = scene.look(&mut updates).await;
    assert_eq!(update.standing.unwrap().reorged, [second.id()]);
    assert_eq!(Vec::from_iter(update.events.iter().map(|event| event.deal)), [scene.agreement.id(); 2]);

    assert_eq!(bob.calls(&[undone]).await.unwrap().len(), 1);
    scene.agreement = second;
    scene.land(ALICE, ESCROW).await;
    scene.mine(CONFIRMATIONS).await;
    let update = scene.look(&mut updates).await;
    assert_eq!(
        (update.events.last().unwrap().call.action, update.standing.unwrap().reorged),
        (ESCROW, vec![])
    );
}

#[tokio::test]
async fn a_step_stays_open_while_the_next_block_can_share_the_timestamp_of_its_deadline() {
    let scene = Scene::new().await;
    let (bob, clock) =
        (scene.client(BOB, serde_json::json!({ "confirmations": 1 })), scene.agreement.clock());
    for (seconds, closed) in [(STEP_S, 0), (1, 1)] {
        scene.network.node.mine_empty(seconds).await.unwrap();
        assert_eq!(clock.closed_before(scene.show(&bob).await.head.unwrap().next_ms), closed);
    }
}

#[tokio::test]
async fn old_calls_are_found_within_any_limit_on_log_ranges() {
    let scene = Scene::new().await;
    for (party, action) in [(BOB, PREMIUM), (ALICE, ESCROW), (BOB, REDEEM)] {
        scene.land(party, action).await;
        scene.mine(11).await;
    }
    for max_log_range in [1, 7, 10].map(Some) {
        scene.network.node.set_faults(Faults { max_log_range, ..Faults::default() }).await;
        assert_eq!(scene.accepted().await, [PREMIUM, ESCROW, REDEEM]);
    }
}

#[tokio::test]
async fn missing_logs_or_answers_are_never_taken_for_absence() {
    let scene = Scene::new().await;
    let bob = scene.fresh(BOB);
    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    for faults in
        [Faults { hide_logs: true, ..Faults::default() }, Faults { down: true, ..Faults::default() }]
    {
        scene.network.node.set_faults(faults).await;
        assert!(bob.calls(&[scene.contract()]).await.is_err());
    }
    scene.network.node.set_faults(Faults::default()).await;
    assert_eq!(bob.calls(&[scene.contract()]).await.unwrap().len(), 1);
}
