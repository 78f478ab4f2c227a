//! A node with the swap contract deployed, and a rich account to pay for the rest.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::time::Duration;

use alloy_primitives::{Address, U256, keccak256};
use anyhow::Result;
use earnest_evm::{Account, Message, Mined, Rpc, Settings, Wallet};
use earnest_service::write_private;
use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::Node;

/// One native coin, in wei.
pub const ETHER: u128 = 10_u128.pow(18);

const BANKER: &str = "banker";
const PASSWORD_FILE: &str = "password";
const PASSWORD: &str = "development only";

/// The keys that an agent's table for a chain must have, and its assets. `docs/evm.md` explains them.
#[derive(Clone, serde::Serialize)]
#[allow(missing_docs, reason = "the manual documents these")]
pub struct Config {
    pub url: String,
    pub keystore: PathBuf,
    pub password_file: PathBuf,
    pub chain_id: u64,
    pub contract: Address,
    pub confirmations: u64,
    #[serde(with = "earnest_core::duration")]
    pub block_interval: Duration,
    #[serde(with = "earnest_core::duration")]
    pub inclusion_bound: Duration,
    pub coin: String,
    pub tokens: BTreeMap<String, Address>,
}

impl Config {
    /// As a client takes it.
    pub fn settings(&self) -> Result<Settings> {
        Ok(serde_json::from_value(serde_json::json!(self))?)
    }
}

/// A name has the same key every time, so that a chain can be set up again as it was.
fn wallet_of(name: &str) -> Result<Wallet> {
    Ok(Wallet::from_bytes(&keccak256(name))?)
}

/// A chain that is ready for deals.
pub struct Network {
    /// Its only node.
    pub node: Node,
    chain_id: u64,
    swap: Address,
    banker: Mutex<Account>,
    folder: TempDir,
}

impl Network {
    /// Starts a chain at `genesis_time` (in seconds). Setting it up makes blocks one second apart.
    pub async fn start(chain_id: u64, genesis_time: u64) -> Result<Self> {
        let (wallet, folder) = (wallet_of(BANKER)?, tempfile::tempdir()?);
        write_private(&folder.path().join(PASSWORD_FILE), PASSWORD.as_bytes())?;
        wallet.save_light(&folder.path().join(BANKER), PASSWORD)?;
        let node = Node::start(chain_id, genesis_time, &[(wallet.address(), U256::ONE << 200)]).await?;
        let rpc = Rpc::new(node.url(), None)?;
        let mut banker = Account::connect(rpc, wallet, chain_id, None).await?;
        let (swap, _) = node.mining(banker.deploy()).await??;
        Ok(Self { node, chain_id, swap, banker: Mutex::new(banker), folder })
    }

    /// Deploys the contract for deals other than two-party swaps, and returns its address.
    pub async fn deploy_deals(&self) -> Result<Address> {
        Ok(self.node.mining(self.banker.lock().await.deploy_deals()).await??.0)
    }

    /// Deploys the contract for swaps against Bitcoin, and returns its address.
    pub async fn deploy_for_bitcoin(&self) -> Result<Address> {
        Ok(self.node.mining(self.banker.lock().await.deploy_for_bitcoin()).await??.0)
    }

    /// The rich account's settings for this chain, with times in seconds.
    pub fn config(&self, confirmations: u64, block_interval: u64, inclusion_bound: u64) -> Result<Config> {
        Ok(Config {
            url: self.node.url().into(),
            keystore: self.keystore(BANKER),
            password_file: self.folder.path().join(PASSWORD_FILE),
            chain_id: self.chain_id,
            contract: self.swap,
            confirmations,
            block_interval: Duration::from_secs(block_interval),
            inclusion_bound: Duration::from_secs(inclusion_bound),
            coin: "ETH".into(),
            tokens: Default::default(),
        })
    }

    /// Makes an account that holds `wei`, with a keystore of this name.
    pub async fn enrol(&self, name: &str, wei: U256) -> Result<Wallet> {
        let wallet = wallet_of(name)?;
        wallet.save_light(&self.keystore(name), PASSWORD)?;
        self.pay(wallet.address(), wei).await?;
        Ok(wallet)
    }

    /// Where the keystore of this name is. It opens with the password file of [`Network::config`].
    pub fn keystore(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Sends a message from the rich account, in a block of its own.
    pub async fn transact(&self, message: Message) -> Result<Mined> {
        Ok(self.node.mining(self.banker.lock().await.transact(message)).await??)
    }

    /// Gives an account native coin.
    pub async fn pay(&self, to: Address, wei: U256) -> Result<()> {
        self.transact(Message::pay(to, wei)).await.map(drop)
    }
}
