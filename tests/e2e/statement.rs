//! What a user is told before signing, and in each phase after.

use earnest_proto::agent::v1::Phase;
use serde_json::json;
use tonic_types::StatusExt;

use crate::{
    cli::{earnest, example},
    world::{ALICE, BANANA, BOB, World},
};

/// Alice proposes a file through the command line, to a stranger, and the offer arrives.
pub(crate) fn propose(world: &World, text: &str, more: &str) -> (String, String) {
    std::fs::write(world.sandbox.path("deal.toml"), text).unwrap();
    let contact = format!("bob={}@{}", world.keys[BOB], world.address(BOB, "listen"));
    let ran = world.user(ALICE, format!("deal propose deal.toml --yes --party {contact} {more}").trim());
    assert_eq!((ran.code, ran.stdout.split(' ').nth(1)), (0, Some("signed\n")), "{}", ran.stderr);
    (ran.stdout[..64].into(), ran.stderr)
}

#[tokio::test]
async fn every_command_gives_the_statement_that_plan_does() {
    let mut world = World::new().await;
    let (id, proposing) = propose(&world, &example("two-party"), "");
    world.reaches(BOB, &id, Phase::Offered).await;
    let plan = earnest(&["plan", "two-party", "--json"]).json();
    for (party, name) in [(ALICE, "alice"), (BOB, "bob")] {
        let shown = world.user(party, &format!("deal show {id} --json")).json();
        for key in ["if_completed", "most_lost_online", "most_lost_offline"] {
            assert_eq!(shown[key], plan["parties"][name][key], "{name} {key}");
        }
    }
    assert!(proposing.contains("you give 100 APR on apricot, and get 50 BAN on banana"), "{proposing}");
    assert!(proposing.contains("at or near the chains' minimum"), "{proposing}");
    let (shown, asked) =
        (world.user(BOB, &format!("deal show {id}")), world.user(BOB, &format!("deal accept {id}")));
    let statement = asked.stdout.split("Sign it?").next().unwrap();
    assert!(
        statement.contains("you give 50 BAN on banana, and get 100 APR")
            && shown.stdout.starts_with(statement)
    );
    assert!(!propose(&world, &example("two-party"), "--delta 1h").1.contains("minimum"));
}

#[tokio::test]
async fn a_rate_that_makes_a_premium_worthless_shows_as_the_loss_that_it_is() {
    let mut world = World::plan().await;
    world.geneses[0]["balance"][1]["amount"] = 1000.into();
    let mut world = world.started().await;
    let text = example("two-party")
        .replace("premium = 1 ", "premium = 1000 ")
        .replace("premium = 2", "premium = 2000");
    let (id, _) =
        propose(&world, &(text + "[chain.banana]\ncoins_per_premium_unit = 0.000001"), "--start-in 1s");
    world.reaches(BOB, &id, Phase::Offered).await;
    let accepted = world.user(BOB, &format!("deal accept {id} --yes")).stdout;
    assert!(accepted.contains("by staying online, you lose at most 1000 APRICOT on apricot"), "{accepted}");
    assert!(accepted.contains("you collect 0.003 BANANA on banana"), "{accepted}");

    world.reaches(ALICE, &id, Phase::Active).await;
    world.tick(3).await;
    world.kill(ALICE).await;
    world.finish(BOB, &id).await;
    assert_eq!(world.holdings(BOB).await, [0, 0, 0, 10_000]);
    let listed = &world.user(BOB, "deal list --json").json()["deals"][0];
    assert_eq!(listed["net_premiums"], json!({ "apricot/APRICOT": "-1000", "banana/BANANA": "0.003" }));
}

#[tokio::test]
async fn a_stranger_is_marked_whatever_it_calls_itself_and_a_peer_has_my_name_for_it() {
    let mut world = World::plan().await;
    world.configs[BOB]["peer"] = json!({ "carol": { "key": hex::encode(crate::wire::account(3)) } });
    let mut world = world.started().await;
    let (id, _) = propose(&world, &example("two-party").replace("\"alice\"", "\"carol\""), "--as carol");
    world.accept(&id).await;
    world.completes(&id).await;
    for command in
        [format!("deal show {id}"), format!("deal watch {id}"), "deal list".into(), "deal list --csv".into()]
    {
        let text = world.user(BOB, &command).stdout;
        assert!(
            text.contains("carol (stranger)") && !text.replace("carol (stranger)", "").contains("carol"),
            "{text}"
        );
    }

    world.configs[BOB]["peer"]["my-old-friend"] = json!({ "key": world.keys[ALICE] });
    world.kill(BOB).await;
    world.start(BOB).await;
    let shown = world.user(BOB, &format!("deal show {id}")).stdout;
    assert!(
        shown.contains("my-old-friend → you")
            && shown.contains("my-old-friend escrows")
            && !shown.contains("stranger"),
        "{shown}"
    );
}

