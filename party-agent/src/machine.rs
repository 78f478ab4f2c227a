//! The whole agent as a state machine. [`Machine::handle`] takes the time and one input, and the effects that it
//! leaves are all that the agent does. The driver carries them out on sockets and a disk, and the simulator on its
//! own.

use std::collections::BTreeMap;

use earnest_core::{Amount, DealId};
use earnest_link::{Checkpoint, Update};
use earnest_proto::agent::v1::{Phase, ProposeResponse};

use crate::{
    Config, Identity,
    engine::{
        chains::{ChainIndex, ChainState, Chains},
        dispatch::{self, Dispatch},
        health,
        live_deal::LiveDeal,
        messages::{Effect, Errand, Input, News, Payment, Purpose, Reply, Request, Task, Ticket},
        play, recovery, standing,
        state::AgentState,
        survey::Survey,
        unconfirmed,
    },
    offers::{
        cancel::cancel,
        drafting::Drafting,
        inbox::Inbox,
        offering::Offering,
        policy::review,
        signing::{self, Intent, Origin, Signing},
        unbacked,
    },
    refusal::Refusal,
    store::{
        record,
        tables::{Change, RecordKey},
    },
};

/// How many deals are looked at before other inputs get a turn.
const BATCH: usize = 512;
/// How many new deals are worked on at once.
const NEW_DEALS: usize = 512;
/// How long a request waits for an agent that has just started to get to know its chains.
const WARM_UP_MS: u64 = 15_000;
/// How long a question about its health waits for that, and for its search of the chains.
const DIAGNOSIS_MS: u64 = 5000;
/// How long to wait for a block that is due, on a chain that makes blocks on request, and on one that has a clock.
const MANUAL_PATIENCE_MS: u64 = 2000;
const MOST_PATIENCE_MS: u64 = 100;

/// What a machine starts from.
pub(crate) struct Setup {
    pub(crate) config: Config,
    pub(crate) identity: Identity,
    pub(crate) chains: Vec<ChainState>,
    /// The live deals on disk. A damaged one is `None`.
    pub(crate) deals: Vec<(RecordKey, Option<LiveDeal>)>,
    pub(crate) checkpoints: BTreeMap<String, Checkpoint>,
    pub(crate) disk_trouble: Option<String>,
    pub(crate) allow_deviations: bool,
    pub(crate) forget_chains: Vec<String>,
    /// Fresh for each process.
    pub(crate) challenge: [u8; 32],
}

pub(crate) struct Machine {
    pub(crate) agent: AgentState,
    pub(crate) inbox: Inbox,
    pub(crate) dispatch: Dispatch,
    survey: Survey,
    drafting: Drafting,
    signing: Signing,
    offering: Offering,
    allow_deviations: bool,
    /// Since when the queued deals have waited for a chain's block.
    patient_since_ms: Option<u64>,
    /// Requests that wait for the chains to be known, each with the moment at which it goes on regardless.
    warming: Vec<(Ticket, u64)>,
    catching_up: Vec<(Ticket, u64)>,
    diagnosing: Vec<(Ticket, u64)>,
    syncing: Vec<(Ticket, Vec<(ChainIndex, u64)>)>,
}

impl Machine {
    pub(crate) fn new(setup: Setup, now_ms: u64) -> Self {
        let mut agent = AgentState::new(setup.config, setup.identity, Chains(setup.chains));
        agent.now_ms = now_ms;
        agent.disk_trouble = setup.disk_trouble;
        let mut survey = Survey::new(agent.chains.iter().map(|chain| setup.checkpoints.get(&chain.name)));
        for chain_index in agent.chains.indexes() {
            agent.chains[chain_index].may_forget =
                setup.forget_chains.iter().any(|name| agent.chains.find(name) == Some(chain_index));
            agent.ask(
                chain_index,
                Task::Follow(setup.checkpoints.get(&agent.chains[chain_index].name).cloned()),
            );
        }
        review::adopt(&mut agent);
        recovery::rewind_checkpoints(&mut agent, &setup.checkpoints, &setup.forget_chains);
        recovery::resume(&mut agent, setup.deals, &setup.forget_chains);
        if !agent.damaged.is_empty() {
            survey.search_all(&agent);
        }
        let mut offering = Offering::default();
        for id in agent.ids(|deal| deal.proposer == deal.me) {
            offering.offer(&mut agent, id);
        }
        Self {
            agent,
            survey,
            offering,
            inbox: Inbox::new(setup.challenge),
            dispatch: Dispatch::default(),
            drafting: Drafting::new(setup.allow_deviations),
            signing: Signing::default(),
            allow_deviations: setup.allow_deviations,
            patient_since_ms: None,
            warming: Vec::new(),
            catching_up: Vec::new(),
            diagnosing: Vec::new(),
            syncing: Vec::new(),
        }
    }

