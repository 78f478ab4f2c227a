//! A node with the swap contract deployed, and a rich account to pay for the rest.

use std::path::PathBuf;
use std::time::Duration;

use alloy_primitives::{Address, U256};
use anyhow::Result;
use earnest_core::Decimal;
use earnest_evm::{Account, Config, Message, Mined, Rpc, Wallet};
use earnest_service::write_private;
use tempfile::TempDir;
use tokio::sync::Mutex;

use crate::Node;

/// One native coin, in wei.
pub const ETHER: u128 = 10_u128.pow(18);

const MAX_FEE_GWEI: i128 = 100;
const BANKER: &str = "banker";
const PASSWORD_FILE: &str = "password";
const PASSWORD: &str = "development only";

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
        let (wallet, folder) = (Wallet::generate(), tempfile::tempdir()?);
        write_private(&folder.path().join(PASSWORD_FILE), PASSWORD.as_bytes())?;
        wallet.save_light(&folder.path().join(BANKER), PASSWORD)?;
        let node = Node::start(chain_id, genesis_time, &[(wallet.address(), U256::ONE << 200)]).await?;
        let rpc = Rpc::new(node.url())?;
        let mut banker = Account::connect(rpc, wallet, chain_id, Decimal::new(MAX_FEE_GWEI, 0)).await?;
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
            confirmations: confirmations.try_into()?,
            block_interval: Duration::from_secs(block_interval),
            inclusion_bound: Duration::from_secs(inclusion_bound),
            max_fee_gwei: Decimal::new(MAX_FEE_GWEI, 0),
            coin: "ETH".into(),
            tokens: Default::default(),
            log_range: 2_000,
        })
    }

    /// Makes an account that holds `wei`, with a keystore of this name.
    pub async fn enrol(&self, name: &str, wei: U256) -> Result<Wallet> {
        let wallet = Wallet::generate();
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
