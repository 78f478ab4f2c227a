//! Three chains, three agents and a coordinator, on data folders that any version may have written.
//!
//! Blocks are made on request, an hour of chain time apart, and Δ is four blocks.

use std::{
    collections::BTreeMap,
    fs::File,
    path::{Path, PathBuf},
    process::Command,
};

use earnest_coordinator::{Daemon, Member, Sandbox};
use earnest_proto::{
    agent::v1::{self as api, Phase},
    coordinator::v1::coordinator_service_client::CoordinatorServiceClient,
    ledger::v1::{self as ledger, ledger_service_client::LedgerServiceClient},
};
use earnest_service::{Bearer, Dialler, Token, write_private};
use serde_json::{Value, json};
use tonic::{service::interceptor::InterceptedService, transport::Channel};

use crate::cli::eventually;

pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const CAROL: usize = 2;
pub(crate) const NAMES: [&str; 3] = ["alice", "bob", "carol"];
pub(crate) const HOUR_MS: u64 = 3_600_000;
pub(crate) const DELTA_MS: u64 = 4 * HOUR_MS;
/// Each chain's name and tokens.
const CHAINS: [(&str, &[&str]); 3] =
    [("apricot", &["APR", "TIX"]), ("banana", &["BAN", "COIN"]), ("cherry", &["CHE"])];
/// What each party has at first, of every coin and token.
const OPENING: i128 = 10_000_000;
const UNITS: i128 = 1_000_000;
/// A stored offer holds the addresses to which it goes, so these cannot be left to chance.
pub(crate) const PEER_ADDRESSES: [&str; 3] = ["127.77.0.1:17401", "127.77.0.2:17401", "127.77.0.3:17401"];
const ANY_PORT: &str = "127.0.0.1:0";

pub(crate) type CoordinatorClient = CoordinatorServiceClient<InterceptedService<Channel, Bearer>>;

pub(crate) struct Stage {
    nodes: Vec<Daemon>,
    agents: Vec<Daemon>,
    pub(crate) members: Vec<Member>,
    pub(crate) sandbox: Sandbox,
    program: PathBuf,
    /// Each agent's data folder.
    pub(crate) folders: [&'static str; 3],
    /// Keeps other tests off the peer addresses.
    _turn: File,
}

impl Stage {
    /// An empty folder, with nothing running.
    pub(crate) async fn new(program: &Path) -> Self {
        let turn = File::create(std::env::temp_dir().join("earnest-compat.lock")).unwrap();
        turn.lock().unwrap();
        Self {
            nodes: Vec::new(),
            agents: Vec::new(),
            members: Vec::new(),
            sandbox: Sandbox::new(program).await.unwrap(),
            program: program.into(),
            folders: NAMES,
            _turn: turn,
        }
    }

    /// Runs a command in the folder, and returns its exit status and its output.
    pub(crate) fn run(&self, words: &str) -> (i32, String) {
        let mut command = Command::new(&self.program);
        let output = command.args(words.split(' ')).current_dir(self.sandbox.path("")).output().unwrap();
        assert!(!output.stdout.is_empty(), "{words}: {}", String::from_utf8_lossy(&output.stderr));
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    }

    async fn make_key(&self, party: usize) -> String {
        let mut args =
            vec!["keygen".into(), "--json".into(), "--data".into(), self.sandbox.path(NAMES[party])];
        if party == CAROL {
            args.extend(["--passphrase-file".into(), self.sandbox.path("passphrase")]);
        }
        let mut keygen = self.sandbox.spawn("making a key", args).await.unwrap();
        keygen.exited().await;
        keygen.told("key").into()
    }

    /// Makes the keys, of which Carol's is sealed with a file that has a byte-order mark, and the genesis files.
    pub(crate) async fn found(&self) {
        write_private(&self.sandbox.path("passphrase"), "\u{feff}not a secret\r\n".as_bytes()).unwrap();
        let keys = [self.make_key(ALICE).await, self.make_key(BOB).await, self.make_key(CAROL).await];
        for (name, tokens) in CHAINS {
            let coin = name.to_uppercase();
            let grants = tokens.iter().copied().chain([coin.as_str()]).flat_map(|asset| {
                keys.iter().map(move |key| json!({ "account": key, "asset": asset, "amount": OPENING }))
            });
            let genesis = json!({
                "name": name, "start": "2001-01-01T00:00:00Z", "block_interval": "1h",
                "coin": { "symbol": coin, "faucet": "1000.5" },
                "token": tokens.iter().map(|symbol| json!({ "symbol": symbol })).collect::<Value>(),
                "balance": grants.collect::<Value>(),
            });
            self.sandbox.write_toml(&format!("{name}.toml"), &genesis).unwrap();
        }
    }

