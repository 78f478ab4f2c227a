//! An EVM chain behind the trait through which agents reach any chain.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use alloy_primitives::{Address, U256};
use async_trait::async_trait;
use earnest_core::{Amount, ContractId, DealId, Terms, limits};
use earnest_link::{Chain, ChainError, ChainInfo, Contract, Event, KnownAsset, KnownChain, Outgoing, Update};
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::{Mutex, watch};

use crate::config::millis;
use crate::contract::{self, Erc20, HedgedSwap};
use crate::rpc::Header;
use crate::{Caller, Config, Error, Follower, Leg, Rpc, Wallet, caller, check_supported, leg, read_password};

/// Every EVM chain counts its coin in wei.
const COIN_DECIMALS: u8 = 18;

/// How often in a row a node's answers may disagree before that is reported.
const UNSTEADY_LOOKS: u32 = 8;

type Watched = BTreeMap<(DealId, ContractId), Contract>;

/// One account's client of one EVM chain.
pub struct EvmChain {
    name: String,
    config: Config,
    rpc: Rpc,
    account: Address,
    caller: Arc<Mutex<Caller>>,
    watched: watch::Sender<Watched>,
}

impl From<Error> for ChainError {
    fn from(error: Error) -> Self {
        match error {
            Error::Unreachable(reason) => Self::Unreachable(reason),
            Error::WrongChain { expected, found } => Self::OtherChain {
                expected: format!("chain id {expected}"),
                found: format!("chain id {found}"),
            },
            other => Self::Refused(other.to_string()),
        }
    }
}

impl EvmChain {
    /// Unlocks the keystore, and prepares to use the chain that deals call `name`. Sends nothing yet.
    pub fn open(name: &str, config: Config) -> Result<Self, Error> {
        let wallet = Wallet::open(&config.keystore, &read_password(&config.password_file)?)?;
        // A request that goes unanswered must leave time to try again.
        let patience = (config.inclusion_bound / 2).clamp(Duration::from_secs(3), Duration::from_secs(20));
        let (rpc, account) = (Rpc::new(&config.url)?.with_timeout(patience), wallet.address());
        let caller = Arc::new(Mutex::new(Caller::new(rpc.clone(), &config, wallet)?));
        Ok(Self { name: name.into(), config, rpc, account, caller, watched: watch::Sender::default() })
    }

    async fn assets(&self) -> Result<Vec<KnownAsset>, Error> {
        let mut assets =
            vec![KnownAsset { symbol: self.config.coin.clone(), decimals: COIN_DECIMALS, id: Vec::new() }];
        for (symbol, &address) in &self.config.tokens {
            let decimals = match self.rpc.view(address, &Erc20::decimalsCall {}).await {
                Ok(decimals) if decimals <= limits::DECIMALS => decimals,
                Err(error @ Error::Unreachable(_)) => return Err(error),
                _ => return Err(Error::NoToken { symbol: symbol.clone(), address }),
            };
            assets.push(KnownAsset { symbol: symbol.clone(), decimals, id: address.to_vec() });
        }
        Ok(assets)
    }
}

/// The state of one stream of updates.
struct Poller {
    rpc: Rpc,
    follower: Follower,
    caller: Arc<Mutex<Caller>>,
    watched: watch::Receiver<Watched>,
    interval: Duration,
    seen: Option<Header>,
}

impl Poller {
    /// Waits for a new head or a newly watched contract.
    async fn next(&mut self) -> Result<Update, Error> {
        let mut unsteady = 0;
        loop {
            let tip = self.rpc.head().await?;
            let is_new = self.seen.replace(tip) != Some(tip);
            if is_new || unsteady > 0 || self.watched.has_changed().unwrap_or(false) {
                let contracts: Vec<Contract> = self.watched.borrow_and_update().values().cloned().collect();
                let tend = async { self.caller.lock().await.tend().await };
                let (update, tended) = tokio::join!(self.follower.look(&contracts), tend);
                if let Err(error) = tended {
                    tracing::warn!(%error, "could not send a transaction again");
                }
                match update {
                    Err(Error::Unsteady) if unsteady < UNSTEADY_LOOKS => unsteady += 1,
                    update => return update,
                }
            }
            tokio::time::sleep(self.interval).await;
        }
    }
}

