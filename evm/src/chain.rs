//! An EVM chain behind the trait through which agents reach any chain.

use std::path::PathBuf;
use std::sync::Arc;

use alloy_primitives::U256;
use async_trait::async_trait;
use earnest_core::{Action, Amount, ContractId, DealId, Party, Rules, Terms};
use earnest_link::{
    Chain, ChainError, ChainInfo, Contract, Event, Glimpse, KnownChain, Outgoing, Remnant, Undelivered,
    Update,
};
use earnest_service::lock;
use futures::StreamExt;
use futures::stream::BoxStream;
use tokio::sync::watch;
use tokio::time::Instant;

use crate::assets::Token;
use crate::contract::Code;
use crate::part::layout::Layout;
use crate::payments::Payments;
use crate::poller::{Poller, Watched};
use crate::read::costs;
use crate::read::logs::Logs;
use crate::read::memory::Memory;
use crate::read::subject::{Held, Subject};
use crate::recover::parts::PartSurvey;
use crate::recover::salvage::Salvager;
use crate::recover::survey::Survey;
use crate::send::intent::Intent;
use crate::send::sender::{self, Sender};
use crate::send::{fees, gas};
use crate::settings::millis;
use crate::{
    Caller, Config, Error, Follower, Rpc, Settings, Wallet, assets, deployment, leg, part, read_password,
    support,
};

/// One account's client of one EVM chain.
pub struct EvmChain {
    name: String,
    settings: Arc<Settings>,
    rpc: Rpc,
    logs: Logs,
    sender: Sender,
    payments: Payments,
    watched: watch::Sender<Watched>,
    /// When it last began to connect.
    connected: std::sync::Mutex<Option<Instant>>,
    /// What the last search for the account's legs found.
    survey: std::sync::Mutex<Option<Arc<Surveys>>>,
}

