//! Alice's and Bob's standalone agents on two regtest chains, whose blocks are made by hand.
//!
//! Alice swaps 0.5 BTC on `left` for Bob's 0.3 on `right`. Her asset's premium is 0.01 and his 0.02, so Bob deposits
//! 0.01 on `left`, and Alice 0.03 on `right`.

use std::{
    path::PathBuf,
    process::Output,
    sync::Arc,
    time::{Duration, Instant},
};

use bitcoin::{Amount, Transaction, TxOut, consensus::encode::deserialize_hex};
use earnest_bitcoin_testbed::{Node, Wallet};
use earnest_coordinator::{Daemon, Sandbox};
use earnest_core::Agreement;
use earnest_proto::agent::v1::{self as api, Phase};
use earnest_service::{AgentClient, Dialler, Token};
use serde_json::{Value, json};
use tokio::process::Command;

use crate::{earnest, proxy::Proxy};

pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const LEFT: usize = 0;
pub(crate) const RIGHT: usize = 1;
/// What each party starts with on each chain, in two coins.
pub(crate) const FUNDS: Amount = Amount::from_int_btc(2);
/// The changes of a swap that has completed, as [`Pair::changes`] gives them.
pub(crate) const SWAPPED: [[i64; 2]; 2] = [[-50, 30], [50, -30]];
/// A fee rate that no transaction pays.
pub(crate) const NEVER: f64 = f64::MAX;
pub(crate) const NAMES: [&str; 2] = ["alice", "bob"];
pub(crate) const CHAINS: [&str; 2] = ["left", "right"];
const BLOCK_S: u64 = 1800;
const PATIENCE: Duration = Duration::from_secs(120);
/// Ten blocks to a step.
const DEAL: &str = "
    kind = 'two-party'
    delta = '5h'
    transfer = [
        { from = 'alice', to = 'bob', chain = 'left', asset = 'BTC', amount = 0.5, premium = 0.01 },
        { from = 'bob', to = 'alice', chain = 'right', asset = 'BTC', amount = 0.3, premium = 0.02 },
    ]";

pub(crate) struct Chain {
    pub(crate) node: Arc<Node>,
    pub(crate) wallets: [Wallet; 2],
    /// Each party's way to the node.
    pub(crate) proxies: [Proxy; 2],
}

struct Agent {
    daemon: Daemon,
    client: AgentClient,
}

pub(crate) struct Snapshot(Vec<(Vec<u8>, PathBuf)>);

impl Snapshot {
    pub(crate) fn restore(&self) {
        self.0.iter().for_each(|(content, path)| std::fs::write(path, content).unwrap());
    }
}

pub(crate) struct Pair {
    /// `None` while it is down.
    agents: [Option<Agent>; 2],
    pub(crate) chains: [Chain; 2],
    pub(crate) sandbox: Sandbox,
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
    async fn start(number: u64) -> Self {
        let node = Arc::new(Node::start(number).await.unwrap());
        // So no search of the past reads the first blocks.
        node.pass(100 * 24 * 3600).await.unwrap();
        let enrol = async |party: usize| node.enrol(NAMES[party], &[FUNDS / 2; 2]).await.unwrap();
        let wallets = [enrol(ALICE).await, enrol(BOB).await];
        for _ in 0..11 {
            node.pass(BLOCK_S).await.unwrap();
            node.mine(1).await.unwrap();
        }
        Self::of(node, wallets).await
    }

    pub(crate) async fn of(node: Arc<Node>, wallets: [Wallet; 2]) -> Self {
        Self { proxies: [Proxy::start(node.clone()).await, Proxy::start(node.clone()).await], node, wallets }
    }

    pub(crate) fn settings(&self, party: usize) -> Value {
        let mut table = self.node.settings(&self.wallets[party]);
        let own = json!({
            "url": self.proxies[party].url, "confirmations": 2, "block_interval": "30m", "poll_interval": "40ms",
            "inclusion_bound": "90m", "confirmation_bound": "2h",
        });
        table.as_object_mut().unwrap().extend(own.as_object().unwrap().clone());
        table
    }