    /// Takes one input at a time of the monotonic clock.
    pub(crate) fn handle(&mut self, now_ms: u64, input: Input) {
        self.agent.now_ms = now_ms;
        let agent = &mut self.agent;
        match input {
            Input::Wake => self.wake(),
            Input::Request(ticket, request) => self.refusing(ticket, |this| this.serve(ticket, request)),
            Input::CallerGone(ticket) => self.syncing.retain(|(waiting, _)| *waiting != ticket),
            Input::Chain(chain_index, news) => self.hear(chain_index, news),
            Input::Peer(Errand::Draft(ticket, party), reply) => {
                self.refusing(ticket, |this| {
                    this.drafting.heard(&mut this.agent, &mut this.signing, (ticket, party), reply)
                });
            }
            Input::Peer(Errand::Offer(id, party), reply) => self.offering.heard(agent, (id, party), reply),
            Input::Written(purpose, result) => self.written(purpose, result),
            Input::Disk(trouble) => agent.set_disk_trouble(trouble),
            Input::DiskReplaced => {
                let ids = agent.ids(|deal| agent.is_playing(deal.agreement.id()));
                let records =
                    ids.into_iter().filter_map(|id| agent.deal(id).ok()).map(record::encode).collect();
                agent.write(Change::Save(records), Purpose::Nothing);
            }
            Input::Prepared(id, result) => self.signing.heard_prepared(agent, id, result),
            Input::Fees(id, fees, references) => play::heard_fees(agent, id, &fees, references),
            Input::HashlocksUsed(ticket, is_used) => {
                self.refusing(ticket, |this| {
                    this.inbox.looked_up(&mut this.agent, &this.signing, ticket, is_used)
                });
            }
            Input::TermsRead(ticket, terms) => {
                self.refusing(ticket, |this| {
                    this.inbox.terms_read(&mut this.agent, &mut this.signing, ticket, terms)
                });
            }
        }
        self.follow_up();
    }

    /// The machine, to be read as of this moment.
    pub(crate) fn at(&mut self, now_ms: u64) -> &Self {
        self.agent.now_ms = now_ms;
        self
    }

