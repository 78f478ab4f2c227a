//! A chain with the contract on it, and one leg of a deal between Alice and Bob.

use std::sync::{Arc, Mutex};

use alloy_primitives::{Address, U256};
use earnest_core::{Action, Agreement, Amount, Call, ContractId, Demand, Proof, Signers};
use earnest_evm::contract::Erc20;
use earnest_evm::{EvmChain, Leg, Message, Rpc, Wallet};
use earnest_evm_testbed::deals::{agree, secret, swap};
use earnest_evm_testbed::fixtures::{self, Quirk, Token, set_quirks};
use earnest_evm_testbed::{Config, ETHER, Network, Proxy, Service};
use earnest_link::{Chain, ChainError, Contract, Internet, Journal, Notes, Outgoing, Outside, Sent, Update};
use futures::StreamExt;
use futures::stream::BoxStream;
use serde_json::{Value, json};

pub(crate) const ALICE: usize = 0;
pub(crate) const BOB: usize = 1;
pub(crate) const PREMIUM: Action = Action::Lock { level: 1 };
pub(crate) const ESCROW: Action = Action::Lock { level: 0 };
pub(crate) const REDEEM: Action = Action::Reveal { key: 0 };
pub(crate) const STEP_S: u64 = 600;
pub(crate) const CONFIRMATIONS: u64 = 3;
pub(crate) const GWEI: u64 = 1_000_000_000;

pub(crate) type Updates = BoxStream<'static, Result<Update, ChainError>>;
/// What outlasts a client's restarts.
pub(crate) type Disk = Arc<Mutex<Notes>>;

/// An honest swap's calls, each with its party and its contract.
pub(crate) const SWAP: [(usize, ContractId, Action); 6] = [
    (ALICE, 1, PREMIUM),
    (BOB, 0, PREMIUM),
    (ALICE, 0, ESCROW),
    (BOB, 1, ESCROW),
    (ALICE, 1, REDEEM),
    (BOB, 0, REDEEM),
];

/// Alice escrows one coin or token for Bob on contract 0, under his premium.
pub(crate) struct Scene {
    pub(crate) network: Network,
    pub(crate) config: Config,
    pub(crate) rpc: Rpc,
    pub(crate) wallets: [Wallet; 2],
    pub(crate) agreement: Agreement,
}

impl Scene {
    pub(crate) async fn new() -> Self {
        let network = Network::start(7, 1_800_000_000).await.unwrap();
        let config = network.config(CONFIRMATIONS, 12, 120).unwrap();
        let funds = U256::from(10 * ETHER);
        let wallets =
            [network.enrol("alice", funds).await.unwrap(), network.enrol("bob", funds).await.unwrap()];
        let agreement = Self::agree(&network, &wallets, Address::ZERO).await;
        Self { rpc: Rpc::new(network.node.url(), None).unwrap(), network, config, wallets, agreement }
    }

    /// The same, with a token for Alice's principal.
    pub(crate) async fn with_token(quirks: &[Quirk]) -> Self {
        let mut scene = Self::new().await;
        let created = scene.network.transact(Message::create(fixtures::odd_token().unwrap())).await.unwrap();
        let token = created.created.unwrap();
        let mint = Token::mintCall { owner: scene.wallets[ALICE].address(), amount: U256::from(10 * ETHER) };
        scene.network.transact(Message::call(token, &mint)).await.unwrap();
        scene.network.transact(Message::call(token, &set_quirks(quirks))).await.unwrap();
        scene.agreement = Self::agree(&scene.network, &scene.wallets, token).await;
        scene
    }

    /// A new deal that starts at the head.
    pub(crate) async fn agree(network: &Network, wallets: &[Wallet; 2], token: Address) -> Agreement {
        let mut deal = swap([token, Address::ZERO], [Amount::new(ETHER).unwrap(); 2]);
        deal.delta_ms = STEP_S * 1000;
        let start_ms = network.node.head().await.unwrap().timestamp * 1000;
        agree(deal, &[vec![0], vec![1]], &wallets.each_ref().map(Wallet::address), start_ms).unwrap()
    }

    pub(crate) fn leg(&self) -> Leg {
        Leg::of(&self.agreement, 0).unwrap()
    }

    /// A client that remembers nothing, as after a restart.
    pub(crate) fn fresh(&self, party: usize) -> EvmChain {
        self.client(party, json!({}))
    }

    pub(crate) fn contract(&self) -> Contract {
        Contract { agreement: self.agreement.clone().into(), id: 0 }
    }

    /// A stream of one of the deal's contracts.
    pub(crate) async fn watch(&self, client: &EvmChain, id: ContractId) -> Updates {
        client.track(&Contract { id, ..self.contract() }.into());
        client.updates(None).await.unwrap()
    }

    /// All that a stream tells until it has caught up with the chain, as one update.
    pub(crate) async fn look(&self, updates: &mut Updates) -> Update {
        let tip_ms = self.network.node.head().await.unwrap().timestamp * 1000;
        let mut all = Update::default();
        while all.head.is_none_or(|head| head.tip_ms != tip_ms) {
            let next = tokio::time::timeout(std::time::Duration::from_secs(120), updates.next());
            let update = next.await.unwrap().unwrap().unwrap();
            let (events, overheard) =
                ([all.events, update.events].concat(), [all.overheard, update.overheard].concat());
            all = Update { events, overheard, ..update };
        }
        all
    }