    /// The ids of the transactions in the pool that pay at least this rate.
    pub(crate) async fn pool(&self, least_rate: f64) -> Vec<String> {
        let pool = self.node.call("getrawmempool", json!([true])).await.unwrap();
        let rate =
            |entry: &Value| entry["fees"]["base"].as_f64().unwrap() * 1e8 / entry["vsize"].as_f64().unwrap();
        let mut paying =
            Vec::from_iter(pool.as_object().unwrap().iter().filter(|(_, own)| rate(own) >= least_rate));
        paying.sort_by_key(|(_, entry)| entry["ancestorcount"].as_u64());
        paying.into_iter().map(|(id, _)| id.clone()).collect()
    }

    /// A transaction in the pool.
    pub(crate) async fn pooled(&self, id: &str) -> Transaction {
        let digits = self.node.call("getrawtransaction", json!([id])).await.unwrap();
        deserialize_hex(digits.as_str().unwrap()).unwrap()
    }

    /// Whether a transaction in the pool pays this output.
    pub(crate) async fn pools(&self, output: &TxOut) -> bool {
        for id in self.pool(0.0).await {
            if self.pooled(&id).await.output.contains(output) {
                return true;
            }
        }
        false
    }
}

impl Pair {
    /// No agent runs yet.
    pub(crate) fn of(chains: [Chain; 2], sandbox: Sandbox) -> Self {
        let pair = Self { agents: [None, None], chains, sandbox, deal_file: DEAL.into() };
        [ALICE, BOB].into_iter().for_each(|party| pair.configure(party, |_| ()));
        pair
    }

    pub(crate) async fn start() -> Self {
        let (left, right) = tokio::join!(Chain::start(0), Chain::start(1));
        let mut pair = Self::of([left, right], Sandbox::new(&earnest()).await.unwrap());
        for (party, name) in NAMES.into_iter().enumerate() {
            let mut keygen = Command::new(earnest());
            keygen.args(["keygen", "--data"]).arg(pair.sandbox.path(name)).env_remove("EARNEST_PASSPHRASE");
            assert!(keygen.output().await.unwrap().status.success());
            pair.run(party).await;
        }
        pair.tick().await;
        pair
    }

    /// Writes a party's configuration, for its next start.
    pub(crate) fn configure(&self, party: usize, change: impl Fn(&mut Value)) {
        let (name, any_port) = (NAMES[party], json!({ "address": "127.0.0.1:0" }));
        let mut config = json!({ "name": name, "data": name, "control": any_port, "listen": any_port });
        for (name, chain) in CHAINS.into_iter().zip(&self.chains) {
            config["chain"][name]["bitcoin"] = chain.settings(party);
        }
        change(&mut config);
        self.sandbox.write_toml(&format!("{name}.toml"), &config).unwrap();
    }

    /// Starts a party's agent, and waits for nothing but its APIs.
    pub(crate) async fn launch(&mut self, party: usize, file: &str, data: &str) {
        let arguments = ["party-agent", "--supervised", "--allow-deviations", "--config", file];
        let daemon = self.sandbox.spawn(NAMES[party], arguments).await.unwrap();
        let token = Token::read(&self.sandbox.path(data).join("control.token")).unwrap();
        let client = Dialler::new(daemon.told("control"), None).unwrap().agent(&token);
        self.agents[party] = Some(Agent { daemon, client });
    }

    /// Starts a party's agent, and waits until it has read both chains. It relies on them from their next blocks.
    pub(crate) async fn run(&mut self, party: usize) {
        self.launch(party, &format!("{}.toml", NAMES[party]), NAMES[party]).await;
        self.await_heads(party).await;
    }

    /// Starts a coordinator of both agents, with no wallet.
    pub(crate) async fn coordinator(&self) -> Daemon {
        let any_port = json!({ "address": "127.0.0.1:0" });
        let mut config = json!({ "data": "coordinator", "api": any_port, "dashboard": any_port });
        for (name, chain) in CHAINS.into_iter().zip(&self.chains) {
            let mut table = chain.settings(ALICE);
            table.as_object_mut().unwrap().retain(|key, _| key != "wallet" && key != "password_file");
            config["chain"][name]["bitcoin"] = table;
        }
        for (party, name) in NAMES.into_iter().enumerate() {
            let (control, peer) = (self.told(party, "control"), self.told(party, "peer"));
            config["party"][name] =
                json!({ "control": control, "peer": peer, "token_file": format!("{name}/control.token") });
        }
        self.sandbox.write_toml("coordinator.toml", &config).unwrap();
        self.sandbox.spawn("coordinator", ["coordinator", "--supervised"]).await.unwrap()
    }

