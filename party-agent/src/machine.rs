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
        book::Book,
        chains::{ChainState, Chains, Slot},
        dispatch::{self, Dispatch},
        health,
        messages::{Effect, Errand, Input, News, Payment, Purpose, Reply, Request, Task, Ticket},
        play, recovery, standing,
        survey::Survey,
        trade::Trade,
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
    pub(crate) deals: Vec<(RecordKey, Option<Trade>)>,
    pub(crate) checkpoints: BTreeMap<String, Checkpoint>,
    pub(crate) disk_trouble: Option<String>,
    pub(crate) allow_deviations: bool,
    pub(crate) forget_chains: Vec<String>,
    /// Fresh for each process.
    pub(crate) challenge: [u8; 32],
}

pub(crate) struct Machine {
    pub(crate) book: Book,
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
    syncing: Vec<(Ticket, Vec<(Slot, u64)>)>,
}

impl Machine {
    pub(crate) fn new(setup: Setup, now_ms: u64) -> Self {
        let mut book = Book::new(setup.config, setup.identity, Chains(setup.chains));
        book.now_ms = now_ms;
        book.disk_trouble = setup.disk_trouble;
        let mut survey = Survey::new(book.chains.iter().map(|chain| setup.checkpoints.get(&chain.name)));
        for slot in book.chains.slots() {
            book.chains[slot].may_forget =
                setup.forget_chains.iter().any(|name| book.chains.find(name) == Some(slot));
            book.ask(slot, Task::Follow(setup.checkpoints.get(&book.chains[slot].name).cloned()));
        }
        review::adopt(&mut book);
        recovery::rewind_checkpoints(&mut book, &setup.checkpoints, &setup.forget_chains);
        recovery::resume(&mut book, setup.deals, &setup.forget_chains);
        if !book.damaged.is_empty() {
            survey.search_all(&book);
        }
        let mut offering = Offering::default();
        for id in book.ids(|deal| deal.proposer == deal.me) {
            offering.offer(&mut book, id);
        }
        Self {
            book,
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
        self.book.now_ms = now_ms;
        let book = &mut self.book;
        match input {
            Input::Wake => self.wake(),
            Input::Request(ticket, request) => self.refusing(ticket, |this| this.serve(ticket, request)),
            Input::CallerGone(ticket) => self.syncing.retain(|(waiting, _)| *waiting != ticket),
            Input::Chain(slot, news) => self.hear(slot, news),
            Input::Peer(Errand::Draft(ticket, party), reply) => {
                self.refusing(ticket, |this| {
                    this.drafting.heard(&mut this.book, &mut this.signing, (ticket, party), reply)
                });
            }
            Input::Peer(Errand::Offer(id, party), reply) => self.offering.heard(book, (id, party), reply),
            Input::Written(purpose, result) => self.written(purpose, result),
            Input::Disk(trouble) => book.set_disk_trouble(trouble),
            Input::DiskReplaced => {
                let ids = book.ids(|deal| book.is_playing(deal.agreement.id()));
                let records =
                    ids.into_iter().filter_map(|id| book.deal(id).ok()).map(record::encode).collect();
                book.write(Change::Save(records), Purpose::Nothing);
            }
            Input::Prepared(id, result) => self.signing.heard_prepared(book, id, result),
            Input::Fees(id, fees, references) => play::heard_fees(book, id, &fees, references),
            Input::HashlocksUsed(ticket, is_used) => {
                self.refusing(ticket, |this| {
                    this.inbox.looked_up(&mut this.book, &this.signing, ticket, is_used)
                });
            }
            Input::TermsRead(ticket, terms) => {
                self.refusing(ticket, |this| {
                    this.inbox.terms_read(&mut this.book, &mut this.signing, ticket, terms)
                });
            }
        }
        self.follow_up();
    }

    /// The machine, to be read as of this moment.
    pub(crate) fn at(&mut self, now_ms: u64) -> &Self {
        self.book.now_ms = now_ms;
        self
    }

    /// What is to be done, in order.
    pub(crate) fn take_effects(&mut self) -> Vec<Effect> {
        std::mem::take(&mut self.book.effects)
    }

    /// When [`Input::Wake`] is next wanted. Queued deals are looked at only then, so whoever has more inputs at
    /// hand can give those first.
    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        let waits = [&self.warming, &self.catching_up, &self.diagnosing];
        let warmed = waits.into_iter().filter_map(|wait| wait.first()).map(|&(_, until_ms)| until_ms).min();
        let others = [self.dispatch.next_wake_ms(), self.inbox.next_wake_ms(), self.offering.next_wake_ms()];
        others
            .into_iter()
            .chain([warmed, self.next_look_ms(), self.survey.next_wake_ms(&self.book)])
            .flatten()
            .min()
    }