#[async_trait]
impl Chain for EvmChain {
    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let config = &self.config;
        contract::verify_chain(&self.rpc, config.chain_id).await?;
        contract::verify_code(&self.rpc, config.contract).await?;
        let call_gas = caller::most_call_gas(!config.tokens.is_empty());
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: millis(config.block_interval),
                least_delta_ms: config.least_delta_ms(),
                assets: self.assets().await?,
            },
            id: config.identity(),
            account: self.account.to_vec(),
            accounts_are_keys: false,
            inclusion_bound_ms: millis(config.inclusion_bound),
            fee_reserve: amount(U256::from(call_gas) * U256::from(config.policy()?.fee_ceiling)),
            manual: false,
        })
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        match self.rpc.header(height).await {
            Err(Error::Unsteady) => Ok(None),
            header => Ok(Some(header?.hash.0)),
        }
    }

    /// Each stream reports the watched contracts from their first calls, so it needs no place to resume from.
    async fn updates(
        &self,
        _: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let poller = Poller {
            rpc: self.rpc.clone(),
            follower: Follower::new(self.rpc.clone(), &self.config),
            caller: self.caller.clone(),
            watched: self.watched.subscribe(),
            interval: (self.config.block_interval / 8)
                .clamp(Duration::from_millis(50), Duration::from_secs(1)),
            seen: None,
        };
        let next = |mut poller: Poller| async {
            let update = poller.next().await;
            if update.is_err() {
                // Whoever listens reconnects at once, which would use up a provider's allowance.
                tokio::time::sleep(poller.interval).await;
            }
            Some((update.map_err(ChainError::from), poller))
        };
        Ok(futures::stream::unfold(poller, next).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        Ok(Follower::new(self.rpc.clone(), &self.config).look(contracts).await?.events)
    }

    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        let (mut caller, mut refusals) = (self.caller.lock().await, Vec::new());
        for Outgoing { contract, call, proof, .. } in calls {
            match caller.call(&contract.agreement, contract.id, call, proof).await {
                Err(error @ Error::Unreachable(_)) => return Err(error.into()),
                outcome => refusals.push(outcome.err().map(|error| error.to_string())),
            }
        }
        Ok(refusals)
    }

    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        let owner = leg::address(account, "the account")?;
        let mut balances = vec![amount(self.rpc.balance(owner).await?)];
        for &token in self.config.tokens.values() {
            balances.push(amount(self.rpc.view(token, &Erc20::balanceOfCall { owner }).await?));
        }
        Ok(balances)
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        check_supported(&terms.rules)?;
        let deal = terms.rules.deal();
        for (party, name) in deal.parties.iter().enumerate() {
            leg::address(terms.account(chain, party), name)?;
        }
        for asset in deal.assets.iter().filter(|asset| asset.chain == chain) {
            leg::token(deal, asset)?;
        }
        Ok(())
    }

    async fn is_untouched(&self, contract: &Contract) -> Result<bool, ChainError> {
        let leg = Leg::of(&contract.agreement, contract.id)?.id();
        Ok(self.rpc.view(self.config.contract, &HedgedSwap::movesCall { leg }).await?.is_zero())
    }

    /// Each call takes about ten requests, one after another, and the stream waits for them too.
    fn batch_size(&self) -> usize {
        1
    }

    fn watch(&self, contract: &Contract) {
        let key = (contract.agreement.id(), contract.id);
        self.watched.send_if_modified(|watched| watched.insert(key, contract.clone()).is_none());
    }

    fn forget(&self, contract: &Contract) {
        let key = (contract.agreement.id(), contract.id);
        self.watched.send_if_modified(|watched| watched.remove(&key).is_some());
    }
}

/// A balance past the largest amount is enough for any deal.
fn amount(units: U256) -> Amount {
    Amount::new(units.saturating_to()).unwrap_or(Amount::MAX)
}