    pub(crate) async fn await_heads(&self, party: usize) {
        let has_heads =
            async || self.status(party).await.chains.iter().all(|chain| chain.height > 0).then_some(());
        eventually("a connection to both chains", has_heads).await;
    }

    pub(crate) async fn status(&self, party: usize) -> api::GetStatusResponse {
        self.agent(party).get_status(api::GetStatusRequest {}).await.unwrap().into_inner()
    }

    pub(crate) async fn kill(&mut self, party: usize) {
        self.agents[party].take().unwrap().daemon.kill().await;
    }

    /// Deletes what a party's clients have written down.
    pub(crate) fn lose_notes(&self, party: usize) {
        let database = redb::Database::open(self.sandbox.path(NAMES[party]).join("deals.redb")).unwrap();
        let write = database.begin_write().unwrap();
        assert!(write.delete_table(redb::TableDefinition::<(), ()>::new("notes")).unwrap());
        write.commit().unwrap();
    }

    /// Deletes a party's database, and leaves its key and its wallets.
    pub(crate) fn lose_database(&self, party: usize) {
        std::fs::remove_file(self.sandbox.path(NAMES[party]).join("deals.redb")).unwrap();
    }

    /// Every file in a party's folder, as a snapshot of its disk has them. Its agent is down.
    pub(crate) fn snapshot(&self, party: usize) -> Snapshot {
        let folder = self.sandbox.path(NAMES[party]);
        let paths = std::fs::read_dir(&folder).unwrap().map(|entry| entry.unwrap().path());
        let files = paths.filter(|path| path.is_file()).map(|path| (std::fs::read(&path).unwrap(), path));
        Snapshot(files.collect())
    }

    pub(crate) fn agent(&self, party: usize) -> AgentClient {
        self.agents[party].as_ref().unwrap().client.clone()
    }

    fn told(&self, party: usize, field: &str) -> &str {
        self.agents[party].as_ref().unwrap().daemon.told(field)
    }

    /// Gives a party's agent a command, which may fail.
    pub(crate) async fn attempt(&self, party: usize, arguments: &str) -> Output {
        let mut command = Command::new(earnest());
        command.env("COLUMNS", "1000");
        command.args(arguments.split_whitespace()).args(["--agent", self.told(party, "control")]);
        command.arg("--token-file").arg(self.sandbox.path(NAMES[party]).join("control.token"));
        command.kill_on_drop(true).output().await.unwrap()
    }

    /// What a command to a party's agent prints.
    pub(crate) async fn command(&self, party: usize, arguments: &str) -> String {
        let output = self.attempt(party, arguments).await;
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap()
    }

    /// Makes a block on each chain with just these transactions, and lets the running agents act on them.
    pub(crate) async fn tick_with(&self, transactions: [Vec<String>; 2]) {
        let mut request = api::SyncRequest::default();
        for ((name, chain), transactions) in CHAINS.into_iter().zip(&self.chains).zip(transactions) {
            chain.node.pass(BLOCK_S).await.unwrap();
            chain.node.mine_only(&transactions).await.unwrap();
            request.heights.insert(name.into(), chain.node.height().await.unwrap() - 1);
        }
        for agent in self.agents.iter().flatten() {
            tokio::time::timeout(PATIENCE, agent.client.clone().sync(request.clone()))
                .await
                .unwrap()
                .unwrap();
        }
    }

    /// The same with all that pays at least each chain's rate.
    pub(crate) async fn tick_above(&self, [left, right]: [f64; 2]) {
        self.tick_with([self.chains[LEFT].pool(left).await, self.chains[RIGHT].pool(right).await]).await;
    }

    pub(crate) async fn tick(&self) {
        self.tick_above([0.0; 2]).await;
    }

    /// Makes blocks that are empty on `left`, and take the whole pool on `right`.
    pub(crate) async fn stall_left(&self, blocks: usize) {
        for _ in 0..blocks {
            self.tick_above([NEVER, 0.0]).await;
        }
    }

    /// Plays on until a party has made its next transaction on a chain, which the node never gets. Its agent then stops.
    pub(crate) async fn seize_next(&mut self, party: usize, chain: usize) -> String {
        self.chains[chain].proxies[party].ways().withholds = true;
        let seized = async || {
            self.tick().await;
            self.chains[chain].proxies[party].ways().withheld.pop()
        };
        let seized = eventually("a transaction", seized).await;
        self.kill(party).await;
        self.chains[chain].proxies[party].ways().withholds = false;
        seized
    }

