//! Two chains that make blocks on request, and Alice's and Bob's standalone agents.
//!
//! Blocks are a second apart and Δ is four blocks, so step `s` ends with block `4s` of a deal. An honest
//! deal's six calls land in its first six blocks: Alice's premium, Bob's premium, her escrow, his escrow,
//! her secret, his relay. Chain time is in 2001, so an agent that heeded its wall clock would do nothing.

use std::path::Path;

use earnest_coordinator::{Daemon, Sandbox};
use earnest_proto::{
    agent::v1::{self as api, Phase},
    deal::v1::Action,
    ledger::v1::{self as ledger, ledger_service_client::LedgerServiceClient},
};
use earnest_service::{AgentClient, Dialler, Token};
use serde_json::{Value, json};
use tonic::{Code, Response, Status, transport::Channel};

use crate::cli::{PROGRAM, Ran, earnest_in, eventually, example};

pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const APRICOT: usize = 0;
pub(crate) const BANANA: usize = 1;
pub(crate) const NAMES: [&str; 2] = ["alice", "bob"];
pub(crate) const CHAINS: [&str; 2] = ["apricot", "banana"];
const ANY_PORT: &str = "127.0.0.1:0";

pub(crate) type NodeClient = LedgerServiceClient<Channel>;

pub(crate) struct World {
    pub(crate) nodes: [Option<Daemon>; 2],
    pub(crate) agents: [Option<Daemon>; 2],
    pub(crate) sandbox: Sandbox,
    pub(crate) keys: [String; 2],
    /// What is written out whenever a daemon starts. Tests change these first.
    pub(crate) geneses: [Value; 2],
    pub(crate) configs: [Value; 2],
    pub(crate) node_addresses: [String; 2],
    /// The Δ of the next proposal.
    pub(crate) delta_ms: u64,
    /// How many times an agent was found dead and restarted.
    pub(crate) revivals: usize,
}

pub(crate) fn dial(address: &str) -> Channel {
    Dialler::new(address, None).unwrap().channel()
}

impl World {
    /// Keys, geneses and configurations, with nothing running. Each party has money for a hundred deals.
    pub(crate) async fn plan() -> Self {
        let sandbox = Sandbox::new(Path::new(PROGRAM)).await.unwrap();
        let keys = NAMES
            .map(|name| earnest_in(&sandbox.path(""), &["keygen", "--data", name]).stdout.trim().to_owned());
        let genesis = |name: &str, token: &str, owner: usize, coin_owner: usize| {
            let coin = name.to_uppercase();
            json!({
                "name": name, "start": "2001-01-01T00:00:00Z", "block_interval": "1s",
                "coin": { "symbol": coin, "faucet": 1_000_000 }, "token": [{ "symbol": token, "faucet": 1_000_000 }],
                "balance": [
                    { "account": keys[owner], "asset": token, "amount": 10_000 },
                    { "account": keys[coin_owner], "asset": coin, "amount": 300 },
                ],
            })
        };
        let geneses = [genesis("apricot", "APR", ALICE, BOB), genesis("banana", "BAN", BOB, ALICE)];
        let configs = NAMES.map(|name| json!({ "name": name, "data": name, "control": { "address": ANY_PORT }, "listen": { "address": ANY_PORT } }));
        let (nodes, agents, node_addresses) =
            ([None, None], [None, None], [ANY_PORT.into(), ANY_PORT.into()]);
        Self { nodes, agents, sandbox, keys, geneses, configs, node_addresses, delta_ms: 4000, revivals: 0 }
    }

    pub(crate) async fn new() -> Self {
        Self::plan().await.started().await
    }

    /// Both parties have both coins, as a swap of two rounds needs.
    pub(crate) async fn with_coins() -> Self {
        let mut world = Self::plan().await;
        for genesis in &mut world.geneses {
            let mut grant = genesis["balance"][1].clone();
            grant["account"] = genesis["balance"][0]["account"].clone();
            genesis["balance"].as_array_mut().unwrap().push(grant);
        }
        world.started().await
    }