    /// What is to be done, in order.
    pub(crate) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.agent.effects)
    }

    /// When [`Input::Wake`] is next wanted. Queued deals are looked at only then, so whoever has more inputs at
    /// hand can give those first.
    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        let waits = [&self.warming, &self.catching_up, &self.diagnosing];
        let warmed = waits.into_iter().filter_map(|wait| wait.first()).map(|&(_, until_ms)| until_ms).min();
        let others = [self.dispatch.next_wake_ms(), self.inbox.next_wake_ms(), self.offering.next_wake_ms()];
        others
            .into_iter()
            .chain([warmed, self.next_look_ms(), self.survey.next_wake_ms(&self.agent)])
            .flatten()
            .min()
    }

    /// Each way in which the agent is not doing its job.
    pub(crate) fn faults(&self) -> Vec<String> {
        let of_policy =
            self.agent.config.policy.iter().flat_map(|policy| review::faults(policy, &self.agent.chains));
        health::faults(&self.agent, &self.survey).into_iter().chain(of_policy).collect()
    }

    /// Refuses a new deal before any work is done on it.
    pub(crate) fn room(&self) -> Result<(), Refusal> {
        self.agent.check_capacity()?;
        let under_way = self.drafting.under_way() + self.inbox.under_way() + self.signing.under_way();
        if under_way < NEW_DEALS {
            Ok(())
        } else {
            Err(Refusal::Overloaded("too many new deals have come at once"))
        }
    }

    /// Takes a step on behalf of a request, which a refusal ends.
    fn refusing(&mut self, ticket: Ticket, step: impl FnOnce(&mut Self) -> Result<(), Refusal>) {
        if let Err(refusal) = step(self) {
            self.agent.reply(ticket, Err(refusal));
        }
    }

    fn serve(&mut self, ticket: Ticket, request: Request) -> Result<(), Refusal> {
        let (room, agent) = (self.room(), &mut self.agent);
        match request {
            Request::CatchUp => self.catching_up.push((ticket, agent.now_ms.saturating_add(WARM_UP_MS))),
            Request::WarmUp => self.warming.push((ticket, agent.now_ms.saturating_add(WARM_UP_MS))),
            Request::Diagnose => self.diagnosing.push((ticket, agent.now_ms.saturating_add(DIAGNOSIS_MS))),
            Request::Sync(heights) => {
                let heights =
                    heights.iter().filter_map(|(name, height)| Some((agent.chains.find(name)?, *height)));
                self.syncing.push((ticket, heights.collect()));
            }
            Request::Propose(proposal) => {
                room.and_then(|()| self.drafting.begin(agent, &mut self.signing, ticket, *proposal))?
            }
            Request::Offer(offer) => self.inbox.receive(agent, &mut self.signing, (ticket, *offer), room)?,
            Request::Accept(id, play) => {
                let intent = Intent::read(agent.deal(id)?, play, self.allow_deviations)?;
                self.signing.sign(agent, id, intent, Origin::Acceptance(ticket));
            }
            Request::Reject(id, reason) => {
                signing::reject(agent, id, &reason)?;
                agent.reply(ticket, agent.summary(id));
            }
            Request::Bid(id, amount) => self.signing.bid(agent, ticket, id, &amount)?,
            Request::Cancel(id) => {
                cancel(agent, id, "its user cancelled it")?;
                let change = Change::Save(vec![record::encode(agent.deal(id)?)]);
                agent.write_and_reply(change, ticket, agent.summary(id)?, false);
            }
            Request::SetAside(payment) => self.signing.set_aside(agent, ticket, payment),
            Request::Release(Payment { chain_index, asset, amount }, is_spent) => {
                let amount = amount.unwrap_or_default();
                agent.chains[chain_index].purse.release(
                    &asset.symbol,
                    amount,
                    if is_spent { amount } else { Amount::ZERO },
                );
                agent.chains[chain_index].purse.distrust_reading();
                agent.reply(ticket, Ok(Reply::Done));
            }
            Request::Reload(config) => {
                agent.config.take_up(*config);
                review::adopt(agent);
                self.offering.follow_config();
                agent.reply(ticket, Ok(Reply::Done));
            }
            Request::Drain(is_draining) => {
                agent.is_draining = is_draining;
                agent.reply(ticket, Ok(Reply::Done));
            }
            Request::Settle(id) => {
                let contracts = play::settle(agent, id);
                agent.reply(ticket, Ok(Reply::Settling(contracts)));
            }
            Request::Recover => self.survey.search_for(agent, ticket),
        }
        Ok(())
    }

    fn hear(&mut self, chain_index: ChainIndex, news: News) {
        let agent = &mut self.agent;
        match news {
            News::Connected(info) => {
                let is_first = agent.chains[chain_index].info.is_none();
                recovery::connected(agent, chain_index, info);
                self.survey.reconnected(chain_index);
                if is_first {
                    review::meet_chain(agent, chain_index);
                }
            }
            News::Update(update) => self.update(chain_index, update),
            News::Fetched(contracts, events) => agent.fetched(chain_index, &contracts, events),
            News::Failed(error)
                if recovery::forget_if_allowed(agent, &mut self.survey, chain_index, &error) => {}
            News::Failed(error) => {
                let chain = &mut agent.chains[chain_index];
                if chain.error.as_ref() != Some(&error) {
                    tracing::warn!(chain = chain.name, %error, "the chain cannot be used");
                }
                chain.error = Some(error);
            }
            News::Present { question, present } => {
                self.dispatch.heard_time(agent, chain_index, question, present)
            }
            News::Sent { lane, calls, answers } => dispatch::sent(agent, chain_index, lane, &calls, &answers),
            News::Balances(balances) => self.signing.heard_balances(agent, chain_index, balances),
            News::Surveyed(found) => self.survey.heard_answer(agent, chain_index, found),
            News::Terms(terms) => self.survey.strays.heard_terms(agent, chain_index, terms),
            News::Salvaged { deal, lacks_terms, done } => {
                self.survey.strays.heard(agent, chain_index, (deal, lacks_terms), done)
            }
        }
    }

    fn update(&mut self, chain_index: ChainIndex, update: Update) {
        let agent = &mut self.agent;
        let is_notable = !update.events.is_empty() || agent.chains[chain_index].head.is_none();
        if agent.replay(chain_index, update.events) {
            self.survey.repeat(chain_index);
        }
        update.overheard.into_iter().for_each(|(deal, secret)| agent.overhear(deal, secret));
        unconfirmed::hear(agent, update.unconfirmed);
        update.standing.into_iter().for_each(|now| standing::hear(agent, chain_index, now));
        let Some(head) = update.head else { return };
        let chain = &mut agent.chains[chain_index];
        if chain.error.is_some() {
            tracing::info!(chain = chain.name, height = head.height, "the chain is back");
        }
        if chain.advance(head, agent.now_ms) {
            agent.ring_timers(chain_index);
        }
        self.survey.heard_block(agent, chain_index, update.checkpoint.filter(|_| is_notable));
    }

    fn written(&mut self, purpose: Purpose, result: Result<(), Refusal>) {
        let agent = &mut self.agent;
        match purpose {
            Purpose::Nothing => {}
            Purpose::Signature(id) => {
                self.signing.written(agent, id, result, self.survey.may_have_played(id))
            }
            Purpose::Activation(id) => signing::activated(agent, id),
            Purpose::Disclosure(batch) => self.dispatch.saved(agent, batch),
            Purpose::Reply(ticket) => agent.release_reply(ticket),
            Purpose::Ending(ids) => {
                for id in ids {
                    // It may have been found on the chains and taken up again meanwhile.
                    let Some(deal) = agent.deal(id).ok().filter(|deal| deal.phase.is_final()) else {
                        continue;
                    };
                    if deal.has_played() {
                        self.survey.note_ended(id);
                    }
                    agent.remove(id);
                }
            }
        }
    }

    /// When to look at the queued deals. If some chain's block is due and has not come, they wait for it briefly.
    /// Chains that tick together are then seen together, and calls that fall due together are chosen together.
    fn next_look_ms(&self) -> Option<u64> {
        let since_ms = self.patient_since_ms?;
        if self.syncing.iter().any(|(_, heights)| self.has_seen(heights)) {
            return Some(since_ms);
        }
        let live = || self.agent.chains.iter().filter(|chain| chain.error.is_none() && chain.info.is_some());
        let latest_ms = live().filter_map(|chain| chain.head).map(|head| head.tip_ms).max().unwrap_or(0);
        let waits =
            live().filter(|chain| chain.next_ms() <= latest_ms).map(|chain| match chain.doubt(latest_ms) {
                _ if chain.is_manual() => MANUAL_PATIENCE_MS,
                None => (chain.block_interval_ms() / 4).min(MOST_PATIENCE_MS),
                Some(_) => 0,
            });
        Some(since_ms.saturating_add(waits.max().unwrap_or(0)))
    }

    fn has_seen(&self, heights: &[(ChainIndex, u64)]) -> bool {
        heights.iter().all(|&(chain_index, height)| {
            let chain = &self.agent.chains[chain_index];
            chain.doubt(0).is_none()
                && chain.fetching == 0
                && chain.head.is_some_and(|head| head.height >= height)
        })
    }

    fn wake(&mut self) {
        if self.next_look_ms().is_some_and(|at_ms| at_ms <= self.agent.now_ms) {
            unbacked::revoke_overdue(&mut self.agent);
            let round = play::play(&mut self.agent, BATCH);
            self.dispatch.save_then_send(&mut self.agent, round);
        }
        self.dispatch.wake(&mut self.agent);
        self.inbox.wake(&mut self.agent);
        self.offering.wake(&mut self.agent);
    }

    /// Carries what one part has done to the others.
    fn follow_up(&mut self) {
        let was_surveying = self.agent.is_surveying;
        self.survey.go_on(&mut self.agent);
        if was_surveying && !self.agent.is_surveying {
            self.signing.go_on(&mut self.agent);
        }
        for (id, origin, result) in std::mem::take(&mut self.signing.outcomes) {
            self.signed(id, origin, result);
        }
        for id in std::mem::take(&mut self.agent.phase_changes) {
            self.inbox.phase_changed(&mut self.agent, id);
            self.offering.offer(&mut self.agent, id);
        }
        self.dispatch.send(&mut self.agent);
        let now_ms = self.agent.now_ms;
        self.patient_since_ms = (self.agent.queued() > 0).then(|| self.patient_since_ms.unwrap_or(now_ms));
        self.answer_waiters();
    }

    fn signed(&mut self, id: DealId, origin: Origin, result: Result<(), Refusal>) {
        let agent = &mut self.agent;
        match (origin, result.clone()) {
            (Origin::Acceptance(ticket), result) => {
                return agent.reply(ticket, result.and_then(|()| agent.summary(id)));
            }
            (Origin::Proposal(ticket), result) => {
                let proposed = result.and_then(|()| agent.deal(id)).map(|deal| {
                    let response = ProposeResponse {
                        summary: Some(deal.summary()),
                        terms: deal.agreement.encoded().to_vec(),
                    };
                    Reply::Proposed(Box::new(response))
                });
                agent.reply(ticket, proposed);
            }
            (Origin::Policy, Err(refusal)) => self.inbox.answer_all(agent, id, Err(refusal)),
            (Origin::Policy, Ok(())) => {}
        }
        // Nobody was shown this deal, so one that could not be signed is forgotten.
        if result.is_err() && agent.deal(id).is_ok_and(|deal| deal.phase == Phase::Offered) {
            agent.remove(id);
        }
    }

    fn answer_waiters(&mut self) {
        let (mut done, agent) = (Vec::new(), &self.agent);
        let mut release = |wait: &mut Vec<(Ticket, u64)>, is_ready: &dyn Fn() -> bool| {
            let is_ready = !wait.is_empty() && is_ready();
            let over = wait.extract_if(.., |(_, until_ms)| is_ready || *until_ms <= agent.now_ms);
            done.extend(over.map(|(ticket, _)| ticket));
        };
        // A chain that is down is waited for no longer.
        let all = |is_so: fn(&ChainState) -> bool| {
            agent.chains.iter().all(|chain| chain.error.is_some() || is_so(chain))
        };
        release(&mut self.warming, &|| all(|chain| chain.doubt(0).is_none() && chain.fetching == 0));
        release(&mut self.catching_up, &|| all(|chain| chain.head.is_some() && chain.fetching == 0));
        release(&mut self.diagnosing, &|| {
            all(|chain| chain.head.is_some() && chain.fetching == 0) && !self.survey.is_asking()
        });
        if !self.syncing.is_empty() && self.agent.queued() + self.agent.unsent == 0 {
            let mut syncing = std::mem::take(&mut self.syncing);
            done.extend(
                syncing.extract_if(.., |(_, heights)| self.has_seen(heights)).map(|(ticket, _)| ticket),
            );
            self.syncing = syncing;
        }
        done.into_iter().for_each(|ticket| self.agent.reply(ticket, Ok(Reply::Done)));
    }
}