#[tokio::test]
async fn a_node_that_is_down_is_not_blamed_on_the_deal_file() {
    let mut world = World::new().await;
    world.introduce().await;
    world.kill_node(BANANA).await;
    world.complains(ALICE, BANANA, "cannot be reached").await;
    for _ in 0..2 {
        world.user(ALICE, "deal propose two-party --yes").fails(3, "chain banana cannot be used now");
        world.kill(ALICE).await;
        world.start(ALICE).await;
    }
    let refusal =
        world.agent(ALICE).propose(world.proposal()).await.unwrap_err().get_details_error_info().unwrap();
    assert_eq!((&refusal.reason[..], &refusal.metadata["chain"][..]), ("CHAIN_UNAVAILABLE", "banana"));
}

#[tokio::test]
async fn a_refusal_carries_its_numbers() {
    let mut world = World::plan().await;
    world.geneses[BANANA]["balance"][1]["amount"] = 2.into();
    let mut world = world.started().await;
    let refusal = world.propose().await.unwrap_err().get_details_error_info().unwrap();
    assert_eq!(refusal.reason, "INSUFFICIENT_FUNDS");
    assert_eq!(["asset", "needed", "free"].map(|key| &refusal.metadata[key][..]), ["BANANA", "3", "2"]);
}

/// Each row is a command, its exit status and some of its words.
fn walk(world: &World, party: usize, id: &str, rows: &[(&str, i32, &str)]) {
    for (command, code, words) in rows {
        let ran = world.user(party, &format!("deal {}", command.replace("ID", id)));
        assert!(
            ran.code == *code && (ran.stdout.clone() + &ran.stderr).contains(words),
            "{command}: {}{}",
            ran.stdout,
            ran.stderr
        );
    }
}

#[tokio::test]
async fn each_command_tells_the_truth_in_each_phase() {
    let mut world = World::new().await;
    world.introduce().await;
    let [played, declined, ignored] =
        [world.propose().await.unwrap(), world.propose().await.unwrap(), world.propose().await.unwrap()];
    for id in [&played, &declined, &ignored] {
        world.reaches(BOB, id, Phase::Offered).await;
    }
    walk(
        &world,
        BOB,
        &played,
        &[
            ("show ID", 0, "offered to you, and you have not signed"),
            ("cancel ID", 2, "you have not signed it"),
            ("settle ID", 0, "Nothing is due now"),
            ("bid ID 5", 2, "only a bidder"),
        ],
    );
    walk(
        &world,
        ALICE,
        &played,
        &[
            ("show ID", 0, "still missing: bob"),
            ("list", 0, "signed by you"),
            ("accept ID", 0, "You had signed it already"),
            ("reject ID", 2, "has this agent's signature"),
        ],
    );
    world.accept(&played).await;
    walk(
        &world,
        BOB,
        &declined,
        &[("reject ID", 0, "rejected"), ("accept ID", 2, "was declined or cancelled")],
    );
    world.tick(2).await;
    walk(
        &world,
        BOB,
        &played,
        &[
            ("show ID", 0, "All have signed"),
            ("cancel ID", 2, "has put money in"),
            ("reject ID", 2, "being played"),
        ],
    );
    world.completes(&played).await;
    world.reaches(ALICE, &ignored, Phase::Expired).await;

    // After a restart they are on disk alone.
    world.kill(ALICE).await;
    world.start(ALICE).await;
    world.sync().await;
    for (id, state, refusal) in [
        (&played, "changed by -100 APR on apricot, +50 BAN on banana", "has finished"),
        (&declined, "bob refused", "was declined or cancelled"),
        (&ignored, "not all signed in time", "has expired"),
    ] {
        walk(
            &world,
            ALICE,
            id,
            &[("show ID", 0, state), ("watch ID", 0, state), ("settle ID", 0, "Nothing is due")],
        );
        for command in ["accept ID --yes", "reject ID", "cancel ID", "bid ID 5"] {
            walk(&world, ALICE, id, &[(command, 2, refusal)]);
        }
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_terminal_propose_signs_only_after_a_yes() {
    use std::{fs::File, io::Write};

    use rustix::pty::{OpenptFlags, ioctl_tiocgptpeer, openpt, unlockpt};

    let mut world = World::new().await;
    world.introduce().await;
    for (answer, code, is_signed) in [("n\n", 3, false), ("y\n", 0, true)] {
        let flags = OpenptFlags::RDWR | OpenptFlags::NOCTTY | OpenptFlags::CLOEXEC;
        let mut keyboard = File::from(openpt(flags).unwrap());
        unlockpt(&keyboard).unwrap();
        let terminal = ioctl_tiocgptpeer(&keyboard, flags).unwrap();
        keyboard.write_all(answer.as_bytes()).unwrap();
        let mut propose = crate::cli::program();
        propose
            .args(["deal", "propose", "two-party", "--config", "alice.toml"])
            .current_dir(world.sandbox.path(""));
        // Its output goes to a pipe.
        let ended = propose.stdin(terminal).output().unwrap();
        assert_eq!((ended.status.code(), world.has_reserved(ALICE)), (Some(code), is_signed));
    }
}
