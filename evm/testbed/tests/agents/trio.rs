//! Three parties' agents on three chains, driven through the command line alone, so that any release can play.

use std::path::{Path, PathBuf};

use alloy_primitives::{Address, U256};
use earnest_coordinator::{Daemon, Sandbox};
use earnest_evm::contract::Erc20;
use earnest_evm::{Message, Rpc};
use earnest_evm_testbed::fixtures::{self, Token::mintCall};
use earnest_evm_testbed::{Config, ETHER, Network};
use earnest_proto::agent::v1 as api;
use earnest_service::{Dialler, Token};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::pair::eventually;

pub(crate) const NAMES: [&str; 3] = ["alice", "bob", "carol"];
const CHAINS: [(&str, &str); 3] = [("apricot", "APR"), ("banana", "BAN"), ("cherry", "CHE")];
const GENESIS_S: u64 = 1_800_000_000;
const CONFIRMATIONS: u64 = 2;
/// What each party starts with of each coin, and Alice of the token TOK on the first chain.
const FUNDS: u128 = 1000;
const TOKEN_UNIT: u128 = 1_000_000;

pub(crate) const RING: &str = r#"
kind = "multi-party"
scheme = "paths"
leaders = ["alice"]
premium = "1%"
transfer = [
    { from = "alice", to = "bob", chain = "apricot", asset = "APR", amount = 100 },
    { from = "bob", to = "carol", chain = "banana", asset = "BAN", amount = 200 },
    { from = "carol", to = "alice", chain = "cherry", asset = "CHE", amount = 300 },
]
price = { APR = 1, BAN = 1, CHE = 1 }
"#;

pub(crate) struct Trio {
    agents: [Option<Daemon>; 3],
    pub(crate) networks: Vec<Network>,
    /// Each chain's table, but for its keystore.
    tables: Vec<Value>,
    accounts: Vec<Address>,
    token: Address,
    program: PathBuf,
    pub(crate) sandbox: Sandbox,
}

impl Trio {
    /// Sets the chains up, in the same way every time.
    pub(crate) async fn new(program: &Path) -> Self {
        let (mut networks, mut tables, mut accounts, mut token) =
            (Vec::new(), Vec::new(), Vec::new(), Address::ZERO);
        for (chain_id, (_, coin)) in (31_337..).zip(CHAINS) {
            let network = Network::start(chain_id, GENESIS_S).await.unwrap();
            // So long that no pause of the machine makes a chain look stalled.
            let mut table =
                json!(Config { coin: coin.into(), ..network.config(CONFIRMATIONS, 2, 3600).unwrap() });
            table["deals_contract"] = json!(network.deploy_deals().await.unwrap());
            (table["poll_interval"], table["max_fee_gwei"]) = (json!("100ms"), json!(100));
            accounts.clear();
            for name in NAMES {
                accounts.push(network.enrol(name, U256::from(FUNDS * ETHER)).await.unwrap().address());
            }
            if networks.is_empty() {
                token = network
                    .transact(Message::create(fixtures::token("TOK", 6).unwrap()))
                    .await
                    .unwrap()
                    .created
                    .unwrap();
                let mint = mintCall { owner: accounts[0], amount: U256::from(FUNDS * TOKEN_UNIT) };
                network.transact(Message::call(token, &mint)).await.unwrap();
                table["tokens"]["TOK"] = json!(token);
            }
            network.node.mine(GENESIS_S + 100).await.unwrap();
            networks.push(network);
            tables.push(table);
        }
        let sandbox = Sandbox::new(program).await.unwrap();
        Self {
            agents: [None, None, None],
            networks,
            tables,
            accounts,
            token,
            program: program.into(),
            sandbox,
        }
    }

    /// Starts a party's agent on its data folder, which gets a key if there is none.
    pub(crate) async fn start(&mut self, party: usize) {
        let (name, any_port) = (NAMES[party], json!({ "address": "127.0.0.1:0" }));
        let mut config = json!({ "name": name, "data": name, "control": any_port, "listen": any_port });
        for (((chain, _), table), network) in CHAINS.iter().zip(&self.tables).zip(&self.networks) {
            config["chain"][chain]["evm"] = table.clone();
            config["chain"][chain]["evm"]["keystore"] = json!(network.keystore(name));
        }
        let file = format!("{name}.toml");
        self.sandbox.write_toml(&file, &config).unwrap();
        if !self.sandbox.path(name).exists() {
            self.run(&["keygen", "--data", name]).await.unwrap();
        }
        self.agents[party] =
            Some(self.sandbox.spawn(name, ["party-agent", "--supervised", "--config", &file]).await.unwrap());
    }

    /// Starts all three, and makes blocks until they rely on the chains.
    pub(crate) async fn start_all(&mut self) {
        for party in 0..3 {
            self.start(party).await;
        }
        let is_ready = async || {
            self.mine(2).await;
            let mut is_ready = true;
            for party in 0..3 {
                let status =
                    self.client(party).get_status(api::GetStatusRequest {}).await.unwrap().into_inner();
                is_ready &= status.chains.iter().all(|chain| chain.problem.is_empty());
            }
            is_ready.then_some(())
        };
        eventually("a connection to all chains", is_ready).await;
    }