    /// Starts an agent again from another folder.
    pub(crate) async fn restore(&mut self, party: usize, folder: &str) {
        self.kill(party).await;
        self.configs[party]["data"] = folder.into();
        self.start(party).await;
        self.sync().await;
    }

    /// Starts whatever is not running.
    pub(crate) async fn started(mut self) -> Self {
        for chain in [APRICOT, BANANA] {
            if self.nodes[chain].is_none() {
                self.start_node(chain, &["--manual"]).await;
            }
        }
        for party in [ALICE, BOB] {
            if self.agents[party].is_none() {
                self.start(party).await;
            }
        }
        self
    }

    pub(crate) async fn start_node(&mut self, chain: usize, extra: &[&str]) {
        let (name, file) = (CHAINS[chain], format!("{}.toml", CHAINS[chain]));
        self.sandbox.write_toml(&file, &self.geneses[chain]).unwrap();
        let args = [
            "chain-node",
            "--supervised",
            "--genesis",
            &file,
            "--data",
            name,
            "--listen",
            &self.node_addresses[chain],
        ];
        let node = self.sandbox.spawn(name, args.iter().chain(extra)).await.unwrap();
        self.node_addresses[chain] = node.address("url").into();
        for config in self.configs.iter_mut().filter(|config| config["chain"][name].is_null()) {
            config["chain"][name] = json!({ "url": node.told("url") });
        }
        self.nodes[chain] = Some(node);
    }

    /// Starts an agent on the ports that it had before. False if it died before it was ready.
    pub(crate) async fn start_with(&mut self, party: usize, extra: &[&str]) -> bool {
        let file = format!("{}.toml", NAMES[party]);
        self.sandbox.write_toml(&file, &self.configs[party]).unwrap();
        let args = ["party-agent", "--supervised", "--config", &file];
        let Ok(agent) = self.sandbox.spawn(NAMES[party], args.iter().chain(extra)).await else {
            return false;
        };
        self.configs[party]["control"]["address"] = agent.address("control").into();
        self.configs[party]["listen"]["address"] = agent.address("peer").into();
        self.sandbox.write_toml(&file, &self.configs[party]).unwrap();
        self.agents[party] = Some(agent);
        true
    }

    pub(crate) async fn start(&mut self, party: usize) {
        assert!(self.start_with(party, &[]).await, "{}", self.sandbox.log());
    }

    /// An agent is unhealthy from its start until it has searched its chains.
    pub(crate) async fn becomes_healthy(&self, party: usize) {
        let is_healthy = async || (self.user(party, "status").code == 0).then_some(());
        eventually("good health", is_healthy).await;
    }

    pub(crate) async fn kill(&mut self, party: usize) {
        self.agents[party].take().unwrap().kill().await;
    }

    pub(crate) async fn kill_node(&mut self, chain: usize) {
        self.nodes[chain].take().unwrap().kill().await;
    }

    pub(crate) fn node(&self, chain: usize) -> NodeClient {
        LedgerServiceClient::new(dial(&self.node_addresses[chain]))
    }

    pub(crate) fn address(&self, party: usize, port: &str) -> String {
        self.configs[party][port]["address"].as_str().unwrap().into()
    }

    pub(crate) fn agent(&self, party: usize) -> AgentClient {
        let (config, data) = (&self.configs[party], self.configs[party]["data"].as_str().unwrap());
        let token = Token::read(
            &self.sandbox.path(config["token_file"].as_str().unwrap_or(&format!("{data}/control.token"))),
        );
        Dialler::new(&self.address(party, "control"), None).unwrap().agent(&token.unwrap())
    }

    /// Runs a command of the party's user.
    pub(crate) fn user(&self, party: usize, words: &str) -> Ran {
        let config = format!("{}.toml", NAMES[party]);
        earnest_in(&self.sandbox.path(""), &words.split(' ').chain(["--config", &config]).collect::<Vec<_>>())
    }

    /// Makes each agent a configured peer of the other, and starts both again.
    pub(crate) async fn introduce(&mut self) {
        for (party, other) in [(ALICE, BOB), (BOB, ALICE)] {
            let peer = json!({ "key": self.keys[other], "address": self.address(other, "listen") });
            self.configs[party]["peer"] = json!({ NAMES[other]: peer });
            self.kill(party).await;
            self.start(party).await;
        }
    }

