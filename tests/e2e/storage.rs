//! Data folders that are damaged, full, copied, shared or from the future.

use std::{collections::BTreeMap, path::Path, process::Stdio};

use earnest_proto::agent::v1::{ListDealsRequest, Phase};
use redb::{ReadableTable, TableDefinition};

use crate::{
    cli::{PROGRAM, earnest, earnest_in, eventually},
    world::{ALICE, APRICOT, BOB, CHAINS, NAMES, World},
};

fn contents(folder: &Path) -> BTreeMap<std::ffi::OsString, Vec<u8>> {
    let files = std::fs::read_dir(folder).unwrap().map(Result::unwrap);
    files.map(|file| (file.file_name(), std::fs::read(file.path()).unwrap())).collect()
}

#[tokio::test]
async fn a_folder_in_use_or_in_a_newer_format_is_refused_untouched() {
    let mut world = World::new().await;
    let node = ["chain-node", "--genesis", "apricot.toml", "--data", "apricot", "--listen", "127.0.0.1:0"];
    let daemons = [(&node[..], "apricot"), (&["party-agent", "--config", "alice.toml"], "alice")];
    for (args, _) in daemons {
        earnest_in(&world.sandbox.path(""), args).fails(2, "in use by another process");
    }
    world.kill(ALICE).await;
    world.kill_node(APRICOT).await;
    world.geneses[APRICOT]["block_interval"] = "2s".into();
    world.sandbox.write_toml("apricot.toml", &world.geneses[APRICOT]).unwrap();
    earnest_in(&world.sandbox.path(""), &node).fails(2, "another genesis");
    for (args, name) in daemons {
        let (folder, marker) = (world.sandbox.path(name), world.sandbox.path(name).join("FORMAT"));
        let stated = std::fs::read_to_string(&marker).unwrap();
        let (daemon, version) = stated.trim().split_once(' ').unwrap();
        let newer = version.parse::<u32>().unwrap() + 1;
        std::fs::write(&marker, format!("{daemon} {newer}\n")).unwrap();
        let before = contents(&folder);
        earnest_in(&world.sandbox.path(""), args).fails(2, &format!("has format {newer}"));
        assert!(contents(&folder) == before);
    }
}

/// Flips a bit in a stopped agent's record of a live deal.
pub(crate) fn damage(world: &World, party: usize, id: &str) {
    let database = redb::Database::open(world.sandbox.path(NAMES[party]).join("deals.redb")).unwrap();
    let write = database.begin_write().unwrap();
    {
        let mut live = write.open_table(TableDefinition::<&[u8; 40], &[u8]>::new("live")).unwrap();
        let records = live
            .iter()
            .unwrap()
            .map(Result::unwrap)
            .map(|(key, record)| (*key.value(), record.value().to_vec()));
        let (key, mut record) = { records }.find(|(key, _)| hex::encode(&key[8..]) == id).unwrap();
        record[40] ^= 1;
        live.insert(&key, &record[..]).unwrap();
    }
    write.commit().unwrap();
}

#[tokio::test]
async fn a_damaged_deal_that_holds_no_money_is_flagged_and_the_others_go_on() {
    let mut world = World::new().await;
    let sound = world.deal().await;
    world.tick(2).await;
    let damaged = world.deal().await;
    world.kill(BOB).await;
    damage(&world, BOB, &damaged);
    world.start(BOB).await;
    assert!(world.reaches(BOB, &damaged, Phase::Damaged).await.problem.contains("damaged"));
    world.completes(&sound).await;
    assert!(world.user(BOB, "deal list").stdout.contains("damaged"));
}

/// The count of entries in each page that holds the deal: with one bit less, the page seems to be empty.
fn hide_deal(file: &mut [u8], id: &[u8]) {
    let holds_it =
        |page: &&mut [u8]| page[0] == 1 && page[2] == 1 && page.windows(32).any(|bytes| bytes == id);
    assert_ne!(file.chunks_mut(4096).filter(holds_it).map(|page| page[2] ^= 1).count(), 0);
}