    pub(crate) async fn kill(&mut self, party: usize) {
        self.agents[party].take().unwrap().kill().await;
    }

    fn told(&self, party: usize, field: &str) -> &str {
        self.agents[party].as_ref().unwrap().told(field)
    }

    fn client(&self, party: usize) -> earnest_service::AgentClient {
        let token = Token::read(&self.sandbox.path(NAMES[party]).join("control.token")).unwrap();
        Dialler::new(self.told(party, "control"), None).unwrap().agent(&token)
    }

    async fn run(&self, arguments: &[&str]) -> Result<String, String> {
        let mut command = Command::new(&self.program);
        let output = command
            .args(arguments)
            .current_dir(self.sandbox.path(""))
            .env_remove("EARNEST_PASSPHRASE")
            .output();
        let output = output.await.unwrap();
        let text = |bytes| String::from_utf8(bytes).unwrap();
        if output.status.success() {
            Ok(text(output.stdout))
        } else {
            Err(text(output.stdout) + &text(output.stderr))
        }
    }

    pub(crate) async fn command(&self, party: usize, line: &str) -> Result<Value, String> {
        let line = format!(
            "{line} --json --agent {} --token-file {}/control.token",
            self.told(party, "control"),
            NAMES[party]
        );
        Ok(serde_json::from_str(&self.run(&Vec::from_iter(line.split_whitespace())).await?).unwrap())
    }

    /// Alice proposes a deal, and the next parties accept it, each with its options.
    pub(crate) async fn agree(&self, file: &str, options: &[&str]) {
        std::fs::write(self.sandbox.path("deal.toml"), format!("delta = \"2h\"\n{file}")).unwrap();
        let contact = |party| {
            format!("--party {}={}@{} ", NAMES[party], self.told(party, "key"), self.told(party, "peer"))
        };
        let contacts: String = (1..=options.len()).map(contact).collect();
        let proposed =
            self.command(0, &format!("deal propose deal.toml {contacts} --start-in 1h --yes")).await.unwrap();
        let id = proposed["id"].as_str().or(proposed["deal"]["id"].as_str()).unwrap();
        for (party, options) in (1..).zip(options) {
            eventually("the offer", async || self.command(party, &format!("deal show {id}")).await.ok())
                .await;
            self.command(party, &format!("deal accept {id} --yes {options}")).await.unwrap();
        }
        for party in 0..=options.len() {
            let is_active = async || {
                self.command(party, &format!("deal show {id}"))
                    .await
                    .ok()
                    .filter(|deal| deal["phase"] == "active")
            };
            eventually("all signatures", is_active).await;
        }
        self.sync().await;
    }

    pub(crate) async fn mine(&self, seconds: u64) {
        // An agent's answer to one chain's block must not slip into another's.
        let waiting = Vec::from_iter(self.networks.iter().map(|network| network.node.pool().unwrap().len()));
        for (Network { node, .. }, waiting) in self.networks.iter().zip(waiting) {
            if waiting == 0 { node.mine_empty(seconds).await } else { node.mine_after(seconds).await }
                .unwrap();
        }
    }

    async fn sync(&self) {
        let mut request = api::SyncRequest::default();
        for ((name, _), network) in CHAINS.iter().zip(&self.networks) {
            request
                .heights
                .insert((*name).into(), network.node.head().await.unwrap().number + 1 - CONFIRMATIONS);
        }
        for party in (0..3).filter(|&party| self.agents[party].is_some()) {
            let patience = std::time::Duration::from_secs(120);
            tokio::time::timeout(patience, self.client(party).sync(request.clone())).await.unwrap().unwrap();
        }
    }

    /// Makes blocks so many seconds apart, and lets the agents act on each.
    pub(crate) async fn tick(&self, blocks: usize, seconds: u64) {
        for _ in 0..blocks {
            self.mine(seconds).await;
            self.sync().await;
        }
    }

    /// What a party has gained of APR, BAN, CHE and TOK, in whole coins so that gas does not show.
    pub(crate) async fn gains(&self, party: usize) -> [i128; 4] {
        let (owner, mut held) = (self.accounts[party], Vec::new());
        let rpcs =
            Vec::from_iter(self.networks.iter().map(|network| Rpc::new(network.node.url(), None).unwrap()));
        for rpc in &rpcs {
            held.push(rpc.balance(owner).await.unwrap().to::<u128>().div_ceil(ETHER) as i128 - FUNDS as i128);
        }
        let tokens = rpcs[0].view(self.token, &Erc20::balanceOfCall { owner }).await.unwrap().to::<u128>()
            / TOKEN_UNIT;
        held.push(tokens as i128 - if party == 0 { FUNDS as i128 } else { 0 });
        held.try_into().unwrap()
    }
}

/// Shows the agents' logs when a test fails.
impl Drop for Trio {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.sandbox.log());
        }
    }
}
