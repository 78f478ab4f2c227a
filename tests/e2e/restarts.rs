//! Agents and nodes that are killed, late, or not what they were.

use earnest_proto::{
    agent::v1::{ListDealsRequest, Phase, SyncRequest},
    deal::v1::Action,
    ledger::v1::GetBlockRequest,
};

use crate::world::{ALICE, APRICOT, BANANA, BOB, World};

/// Plays one deal for each fault point, until the victim gets through a deal alive.
async fn survives_every_kill(victim: usize) {
    let (mut world, mut swaps) = (World::new().await, 0);
    for point in 1.. {
        world.kill(victim).await;
        let revivals = world.revivals;
        if !world.start_with(victim, &["--allow-deviations", "--crash-at", &point.to_string()]).await {
            world.revivals += 1;
            world.start(victim).await;
        }
        world.propose().await.unwrap();
        // A proposal whose answer was lost may stand beside the one that was made again.
        let request = ListDealsRequest { live_only: true, ..ListDealsRequest::default() };
        let deals =
            world.ask(ALICE, async |mut agent| agent.list_deals(request.clone()).await).await.unwrap().deals;
        let deals: Vec<_> = deals.into_iter().filter(|deal| deal.phase() == Phase::Signed).collect();
        for deal in &deals {
            world.accept(&deal.id).await;
        }
        for deal in &deals {
            world.completes(&deal.id).await;
            swaps += 1;
        }
        assert_eq!(
            world.holdings(ALICE).await,
            [0, 10_000 - 100 * swaps, 300, 50 * swaps],
            "fault point {point}"
        );
        assert_eq!(
            world.holdings(BOB).await,
            [300, 100 * swaps, 0, 10_000 - 50 * swaps],
            "fault point {point}"
        );
        if world.revivals == revivals {
            assert!(point > 12, "a deal has more writes and sends than {point}");
            return;
        }
    }
}

#[tokio::test]
async fn the_proposer_survives_a_kill_around_every_write_and_send() {
    survives_every_kill(ALICE).await;
}

#[tokio::test]
async fn the_acceptor_survives_a_kill_around_every_write_and_send() {
    survives_every_kill(BOB).await;
}

#[tokio::test]
async fn after_the_counterparty_has_claimed_a_restart_claims_if_there_is_time() {
    for (blocks_away, outcome) in [(17, "completed 0"), (30, "partial -1")] {
        let mut world = World::new().await;
        let id = world.deal().await;
        world.tick(4).await;
        world.kill(BOB).await;
        world.tick(1).await;
        world.jump(blocks_away).await;
        world.start(BOB).await;
        assert_eq!(world.finish(BOB, &id).await, outcome);
        let shown = world.user(BOB, &format!("deal show {id:.8}")).stdout;
        assert_eq!(shown.contains("missed its deadline for redeem"), blocks_away == 30, "{shown}");
        assert_eq!(shown.contains("bob forfeits 1 APRICOT to alice"), blocks_away == 30, "{shown}");
    }
}

#[tokio::test]
async fn past_a_deadline_a_restart_locks_nothing_new() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(1).await;
    world.kill(ALICE).await;
    world.tick(11).await;
    world.start(ALICE).await;
    assert_eq!(world.finish(ALICE, &id).await, "aborted 0");
    assert_eq!(world.calls(APRICOT, ALICE, Action::Lock).await, 0);
}

/// The secret is due by block 20, and the inclusion bound is two blocks.
#[tokio::test]
async fn a_secret_is_first_revealed_only_if_it_will_land_in_time() {
    for (restart_at, outcome, reveals) in [(18, "completed 0", 1), (19, "aborted -2", 0)] {
        let mut world = World::new().await;
        let id = world.deal().await;
        world.tick(3).await;
        world.kill(ALICE).await;
        world.tick(1).await;
        world.jump(restart_at - 4).await;
        world.start(ALICE).await;
        assert_eq!(world.finish(ALICE, &id).await, outcome);
        assert_eq!(world.calls(BANANA, ALICE, Action::Reveal).await, reveals);
    }
}

