//! One deal, watched from its chains until every contract is empty.

use std::{collections::HashMap, sync::Arc};

use earnest_core::{
    Agreement, Amount, Call, ContractId, Deviation, History, Miss, Party, Proof, Step,
    report::{Moment, Report},
};
use earnest_link::{
    Chain, ChainError, ChainInfo, Contract, Event, Follower, Head, Outgoing, Replayed, Update, Watcher,
    follow,
};
use earnest_proto::agent::v1 as api;
use tokio::sync::mpsc;

use crate::{Member, RunError, member::PATIENCE};

/// A connected chain.
#[derive(Clone)]
pub(crate) struct Link {
    pub(crate) chain: Arc<dyn Chain>,
    pub(crate) info: ChainInfo,
}

impl Link {
    pub(crate) fn name(&self) -> &str {
        &self.info.known.name
    }

    pub(crate) fn development(&self) -> Result<&dyn earnest_link::Development, RunError> {
        let refusal = || RunError::chain(self.name())(ChainError::Refused("it makes its own blocks".into()));
        self.chain.development().ok_or_else(refusal)
    }

    /// The most that a party can pay in fees on this chain, whose place in the deal is `chain`.
    pub(crate) fn most_fees(&self, terms: &Agreement, chain: usize, party: Party) -> i128 {
        let Some(fees) = self.info.fees else { return 0 };
        let here =
            terms.rules.contracts_of(party).iter().filter(|&&id| terms.rules.sites()[id].chain == chain);
        here.map(|&id| fees.reserve(self.chain.work(terms, id, party)).signed()).fold(0, i128::saturating_add)
    }
}

enum News {
    Update(Box<Update>),
    Fetched(Vec<Event>),
    Failed(ChainError),
}

struct Forward(usize, mpsc::UnboundedSender<(usize, News)>);

impl Forward {
    fn send(&self, news: News) {
        // The receiver goes only with the follower that calls this.
        let _ = self.1.send((self.0, news));
    }
}

impl Watcher for Forward {
    fn connected(&self, _: ChainInfo) {}

    fn update(&self, update: Update) {
        self.send(News::Update(update.into()));
    }

    fn fetched(&self, _: &[Contract], events: Vec<Event>) {
        self.send(News::Fetched(events));
    }

    fn failed(&self, error: ChainError) {
        self.send(News::Failed(error));
    }
}

/// The streams of a deal's chains. They are opened before the deal is proposed, so that even a refused
/// first call is seen.
pub(crate) struct Streams {
    followers: Vec<Follower>,
    news: mpsc::UnboundedReceiver<(usize, News)>,
}

impl Streams {
    pub(crate) fn open(links: &[Link]) -> Self {
        let (sender, news) = mpsc::unbounded_channel();
        let followers = links
            .iter()
            .enumerate()
            .map(|(chain, link)| follow(link.chain.clone(), None, Forward(chain, sender.clone())));
        Self { followers: followers.collect(), news }
    }
}

/// What the session knows of one chain.
#[derive(Clone, Default)]
pub(crate) struct Progress {
    pub(crate) head: Option<Head>,
    fetching: bool,
    failing_since: Option<tokio::time::Instant>,
}

/// How a deal ended.
#[derive(Clone, Debug)]
pub struct Judgement {
    /// The report. A party in `missed` does not count as compliant in it.
    pub report: Report,
    /// Each party that was told to comply and yet let a deadline pass.
    pub missed: Vec<(Party, Miss)>,
}

/// A deal in play.
pub struct Session {
    agreement: Arc<Agreement>,
    pub(crate) links: Vec<Link>,
    pub(crate) members: Vec<Member>,
    streams: Streams,
    pub(crate) chains: Vec<Progress>,
    cast: Vec<Vec<Deviation>>,
    bids: Vec<Option<Amount>>,
    history: History,
    /// Moments that wait for the other chains to reach their time, so that all are told in order.
    untold: Vec<Moment>,
    /// For each contract with something due, the chain time from which the coordinator settles it.
    settle_at: HashMap<ContractId, u64>,
    /// In lockstep, the chain time past which idle blocks are not skipped.
    pub(crate) skip_limit_ms: u64,
}