/// Of each contract that holds two-party swaps, and of the deals contract if there is one.
type Surveys = (Vec<Survey>, Option<PartSurvey>);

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
        Self::with_settings(name, config.into())
    }

    /// As [`EvmChain::open`], with all the keys that a configuration file takes.
    pub fn with_settings(name: &str, settings: Settings) -> Result<Self, Error> {
        let wallet = Wallet::open(&settings.keystore, &read_password(&settings.password_file)?)?;
        let rpc = settings.rpc()?;
        let sender = Sender {
            account: wallet.address(),
            caller: Arc::new(Caller::with_settings(rpc.clone(), &settings, wallet)?.into()),
            memory: Memory::default(),
            inclusion_bound_ms: millis(settings.inclusion_bound),
        };
        let settings = Arc::new(settings);
        Ok(Self {
            name: name.into(),
            logs: Logs::new(rpc.clone(), &settings),
            payments: Payments::new(rpc.clone(), settings.clone()),
            settings,
            rpc,
            sender,
            watched: watch::Sender::default(),
            connected: None.into(),
            survey: None.into(),
        })
    }

    /// Keeps in `file` what has been read from the chain and which secrets have been sent, so that a restart
    /// goes on from there. The file holds nothing private, and may be lost.
    pub fn remembering(mut self, file: PathBuf) -> Self {
        self.sender.memory = Memory::in_file(file);
        self
    }

    fn follower(&self) -> Follower {
        Follower::sharing(self.logs.clone(), self.sender.memory.clone(), &self.settings)
    }

    /// An idle stream must wake to tend a transaction.
    fn wake(&self) {
        self.watched.send_if_modified(|watched| watched.is_empty());
    }

    fn subject(&self, contract: &Contract) -> Result<Subject, Error> {
        let known = self.watched.borrow().get(&(contract.agreement.id(), contract.id)).cloned();
        known.map_or_else(|| Subject::of(contract), Ok)
    }

    async fn send(&self, calls: &[Outgoing], is_timely: bool) -> Result<Vec<Option<String>>, ChainError> {
        let subjects: Vec<_> = calls.iter().map(|call| self.subject(&call.contract)).collect();
        let mut refusals = vec![None; calls.len()];
        let (mut places, mut together) = (Vec::new(), Vec::new());
        for (place, (subject, outgoing)) in subjects.iter().zip(calls).enumerate() {
            let outcome = match subject.as_ref().map(|subject| (subject, &subject.held)) {
                Ok((_, Held::Swap(_))) => self.send_to_swap(outgoing, is_timely).await,
                Ok((subject, Held::Deals(part))) => {
                    places.push(place);
                    together.push((subject, part, outgoing));
                    continue;
                }
                Err(error) => {
                    refusals[place] = Some(error.to_string());
                    continue;
                }
            };
            match outcome {
                Ok(()) => self.wake(),
                Err(error @ Error::Unreachable(_)) => return Err(error.into()),
                Err(error) => refusals[place] = Some(sender::reason(&error, is_timely)),
            }
        }
        if !together.is_empty() {
            let sent = self.sender.send_together(&together, is_timely).await;
            self.wake();
            places.into_iter().zip(sent?).for_each(|(place, refusal)| refusals[place] = refusal);
        }
        Ok(refusals)
    }

    async fn send_to_swap(
        &self,
        Outgoing { contract, call, proof, .. }: &Outgoing,
        is_timely: bool,
    ) -> Result<(), Error> {
        let intent = Intent::of(self.settings.contract, &contract.agreement, contract.id, call, proof)?;
        if is_timely { self.sender.send_timely(intent).await } else { self.sender.send(intent).await }
    }

    async fn verify(&self) -> Result<(), Error> {
        deployment::verify_chain(&self.rpc, self.settings.chain_id).await?;
        for (address, code) in self.settings.deployments() {
            match deployment::verify_code(&self.rpc, address, code).await {
                Err(Error::WrongCode { found, .. }) if Code::is_known(found) => {
                    return Err(Error::BadConfig(
                        "`contract`, `deals_contract` or `bitcoin_contract` has the address that belongs to the other",
                    ));
                }
                verified => verified?,
            }
        }
        Ok(())
    }

    fn fees_for(&self, gas: u64) -> Result<Amount, Error> {
        Ok(assets::amount(U256::from(gas) * U256::from(fees::wei(self.settings.max_fee_gwei)?)))
    }

    async fn survey(&self) -> Result<Arc<Surveys>, Error> {
        self.verify().await?;
        let (account, first_block) = (self.sender.account, self.settings.first_block);
        let mut swaps = Vec::new();
        for (address, code) in self.settings.deployments().filter(|(_, code)| *code != Code::Deals) {
            swaps.push(Survey::make(&self.logs.of_other(address, code), account, first_block).await?);
        }
        let parts = match self.settings.deals_contract {
            Some(deals) => {
                Some(PartSurvey::make(self.logs.of_other(deals, Code::Deals), account, &self.settings).await?)
            }
            None => None,
        };
        Ok(lock(&self.survey).insert(Arc::new((swaps, parts))).clone())
    }

    fn salvager<'a>(&'a self, survey: &'a Survey) -> Salvager<'a> {
        Salvager { rpc: &self.rpc, settings: &self.settings, sender: &self.sender, survey }
    }
}

#[async_trait]
impl Chain for EvmChain {
    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let settings = &self.settings;
        // Whoever follows the chain reconnects at once after a fault, which would use up a provider's quota.
        let last = *lock(&self.connected);
        if let Some(last) = last {
            tokio::time::sleep(settings.live_poll().saturating_sub(last.elapsed())).await;
        }
        *lock(&self.connected) = Some(Instant::now());

