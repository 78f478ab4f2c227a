//! What a trader does every day: cancel, send, read the history, reload, drain and back up.

use std::collections::BTreeMap;

use earnest_proto::agent::v1::Phase;
use rustix::process::Signal;
use serde_json::json;

use crate::{
    cli::{earnest_in, eventually, example},
    statement::propose,
    world::{ALICE, APRICOT, BOB, World},
};

#[tokio::test]
async fn a_cancelled_signature_binds_no_more_even_after_a_kill() {
    let mut world = World::new().await;
    let id = world.propose().await.unwrap();
    world.reaches(BOB, &id, Phase::Offered).await;
    assert!(world.has_reserved(ALICE));
    assert_eq!(world.user(ALICE, &format!("deal cancel {id} --json")).json()["phase"], "rejected");
    assert!(!world.has_reserved(ALICE));
    world.kill(ALICE).await;
    world.start(ALICE).await;
    world.user(BOB, &format!("deal accept {id} --json")).json();
    world.tick(6).await;
    assert_eq!(world.holdings(ALICE).await, [0, 10_000, 300, 0]);

    // Bob may leave although all have signed, for as long as he has not answered her premium.
    let id = world.deal().await;
    assert_eq!(world.user(BOB, &format!("deal cancel {id}")).code, 0);
    world.finish(ALICE, &id).await;
    assert_eq!(
        [world.holdings(ALICE).await, world.holdings(BOB).await],
        [[0, 10_000, 300, 0], [300, 0, 0, 10_000]]
    );
}

#[tokio::test]
async fn a_deposit_that_an_earlier_process_sent_cannot_be_cancelled_away() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.sync().await;
    world.kill(ALICE).await;
    world.start(ALICE).await;
    assert_ne!(world.user(ALICE, &format!("deal cancel {id}")).code, 0);
    world.completes(&id).await;
}

#[tokio::test]
async fn send_pays_only_what_no_deal_has_set_aside() {
    let mut world = World::new().await;
    world.introduce().await;
    let id = world.deal().await;
    let send = |world: &World, words: &str| world.user(ALICE, &format!("send apricot apr {words}"));
    send(&world, "9901 --to bob --yes").fails(2, "only 9900 APR on apricot is free");
    send(&world, "1 --to bob").fails(2, "nothing was sent");
    send(&world, "1 --to bob --json").fails(2, "add --yes");
    send(&world, "0 --to bob --yes").fails(2, "zero");
    send(&world, "-1 --to bob --yes").fails(2, "the amount");
    send(&world, "0.0000001 --to bob --yes").fails(2, "the amount");
    send(&world, &format!("1 --to {} --yes", world.keys[ALICE])).fails(2, "own account");
    for account in ["carol", &world.keys[BOB][1..], &"00".repeat(32)] {
        send(&world, &format!("1 --to {account} --yes")).fails(2, "is not a public key");
    }
    assert_eq!(
        send(&world, &format!("9000 --to {} --yes --json", world.keys[BOB])).json()["confirmed"],
        false
    );
    send(&world, "901 --to bob --yes").fails(2, "only 900 APR");
    assert_eq!(send(&world, "900 --to bob --yes").code, 0);
    world.propose().await.unwrap_err();

    world.completes(&id).await;
    assert_eq!([world.holdings(ALICE).await[1], world.holdings(BOB).await[1]], [0, 10_000]);
    eventually("nothing reserved", async || (!world.has_reserved(ALICE)).then_some(())).await;
}

#[tokio::test]
async fn a_payment_that_a_node_loses_frees_its_money_once_it_has_expired() {
    let mut world = World::new().await;
    assert_eq!(world.user(ALICE, &format!("send apricot APR 10000 --to {} --yes", world.keys[BOB])).code, 0);
    world.kill_node(APRICOT).await;
    world.start_node(APRICOT, &["--manual"]).await;
    world.tick(1).await;
    assert!(world.has_reserved(ALICE));
    world.jump(30).await;
    eventually("nothing reserved", async || (!world.has_reserved(ALICE)).then_some(())).await;
    let id = world.deal().await;
    world.completes(&id).await;
}

#[tokio::test]
async fn the_rows_of_the_history_add_up_to_the_balances() {
    let mut world = World::new().await;
    let before = world.holdings(BOB).await;
    let (id, _) = propose(&world, &example("two-party").replace("\"alice\"", "\"=1+1\""), "--as =1+1");
    world.accept(&id).await;
    world.completes(&id).await;
    let id = world.deal().await;
    world.tick(3).await;
    world.kill(ALICE).await;
    world.finish(BOB, &id).await;

    let (text, mut sums) = (world.user(BOB, "deal list --csv").stdout, BTreeMap::<String, i128>::new());
    let rows: Vec<BTreeMap<String, String>> =
        csv::Reader::from_reader(text.as_bytes()).deserialize().map(Result::unwrap).collect();
    for row in &rows {
        *sums.entry(row["asset"].clone()).or_default() += row["amount"].parse::<i128>().unwrap();
    }
    let changes: Vec<i128> = world
        .holdings(BOB)
        .await
        .iter()
        .zip(before)
        .map(|(after, before)| *after as i128 - before as i128)
        .collect();
    assert_eq!(changes, [-1, 100, 3, -50]);
    assert_eq!(["APRICOT", "APR", "BANANA", "BAN"].map(|asset| sums[asset]), changes[..]);
    assert_eq!(rows[0]["with"], "'=1+1 (stranger)");
    assert!(
        rows.iter().any(|row| row["type"] == "premium" && row["event"] == "won" && row["amount"] == "3"),
        "{text}"
    );
}

