//! An EVM chain behind the traits through which agents reach any chain.

mod money;
mod rules;

use std::sync::{Arc, Mutex};

use alloy_primitives::{Address, U256};
use async_trait::async_trait;
use earnest_core::{Amount, Funds};
use earnest_link::{
    Chain, ChainError, ChainInfo, Contract, Development, Event, Internet, Journal, KnownAsset, KnownChain,
    Notes, Outgoing, Outside, Preparation, Present, Sent, Standing, Tracked, Update,
};
use earnest_service::lock;
use futures::StreamExt;
use futures::future::join3;
use futures::stream::BoxStream;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::assets::Token;
use crate::contract::Code;
use crate::read::logs::Logs;
use crate::read::memory::Memory;
use crate::read::reader::Reader;
use crate::read::relied::{Relied, View};
use crate::read::stream::Updates;
use crate::read::watched::{Held, Watched, WatchedContract};
use crate::recover::survey::Survey;
use crate::rpc::endpoints::Alive;
use crate::send::calls::not_sent;
use crate::send::plan::{self, Planned};
use crate::send::sender::Sender;
use crate::settings::millis;
use crate::{Error, Rpc, Settings, Wallet, assets, deployment, tokens};

/// One account's client of one EVM chain.
pub struct EvmChain {
    name: String,
    settings: Settings,
    sender: Arc<Sender>,
    /// One of each for each endpoint.
    readers: Vec<Reader>,
    surveys: Vec<tokio::sync::Mutex<Survey>>,
    memory: Memory,
    watched: watch::Sender<Watched>,
    relied: Arc<Mutex<Relied>>,
    heard: Mutex<Heard>,
}

/// What is kept of earlier answers, so that no side query can fail a later connection or a look at the time.
#[derive(Default)]
struct Heard {
    /// When it last began to connect.
    connected: Option<Instant>,
    assets: Option<Vec<KnownAsset>>,
    coins: Amount,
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
    pub fn open(name: &str, settings: Settings) -> Result<Self, Error> {
        let wallet =
            Wallet::open(&settings.keystore, &earnest_service::read_secret(&settings.password_file)?)?;
        Self::with(name, settings, wallet, Arc::new(Internet))
    }

    /// The same with a key that is at hand, and in any world.
    pub fn with(
        name: &str,
        settings: Settings,
        wallet: Wallet,
        outside: Arc<dyn Outside>,
    ) -> Result<Self, Error> {
        let (policy, endpoints) = (settings.policy(wallet.address())?, settings.endpoints(outside)?);
        let (memory, confirmations) = (Memory::default(), settings.confirmations);
        let reader = |(endpoint, rpc): (usize, &Rpc)| Reader {
            endpoint,
            logs: Logs::new(rpc.clone(), &settings),
            memory: memory.clone(),
            confirmations,
        };
        let readers = Vec::from_iter(endpoints.all.iter().enumerate().map(reader));
        Ok(Self {
            name: name.into(),
            surveys: readers
                .iter()
                .map(|reader| Survey::new(&reader.logs, &settings, policy.account).into())
                .collect(),
            sender: Arc::new(Sender::new(endpoints, wallet, policy, Some(settings.contract))),
            settings,
            readers,
            memory,
            watched: watch::Sender::default(),
            relied: Arc::default(),
            heard: Mutex::default(),
        })
    }

    fn account(&self) -> Address {
        self.sender.policy.account
    }

    /// An idle stream must wake to see a transaction through.
    fn wake(&self) {
        self.watched.send_if_modified(|watched| watched.is_empty() && !self.sender.is_idle());
    }

    fn watched(&self, contract: &Contract) -> Result<WatchedContract, Error> {
        let known = self.watched.borrow().get(&(contract.agreement.id(), contract.id)).cloned();
        known.map_or_else(|| WatchedContract::of(contract, self.settings.contract), Ok)
    }

    /// The chain's assets, once its contracts have been found to be Earnest's.
    async fn assets(&self) -> Result<Vec<KnownAsset>, Error> {
        if let Some(assets) = lock(&self.heard).assets.clone() {
            return Ok(assets);
        }
        let verify = |rpc: Rpc| async move {
            for (address, code) in self.settings.deployments() {
                match deployment::verify_code(&rpc, address, code).await {
                    Err(Error::WrongCode { found, .. }) if Code::is_known(found) => {
                        return Err(Error::BadConfig(
                            "`contract`, `deals_contract` or `bitcoin_contract` has the address that belongs to the other",
                        ));
                    }
                    verified => verified?,
                }
            }
            assets::read(&rpc, &self.settings).await
        };
        let assets = self.sender.endpoints.first(verify).await?;
        Ok(lock(&self.heard).assets.insert(assets).clone())
    }

