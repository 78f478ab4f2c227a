//! An EVM chain behind the trait through which agents reach any chain.

use std::collections::HashSet;
use std::sync::Arc;

use alloy_primitives::U256;
use async_trait::async_trait;
use earnest_core::{Agreement, Amount, ContractId, DealId, Party, Rules, Terms};
use earnest_link::{
    Balance, Chain, ChainError, ChainInfo, ChainRules, Clues, Contract, Development, Event, Fees, FoundDeal,
    Habits, Internet, Journal, KnownChain, Notes, Outgoing, Outside, Payment, Preparation, Present, Receipts,
    Recovery, Salvage, Sent, Standing, Sum, Tracked, Undelivered, Update, Work,
};
use earnest_service::lock;
use ed25519_dalek::SigningKey;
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
    Caller, Error, Follower, Rpc, Settings, Wallet, assets, deployment, leg, part, read_password, support,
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
    pub fn open(name: &str, settings: Settings) -> Result<Self, Error> {
        let wallet = Wallet::open(&settings.keystore, &read_password(&settings.password_file)?)?;
        Self::with(name, settings, wallet, Arc::new(Internet))
    }

    /// The same with a key that is at hand, and in any world.
    pub fn with(
        name: &str,
        settings: Settings,
        wallet: Wallet,
        outside: Arc<dyn Outside>,
    ) -> Result<Self, Error> {
        let rpc = settings.rpc(&outside)?;
        let sender = Sender {
            account: wallet.address(),
            caller: Arc::new(Caller::new(rpc.clone(), &settings, wallet)?.into()),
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
        })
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

    async fn send(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        let subjects: Vec<_> = calls.iter().map(|call| self.subject(&call.contract)).collect();
        let mut refusals = vec![None; calls.len()];
        let (mut places, mut together) = (Vec::new(), Vec::new());
        for (place, (subject, outgoing)) in subjects.iter().zip(calls).enumerate() {
            if let Some((filing, number)) = subject
                .as_ref()
                .ok()
                .filter(|_| outgoing.is_disclosed)
                .and_then(|leg| sender::disclosure(leg, outgoing.call.action))
            {
                self.sender.memory.note_disclosed(filing, number);
            }
            let outcome = match subject.as_ref().map(|subject| (subject, &subject.held)) {
                Ok((_, Held::Swap(_))) => self.send_to_swap(outgoing, outgoing.deadline_ms != u64::MAX).await,
                Ok((subject, Held::Deals(part))) => {
                    places.push(place);
                    together.push((subject, part, outgoing));
                    continue;
                }
                Err(error) => {
                    refusals[place] = Some(sender::reason(error));
                    continue;
                }
            };
            match outcome {
                Ok(()) => self.wake(),
                Err(error @ Error::Unreachable(_)) => return Err(error.into()),
                Err(error) => refusals[place] = Some(sender::reason(&error)),
            }
        }
        if !together.is_empty() {
            let sent = self.sender.send_together(&together).await;
            self.wake();
            places.into_iter().zip(sent?).for_each(|(place, refusal)| refusals[place] = refusal);
        }
        Ok(refusals.into_iter().map(|refusal| refusal.map_or(Ok(()), Err)).collect())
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

    fn fees(&self) -> Result<Option<Fees>, Error> {
        let rate = assets::amount(U256::from(
            fees::wei(self.settings.max_fee_gwei)? / earnest_link::fees::RESERVE_HEADROOM,
        ));
        Ok(Some(Fees {
            rate,
            per_call: Amount::ZERO,
            payment_units: gas::for_one_call(false),
            quoted_in: ("gwei", 9),
        }))
    }

    async fn survey(&self) -> Result<Surveys, Error> {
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
        Ok((swaps, parts))
    }

    fn salvager<'a>(&'a self, survey: &'a Survey) -> Salvager<'a> {
        Salvager { rpc: &self.rpc, settings: &self.settings, sender: &self.sender, survey }
    }
}

#[async_trait]
impl Chain for EvmChain {
    fn remember(&self, notes: Notes, journal: Journal) {
        self.sender.memory.remember(&notes, journal);
    }

    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let settings = &self.settings;
        // Whoever follows the chain reconnects at once after a fault, which would use up a provider's quota.
        let last = *lock(&self.connected);
        if let Some(last) = last {
            tokio::time::sleep(settings.live_poll().saturating_sub(last.elapsed())).await;
        }
        *lock(&self.connected) = Some(Instant::now());