    /// Kills every daemon, so that the folders are as a crash leaves them.
    pub(crate) async fn stop(&mut self) {
        for mut daemon in self.agents.drain(..).chain(self.nodes.drain(..)) {
            daemon.kill().await;
        }
        self.members.clear();
    }

    /// Starts the nodes and the agents afresh.
    pub(crate) async fn start(&mut self) {
        self.stop().await;
        for (name, _) in CHAINS {
            let words = format!(
                "chain-node --supervised --genesis {name}.toml --data {name} --listen {ANY_PORT} --manual"
            );
            self.nodes.push(self.sandbox.spawn(name, words.split_whitespace()).await.unwrap());
        }
        for party in [ALICE, BOB, CAROL] {
            self.start_agent(party).await;
        }
        self.sync().await;
    }

    pub(crate) fn chain_tables(&self) -> Value {
        let tables = CHAINS.iter().zip(&self.nodes);
        tables.map(|((name, _), node)| (*name, json!({ "url": node.told("url") }))).collect()
    }

    async fn start_agent(&mut self, party: usize) {
        let (name, data) = (NAMES[party], self.folders[party]);
        let mut config = json!({
            "name": name, "data": data, "chain": self.chain_tables(),
            "control": { "address": ANY_PORT }, "listen": { "address": PEER_ADDRESSES[party] },
        });
        if party == CAROL {
            config["passphrase_file"] = "passphrase".into();
        }
        let file = format!("{name}.toml");
        let path = self.sandbox.write_toml(&file, &config).unwrap();
        let args = ["party-agent", "--supervised", "--allow-deviations", "--config", path.to_str().unwrap()];
        let agent = self.sandbox.spawn(name, args).await.unwrap();
        config["control"]["address"] = agent.address("control").into();
        self.sandbox.write_toml(&file, &config).unwrap();
        self.members.push(self.sandbox.member(name, data, &agent).unwrap());
        self.agents.push(agent);
    }

    /// Starts the coordinator. It asks for blocks while it has a deal.
    pub(crate) async fn coordinator(&self, chain_tables: Value) -> (Daemon, CoordinatorClient) {
        let parties = self.agents.iter().enumerate().map(|(party, agent)| {
            let token_file = format!("{}/control.token", self.folders[party]);
            let entry =
                json!({ "control": agent.told("control"), "peer": agent.told("peer"), "token_file": token_file });
            (NAMES[party], entry)
        });
        let config = json!({
            "data": "coordinator", "chain": chain_tables, "party": parties.collect::<Value>(),
            "api": { "address": ANY_PORT }, "dashboard": { "address": ANY_PORT },
        });
        self.sandbox.write_toml("coordinator.toml", &config).unwrap();
        let daemon = self.sandbox.spawn("the coordinator", ["coordinator", "--supervised"]).await.unwrap();
        let token = Token::read(&self.sandbox.path("coordinator/api.token")).unwrap();
        let channel = Dialler::new(daemon.told("api"), None).unwrap().channel();
        (daemon, CoordinatorServiceClient::with_interceptor(channel, token.bearer()))
    }

    pub(crate) fn ledgers(&self) -> impl Iterator<Item = LedgerServiceClient<Channel>> {
        let dial = |node: &Daemon| Dialler::new(node.told("url"), None).unwrap().channel();
        self.nodes.iter().map(dial).map(LedgerServiceClient::new)
    }

    async fn heights(&self) -> Vec<(String, u64)> {
        let mut heights = Vec::new();
        for ((name, _), mut node) in CHAINS.into_iter().zip(self.ledgers()) {
            let chain = node.get_chain(ledger::GetChainRequest {}).await.unwrap().into_inner();
            heights.push((name.to_owned(), chain.head.unwrap().height));
        }
        heights
    }

