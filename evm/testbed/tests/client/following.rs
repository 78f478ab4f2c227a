//! Confirmations, reorgs, and endpoints that limit or lose logs.

use earnest_core::{Action, History};
use earnest_evm::Error;
use earnest_evm_testbed::Faults;
use earnest_evm_testbed::deals::secret;

use crate::scene::{ALICE, BOB, CONFIRMATIONS, ESCROW, PREMIUM, REDEEM, STEP_S, Scene};

#[tokio::test]
async fn a_lock_is_reported_once_and_only_when_confirmed() {
    let scene = Scene::new().await;
    let mut follower = scene.follower();
    scene.land(BOB, PREMIUM).await;
    let mut reports = Vec::new();
    for _ in 0..4 {
        reports.push(scene.news(&mut follower).await);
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
    let update = scene.look(&mut scene.follower()).await.unwrap();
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
    for event in scene.look(&mut scene.follower()).await.unwrap().events {
        event.replay(&scene.agreement, &mut history).unwrap();
    }
    let senders: Vec<_> = history.entries().iter().map(|entry| entry.sender).collect();
    assert_eq!(senders, [Some(BOB), Some(ALICE), Some(ALICE)]);
    assert_eq!(history.states()[0].held().count(), 0);
}

#[tokio::test]
async fn a_lock_that_a_reorg_drops_is_never_relied_on() {
    let scene = Scene::new().await;
    let mut follower = scene.follower();
    scene.land(BOB, PREMIUM).await;
    scene.mine(1).await;
    assert_eq!(scene.news(&mut follower).await, []);

    scene.network.node.reorg(2).await.unwrap();
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.news(&mut follower).await, []);

    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    assert_eq!(scene.news(&mut follower).await, [PREMIUM]);
}

#[tokio::test]
async fn a_reorg_past_the_confirmations_is_an_error_only_if_it_takes_a_reported_call() {
    let scene = Scene::new().await;
    let mut follower = scene.follower();
    scene.land(BOB, PREMIUM).await;
    scene.mine(5).await;
    assert_eq!(scene.news(&mut follower).await, [PREMIUM]);

    scene.network.node.reorg(5).await.unwrap();
    assert_eq!(scene.news(&mut follower).await, []);
    scene.network.node.reorg(7).await.unwrap();
    assert!(matches!(scene.look(&mut follower).await, Err(Error::DeepReorg { .. })));
}

#[tokio::test]
async fn only_a_block_with_a_reported_call_must_never_be_lost() {
    let scene = Scene::new().await;
    let mut follower = scene.follower();
    scene.land(BOB, PREMIUM).await;
    assert_eq!(scene.look(&mut follower).await.unwrap().landmark, None);
    scene.mine(5).await;
    let update = scene.look(&mut follower).await.unwrap();
    assert_eq!(update.landmark.unwrap().0, update.events[0].stamp.height);
    scene.mine(1).await;
    assert_eq!(scene.look(&mut follower).await.unwrap().landmark, None);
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
        assert_eq!(scene.news(&mut scene.follower()).await, [PREMIUM, ESCROW, REDEEM]);
    }
}

#[tokio::test]
async fn missing_logs_or_answers_are_never_taken_for_absence() {
    let scene = Scene::new().await;
    let mut follower = scene.follower();
    scene.land(BOB, PREMIUM).await;
    scene.mine(CONFIRMATIONS).await;
    for faults in
        [Faults { hide_logs: true, ..Faults::default() }, Faults { down: true, ..Faults::default() }]
    {
        scene.network.node.set_faults(faults).await;
        assert!(scene.look(&mut follower).await.is_err());
    }
    scene.network.node.set_faults(Faults::default()).await;
    assert_eq!(scene.news(&mut follower).await, [PREMIUM]);
}