impl Session {
    pub(crate) fn new(
        agreement: Agreement,
        links: Vec<Link>,
        members: Vec<Member>,
        streams: Streams,
        cast: Vec<Vec<Deviation>>,
        bids: Vec<Option<Amount>>,
    ) -> Self {
        let (history, chains) = (
            History::new(agreement.rules.clone(), agreement.start_ms),
            vec![Progress::default(); links.len()],
        );
        let (untold, settle_at) = Default::default();
        let mut session = Self {
            agreement: Arc::new(agreement),
            links,
            members,
            streams,
            chains,
            cast,
            bids,
            history,
            untold,
            settle_at,
            skip_limit_ms: u64::MAX,
        };
        for chain in 0..session.links.len() {
            session
                .contracts_on(chain)
                .iter()
                .for_each(|contract| session.links[chain].chain.track(&contract.clone().into()));
            session.fetch(chain);
        }
        session
    }

    /// The terms.
    pub fn agreement(&self) -> &Arc<Agreement> {
        &self.agreement
    }

    /// What the chains have shown so far.
    pub fn history(&self) -> &History {
        &self.history
    }

    /// Each party's bid, where it has one.
    pub fn bids(&self) -> &[Option<Amount>] {
        &self.bids
    }

    fn contracts_on(&self, chain: usize) -> Vec<Contract> {
        let sites = self.agreement.rules.sites().iter().enumerate().filter(|(_, site)| site.chain == chain);
        sites.map(|(id, _)| Contract { agreement: self.agreement.clone(), id }).collect()
    }

    fn fetch(&mut self, chain: usize) {
        if !std::mem::replace(&mut self.chains[chain].fetching, true) {
            self.streams.followers[chain].fetch(self.contracts_on(chain));
        }
    }

    /// A chain's head, once the history holds all that led up to it.
    pub(crate) fn head(&self, chain: usize) -> Option<Head> {
        self.chains[chain].head.filter(|_| !self.chains[chain].fetching)
    }

    fn closed(&self, contract: ContractId) -> Step {
        let head = self.head(self.agreement.rules.sites()[contract].chain);
        head.map_or(0, |head| self.agreement.clock().closed_before(head.next_ms))
    }

    /// Whether every contract is empty for good.
    pub fn is_over(&self) -> bool {
        let mut states = self.history.states().iter().enumerate();
        states
            .all(|(contract, state)| self.agreement.rules.is_finished(contract, state, self.closed(contract)))
    }

    /// Waits for one piece of news from a chain.
    pub(crate) async fn listen(&mut self) -> Result<(), RunError> {
        let (chain, news) = self.streams.news.recv().await.ok_or(RunError::TimedOut("the chains"))?;
        let progress = &mut self.chains[chain];
        let events = match news {
            News::Update(update) => {
                (progress.head, progress.failing_since) = (update.head.or(progress.head), None);
                update.events
            }
            News::Fetched(events) => {
                progress.fetching = false;
                events
            }
            News::Failed(error)
                if progress.failing_since.get_or_insert_with(tokio::time::Instant::now).elapsed()
                    > PATIENCE =>
            {
                return Err(RunError::chain(self.links[chain].name())(error));
            }
            News::Failed(_) => return Ok(()),
        };
        let id = self.agreement.id();
        for event in events.into_iter().filter(|event| event.deal == id) {
            match event
                .replay(&self.agreement, &mut self.history)
                .map_err(|rejection| RunError::Inconsistent(rejection.to_string()))?
            {
                Replayed::Added => self.untold.extend(
                    self.history.entries().last().into_iter().flat_map(|last| self.history.moments(last)),
                ),
                Replayed::Gap => self.fetch(chain),
                Replayed::Known => {}
            }
        }
        Ok(())
    }