#[tokio::test]
async fn a_damaged_database_is_set_aside_and_its_deals_are_played_out() {
    type Damage = fn(&mut Vec<u8>, &[u8]);
    let damages: [Damage; 4] = [
        |file, id| hide_deal(file, id),
        |file, _| file.truncate(file.len() / 2),
        |file, _| file.clear(),
        |file, _| file[..4096].fill(7),
    ];
    let mut world = World::new().await;
    for (round, damage) in (1..).zip(damages) {
        let id = world.deal().await;
        world.tick(4).await;
        world.kill(BOB).await;
        let folder = world.sandbox.path(NAMES[BOB]);
        let mut file = std::fs::read(folder.join("deals.redb")).unwrap();
        damage(&mut file, &hex::decode(&id).unwrap());
        std::fs::write(folder.join("deals.redb"), &file).unwrap();
        world.start(BOB).await;
        world.reaches(BOB, &id, Phase::Active).await;
        world.completes(&id).await;
        assert_eq!(world.holdings(BOB).await, [300, 100 * round, 0, 10_000 - 50 * round]);
        world.becomes_healthy(BOB).await;
        let kept = std::fs::read(folder.join(format!("deals.redb.damaged-{round}"))).unwrap();
        assert!(kept == file, "round {round}");
    }
}