    /// Fails if a reorg has replaced a block that is relied on, and the stream has yet to find what that means.
    async fn check_relied(&self, alive: &Alive<'_>) -> Result<(), Error> {
        let newest = {
            let watched = self.watched.borrow();
            lock(&self.relied).newest_block(|key| watched.contains_key(key))
        };
        let Some(block) = newest else { return Ok(()) };
        let headers = alive.ask(|rpc| async move { rpc.header(block.height).await }).await?;
        if headers.iter().any(|header| header.hash == block.hash) { Ok(()) } else { Err(Error::Unsteady) }
    }

    /// Sends one transaction for the first of the `waiting` calls and those that fit with it, and takes them off.
    async fn send_next(
        &self,
        calls: &[Outgoing],
        waiting: &mut Vec<usize>,
        answers: &mut [Sent],
    ) -> Result<(), Error> {
        let (mut places, mut batch) = (Vec::new(), Vec::<Planned>::new());
        // Planned afresh for each transaction, since the last may have disclosed a secret.
        for place in std::mem::take(waiting) {
            let outgoing = &calls[place];
            let plan = |to: WatchedContract| {
                let may_be_secret = !outgoing.is_disclosed && outgoing.deadline_ms != u64::MAX;
                let own = plan::own_secret(&to, outgoing, self.account());
                let is_guarded = may_be_secret
                    && own.is_some_and(|(filing, number)| !self.memory.is_disclosed(filing, number));
                Ok((Planned::of(&to, outgoing, is_guarded)?, own, to.filing))
            };
            match self.watched(&outgoing.contract).and_then(plan) {
                Ok((call, own, filing)) if call.fits_with(&Vec::from_iter(&batch)) => {
                    places.push((place, own, filing));
                    batch.push(call);
                }
                Ok(_) => waiting.push(place),
                Err(error) => answers[place] = Err(not_sent(error)?),
            }
        }
        if batch.is_empty() {
            return Ok(());
        }
        let mut turn = self.sender.turn().await?;
        let height = turn.alive.lowest_height().saturating_sub(self.settings.confirming_blocks());
        let sent = turn.send_calls(&Vec::from_iter(&batch)).await?;
        for ((answer, call), (place, own, filing)) in sent.into_iter().zip(&batch).zip(places) {
            if answer.is_ok() {
                own.into_iter().for_each(|(filing, number)| self.memory.note_disclosed(filing, number));
                call.action
                    .funds()
                    .into_iter()
                    .for_each(|_| self.memory.note_staked(filing, call.deal, height));
            }
            answers[place] = answer;
        }
        Ok(())
    }
}

#[async_trait]
impl Chain for EvmChain {
    fn remember(&self, notes: Notes, journal: Journal) {
        self.memory.remember(&notes, journal.clone());
        self.sender.remember(&notes, journal);
    }

    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let settings = &self.settings;
        // Whoever follows the chain reconnects at once after a fault, which would use up a provider's quota.
        let last = lock(&self.heard).connected;
        if let Some(last) = last {
            tokio::time::sleep(settings.pace().live_poll.saturating_sub(last.elapsed())).await;
        }
        lock(&self.heard).connected = Some(Instant::now());