        self.verify().await?;
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: millis(settings.block_interval),
                least_delta_ms: settings.least_delta_ms(),
                advised_delta_ms: match settings.chain_id {
                    // Those of nodes for development.
                    1337 | 31_337..31_437 => None,
                    1 => Some(2 * 3_600_000),
                    // Any other may be a rollup, whose sequencer can stop for hours.
                    _ => Some(12 * 3_600_000),
                },
                assets: assets::read(&self.rpc, settings).await?,
            },
            id: settings.identity(),
            account: self.sender.account.to_vec(),
            accounts_are_keys: false,
            inclusion_bound_ms: millis(settings.inclusion_bound),
            fees: self.fees()?,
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

    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        self.send(calls).await
    }

    async fn present(&self) -> Result<Present, ChainError> {
        let coins = assets::amount(self.rpc.balance(self.sender.account).await?);
        let standing = Standing { fees: self.fees()?, ..Standing::default() };
        Ok(Present { time_ms: self.rpc.present_ms().await?, coins, standing })
    }

    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError> {
        let leg = self.subject(contract)?;
        let logs = leg.logs(&self.logs);
        match logs.count(leg.id(), self.rpc.head().await?.height()).await? {
            0 => Ok(Preparation::default()),
            _ => Err(ChainError::Refused("its contract has been called before".into())),
        }
    }

    fn development(&self) -> Option<&dyn Development> {
        None
    }

    fn track(&self, Tracked { contract, .. }: &Tracked) {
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

impl ChainRules for EvmChain {
    /// Each transaction takes about ten requests, one after another. Time moves by whole seconds or more.
    fn habits(&self) -> Habits {
        let least_notice_ms = millis(self.settings.block_interval).saturating_mul(10);
        Habits { batch_size: 1, least_notice_ms, has_soft_deadlines: false }
    }

    fn account_in(&self, _: &[u8; 32]) -> Vec<u8> {
        self.sender.account.to_vec()
    }

    fn check_handover(&self, _: &Contract, _: &[u8]) -> Result<(), ChainError> {
        Ok(())
    }

    fn work(&self, terms: &Terms, contract: ContractId, party: Party) -> Work {
        let (calls, claim) = (
            terms.rules.steps(party).len() as u64,
            gas::for_one_call(assets::listed(&self.settings).count() > 1),
        );
        let most = Layout::of(terms, contract)
            .map_or(calls * claim, |layout| part::gas::for_party(&layout, &terms.rules, contract, party));
        Work { usual: most, most, calls, claim, claim_pays_itself: false, padding: 0 }
    }

    fn supports(&self, terms: &Terms, chain: usize) -> Result<(), ChainError> {
        support::check_terms(&self.settings, terms, chain)
    }

    fn annexes(&self, rules: &Rules) -> Result<Vec<Vec<u8>>, ChainError> {
        Ok(support::annexes(&self.settings, rules)?)
    }

    /// With its checksum, so that a slip in copying it is caught.
    fn account_text(&self, account: &[u8]) -> String {
        alloy_primitives::Address::try_from(account)
            .map_or_else(|_| alloy_primitives::hex::encode(account), |address| address.to_checksum(None))
    }

    fn parse_account(&self, text: &str) -> Result<Vec<u8>, ChainError> {
        Ok(self.payments.parse_payee(text)?.to_vec())
    }
}

#[async_trait]
impl Receipts for EvmChain {
    fn references(&self, _: &Contract) -> Vec<(String, String)> {
        Vec::new()
    }

    async fn fees_paid(&self, contract: &Contract, heights: &[u64]) -> Result<Amount, ChainError> {
        let leg = self.subject(contract)?;
        Ok(assets::amount(costs::fees_paid(&leg.logs(&self.logs), self.sender.account, &leg, heights).await?))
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
                    payouts.push(Undelivered { asset: asset.clone(), amount: assets::amount(owed), command });
                }
            }
        }
        Ok(payouts)
    }
}

#[async_trait]
impl earnest_link::Wallet for EvmChain {
    async fn balances(&self, account: &[u8]) -> Result<Vec<Balance>, ChainError> {
        let (owner, mut balances) = (leg::address(account, "the account")?, Vec::new());
        for (_, token) in assets::listed(&self.settings).collect::<Vec<_>>() {
            balances.push(assets::amount(token.balance(&self.rpc, owner).await?).into());
        }
        Ok(balances)
    }

    async fn address(&self) -> Result<String, ChainError> {
        Ok(self.sender.account.to_string())
    }

    async fn pay(&self, to: &[u8], asset: &str, sum: Sum) -> Result<Payment, ChainError> {
        let payment = self.payments.pay(&self.sender, to, asset, sum.amount()).await?;
        self.wake();
        Ok(payment)
    }

    async fn payments(&self) -> Result<Vec<Payment>, ChainError> {
        Ok(self.payments.all(&self.sender).await?)
    }
}

#[async_trait]
impl Recovery for EvmChain {
    async fn find(&self, _: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError> {
        let (swaps, parts) = &self.survey().await?;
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
        remnants.retain(|found| !known.contains(&found.deal));
        Ok(remnants)
    }

    async fn terms_of(&self, _: DealId, _: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(None)
    }

    async fn salvage(&self, deal: DealId, clues: &Clues, _: &SigningKey) -> Result<Salvage, ChainError> {
        let survey = self.survey().await?;
        let mut report = Vec::new();
        for swaps in &survey.0 {
            report.extend(self.salvager(swaps).salvage(deal, &clues.secrets).await?);
        }
        if let Some(parts) = &survey.1 {
            report.extend(parts.salvage(&self.settings, &self.sender, deal).await?);
        }
        let left = self.find(None, &HashSet::new()).await?.into_iter().find(|found| found.deal == deal);
        let (clues, holds_money) = left.map(|found| (found.clues, found.holds_money)).unwrap_or_default();
        Ok(Salvage { clues, holds_money, report })
    }
}