    /// The actions confirmed since the stream was last read.
    pub(crate) async fn news(&self, updates: &mut Updates) -> Vec<Action> {
        self.look(updates).await.events.iter().map(|event| event.call.action).collect()
    }

    /// Lets a client see the latest block, and send again what that calls for.
    pub(crate) async fn show(&self, client: &EvmChain) -> Update {
        self.look(&mut client.updates(None).await.unwrap()).await
    }

    pub(crate) async fn call(&self, client: &EvmChain, action: Action) -> Sent {
        submit(client, self.outgoing(action)).await
    }

    pub(crate) fn outgoing(&self, action: Action) -> Outgoing {
        self.outgoing_on(0, action)
    }

    /// Contract 1, where Bob escrows for Alice, is on the same chain here.
    pub(crate) fn outgoing_on(&self, id: ContractId, action: Action) -> Outgoing {
        let Demand { amount, deadline, .. } =
            self.agreement.rules.demand(id, action, &Signers::none()).unwrap();
        let secret =
            if let Action::Reveal { key } = action { secret(key as u8).to_vec() } else { Vec::new() };
        Outgoing {
            contract: Contract { id, ..self.contract() },
            call: Call { action, amount, signers: Signers::none() },
            proof: Proof { secret, signatures: Vec::new() },
            deadline_ms: self.agreement.clock().end_of(deadline),
            is_open: false,
            is_disclosed: false,
            saves: Amount::new(if action.funds().is_some() { 0 } else { ETHER }).unwrap(),
            set_aside: Amount::ZERO,
        }
    }

    /// Makes each call, by its party on its contract, in a block of its own.
    pub(crate) async fn play(&self, calls: &[(usize, ContractId, Action)]) {
        for &(party, id, action) in calls {
            submit(&self.fresh(party), self.outgoing_on(id, action)).await.unwrap();
            assert_ne!(self.mine(1).await, 0);
        }
    }

    pub(crate) async fn proxy(&self, service: Service) -> Proxy {
        Proxy::start(&self.network.node, service).await.unwrap()
    }

    /// A party's client, as after a restart, with these keys changed in its table.
    pub(crate) fn client(&self, party: usize, changes: Value) -> EvmChain {
        self.client_in(party, changes, Arc::new(Internet))
    }

    pub(crate) fn client_in(&self, party: usize, changes: Value, outside: Arc<dyn Outside>) -> EvmChain {
        let mut table = json!(self.config);
        table["poll_interval"] = json!("50ms");
        table.as_object_mut().unwrap().extend(changes.as_object().unwrap().clone());
        EvmChain::with(
            "apricot",
            serde_json::from_value(table).unwrap(),
            self.wallets[party].clone(),
            outside,
        )
        .unwrap()
    }

    /// The same with the notes of earlier ones.
    pub(crate) fn restart(&self, party: usize, changes: Value, disk: &Disk) -> EvmChain {
        let (client, notes) = (self.client(party, changes), disk.lock().unwrap().clone());
        client.remember(notes, Journal::in_memory(disk.clone()));
        client
    }

    pub(crate) async fn wei(&self, party: usize) -> u128 {
        self.rpc.balance(self.wallets[party].address()).await.unwrap().to()
    }

    /// A party's coins in hundredths, which is the size of a premium, rounded so that gas does not show.
    pub(crate) async fn cents(&self, party: usize) -> u128 {
        self.wei(party).await.div_ceil(ETHER / 100)
    }

    pub(crate) async fn tokens(&self, party: usize) -> u128 {
        let call = Erc20::balanceOfCall { owner: self.wallets[party].address() };
        self.rpc.view(self.leg().token, &call).await.unwrap().to()
    }

    /// Makes an empty block so many seconds before a call's deadline.
    pub(crate) async fn approach(&self, call: &Outgoing, left_s: u64) {
        let now_s = self.network.node.head().await.unwrap().timestamp;
        self.network.node.mine_empty(call.deadline_ms / 1000 - left_s - now_s).await.unwrap();
    }

    /// Makes a call in a block of its own.
    pub(crate) async fn land(&self, party: usize, action: Action) {
        self.play(&[(party, 0, action)]).await;
    }

    /// Makes blocks 12 seconds apart, and returns how many transactions they took.
    pub(crate) async fn mine(&self, blocks: u64) -> usize {
        let mut taken = 0;
        for _ in 0..blocks {
            taken += self.network.node.mine_after(12).await.unwrap();
        }
        taken
    }

    /// The actions that the contract has accepted, once the latest is confirmed.
    pub(crate) async fn accepted(&self) -> Vec<Action> {
        self.mine(CONFIRMATIONS).await;
        self.fresh(BOB)
            .calls(&[self.contract()])
            .await
            .unwrap()
            .iter()
            .map(|event| event.call.action)
            .collect()
    }

    pub(crate) async fn allowance(&self) -> U256 {
        let call =
            Erc20::allowanceCall { owner: self.wallets[ALICE].address(), spender: self.config.contract };
        self.rpc.view(self.leg().token, &call).await.unwrap()
    }
}

pub(crate) async fn submit(client: &EvmChain, call: Outgoing) -> Sent {
    client.submit(&[call]).await.unwrap().remove(0)
}
