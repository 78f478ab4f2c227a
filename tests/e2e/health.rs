//! What an agent says when it is not doing its job, when it loses a chain, and when it stops.

use std::io::{Read, Write};

use earnest_proto::agent::v1::Phase;
use rustix::process::Signal;

use crate::{
    cli::{earnest, eventually},
    storage::damage,
    world::{ALICE, APRICOT, BANANA, BOB, World},
};

fn free_address() -> String {
    std::net::TcpListener::bind("127.0.0.1:0").unwrap().local_addr().unwrap().to_string()
}

/// Starts Bob with metrics, and returns their address.
async fn start_measured(world: &mut World) -> String {
    let started = async || {
        let address = free_address();
        world.start_with(BOB, &["--metrics", &address]).await.then_some(address)
    };
    eventually("a free port", started).await
}

/// Waits until `status`, its exit code, gRPC health and the metrics all tell of this fault, or all of none.
async fn all_say(world: &World, metrics: &str, fault: Option<&str>) {
    let agree = async || {
        let (mut socket, mut page) = (std::net::TcpStream::connect(metrics).ok()?, String::new());
        socket
            .write_all(b"GET /metrics HTTP/1.0\r\n\r\n")
            .and_then(|()| socket.read_to_string(&mut page))
            .ok()?;
        let status = world.user(BOB, "status");
        let all = [
            status.stdout.contains(fault.unwrap_or("health      ok")),
            status.code == if fault.is_some() { 3 } else { 0 },
            earnest(&["health", &world.address(BOB, "control")]).code == status.code,
            page.contains(&format!("earnest_agent_healthy {}", u8::from(fault.is_none()))),
        ];
        (all == [true; 4]).then_some(())
    };
    eventually(fault.unwrap_or("good health"), agree).await;
}

#[tokio::test]
async fn every_way_of_asking_tells_when_the_agent_is_not_doing_its_job() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(2).await;
    world.kill(BOB).await;
    let metrics = start_measured(&mut world).await;
    all_say(&world, &metrics, None).await;

    world.kill_node(APRICOT).await;
    all_say(&world, &metrics, Some("chain apricot cannot be used")).await;
    world.start_node(APRICOT, &["--manual"]).await;
    all_say(&world, &metrics, None).await;

    world.kill(BOB).await;
    let banana = world.configs[BOB]["chain"].as_object_mut().unwrap().remove("banana").unwrap();
    let metrics = start_measured(&mut world).await;
    all_say(&world, &metrics, Some("put [chain.banana] back")).await;
    let shown = world.user(BOB, &format!("deal show {id}")).stdout;
    assert!(
        shown.contains("what is locked on banana is not known") && !shown.contains("the others act"),
        "{shown}"
    );
    assert!(world.user(BOB, "deal list --csv").stderr.contains("has not read banana"));

    world.kill(BOB).await;
    world.configs[BOB]["chain"]["banana"] = banana;
    damage(&world, BOB, &id);
    world.kill_node(APRICOT).await;
    world.kill_node(BANANA).await;
    let metrics = start_measured(&mut world).await;
    all_say(&world, &metrics, Some("the stored record is damaged")).await;
    world.start_node(APRICOT, &["--manual"]).await;
    world.start_node(BANANA, &["--manual"]).await;
    all_say(&world, &metrics, None).await;
}

#[tokio::test]
async fn deals_on_a_forgotten_chain_end_and_take_nothing_of_the_new_one() {
    for way in ["reset", "replaced", "dropped"] {
        let mut world = World::new().await;
        let id = world.deal().await;
        world.tick(2).await;
        world.kill(ALICE).await;
        world.kill(BOB).await;
        world.kill_node(BANANA).await;
        std::fs::remove_dir_all(world.sandbox.path("banana")).unwrap();
        match way {
            "replaced" => world.geneses[BANANA]["coin"]["faucet"] = 7.into(),
            "dropped" => drop(world.configs[BOB]["chain"].as_object_mut().unwrap().remove("banana")),
            _ => {}
        }
        let chains = world.configs[BOB]["chain"].clone();
        world.start_node(BANANA, &["--manual"]).await;
        world.configs[BOB]["chain"] = chains;
        assert!(world.start_with(BOB, &["--forget-chain", "banana"]).await);
        world.sync().await;
        assert!(!world.has_reserved(BOB), "{way}");

        // It stays forgotten without the flag. Alice's escrow lands on the other chain, and he does not answer it.
        world.kill(BOB).await;
        world.start(BOB).await;
        world.tick(2).await;
        assert!(!world.has_reserved(BOB), "{way}");
        world.make_blocks(APRICOT, 30).await;
        world.finish(BOB, &id).await;
        assert!(world.user(BOB, &format!("deal show {id}")).stdout.contains("chain banana was forgotten"));
        assert_eq!(world.holdings(BOB).await[2..], [0, 10_000], "{way}");
        world.becomes_healthy(BOB).await;
    }
}

#[tokio::test]
async fn forgetting_a_chain_that_has_not_changed_harms_no_deal() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(2).await;
    world.kill(BOB).await;
    assert!(world.start_with(BOB, &["--forget-chain", "banana"]).await);
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
}

#[tokio::test]
async fn stopping_says_what_is_at_stake_and_when_to_be_back() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(4).await;
    world.signal(BOB, Signal::TERM);
    world.agents[BOB].take().unwrap().exited().await;
    let log = world.sandbox.log();
    let line = log
        .lines()
        .find(|line| line.contains("at stake:") && line.contains(&id))
        .unwrap_or_else(|| panic!("{log}"));
    assert!(line.contains("50 BAN on banana") && line.contains("1 APRICOT on apricot"), "{line}");

    // Coming back at the time that it named is enough.
    let second: u64 = line.split("running again by 2001-01-01T00:00:").nth(1).unwrap()[..2].parse().unwrap();
    world.tick(1).await;
    world.jump(second.saturating_sub(5).max(1)).await;
    world.start(BOB).await;
    world.completes(&id).await;
}

#[tokio::test]
async fn a_waiting_offer_follows_a_corrected_address() {
    for restarts in [true, false] {
        let mut world = World::new().await;
        world.introduce().await;
        let proposed = world.user(ALICE, "deal propose two-party --yes");
        // Bob's agent forgets the offer, and comes back at another address.
        world.kill(BOB).await;
        world.configs[BOB]["listen"]["address"] = "127.0.0.2:0".into();
        world.start(BOB).await;

        world.configs[ALICE]["peer"]["bob"]["address"] = world.address(BOB, "listen").into();
        if restarts {
            world.kill(ALICE).await;
            world.start(ALICE).await;
        } else {
            world.sandbox.write_toml("alice.toml", &world.configs[ALICE]).unwrap();
            assert_eq!(world.user(ALICE, "reload").code, 0);
        }
        world.reaches(BOB, &proposed.stdout[..64], Phase::Offered).await;
    }
}
