//! Alice's and Bob's standalone agents, strangers to each other, on two chains whose blocks are made by hand.

use std::path::PathBuf;
use std::process::Output;
use std::time::{Duration, Instant};

use alloy_primitives::{Address, Bytes, U256};
use earnest_coordinator::{Daemon, Sandbox};
use earnest_core::Agreement;
use earnest_evm::{Message, Rpc, Wallet};
use earnest_evm_testbed::fixtures::Token::mintCall;
use earnest_evm_testbed::{Config, ETHER, Network, Proxy, Service};
use earnest_proto::agent::v1::{self as api, Phase};
use earnest_service::{AgentClient, Dialler, Token};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::earnest;

pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const APRICOT: usize = 0;
pub(crate) const BANANA: usize = 1;
/// What each party starts with on each chain, in whole coins.
pub(crate) const FUNDS: u128 = 1000;
/// The base units of the token in [`Pair::with_token`].
pub(crate) const TOKENS: u64 = 100_000_000;
const NAMES: [&str; 2] = ["alice", "bob"];
const CONFIRMATIONS: u64 = 2;
const BLOCK_S: u64 = 2;
/// So long that no pause of the machine makes a chain look stalled, or a transaction lost.
const INCLUSION_BOUND_S: u64 = 3600;
const PATIENCE: Duration = Duration::from_secs(120);

pub(crate) struct Chain {
    name: &'static str,
    pub(crate) network: Network,
    pub(crate) config: Config,
    pub(crate) rpc: Rpc,
    pub(crate) wallets: [Wallet; 2],
    /// Each party's endpoint.
    pub(crate) proxies: [Proxy; 2],
}

struct Agent {
    daemon: Daemon,
    client: AgentClient,
}

pub(crate) struct Pair {
    agents: [Agent; 2],
    pub(crate) chains: [Chain; 2],
    sandbox: Sandbox,
    /// What [`Pair::propose`] offers.
    pub(crate) deal_file: String,
}