    /// Brings every chain up to the highest. The coordinator moves only those of its deal.
    pub(crate) async fn level(&self) {
        let heights: Vec<u64> = self.heights().await.into_iter().map(|(_, height)| height).collect();
        let top = heights.iter().max().unwrap();
        for (mut node, height) in self.ledgers().zip(&heights).filter(|(_, height)| *height < top) {
            node.make_blocks(ledger::MakeBlocksRequest { count: top - height, as_if_late: false })
                .await
                .unwrap();
        }
        self.sync().await;
    }

    /// Waits until each agent has sent all that the present blocks call for.
    pub(crate) async fn sync(&self) {
        let heights = self.heights().await;
        for member in &self.members {
            member.sync(&heights).await.unwrap();
        }
    }

    /// Makes blocks one by one, and lets the agents act on each.
    pub(crate) async fn tick(&self, count: usize) {
        for _ in 0..count {
            self.sync().await;
            for mut node in self.ledgers() {
                node.make_blocks(ledger::MakeBlocksRequest { count: 1, as_if_late: false }).await.unwrap();
            }
        }
        self.sync().await;
    }

    /// A party's deals, the latest first.
    pub(crate) async fn deals(&self, party: usize) -> Vec<api::Summary> {
        let listed = self.members[party].client.clone().list_deals(api::ListDealsRequest::default()).await;
        listed.unwrap().into_inner().deals
    }

    /// Makes blocks until no agent has a live deal.
    pub(crate) async fn play_out(&self) {
        for _ in 0..100 {
            let deals = [self.deals(ALICE).await, self.deals(BOB).await, self.deals(CAROL).await];
            if deals.iter().flatten().all(|deal| deal.phase().is_final()) {
                return;
            }
            self.tick(1).await;
        }
        panic!("the deals never ended: {:?}\n{}", self.deals(ALICE).await, self.sandbox.log())
    }

    /// Offers a deal file to the other parties in it.
    pub(crate) async fn propose(&self, party: usize, text: &str, start_in_ms: u64) -> api::ProposeResponse {
        let others = (0..NAMES.len()).filter(|&other| other != party && text.contains(NAMES[other]));
        let contacts = others.map(|other| api::Contact {
            name: NAMES[other].into(),
            key: self.agents[other].told("key").into(),
            address: PEER_ADDRESSES[other].into(),
        });
        let file = api::DealFile { content: text.into(), delta_ms: DELTA_MS, ..Default::default() };
        let request = api::ProposeRequest {
            source: Some(api::propose_request::Source::File(file)),
            contacts: contacts.collect(),
            start_in_ms,
            ..Default::default()
        };
        self.members[party].client.clone().propose(request).await.unwrap().into_inner()
    }

    /// Waits until a party has a deal in this phase.
    pub(crate) async fn reaches(&self, party: usize, id: &str, phase: Phase) {
        let is_it = |deal: &api::Summary| deal.id == id && deal.phase() == phase;
        eventually(phase.as_str_name(), async || self.deals(party).await.into_iter().find(is_it)).await;
    }

    /// Signs an offer, once it has come.
    pub(crate) async fn accept(&self, party: usize, id: &str) {
        self.reaches(party, id, Phase::Offered).await;
        let request = api::AcceptRequest { id: id.into(), ..Default::default() };
        self.members[party].client.clone().accept(request).await.unwrap();
    }

    /// What the chains say that a party has gained since their genesis, such as `APR -100, BAN +50`.
    pub(crate) async fn gains(&self, party: usize) -> String {
        let account = hex::decode(self.agents[party].told("key")).unwrap();
        let mut gains = BTreeMap::new();
        for mut node in self.ledgers() {
            let request = ledger::GetBalancesRequest { account: account.clone() };
            for balance in node.get_balances(request).await.unwrap().into_inner().balances {
                let units = balance.amount.parse::<i128>().unwrap() - OPENING * UNITS;
                assert_eq!(units % UNITS, 0, "{balance:?}");
                gains.insert(balance.asset, units / UNITS);
            }
        }
        let changed = gains.iter().filter(|(_, gain)| **gain != 0);
        changed.map(|(asset, gain)| format!("{asset} {gain:+}")).collect::<Vec<_>>().join(", ")
    }
}