    /// Settles what is due: at once where every party may have walked away, and otherwise only if the
    /// parties have left it for a whole step.
    pub(crate) async fn settle_leftovers(&mut self) {
        let (rules, call) = (self.agreement.rules.clone(), Call::settle());
        let may_leave = |party: Party| {
            self.cast
                .get(party)
                .into_iter()
                .flatten()
                .any(|how| matches!(how, Deviation::Halt(_) | Deviation::Random(_)))
        };
        let mut calls = vec![Vec::new(); self.links.len()];
        for (id, (site, state)) in rules.sites().iter().zip(self.history.states()).enumerate() {
            // Only its owner can send a timeout, so one that has walked away is called back once the deal is over.
            let timeout = rules.open_timeout(id, state, self.closed(id).saturating_add(1));
            if let Some((owner, _)) =
                timeout.filter(|(owner, _)| may_leave(*owner) && self.closed(id) >= rules.last_step())
            {
                let request = api::SettleRequest { id: self.agreement.id().to_string() };
                if let Err(error) = self.members[owner].client.clone().settle(request).await {
                    tracing::warn!(deal = %self.agreement.id(), %error, "cannot have a timeout sent yet");
                }
            }
            let is_due = rules.check(id, state, self.closed(id).saturating_add(1), None, &call).is_ok();
            let Some(head) = self.head(site.chain).filter(|_| is_due) else {
                self.settle_at.remove(&id);
                continue;
            };
            let wait_ms = if site.parties.iter().all(may_leave) { 0 } else { rules.deal().delta_ms };
            let at_ms = self.settle_at.entry(id).or_insert(head.next_ms.saturating_add(wait_ms));
            if head.next_ms >= *at_ms {
                *at_ms = head.next_ms.saturating_add(rules.deal().delta_ms);
                let contract = Contract { agreement: self.agreement.clone(), id };
                let settling = Outgoing::optional(contract, call.clone(), Proof::default());
                calls[site.chain].push(Outgoing { is_open: true, ..settling });
            }
        }
        for (link, calls) in self.links.iter().zip(calls).filter(|(_, calls)| !calls.is_empty()) {
            if let Err(error) = link.chain.submit(&calls).await {
                tracing::warn!(deal = %self.agreement.id(), chain = link.name(), %error, "cannot settle yet");
            }
        }
    }

    /// Waits until something more is known, and returns the new moments in order of time. On chains that
    /// make blocks only on request, this also makes the next ones.
    pub async fn advance(&mut self) -> Result<Vec<Moment>, RunError> {
        if self.links.iter().all(|link| link.info.manual) {
            self.tick().await?;
        } else {
            self.listen().await?;
            self.settle_leftovers().await;
        }
        // Bitcoin's clock runs behind, so its times would put an answer before its cause.
        if self.links.iter().any(|link| link.chain.habits().has_soft_deadlines) {
            return Ok(std::mem::take(&mut self.untold));
        }
        let next_ms =
            (0..self.links.len()).map(|chain| self.head(chain).map_or(0, |head| head.next_ms)).min();
        let horizon =
            if self.is_over() { i64::MAX } else { self.agreement.clock().since_start(next_ms.unwrap_or(0)) };
        self.untold.sort_by_key(|moment| (moment.at_ms, moment.contract));
        Ok(self.untold.extract_if(.., |moment| moment.at_ms < horizon).collect())
    }

    /// Judges the deal as it stands.
    pub fn judge(&self) -> Judgement {
        let slowest_ms = self.links.iter().map(|link| link.info.known.block_interval_ms).max().unwrap_or(1);
        let mut report = self.history.report(&self.cast, slowest_ms);
        let closed =
            (0..self.history.states().len()).map(|contract| self.closed(contract)).min().unwrap_or(0);
        let misses = self
            .history
            .first_misses(closed, &self.bids)
            .into_iter()
            .zip(report.parties.values_mut())
            .enumerate();
        let missed = misses.filter(|(_, (_, party))| party.compliant).filter_map(|(index, (miss, party))| {
            party.deviations.push(format!("missed@{}", miss?.step));
            party.compliant = false;
            Some((index, miss?))
        });
        let missed = missed.collect();
        report.judge();
        Judgement { report, missed }
    }

    /// Plays to the end, telling each moment as it happens.
    pub async fn finish(&mut self, mut tell: impl FnMut(&Moment)) -> Result<Judgement, RunError> {
        while !self.is_over() {
            self.advance().await?.iter().for_each(&mut tell);
        }
        Ok(self.judge())
    }
}

impl Drop for Session {
    fn drop(&mut self) {
        for (chain, link) in self.links.iter().enumerate() {
            self.contracts_on(chain).iter().for_each(|contract| link.chain.forget(contract));
        }
    }
}