    /// Makes blocks until the pool of a chain holds the `count`th transaction to come there from now.
    pub(crate) async fn tick_until_pooled(&self, chain: usize, count: usize) {
        let mut seen = 0;
        for _ in 0..100 {
            seen += self.chains[chain].pool(0.0).await.len();
            if seen == count {
                return;
            }
            self.tick().await;
        }
        panic!("only {seen} transactions came");
    }

    /// Makes blocks until the running agents have finished the deal.
    pub(crate) async fn finish_above(&self, deal: &Agreement, rates: [f64; 2]) {
        for _ in 0..150 {
            if self.has_finished(deal).await {
                return;
            }
            self.tick_above(rates).await;
        }
        panic!("the deal never finished");
    }

    pub(crate) async fn has_finished(&self, deal: &Agreement) -> bool {
        for party in [ALICE, BOB].into_iter().filter(|&party| self.agents[party].is_some()) {
            if self.phase(party, deal).await != Some(Phase::Finished) {
                return false;
            }
        }
        true
    }

    /// Plays the deal out, and returns [`Pair::changes`].
    pub(crate) async fn finish(&self, deal: &Agreement) -> [[i64; 2]; 2] {
        self.finish_above(deal, [0.0; 2]).await;
        self.changes().await
    }

    /// Alice's agent offers the deal file to Bob's. A refusal is given in the agent's words.
    pub(crate) async fn offer(&self) -> Result<Agreement, String> {
        let file = api::DealFile { content: self.deal_file.clone().into(), ..Default::default() };
        let (key, address) = (self.told(BOB, "key").into(), self.told(BOB, "peer").into());
        let request = api::ProposeRequest {
            source: Some(api::propose_request::Source::File(file)),
            me: NAMES[ALICE].into(),
            contacts: vec![api::Contact { name: NAMES[BOB].into(), key, address }],
            start_in_ms: 4 * BLOCK_S * 1000,
            play: None,
        };
        let answer =
            self.agent(ALICE).propose(request).await.map_err(|status| status.message().to_owned())?;
        Ok(earnest_proto::open_terms(&answer.into_inner().terms).unwrap())
    }

    /// The same, until it waits for his answer.
    pub(crate) async fn propose(&self) -> Result<Agreement, String> {
        let deal = self.offer().await?;
        self.reaches(BOB, &deal, Phase::Offered).await;
        Ok(deal)
    }

    pub(crate) async fn accept(&self, deal: &Agreement) -> Result<(), String> {
        let request = api::AcceptRequest { id: deal.id().to_string(), ..Default::default() };
        self.agent(BOB).accept(request).await.map_err(|status| status.message().to_owned())?;
        for party in [ALICE, BOB] {
            self.reaches(party, deal, Phase::Active).await;
        }
        Ok(())
    }

    /// A deal that both have signed.
    pub(crate) async fn begin(&self) -> Agreement {
        let deal = self.propose().await.unwrap();
        self.accept(&deal).await.unwrap();
        deal
    }

    async fn phase(&self, party: usize, deal: &Agreement) -> Option<Phase> {
        let found = self.agent(party).get_deal(api::GetDealRequest { id: deal.id().to_string() }).await;
        Some(found.ok()?.into_inner().details?.summary?.phase())
    }

    pub(crate) async fn reaches(&self, party: usize, deal: &Agreement, phase: Phase) {
        eventually(phase.as_str_name(), async || self.phase(party, deal).await.filter(|own| *own == phase))
            .await;
    }

    /// By the nodes' unspent outputs, in satoshis.
    pub(crate) async fn change(&self, party: usize, chain: usize) -> i64 {
        let Chain { node, wallets, .. } = &self.chains[chain];
        node.balance(&wallets[party]).await.unwrap().to_sat() as i64 - FUNDS.to_sat() as i64
    }

    /// Each party's change on each chain in hundredths of a coin, rounded up so that fees do not show.
    pub(crate) async fn changes(&self) -> [[i64; 2]; 2] {
        let mut changes = [[0; 2]; 2];
        for (party, chain) in [(ALICE, LEFT), (ALICE, RIGHT), (BOB, LEFT), (BOB, RIGHT)] {
            let change = self.change(party, chain).await;
            changes[party][chain] = -(-change).div_euclid(1_000_000);
            assert!(changes[party][chain] * 1_000_000 - change < 200_000, "fees are too high");
        }
        changes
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
