//! Alice's and Bob's standalone agents, strangers to each other, on two chains whose blocks are made by hand.

use std::time::{Duration, Instant};

use alloy_primitives::U256;
use earnest_coordinator::{Daemon, Sandbox};
use earnest_core::Agreement;
use earnest_evm::{Config, Rpc, Wallet};
use earnest_evm_testbed::{ETHER, Network};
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
}

struct Agent {
    daemon: Daemon,
    client: AgentClient,
}

pub(crate) struct Pair {
    agents: [Agent; 2],
    pub(crate) chains: [Chain; 2],
    sandbox: Sandbox,
}

async fn eventually<T>(what: &str, mut found: impl AsyncFnMut() -> Option<T>) -> T {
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
        let rpc = Rpc::new(network.node.url()).unwrap();
        Self { name, config: Config { coin: coin.into(), ..config }, network, rpc, wallets }
    }
}

impl Agent {
    async fn start(sandbox: &Sandbox, name: &str, chains: &[Chain; 2], policy: Option<Value>) -> Self {
        let any_port = json!({ "address": "127.0.0.1:0" });
        let mut config = json!({ "name": name, "data": name, "control": any_port, "listen": any_port });
        for Chain { name: chain, network, config: evm, .. } in chains {
            config["chain"][chain]["evm"] = json!(Config { keystore: network.keystore(name), ..evm.clone() });
        }
        if let Some(policy) = policy {
            config["policy"] = policy;
        }
        let (file, data) = (format!("{name}.toml"), sandbox.path(name));
        sandbox.write_toml(&file, &config).unwrap();

        let mut keygen = Command::new(earnest());
        keygen.args(["keygen", "--data"]).arg(&data).env_remove("EARNEST_PASSPHRASE");
        assert!(keygen.output().await.unwrap().status.success());
        let daemon = sandbox.spawn(name, ["party-agent", "--supervised", "--config", &file]).await.unwrap();
        let token = Token::read(&data.join("control.token")).unwrap();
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
        let chains = [Chain::start("apricot", "APR", 7).await, Chain::start("banana", "BAN", 8).await];
        let sandbox = Sandbox::new(&earnest()).await.unwrap();
        let (alice, bob) = tokio::join!(
            Agent::start(&sandbox, NAMES[ALICE], &chains, None),
            Agent::start(&sandbox, NAMES[BOB], &chains, bobs_policy)
        );
        let pair = Self { agents: [alice, bob], chains, sandbox };
        // An agent relies on a chain only once it has seen the head move.
        let is_ready = async || {
            pair.mine().await;
            (pair.agents[ALICE].is_ready().await && pair.agents[BOB].is_ready().await).then_some(())
        };
        eventually("a connection to both chains", is_ready).await;
        pair.sync().await;
        pair
    }

    pub(crate) fn agent(&self, party: usize) -> AgentClient {
        self.agents[party].client.clone()
    }

    /// Makes a block on each chain, and returns how many transactions each took.
    async fn mine(&self) -> [usize; 2] {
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

    /// Alice's agent offers `evm/native.toml` to Bob's, taking the part of the party `role` in it.
    pub(crate) async fn propose(&self, role: usize) -> Agreement {
        let told = |field: &str| self.agents[BOB].daemon.told(field).to_owned();
        let file =
            api::DealFile { content: include_bytes!("../../../native.toml").into(), ..Default::default() };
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
        let request = api::AcceptRequest { id: deal.id().to_string(), play: None };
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