    /// Sends a signal to the party's agent.
    pub(crate) fn signal(&self, party: usize, signal: rustix::process::Signal) {
        let pid = self.agents[party].as_ref().unwrap().pid().unwrap();
        rustix::process::kill_process(rustix::process::Pid::from_raw(pid as i32).unwrap(), signal).unwrap();
    }

    /// Whether the party's agent has any money set aside.
    pub(crate) fn has_reserved(&self, party: usize) -> bool {
        let found = self.user(party, "balance --json").json();
        found["balances"].as_array().unwrap().iter().any(|own| own["reserved"] != "0")
    }

    /// Restarts any agent that has died.
    async fn revive(&mut self) {
        for party in [ALICE, BOB] {
            let Some(agent) = &mut self.agents[party] else { continue };
            if futures::FutureExt::now_or_never(agent.exited()).is_some() {
                self.revivals += 1;
                self.start(party).await;
            }
        }
    }

    /// Calls an agent until it answers, restarting it if it dies.
    pub(crate) async fn ask<T>(
        &mut self,
        party: usize,
        call: impl AsyncFn(AgentClient) -> Result<Response<T>, Status>,
    ) -> Result<T, Status> {
        let attempt = async || {
            self.revive().await;
            match call(self.agent(party)).await {
                Err(status)
                    if matches!(
                        status.code(),
                        Code::Unavailable | Code::Unknown | Code::Cancelled | Code::Internal
                    ) =>
                {
                    None
                }
                answer => Some(answer.map(Response::into_inner)),
            }
        };
        eventually("an answer", attempt).await
    }

    pub(crate) async fn head(&self, chain: usize) -> ledger::GetChainResponse {
        self.node(chain).get_chain(ledger::GetChainRequest {}).await.unwrap().into_inner()
    }

    /// Waits until each running agent has sent all that the present blocks call for.
    pub(crate) async fn sync(&mut self) {
        let mut request = api::SyncRequest::default();
        for chain in [APRICOT, BANANA] {
            request.heights.insert(CHAINS[chain].into(), self.head(chain).await.head.unwrap().height);
        }
        for party in [ALICE, BOB] {
            if self.agents[party].is_some() {
                self.ask(party, async |mut agent| agent.sync(request.clone()).await).await.unwrap();
            }
        }
    }

    pub(crate) async fn make_blocks(&self, chain: usize, count: u64) {
        self.node(chain).make_blocks(ledger::MakeBlocksRequest { count, as_if_late: false }).await.unwrap();
    }

    /// Makes blocks on both chains without waiting for anyone.
    pub(crate) async fn jump(&self, count: u64) {
        self.make_blocks(APRICOT, count).await;
        self.make_blocks(BANANA, count).await;
    }

    /// Makes blocks one by one, and lets the agents act on each. When it returns, the next block's calls
    /// have been sent, so whatever the test then does cannot race with them.
    pub(crate) async fn tick(&mut self, count: usize) {
        self.sync().await;
        for _ in 0..count {
            self.jump(1).await;
            self.sync().await;
        }
    }

    pub(crate) fn proposal(&self) -> api::ProposeRequest {
        let file = api::DealFile {
            content: example("two-party").into(),
            delta_ms: self.delta_ms,
            ..api::DealFile::default()
        };
        let bob = api::Contact {
            name: "bob".into(),
            key: self.keys[BOB].clone(),
            address: self.address(BOB, "listen"),
        };
        api::ProposeRequest {
            source: Some(api::propose_request::Source::File(file)),
            contacts: vec![bob],
            ..Default::default()
        }
    }

    /// Alice proposes the two-party example, to start now.
    pub(crate) async fn propose(&mut self) -> Result<String, Status> {
        self.sync().await;
        let request = self.proposal();
        Ok(self.ask(ALICE, async |mut agent| agent.propose(request.clone()).await).await?.summary.unwrap().id)
    }

    pub(crate) async fn details(&mut self, party: usize, id: &str) -> Option<api::Details> {
        self.ask(party, async |mut agent| agent.get_deal(api::GetDealRequest { id: id.into() }).await)
            .await
            .ok()?
            .details
    }