        self.verify().await?;
        let call_gas = gas::for_one_call(assets::listed(settings).count() > 1);
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: millis(settings.block_interval),
                least_delta_ms: settings.least_delta_ms(),
                assets: assets::read(&self.rpc, settings).await?,
            },
            id: settings.identity(),
            account: self.sender.account.to_vec(),
            accounts_are_keys: false,
            inclusion_bound_ms: millis(settings.inclusion_bound),
            fee_reserve: self.fees_for(call_gas)?,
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
    /// It does not search again for the calls that an earlier one has found.
    async fn updates(
        &self,
        _: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let caller = self.sender.caller.clone();
        let watched = self.watched.subscribe();
        let poller = Poller::new(self.rpc.clone(), self.settings.clone(), self.follower(), caller, watched);
        let next =
            |mut poller: Poller| async { Some((poller.next().await.map_err(ChainError::from), poller)) };
        Ok(futures::stream::unfold(poller, next).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let legs = contracts.iter().map(|contract| self.subject(contract)).collect::<Result<Vec<_>, _>>()?;
        Ok(self.follower().look_at(&legs).await?.events)
    }

    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        self.send(calls, false).await
    }

    /// No pool turns a late transaction away. So a secret of this account's own making is kept back unless the
    /// head, asked for just before each request that would carry it, leaves an inclusion bound to its deadline.
    async fn submit_timely(&self, calls: &[Outgoing]) -> Result<Vec<Option<String>>, ChainError> {
        self.send(calls, true).await
    }

    fn note_disclosed(&self, contract: &Contract, action: Action) {
        if let Some((filing, number)) =
            self.subject(contract).ok().and_then(|leg| sender::disclosure(&leg, action))
        {
            self.sender.memory.note_disclosed(filing, number);
        }
    }

    fn glimpses(&self) -> Vec<Glimpse> {
        let (follower, watched) = (self.follower(), self.watched.borrow());
        watched
            .values()
            .filter(|leg| matches!(leg.held, Held::Deals(_)))
            .flat_map(|leg| follower.glimpses(leg))
            .collect()
    }

    async fn present_ms(&self) -> Result<u64, ChainError> {
        Ok(self.rpc.present_ms().await?)
    }

    async fn remnants(&self) -> Result<Vec<Remnant>, ChainError> {
        let (swaps, parts) = &*self.survey().await?;
        let mut remnants = Vec::new();
        for survey in swaps {
            remnants.extend(self.salvager(survey).remnants().await?);
        }
        if let Some(parts) = parts {
            remnants.extend(parts.remnants(self.sender.account).await?);
        }
        let cut_off_at = swaps.iter().filter_map(|survey| survey.cut_off_at).max();
        if let Some(height) = cut_off_at.max(parts.as_ref().and_then(|parts| parts.cut_off_at)) {
            let caveat = format!("blocks before {height} were not searched; set first_block to search them");
            if remnants.is_empty() {
                return Err(ChainError::Refused(format!("no deal was found, but {caveat}")));
            }
            tracing::warn!(chain = self.name, "{caveat}");
        }
        Ok(remnants)
    }

    /// It waits for each transaction to be mined, for at most an inclusion bound.
    async fn salvage(&self, deal: DealId, secrets: &[[u8; 32]]) -> Result<Vec<String>, ChainError> {
        let last = lock(&self.survey).clone();
        let survey = match last {
            Some(survey) => survey,
            None => self.survey().await?,
        };
        let mut sentences = Vec::new();
        for swaps in &survey.0 {
            sentences.extend(self.salvager(swaps).salvage(deal, secrets).await?);
        }
        if let Some(parts) = &survey.1 {
            sentences.extend(parts.salvage(&self.settings, &self.sender, deal).await?);
        }
        Ok(sentences)
    }

    async fn balances(&self, account: &[u8]) -> Result<Vec<Amount>, ChainError> {
        let (owner, mut balances) = (leg::address(account, "the account")?, Vec::new());
        for (_, token) in assets::listed(&self.settings).collect::<Vec<_>>() {
            balances.push(assets::amount(token.balance(&self.rpc, owner).await?));
        }
        Ok(balances)
    }

    async fn undelivered(&self) -> Result<Vec<Undelivered>, ChainError> {
        let mut payouts = Vec::new();
        for asset in assets::read(&self.rpc, &self.settings).await? {
            let token = Token::known(&asset);
            for (contract, code) in self.settings.deployments() {
                if code != Code::Deals && matches!(token, Token::Item(..)) {
                    continue;
                }
                let owed = token.owed(&self.rpc, contract, self.sender.account).await?;
                if !owed.is_zero() {
                    let command = token.withdrawal_command(&self.settings, contract);
                    payouts.push(Undelivered::new(asset.clone(), assets::amount(owed), command));
                }
            }
        }
        Ok(payouts)
    }

    /// With its checksum, so that a slip in copying it is caught.
    fn account_text(&self, account: &[u8]) -> String {
        alloy_primitives::Address::try_from(account)
            .map_or_else(|_| alloy_primitives::hex::encode(account), |address| address.to_checksum(None))
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        Ok(self.payments.parse_payee(text)?.to_vec())
    }

    async fn pay(&self, to: &[u8], asset: &str, amount: Amount) -> Result<Vec<u8>, ChainError> {
        let id = self.payments.pay(&self.sender, to, asset, U256::from(amount.units())).await?;
        self.wake();
        Ok(id.to_vec())
    }

    async fn is_paid(&self, payment: &[u8]) -> Result<bool, ChainError> {
        self.payments.is_paid(&self.sender, payment).await
    }

    async fn fees_paid(&self, contract: &Contract, heights: &[u64]) -> Result<Amount, ChainError> {
        let leg = self.subject(contract)?;
        Ok(assets::amount(costs::fees_paid(&leg.logs(&self.logs), self.sender.account, &leg, heights).await?))
    }

    async fn draw(&self, _: &[u8], asset: &str, _: Amount) -> Result<(), ChainError> {
        Err(ChainError::Refused(format!(
            "{} has no faucet, so the account must be given its {asset}",
            self.name
        )))
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        support::check_terms(&self.settings, terms, chain)
    }

    fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(support::annexes(&self.settings, rules)?)
    }

    fn most_fees(&self, terms: &Terms, contract: ContractId, party: Party) -> Option<Amount> {
        let layout = Layout::of(terms, contract).ok()?;
        self.fees_for(part::gas::for_party(&layout, &terms.rules, contract, party)).ok()
    }

    /// Its time moves by whole seconds or more.
    fn least_notice_ms(&self) -> u64 {
        millis(self.settings.block_interval).saturating_mul(10)
    }

    async fn is_untouched(&self, contract: &Contract) -> Result<bool, ChainError> {
        // Terms that no contract can hold are refused by `supports`, which says why.
        let Ok(leg) = self.subject(contract) else { return Ok(true) };
        Ok(0 == match &leg.held {
            Held::Swap(_) => deployment::moves(&self.rpc, leg.logs(&self.logs).contract, leg.id()).await?,
            Held::Deals(part) => {
                deployment::status(&self.rpc, part.layout.address, leg.id(), None).await?.events
            }
        })
    }

    /// Each transaction takes about ten requests, one after another.
    fn batch_size(&self) -> usize {
        1
    }

    fn watch(&self, contract: &Contract) {
        match self.subject(contract) {
            Ok(leg) => drop(
                self.watched
                    .send_if_modified(|watched| watched.insert((leg.deal(), contract.id), leg).is_none()),
            ),
            Err(error) => {
                tracing::warn!(chain = self.name, deal = %contract.agreement.id(), %error, "a deal cannot be followed")
            }
        }
    }

    fn forget(&self, contract: &Contract) {
        let key = (contract.agreement.id(), contract.id);
        self.watched.send_if_modified(|watched| watched.remove(&key).is_some());
    }
}