/// With a file size limit of zero, every write fails as it does on a full disk.
#[cfg(target_os = "linux")]
#[tokio::test]
async fn on_a_full_disk_live_deals_finish_and_new_ones_are_refused() {
    use rustix::process::{Pid, Resource, Rlimit, prlimit};
    let mut world = World::new().await;
    let (claimed, address) = (world.deal().await, world.address(ALICE, "control"));
    world.tick(1).await;
    let abandoned = world.deal().await;
    let pid = Pid::from_raw(world.agents[ALICE].as_ref().unwrap().pid().unwrap() as i32);
    let limit = |current| prlimit(pid, Resource::Fsize, Rlimit { current, maximum: None }).unwrap();
    limit(Some(0));
    world.tick(2).await;
    world.kill(BOB).await;
    eventually("bad health", async || {
        (earnest(&["health", &address]).stdout == "NOT_SERVING\n").then_some(())
    })
    .await;
    assert!(
        world
            .agent(ALICE)
            .propose(world.proposal())
            .await
            .unwrap_err()
            .message()
            .contains("cannot write to its disk")
    );
    assert_eq!(world.finish(ALICE, &claimed).await, "partial 1");
    assert_eq!(world.finish(ALICE, &abandoned).await, "aborted 1");

    assert_eq!(world.user(ALICE, "deal list --json").json()["deals"].as_array().unwrap().len(), 2);

    limit(None);
    eventually("good health", async || (earnest(&["health", &address]).code == 0).then_some(())).await;
    world.start(BOB).await;
    let id = world.deal().await;
    world.completes(&id).await;
    assert_eq!(world.user(ALICE, "deal list --json").json()["deals"].as_array().unwrap().len(), 3);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn an_agent_that_starts_on_a_full_disk_still_claims() {
    let mut world = World::new().await;
    let id = world.deal().await;
    world.tick(3).await;
    world.kill(BOB).await;
    world.tick(2).await;
    let mut limited = tokio::process::Command::new("sh");
    limited.args(["-c", r#"ulimit -f 0 && exec "$0" party-agent --config bob.toml"#, PROGRAM]);
    limited.current_dir(world.sandbox.path("")).stdout(Stdio::null()).stderr(Stdio::null());
    let _bob = limited.kill_on_drop(true).spawn().unwrap();
    let pending = async || (world.head(APRICOT).await.pending == 1).then_some(());
    eventually("Bob's claim", pending).await;
    assert_eq!(world.finish(ALICE, &id).await, "completed 0");
    assert_eq!(earnest(&["health", &world.address(BOB, "control")]).stdout, "NOT_SERVING\n");
}

#[tokio::test]
async fn a_backup_from_any_point_of_a_deal_ends_it_properly() {
    let mut world = World::new().await;
    for (round, (party, ticks)) in [(ALICE, 0), (ALICE, 3), (BOB, 1), (BOB, 4)].into_iter().enumerate() {
        let (id, folder) = (world.propose().await.unwrap(), format!("backup-{round}"));
        // The first backup is taken before Bob has signed, so it knows nothing of his signature.
        if ticks > 0 {
            world.accept(&id).await;
            world.tick(ticks).await;
        }
        assert_eq!(world.user(party, &format!("backup {folder}")).code, 0);
        if ticks == 0 {
            world.accept(&id).await;
        }
        world.tick(1).await;
        world.kill(party).await;
        world.configs[party]["data"] = folder.into();
        world.start(party).await;
        world.completes(&id).await;
    }
}

#[tokio::test]
async fn a_restored_proposer_believes_the_chains_and_not_its_peer() {
    let mut world = World::new().await;
    assert_eq!(world.user(BOB, "backup forgetful").code, 0);
    let id = world.propose().await.unwrap();
    assert_eq!(world.user(ALICE, "backup early").code, 0);
    world.accept(&id).await;
    world.kill(BOB).await;
    world.tick(1).await;
    world.kill(ALICE).await;
    for (party, folder) in [(ALICE, "early"), (BOB, "forgetful")] {
        world.configs[party]["data"] = folder.into();
    }
    world.start(BOB).await;

    // She hears Bob deny the deal while her nodes are silent.
    let (silent, chains) =
        (std::net::TcpListener::bind("127.0.0.1:0").unwrap(), world.configs[ALICE]["chain"].clone());
    for chain in CHAINS {
        world.configs[ALICE]["chain"][chain]["url"] = silent.local_addr().unwrap().to_string().into();
    }
    world.start(ALICE).await;
    let denied = async || {
        let listed = world.agent(ALICE).list_deals(ListDealsRequest::default()).await.unwrap().into_inner();
        listed.deals.into_iter().find(|deal| deal.problem.contains("did not sign"))
    };
    assert_eq!(eventually("Bob's denial", denied).await.phase(), Phase::Signed);
    world.kill(ALICE).await;
    world.configs[ALICE]["chain"] = chains;
    world.start(ALICE).await;
    assert_eq!(world.finish(ALICE, &id).await, "aborted 0");
    assert_eq!(world.holdings(ALICE).await, [0, 10_000, 300, 0]);
}

#[tokio::test]
async fn a_key_with_a_changed_digit_is_refused() {
    let mut world = World::new().await;
    world.deal().await;
    world.kill(BOB).await;
    let path = world.sandbox.path("bob/key");
    let mut line = std::fs::read(&path).unwrap();
    line[30] = if line[30] == b'0' { b'1' } else { b'0' };
    // A key file of format 2 has no public key to check it by, and then the stored deal tells.
    for (line, words) in [(&line[..], "is damaged"), (&line[..84], "is not the key")] {
        std::fs::write(&path, line).unwrap();
        earnest_in(&world.sandbox.path(""), &["party-agent", "--config", "bob.toml"]).fails(2, words);
    }
}

#[tokio::test]
async fn a_waiting_payment_outlasts_a_restart_and_is_not_made_twice() {
    let mut world = World::new().await;
    let send = |amount: &str| format!("send banana BAN {amount} --to {} --yes", world.keys[ALICE]);
    let (some, again, all) = (send("10"), send("10 --again"), send("all"));
    assert_eq!(world.user(BOB, &some).code, 0);
    world.kill(BOB).await;
    world.start(BOB).await;
    assert_eq!(world.user(BOB, "balance --json").json()["payments"][0]["amount"], "10");
    world.user(BOB, &some).fails(2, "--again");
    assert_eq!(world.user(BOB, &again).code, 0);
    world.tick(1).await;
    assert_eq!(world.holdings(ALICE).await[3], 20);

    let id = world.deal().await;
    assert_eq!(world.user(BOB, &all).code, 0);
    world.completes(&id).await;
    assert_eq!(world.holdings(BOB).await, [300, 100, 0, 0]);
}

#[tokio::test]
async fn deals_are_listed_in_pages_and_outlast_a_restart() {
    let (mut world, mut ids) = (World::new().await, Vec::new());
    for _ in 0..5 {
        ids.insert(0, world.deal().await);
        world.tick(2).await;
    }
    world.kill(ALICE).await;
    world.start(ALICE).await;
    let (mut listed, mut page_token) = (Vec::new(), String::new());
    for size in [2, 2, 1] {
        let request = ListDealsRequest { page_size: 2, page_token, live_only: false };
        let page = world.agent(ALICE).list_deals(request).await.unwrap().into_inner();
        assert_eq!(page.deals.len(), size);
        listed.extend(page.deals.into_iter().map(|deal| deal.id));
        page_token = page.next_page_token;
    }
    assert_eq!((listed, page_token), (ids, String::new()));
}

#[tokio::test]
async fn a_user_can_settle_what_a_halted_agent_leaves() {
    let mut world = World::new().await;
    world.kill(BOB).await;
    assert!(world.start_with(BOB, &["--allow-deviations"]).await);
    let id = world.propose().await.unwrap();
    world.reaches(BOB, &id, Phase::Offered).await;
    world.user(BOB, &format!("deal accept {id} --deviate halt@escrow --json")).json();
    world.reaches(ALICE, &id, Phase::Active).await;
    world.tick(1).await;
    world.kill(ALICE).await;
    world.jump(30).await;
    world.sync().await;
    let settled = world.user(BOB, &format!("deal settle {id} --json")).json();
    assert_eq!(settled["contracts"].as_array().unwrap().len(), 2);
    assert_eq!(world.finish(BOB, &id).await, "aborted 0");
}