        let (assets, alive) = (self.assets().await?, self.sender.endpoints.alive().await?);
        if self.sender.are_prices_stale() {
            self.sender.read_prices_from(&alive).await;
        }
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: millis(settings.block_interval),
                least_delta_ms: settings.least_delta_ms(),
                advised_delta_ms: settings.advised_delta_ms(self.sender.has_fee_oracle()),
                assets,
            },
            id: settings.identity(),
            account: self.account().to_vec(),
            accounts_are_keys: false,
            inclusion_bound_ms: millis(settings.inclusion_bound),
            fees: self.sender.fees(&alive.headers()),
            manual: false,
        })
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        match self.sender.endpoints.first(|rpc| async move { rpc.header(height).await }).await {
            Err(Error::Unsteady) => Ok(None),
            header => Ok(Some(header?.hash.0)),
        }
    }

    /// Each stream reports the watched contracts from their first calls, so it needs no place to resume from.
    /// It does not search again for the calls that an earlier one has found.
    async fn updates(
        &self,
        _: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let (shared, watched) = ((self.memory.clone(), self.settings.pace()), self.watched.subscribe());
        let updates = Updates::new(&self.readers, self.sender.clone(), shared, watched, self.relied.clone());
        let next =
            |mut updates: Updates| async { Some((updates.next().await.map_err(ChainError::from), updates)) };
        Ok(futures::stream::unfold(updates, next).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let contracts =
            contracts.iter().map(|contract| self.watched(contract)).collect::<Result<Vec<_>, _>>()?;
        let (endpoints, streamed_ms) =
            (&self.sender.endpoints, lock(&self.relied).head.map_or(0, |head| head.next_ms));
        let views = endpoints.search(|index| self.readers[index].read(&contracts)).await?;
        let (views, contracts) =
            (Vec::from_iter(views.iter().map(|(_, view)| view)), Vec::from_iter(&contracts));
        let view =
            View::best(&views, &contracts, endpoints.now()).filter(|view| view.tip.time_ms() >= streamed_ms);
        Ok(lock(&self.relied).replace(view.ok_or(Error::Unsteady)?, &contracts))
    }

    async fn present(&self) -> Result<Present, ChainError> {
        let (alive, account) = (self.sender.endpoints.alive().await?, self.account());
        let balances = alive.ask(|rpc| async move { rpc.balance(account).await });
        let (checked, balances, _) =
            join3(self.check_relied(&alive), balances, self.sender.read_market(&alive)).await;
        checked?;
        let mut heard = lock(&self.heard);
        heard.coins = balances.into_iter().flatten().max().map_or(heard.coins, assets::amount);
        // What is about to be locked must be claimable even if the dearest endpoint is right.
        let dearest = alive.headers().into_iter().max_by_key(|head| head.base_fee());
        let standing = Standing {
            fees: self.sender.fees(dearest.as_slice()),
            reorged: lock(&self.relied).reorged.iter().copied().collect(),
            underfunded: self.sender.underfunded(),
            ..Standing::default()
        };
        Ok(Present { time_ms: alive.latest.time_ms(), coins: heard.coins, standing })
    }

    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError> {
        let (watched, alive) = (self.watched(contract)?, self.sender.endpoints.alive().await?);
        let (address, code, id) = (watched.address, watched.code(), watched.id());
        let (token, holders) = match &watched.held {
            Held::Swap(leg) => (Token::at(leg.token), vec![leg.sender]),
            Held::Deals(part) => (part.layout.token, part.layout.members.clone()),
        };
        let legs = contract
            .agreement
            .rules
            .legs()
            .iter()
            .filter(|leg| leg.contract == contract.id && leg.action.funds() == Some(Funds::Asset));
        let (amount, holders) = (legs.filter_map(|leg| leg.amount).max().unwrap_or(Amount::MAX), &holders);
        let flaw = |rpc: Rpc| async move {
            if deployment::status(&rpc, address, code, id, None).await?.events() > 0 {
                return Ok(Some("its contract has been called already".into()));
            }
            tokens::flaw(rpc, token, address, holders, U256::from(amount.units())).await
        };
        match alive.ask(flaw).await?.into_iter().flatten().next() {
            Some(why) => Err(ChainError::Refused(why)),
            None => Ok(Preparation::default()),
        }
    }

    fn track(&self, Tracked { contract, .. }: &Tracked) {
        match self.watched(contract) {
            Ok(own) => _ = self.watched.send_if_modified(|watched| watched.insert(own.key(), own).is_none()),
            Err(error) => {
                tracing::warn!(chain = self.name, deal = %contract.agreement.id(), %error, "a deal cannot be followed")
            }
        }
    }

    fn forget(&self, contract: &Contract) {
        let key = (contract.agreement.id(), contract.id);
        self.watched.send_if_modified(|watched| watched.remove(&key).is_some());
        lock(&self.relied).forget(key);
        self.memory.note_over(key.0);
    }

    /// No pool turns a late transaction away. So a secret of this account's own making is kept back unless the
    /// head, asked for just before the first request that carries it, leaves an inclusion bound to its deadline.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        let (mut answers, mut waiting) = (vec![Ok(()); calls.len()], Vec::from_iter(0..calls.len()));
        while !waiting.is_empty() {
            let sent = self.send_next(calls, &mut waiting, &mut answers).await;
            self.wake();
            sent?;
        }
        Ok(answers)
    }

    fn development(&self) -> Option<&dyn Development> {
        None
    }
}