    pub(crate) async fn reaches(&mut self, party: usize, id: &str, phase: Phase) -> api::Summary {
        let found =
            async || self.details(party, id).await?.summary.filter(|summary| summary.phase() == phase);
        eventually(phase.as_str_name(), found).await
    }

    /// Bob accepts, and both begin to play.
    pub(crate) async fn accept(&mut self, id: &str) {
        eventually("the offer", async || self.details(BOB, id).await).await;
        let accepted = async || {
            let request = api::AcceptRequest { id: id.into(), ..Default::default() };
            match self.ask(BOB, async |mut agent| agent.accept(request.clone()).await).await {
                // A restart forgets an unsigned offer, and the proposer makes it again.
                Err(status) if status.code() == Code::NotFound => None,
                answer => Some(answer.unwrap()),
            }
        };
        eventually("the acceptance", accepted).await;
        self.reaches(ALICE, id, Phase::Active).await;
    }

    pub(crate) async fn deal(&mut self) -> String {
        let id = self.propose().await.unwrap();
        self.accept(&id).await;
        id
    }

    /// Makes blocks until the party's agent has finished the deal, and returns `OUTCOME NET_PREMIUM`.
    pub(crate) async fn finish(&mut self, party: usize, id: &str) -> String {
        for _ in 0..60 {
            self.sync().await;
            let summary = self.details(party, id).await.unwrap().summary.unwrap();
            if summary.phase() == Phase::Finished {
                return format!("{} {}", summary.outcome, summary.premium_net);
            }
            self.jump(1).await;
        }
        panic!("the deal never finished: {:?}\n{}", self.details(party, id).await, self.sandbox.log())
    }

    /// Requires that the deal ends with the swap made, for both.
    pub(crate) async fn completes(&mut self, id: &str) {
        assert_eq!(
            [self.finish(ALICE, id).await, self.finish(BOB, id).await],
            ["completed 0", "completed 0"]
        );
    }

    /// The party's whole coins and tokens, from the chains: APRICOT, APR, BANANA, BAN.
    pub(crate) async fn holdings(&self, party: usize) -> Vec<u128> {
        let mut holdings = Vec::new();
        for chain in [APRICOT, BANANA] {
            let request = ledger::GetBalancesRequest { account: hex::decode(&self.keys[party]).unwrap() };
            let balances = self.node(chain).get_balances(request).await.unwrap().into_inner().balances;
            holdings
                .extend(balances.iter().map(|balance| balance.amount.parse::<u128>().unwrap() / 1_000_000));
        }
        holdings
    }

    /// Every receipt on a chain, accepted or not.
    pub(crate) async fn receipts(&self, chain: usize) -> Vec<ledger::Receipt> {
        let (height, mut receipts) = (self.head(chain).await.head.unwrap().height, Vec::new());
        let request = ledger::SubscribeRequest { from_height: Some(0), ..Default::default() };
        let mut stream = self.node(chain).subscribe(request).await.unwrap().into_inner();
        loop {
            let message = stream.message().await.unwrap().unwrap();
            receipts.extend(message.receipts);
            if message.complete && message.header.unwrap().height >= height {
                return receipts;
            }
        }
    }

    /// How many calls of one kind a party has sent to a chain, accepted or not.
    pub(crate) async fn calls(&self, chain: usize, party: usize, action: Action) -> usize {
        let is_one = |receipt: &&ledger::Receipt| {
            hex::encode(&receipt.sender) == self.keys[party]
                && receipt.call.as_ref().is_some_and(|call| call.action == action as i32)
        };
        self.receipts(chain).await.iter().filter(is_one).count()
    }

    /// Waits until the agent says this of a chain.
    pub(crate) async fn complains(&mut self, party: usize, chain: usize, words: &str) {
        let said = async || {
            let status = self
                .ask(party, async |mut agent| agent.get_status(api::GetStatusRequest {}).await)
                .await
                .unwrap();
            status.chains[chain].problem.contains(words).then_some(())
        };
        eventually(words, said).await;
    }
}