#[tokio::test]
async fn a_node_that_is_behind_gets_no_lock_and_no_secret() {
    for (ticks, action, chain) in [(2, Action::Lock, APRICOT), (4, Action::Reveal, BANANA)] {
        let mut world = World::new().await;
        let id = world.deal().await;
        world.tick(ticks - 1).await;
        world.kill(ALICE).await;
        world.tick(1).await;
        world.make_blocks(APRICOT, 6).await;
        world.start(ALICE).await;
        world.sync().await;
        assert_eq!(world.head(chain).await.pending, 0, "{action:?}");
        assert!(
            world.details(ALICE, &id).await.unwrap().summary.unwrap().problem.contains("behind or stalled")
        );
        let status = world.user(ALICE, "status");
        assert!(status.code == 3 && status.stdout.contains("banana cannot be used"), "{}", status.stdout);
        world.make_blocks(BANANA, 6).await;
        world.completes(&id).await;
    }
}

#[tokio::test]
async fn a_restart_reveals_no_secret_until_every_chain_has_told_its_time() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(3).await;
    world.kill(ALICE).await;
    world.tick(1).await;
    world.make_blocks(APRICOT, 30).await;
    world.kill_node(APRICOT).await;
    world.start(ALICE).await;
    // By banana's stale node alone, there would be time.
    let request = SyncRequest { heights: [("banana".into(), 4)].into() };
    world.agent(ALICE).sync(request).await.unwrap();
    assert_eq!(world.head(BANANA).await.pending, 0);
    world.start_node(APRICOT, &["--manual"]).await;
    world.sync().await;
    world.make_blocks(BANANA, 30).await;
    assert_eq!(world.finish(ALICE, &id).await, "aborted -2");
    assert_eq!(world.calls(BANANA, ALICE, Action::Reveal).await, 0);
}

#[tokio::test]
async fn a_killed_node_loses_no_block_and_agents_miss_no_event() {
    let mut world = World::new().await;
    let id = world.deal().await;
    for height in 1..=6 {
        let chain = (height / 2 % 2) as usize;
        world.tick(1).await;
        let published = world.head(chain).await.head;
        world.kill_node(chain).await;
        world.start_node(chain, &["--manual"]).await;
        let block =
            world.node(chain).get_block(GetBlockRequest { height, offset: 0 }).await.unwrap().into_inner();
        assert_eq!(block.header, published);
    }
    world.completes(&id).await;
}

#[tokio::test]
async fn chain_time_decides_when_the_wall_clock_is_far_behind() {
    let mut world = World::plan().await;
    world.geneses.iter_mut().for_each(|genesis| genesis["start"] = "2201-01-01T00:00:00Z".into());
    let mut world = world.started().await;
    let id = world.deal().await;
    world.tick(2).await;
    world.kill(BOB).await;
    assert_eq!(world.finish(ALICE, &id).await, "aborted 1");
}

#[tokio::test]
async fn a_node_that_was_reset_or_replaced_is_refused_by_name() {
    let mut world = World::new().await;
    world.deal().await;
    world.tick(2).await;
    world.kill_node(BANANA).await;
    std::fs::remove_dir_all(world.sandbox.path("banana")).unwrap();
    world.start_node(BANANA, &["--manual"]).await;
    world.complains(ALICE, BANANA, "behind or was reset").await;
    world.make_blocks(BANANA, 5).await;
    world.complains(ALICE, BANANA, "was reset: its block 2").await;

    world.kill_node(BANANA).await;
    std::fs::remove_dir_all(world.sandbox.path("banana")).unwrap();
    world.geneses[BANANA]["coin"]["faucet"] = 7.into();
    world.start_node(BANANA, &["--manual"]).await;
    world.kill(ALICE).await;
    world.start(ALICE).await;
    world.complains(ALICE, BANANA, "is another chain").await;

    world.kill(ALICE).await;
    world.configs[ALICE]["chain"]["banana"] = world.configs[ALICE]["chain"]["apricot"].clone();
    world.start(ALICE).await;
    world.complains(ALICE, BANANA, "it is \"apricot\", and banana was expected").await;
}