    /// Each way in which the agent is not doing its job.
    pub(crate) fn faults(&self) -> Vec<String> {
        let of_policy =
            self.book.config.policy.iter().flat_map(|policy| review::faults(policy, &self.book.chains));
        health::faults(&self.book, &self.survey).into_iter().chain(of_policy).collect()
    }

    /// Refuses a new deal before any work is done on it.
    pub(crate) fn room(&self) -> Result<(), Refusal> {
        self.book.check_capacity()?;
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
            self.book.reply(ticket, Err(refusal));
        }
    }

    fn serve(&mut self, ticket: Ticket, request: Request) -> Result<(), Refusal> {
        let (room, book) = (self.room(), &mut self.book);
        match request {
            Request::CatchUp => self.catching_up.push((ticket, book.now_ms.saturating_add(WARM_UP_MS))),
            Request::WarmUp => self.warming.push((ticket, book.now_ms.saturating_add(WARM_UP_MS))),
            Request::Diagnose => self.diagnosing.push((ticket, book.now_ms.saturating_add(DIAGNOSIS_MS))),
            Request::Sync(heights) => {
                let heights =
                    heights.iter().filter_map(|(name, height)| Some((book.chains.find(name)?, *height)));
                self.syncing.push((ticket, heights.collect()));
            }
            Request::Propose(proposal) => {
                room.and_then(|()| self.drafting.begin(book, &mut self.signing, ticket, *proposal))?
            }
            Request::Offer(offer) => self.inbox.receive(book, &mut self.signing, (ticket, *offer), room)?,
            Request::Accept(id, play) => {
                let intent = Intent::read(book.deal(id)?, play, self.allow_deviations)?;
                self.signing.sign(book, id, intent, Origin::Acceptance(ticket));
            }
            Request::Reject(id, reason) => {
                signing::reject(book, id, &reason)?;
                book.reply(ticket, book.summary(id));
            }
            Request::Bid(id, amount) => self.signing.bid(book, ticket, id, &amount)?,
            Request::Cancel(id) => {
                cancel(book, id, "its user cancelled it")?;
                let change = Change::Save(vec![record::encode(book.deal(id)?)]);
                book.write_and_reply(change, ticket, book.summary(id)?, false);
            }
            Request::SetAside(payment) => self.signing.set_aside(book, ticket, payment),
            Request::Release(Payment { slot, asset, amount }, is_spent) => {
                let amount = amount.unwrap_or_default();
                book.chains[slot].purse.release(
                    &asset.symbol,
                    amount,
                    if is_spent { amount } else { Amount::ZERO },
                );
                book.chains[slot].purse.distrust_reading();
                book.reply(ticket, Ok(Reply::Done));
            }
            Request::Reload(config) => {
                book.config.take_up(*config);
                review::adopt(book);
                self.offering.follow_config();
                book.reply(ticket, Ok(Reply::Done));
            }
            Request::Drain(is_draining) => {
                book.is_draining = is_draining;
                book.reply(ticket, Ok(Reply::Done));
            }
            Request::Settle(id) => {
                let contracts = play::settle(book, id);
                book.reply(ticket, Ok(Reply::Settling(contracts)));
            }
            Request::Recover => self.survey.search_for(book, ticket),
        }
        Ok(())
    }

    fn hear(&mut self, slot: Slot, news: News) {
        let book = &mut self.book;
        match news {
            News::Connected(info) => {
                let is_first = book.chains[slot].info.is_none();
                recovery::connected(book, slot, info);
                self.survey.reconnected(slot);
                if is_first {
                    review::meet_chain(book, slot);
                }
            }
            News::Update(update) => self.update(slot, update),
            News::Fetched(contracts, events) => book.fetched(slot, &contracts, events),
            News::Failed(error) if recovery::forget_if_allowed(book, &mut self.survey, slot, &error) => {}
            News::Failed(error) => {
                let chain = &mut book.chains[slot];
                if chain.error.as_ref() != Some(&error) {
                    tracing::warn!(chain = chain.name, %error, "the chain cannot be used");
                }
                chain.error = Some(error);
            }
            News::Present { question, present } => self.dispatch.heard_time(book, slot, question, present),
            News::Sent { lane, calls, answers } => dispatch::sent(book, slot, lane, &calls, &answers),
            News::Balances(balances) => self.signing.heard_balances(book, slot, balances),
            News::Surveyed(found) => self.survey.heard_answer(book, slot, found),
            News::Terms(terms) => self.survey.strays.heard_terms(book, slot, terms),
            News::Salvaged { deal, lacks_terms, done } => {
                self.survey.strays.heard(book, slot, (deal, lacks_terms), done)
            }
        }
    }

    fn update(&mut self, slot: Slot, update: Update) {
        let book = &mut self.book;
        let is_notable = !update.events.is_empty() || book.chains[slot].head.is_none();
        if book.replay(slot, update.events) {
            self.survey.repeat(slot);
        }
        update.overheard.into_iter().for_each(|(deal, secret)| book.overhear(deal, secret));
        unconfirmed::hear(book, update.unconfirmed);
        update.standing.into_iter().for_each(|now| standing::hear(book, slot, now));
        let Some(head) = update.head else { return };
        let chain = &mut book.chains[slot];
        if chain.error.is_some() {
            tracing::info!(chain = chain.name, height = head.height, "the chain is back");
        }
        if chain.advance(head, book.now_ms) {
            book.ring_timers(slot);
        }
        self.survey.heard_block(book, slot, update.checkpoint.filter(|_| is_notable));
    }

    fn written(&mut self, purpose: Purpose, result: Result<(), Refusal>) {
        let book = &mut self.book;
        match purpose {
            Purpose::Nothing => {}
            Purpose::Signature(id) => self.signing.written(book, id, result, self.survey.may_have_played(id)),
            Purpose::Activation(id) => signing::activated(book, id),
            Purpose::Disclosure(batch) => self.dispatch.saved(book, batch),
            Purpose::Reply(ticket) => book.release_reply(ticket),
            Purpose::Ending(ids) => {
                for id in ids {
                    // It may have been found on the chains and taken up again meanwhile.
                    let Some(deal) = book.deal(id).ok().filter(|deal| deal.phase.is_final()) else {
                        continue;
                    };
                    if deal.has_played() {
                        self.survey.note_ended(id);
                    }
                    book.remove(id);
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
        let live = || self.book.chains.iter().filter(|chain| chain.error.is_none() && chain.info.is_some());
        let latest_ms = live().filter_map(|chain| chain.head).map(|head| head.tip_ms).max().unwrap_or(0);
        let waits =
            live().filter(|chain| chain.next_ms() <= latest_ms).map(|chain| match chain.doubt(latest_ms) {
                _ if chain.is_manual() => MANUAL_PATIENCE_MS,
                None => (chain.block_interval_ms() / 4).min(MOST_PATIENCE_MS),
                Some(_) => 0,
            });
        Some(since_ms.saturating_add(waits.max().unwrap_or(0)))
    }

    fn has_seen(&self, heights: &[(Slot, u64)]) -> bool {
        heights.iter().all(|&(slot, height)| {
            let chain = &self.book.chains[slot];
            chain.doubt(0).is_none()
                && chain.fetching == 0
                && chain.head.is_some_and(|head| head.height >= height)
        })
    }

    fn wake(&mut self) {
        if self.next_look_ms().is_some_and(|at_ms| at_ms <= self.book.now_ms) {
            unbacked::revoke_overdue(&mut self.book);
            let round = play::play(&mut self.book, BATCH);
            self.dispatch.save_then_send(&mut self.book, round);
        }
        self.dispatch.wake(&mut self.book);
        self.inbox.wake(&mut self.book);
        self.offering.wake(&mut self.book);
    }

    /// Carries what one part has done to the others.
    fn follow_up(&mut self) {
        let was_surveying = self.book.is_surveying;
        self.survey.go_on(&mut self.book);
        if was_surveying && !self.book.is_surveying {
            self.signing.go_on(&mut self.book);
        }
        for (id, origin, result) in std::mem::take(&mut self.signing.outcomes) {
            self.signed(id, origin, result);
        }
        for id in std::mem::take(&mut self.book.phase_changes) {
            self.inbox.phase_changed(&mut self.book, id);
            self.offering.offer(&mut self.book, id);
        }
        self.dispatch.send(&mut self.book);
        let now_ms = self.book.now_ms;
        self.patient_since_ms = (self.book.queued() > 0).then(|| self.patient_since_ms.unwrap_or(now_ms));
        self.answer_waiters();
    }

    fn signed(&mut self, id: DealId, origin: Origin, result: Result<(), Refusal>) {
        let book = &mut self.book;
        match (origin, result.clone()) {
            (Origin::Acceptance(ticket), result) => {
                return book.reply(ticket, result.and_then(|()| book.summary(id)));
            }
            (Origin::Proposal(ticket), result) => {
                let proposed = result.and_then(|()| book.deal(id)).map(|deal| {
                    let response = ProposeResponse {
                        summary: Some(deal.summary()),
                        terms: deal.agreement.encoded().to_vec(),
                    };
                    Reply::Proposed(Box::new(response))
                });
                book.reply(ticket, proposed);
            }
            (Origin::Policy, Err(refusal)) => self.inbox.answer_all(book, id, Err(refusal)),
            (Origin::Policy, Ok(())) => {}
        }
        // Nobody was shown this deal, so one that could not be signed is forgotten.
        if result.is_err() && book.deal(id).is_ok_and(|deal| deal.phase == Phase::Offered) {
            book.remove(id);
        }
    }

    fn answer_waiters(&mut self) {
        let (mut done, book) = (Vec::new(), &self.book);
        let mut release = |wait: &mut Vec<(Ticket, u64)>, is_ready: &dyn Fn() -> bool| {
            let is_ready = !wait.is_empty() && is_ready();
            let over = wait.extract_if(.., |(_, until_ms)| is_ready || *until_ms <= book.now_ms);
            done.extend(over.map(|(ticket, _)| ticket));
        };
        // A chain that is down is waited for no longer.
        let all = |is_so: fn(&ChainState) -> bool| {
            book.chains.iter().all(|chain| chain.error.is_some() || is_so(chain))
        };
        release(&mut self.warming, &|| all(|chain| chain.doubt(0).is_none() && chain.fetching == 0));
        release(&mut self.catching_up, &|| all(|chain| chain.head.is_some() && chain.fetching == 0));
        release(&mut self.diagnosing, &|| {
            all(|chain| chain.head.is_some() && chain.fetching == 0) && !self.survey.is_asking()
        });
        if !self.syncing.is_empty() && self.book.queued() + self.book.unsent == 0 {
            let mut syncing = std::mem::take(&mut self.syncing);
            done.extend(
                syncing.extract_if(.., |(_, heights)| self.has_seen(heights)).map(|(ticket, _)| ticket),
            );
            self.syncing = syncing;
        }
        done.into_iter().for_each(|ticket| self.book.reply(ticket, Ok(Reply::Done)));
    }
}