pub(crate) async fn eventually<T>(what: &str, mut found: impl AsyncFnMut() -> Option<T>) -> T {
    let began = Instant::now();
    while began.elapsed() < PATIENCE {
        if let Some(value) = found().await {
            return value;
        }
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
    panic!("{what} never happened")
}

impl Chain {
    async fn start(name: &'static str, coin: &str, chain_id: u64) -> Self {
        let network = Network::start(chain_id, 1_800_000_000).await.unwrap();
        let config = network.config(CONFIRMATIONS, BLOCK_S, INCLUSION_BOUND_S).unwrap();
        let enrol =
            async |party: usize| network.enrol(NAMES[party], U256::from(FUNDS * ETHER)).await.unwrap();
        let wallets = [enrol(ALICE).await, enrol(BOB).await];
        let rpc = Rpc::new(network.node.url(), None).unwrap();
        let proxy = async || Proxy::start(&network.node, Service::default()).await.unwrap();
        let proxies = [proxy().await, proxy().await];
        Self { name, config: Config { coin: coin.into(), ..config }, network, rpc, wallets, proxies }
    }
}

impl Agent {
    async fn start(sandbox: &Sandbox, party: usize, chains: &[Chain; 2], policy: Option<Value>) -> Self {
        let name = NAMES[party];
        let any_port = json!({ "address": "127.0.0.1:0" });
        let mut config = json!({ "name": name, "data": name, "control": any_port, "listen": any_port });
        for Chain { name: chain, network, config: evm, proxies, .. } in chains {
            config["chain"][chain]["evm"] = json!(Config { keystore: network.keystore(name), ..evm.clone() });
            config["chain"][chain]["evm"]["poll_interval"] = json!("100ms");
            config["chain"][chain]["evm"]["url"] = json!(proxies[party].url());
        }
        if let Some(policy) = policy {
            config["policy"] = policy;
        }
        let (file, data) = (format!("{name}.toml"), sandbox.path(name));
        sandbox.write_toml(&file, &config).unwrap();

        let mut keygen = Command::new(earnest());
        keygen.args(["keygen", "--data"]).arg(&data).env_remove("EARNEST_PASSPHRASE");
        assert!(keygen.output().await.unwrap().status.success());
        Self::run(sandbox, name, &file).await
    }

    async fn run(sandbox: &Sandbox, name: &str, file: &str) -> Self {
        let daemon = sandbox.spawn(name, ["party-agent", "--supervised", "--config", file]).await.unwrap();
        let token = Token::read(&sandbox.path(name).join("control.token")).unwrap();
        let client = Dialler::new(daemon.told("control"), None).unwrap().agent(&token);
        Self { daemon, client }
    }

    async fn is_ready(&self) -> bool {
        let status = self.client.clone().get_status(api::GetStatusRequest {}).await.unwrap().into_inner();
        status.chains.iter().all(|chain| chain.problem.is_empty())
    }
}

impl Pair {
    pub(crate) async fn start(bobs_policy: Option<Value>) -> Self {
        let chains =
            [Chain::start("apricot", "APR", 31_337).await, Chain::start("banana", "BAN", 31_338).await];
        let sandbox = Sandbox::new(&earnest()).await.unwrap();
        let (alice, bob) = tokio::join!(
            Agent::start(&sandbox, ALICE, &chains, None),
            Agent::start(&sandbox, BOB, &chains, bobs_policy)
        );
        let deal_file = include_str!("../../../native.toml").into();
        let pair = Self { agents: [alice, bob], chains, sandbox, deal_file };
        pair.warm_up().await;
        pair
    }

    /// A pair in which Alice sells 100 TOK, of the token that `code` creates on apricot.
    pub(crate) async fn with_token(code: Bytes) -> (Self, Address) {
        let mut pair = Self::start(None).await;
        let apricot = &mut pair.chains[APRICOT];
        let token = apricot.network.transact(Message::create(code)).await.unwrap().created.unwrap();
        let mint = mintCall { owner: apricot.wallets[ALICE].address(), amount: U256::from(TOKENS) };
        apricot.network.transact(Message::call(token, &mint)).await.unwrap();
        apricot.config.tokens.insert("TOK".into(), token);
        pair.deal_file = pair
            .deal_file
            .replace("asset = \"APR\"", "asset = \"TOK\"")
            .replace("[price]", "[price]\nTOK = 1");
        for party in [ALICE, BOB] {
            pair.replace(party).await;
        }
        (pair, token)
    }

    /// An agent relies on a chain only once it has seen the head move.
    async fn warm_up(&self) {
        let is_ready = async || {
            self.mine().await;
            (self.agents[ALICE].is_ready().await && self.agents[BOB].is_ready().await).then_some(())
        };
        eventually("a connection to both chains", is_ready).await;
        self.sync().await;
    }

    pub(crate) async fn kill(&mut self, party: usize) {
        self.agents[party].daemon.kill().await;
    }

    /// Starts a party's agent with the chains' present settings, and with nothing left but its keystores.
    pub(crate) async fn replace(&mut self, party: usize) {
        self.kill(party).await;
        std::fs::remove_dir_all(self.sandbox.path(NAMES[party])).unwrap();
        self.agents[party] = Agent::start(&self.sandbox, party, &self.chains, None).await;
        self.warm_up().await;
    }

    /// Backs a party's agent up, deletes its keystores, and runs it from the backup.
    pub(crate) async fn restore(&mut self, party: usize) {
        self.command(party, &format!("backup {}", self.sandbox.path("backup").display())).await;
        self.kill(party).await;
        for Chain { network, .. } in &self.chains {
            std::fs::remove_file(network.keystore(NAMES[party])).unwrap();
        }
        self.agents[party] = Agent::run(&self.sandbox, NAMES[party], "backup/agent.toml").await;
        self.warm_up().await;
    }

    /// Gives a party's agent a command, which may fail.
    pub(crate) async fn attempt(&self, party: usize, arguments: &str) -> Output {
        let mut command = Command::new(earnest());
        command.env("COLUMNS", "1000");
        command
            .args(arguments.split_whitespace())
            .args(["--agent", self.agents[party].daemon.told("control")]);
        command.arg("--token-file").arg(self.sandbox.path(NAMES[party]).join("control.token"));
        command.output().await.unwrap()
    }

    /// What a command to a party's agent prints.
    pub(crate) async fn command(&self, party: usize, arguments: &str) -> String {
        let output = self.attempt(party, arguments).await;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Starts a coordinator over these chains and agents, and returns it with its token's file.
    pub(crate) async fn coordinator(&self) -> (Daemon, PathBuf) {
        let any_port = json!({ "address": "127.0.0.1:0" });
        let mut config = json!({ "data": "coordinator", "api": any_port, "dashboard": any_port });
        for chain in &self.chains {
            config["chain"][chain.name]["evm"] = json!(chain.config);
            config["chain"][chain.name]["evm"]["poll_interval"] = json!("100ms");
        }
        for (name, Agent { daemon, .. }) in NAMES.iter().zip(&self.agents) {
            let token_file = format!("{name}/control.token");
            config["party"][name] = json!({ "control": daemon.told("control"), "peer": daemon.told("peer"), "token_file": token_file });
        }
        self.sandbox.write_toml("coordinator.toml", &config).unwrap();
        let daemon = self.sandbox.spawn("coordinator", ["coordinator", "--supervised"]).await.unwrap();
        (daemon, self.sandbox.path("coordinator").join("api.token"))
    }

    pub(crate) fn agent(&self, party: usize) -> AgentClient {
        self.agents[party].client.clone()
    }

    /// Makes a block on each chain, and returns how many transactions each took.
    pub(crate) async fn mine(&self) -> [usize; 2] {
        let waiting = self.pools();
        let mine = async |chain: usize| {
            let node = &self.chains[chain].network.node;
            // An agent's answer to the first block must not slip into the second.
            let taken = match waiting[chain] {
                0 => node.mine_empty(BLOCK_S).await,
                _ => node.mine_after(BLOCK_S).await,
            };
            taken.unwrap()
        };
        [mine(APRICOT).await, mine(BANANA).await]
    }

    /// Waits until both agents have sent all that the present blocks call for.
    pub(crate) async fn sync(&self) {
        let mut request = api::SyncRequest::default();
        for Chain { name, network, .. } in &self.chains {
            let confirmed = network.node.head().await.unwrap().number + 1 - CONFIRMATIONS;
            request.heights.insert((*name).into(), confirmed);
        }
        for party in [ALICE, BOB] {
            tokio::time::timeout(PATIENCE, self.agent(party).sync(request.clone())).await.unwrap().unwrap();
        }
    }

    /// As [`Pair::mine`], and lets the agents act on the blocks.
    pub(crate) async fn tick(&self) -> [usize; 2] {
        let taken = self.mine().await;
        self.sync().await;
        taken
    }

    /// How many transactions wait on each chain.
    pub(crate) fn pools(&self) -> [usize; 2] {
        self.chains.each_ref().map(|chain| chain.network.node.pool().unwrap().len())
    }

    /// Alice's agent offers the deal file to Bob's, taking the part of the party `role` in it.
    pub(crate) async fn propose(&self, role: usize) -> Agreement {
        let told = |field: &str| self.agents[BOB].daemon.told(field).to_owned();
        let file = api::DealFile { content: self.deal_file.clone().into(), ..Default::default() };
        let request = api::ProposeRequest {
            source: Some(api::propose_request::Source::File(file)),
            me: NAMES[role].into(),
            contacts: vec![api::Contact {
                name: NAMES[1 - role].into(),
                key: told("key"),
                address: told("peer"),
            }],
            start_in_ms: INCLUSION_BOUND_S * 1000,
            play: None,
        };
        earnest_proto::open_terms(&self.agent(ALICE).propose(request).await.unwrap().into_inner().terms)
            .unwrap()
    }

    /// Waits until the party's agent has the deal in this phase.
    pub(crate) async fn reaches(&self, party: usize, deal: &Agreement, phase: Phase) -> api::Summary {
        let found = async || {
            let found = self.agent(party).get_deal(api::GetDealRequest { id: deal.id().to_string() }).await;
            found.ok()?.into_inner().details?.summary.filter(|summary| summary.phase() == phase)
        };
        eventually(phase.as_str_name(), found).await
    }

    /// Bob's user accepts an offer. A refusal is given in the agent's words.
    pub(crate) async fn accept(&self, deal: &Agreement) -> Result<(), String> {
        self.reaches(BOB, deal, Phase::Offered).await;
        let request = api::AcceptRequest { id: deal.id().to_string(), ..Default::default() };
        self.agent(BOB).accept(request).await.map_err(|status| status.message().to_owned())?;
        self.begin(deal).await;
        Ok(())
    }

    /// Waits until both have signed, and the first deposit has been sent.
    pub(crate) async fn begin(&self, deal: &Agreement) {
        for party in [ALICE, BOB] {
            self.reaches(party, deal, Phase::Active).await;
        }
        self.sync().await;
    }

    /// The party's coins on each chain, rounded up to whole ones so that gas does not show.
    pub(crate) async fn holdings(&self, party: usize) -> [u128; 2] {
        let held = async |chain: &Chain| {
            chain.rpc.balance(chain.wallets[party].address()).await.unwrap().to::<u128>().div_ceil(ETHER)
        };
        [held(&self.chains[APRICOT]).await, held(&self.chains[BANANA]).await]
    }
}

/// Shows the agents' logs when a test fails.
impl Drop for Pair {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.sandbox.log());
        }
    }
}