#[tokio::test]
async fn a_reload_changes_the_policy_and_a_bad_file_changes_nothing() {
    let mut world = World::new().await;
    world.introduce().await;
    let write = |world: &World| world.sandbox.write_toml("bob.toml", &world.configs[BOB]).unwrap();
    let assets = [("apricot", "APR"), ("banana", "BAN")]
        .map(|(chain, asset)| json!({ "chain": chain, "asset": asset, "largest_amount": 50, "price": 1 }));
    world.configs[BOB]["policy"] =
        json!({ "peers": ["alice"], "least_premium": "1%", "longest_lock": "1h", "asset": assets });
    write(&world);
    world.signal(BOB, Signal::HUP);
    eventually("the reload", async || world.sandbox.log().contains("were read again").then_some(())).await;
    let is_signed = async |world: &mut World| {
        let id = world.propose().await.unwrap();
        world.reaches(ALICE, &id, Phase::Active).await;
    };
    is_signed(&mut world).await;

    let (control, good) = (world.address(BOB, "control"), world.configs[BOB].clone());
    let reload = |world: &World| {
        earnest_in(
            &world.sandbox.path(""),
            &["reload", "--agent", &control, "--token-file", "bob/control.token"],
        )
    };
    for (path, value, words) in [
        ("/policy/peers", json!(["mallory"]), "mallory"),
        ("/policy/asset/0/chain", json!("cherry"), "cherry"),
        ("/policy/least_premium", json!("much"), "percentage"),
        ("/peer/alice/address", json!("ftp://x"), "not an address"),
    ] {
        *world.configs[BOB].pointer_mut(path).unwrap() = value;
        write(&world);
        reload(&world).fails(2, words);
        world.configs[BOB] = good.clone();
    }
    is_signed(&mut world).await;

    world.configs[BOB].as_object_mut().unwrap().remove("policy");
    world.configs[BOB]["name"] = "robert".into();
    write(&world);
    assert!(reload(&world).stderr.contains("`name` takes effect at the next start"));
    let id = world.propose().await.unwrap();
    world.reaches(BOB, &id, Phase::Offered).await;
}

#[tokio::test]
async fn a_draining_agent_finishes_its_deals_and_takes_no_new_one() {
    let mut world = World::new().await;
    let (live, waiting) = (world.deal().await, world.propose().await.unwrap());
    world.reaches(BOB, &waiting, Phase::Offered).await;
    assert_eq!(world.user(BOB, "drain --json").json()["live_deals"], 1);
    world.user(BOB, &format!("deal accept {waiting} --yes")).fails(2, "draining");
    let refused = world.propose().await.unwrap();
    assert!(world.reaches(ALICE, &refused, Phase::Rejected).await.problem.contains("draining"));
    world.completes(&live).await;
    assert!(world.user(BOB, "drain --wait").stdout.contains("can be stopped"));
    assert_eq!(world.user(BOB, "drain --resume").code, 0);
    world.deal().await;
}

#[tokio::test]
async fn an_agent_runs_from_its_backup_alone() {
    let mut world = World::plan().await;
    world.configs[BOB]["token_file"] = "elsewhere.token".into();
    let mut world = world.started().await;
    world.kill(BOB).await;
    world.start(BOB).await;
    let id = world.deal().await;
    world.tick(4).await;
    assert_eq!(world.user(BOB, "backup safe").code, 0);
    world.kill(BOB).await;
    std::fs::remove_dir_all(world.sandbox.path("bob")).unwrap();
    ["bob.toml", "elsewhere.token"]
        .iter()
        .for_each(|file| std::fs::remove_file(world.sandbox.path(file)).unwrap());
    std::fs::rename(world.sandbox.path("safe"), world.sandbox.path("moved")).unwrap();

    let restored =
        world.sandbox.spawn("bob", ["party-agent", "--supervised", "--config", "moved/agent.toml"]).await;
    world.agents[BOB] = Some(restored.unwrap());
    world.configs[BOB]["token_file"] = "moved/token_file".into();
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 9950]);
}

#[tokio::test]
async fn a_backup_has_the_settings_in_force_however_they_are_spelt() {
    let mut world = World::new().await;
    world.kill(BOB).await;
    world.configs[BOB]["Token-File"] = "elsewhere.token".into();
    world.start(BOB).await;
    let mut config = world.configs[BOB].clone();
    (config["Max-Live-Deals"], config["name"]) = (777.into(), "robert".into());
    world.sandbox.write_toml("bob.toml", &config).unwrap();
    let reloaded = world.user(BOB, "reload");
    let said = reloaded.stdout + &reloaded.stderr;
    assert!(said.contains("`name`") && !said.to_lowercase().contains("max"), "{said}");
    config["Max-Live-Deals"] = 888.into();
    world.sandbox.write_toml("bob.toml", &config).unwrap();

    assert_eq!(world.user(BOB, "backup safe").code, 0);
    let saved: toml::Table =
        std::fs::read_to_string(world.sandbox.path("safe/agent.toml")).unwrap().parse().unwrap();
    assert_eq!((saved["name"].as_str(), saved["max_live_deals"].as_integer()), (Some("bob"), Some(777)));
    world.kill(BOB).await;
    std::fs::remove_file(world.sandbox.path("elsewhere.token")).unwrap();
    assert!(world.sandbox.path("safe").join(saved["token_file"].as_str().unwrap()).exists());
    world.sandbox.spawn("bob", ["party-agent", "--supervised", "--config", "safe/agent.toml"]).await.unwrap();
}
