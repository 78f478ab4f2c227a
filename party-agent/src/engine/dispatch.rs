//! Takes calls from the outboxes to the chains, and checks the time once more on the way.
//!
//! A stream tells only of the past. After a sleep, or a pause of the whole machine, its old blocks look like the
//! present and every local clock agrees with them. So before money is locked or a secret first goes out, the deal's
//! nodes are asked for the time, and the calls leave in the same instant as the last answer comes.

use std::collections::BTreeMap;

use earnest_core::{Action, Amount, ContractId, DealId};
use earnest_link::{ChainError, NotSent, Outgoing, Present, Sent};
use earnest_proto::agent::v1::Phase;

use super::{
    chains::ChainIndex,
    fees::{self, Commitment},
    live_deal::LiveDeal,
    messages::{Purpose, Question, Task},
    outbox::{Gate, Lane, Queued},
    play::Round,
    standing,
    state::AgentState,
    unconfirmed,
};
use crate::store::{record, tables::Change};

/// How long a disclosure waits for the disk on chains whose time stands still.
const MANUAL_DISK_WAIT_MS: u64 = 10_000;

/// A secret leaves within this long of its own chain's answer. In a longer wait for the others, a pause could hide.
const FRESH_MS: u64 = 50;

/// Calls for one chain that wait for the time.
struct TimeCheck {
    calls: Vec<Queued>,
    number: u64,
    asked_ms: u64,
    /// When to look whether a silent node holds up calls that do not need it.
    review_ms: u64,
    awaited: Vec<ChainIndex>,
    /// The chains that have told their time.
    answered: Vec<ChainIndex>,
    /// When the calls' own chain did.
    own_answer_ms: Option<u64>,
    /// The latest time that any of the answers allows, if it was on its way for all the round trip.
    latest_ms: BTreeMap<ChainIndex, u64>,
    /// What each answer says that the agent has for fees.
    coins: BTreeMap<ChainIndex, Amount>,
}

#[derive(Default)]
pub(crate) struct Dispatch {
    checks: BTreeMap<ChainIndex, TimeCheck>,
    /// Disclosures that wait for the disk, each batch with the moment at which it goes regardless.
    unsaved: BTreeMap<u64, (u64, Vec<(ChainIndex, Queued)>)>,
    batches: u64,
    questions: u64,
    /// Takes the stream's word for the time, to show that the simulator finds what that costs.
    #[cfg(test)]
    pub(crate) trusts_streams: bool,
}

/// What becomes of a gated call.
enum Verdict {
    Send,
    /// The strategy no longer wants it either, and will want it again when it may go.
    Drop,
    /// It is tried again after the next block.
    Postpone,
    /// The same, because the calls that it commits the agent to on this chain could not be paid for.
    Unaffordable(ChainIndex),
}

impl Dispatch {
    /// Writes that a round's secrets are out, and holds them back until that is on disk. Forgetting costs less
    /// than being late, so they wait for half the inclusion bound at the most.
    pub(crate) fn save_then_send(&mut self, agent: &mut AgentState, round: Round) {
        if round.saves.is_empty() {
            return;
        }
        let timed = round
            .after_save
            .iter()
            .map(|(chain_index, _)| &agent.chains[*chain_index])
            .filter(|chain| !chain.is_manual());
        let wait_ms = timed.map(|chain| chain.inclusion_bound_ms() / 2).min().unwrap_or(MANUAL_DISK_WAIT_MS);
        self.batches += 1;
        self.unsaved.insert(self.batches, (agent.now_ms.saturating_add(wait_ms), round.after_save));
        agent.write(Change::Save(round.saves), Purpose::Disclosure(self.batches));
    }

    pub(crate) fn saved(&mut self, agent: &mut AgentState, batch: u64) {
        for (chain_index, queued) in self.unsaved.remove(&batch).into_iter().flat_map(|(_, calls)| calls) {
            agent.chains[chain_index].outbox.push(queued);
        }
    }

    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        let reviews = self.checks.values().map(|check| check.review_ms);
        self.unsaved.values().map(|(until_ms, _)| *until_ms).chain(reviews).min()
    }

    /// Stops waiting for a node that is slow to tell its time, if deals that are not on its chain wait too.
    pub(crate) fn wake(&mut self, agent: &mut AgentState) {
        for chain_index in agent.chains.indexes() {
            let Some(check) =
                self.checks.get_mut(&chain_index).filter(|check| check.review_ms <= agent.now_ms)
            else {
                continue;
            };
            check.review_ms = review_ms(agent, chain_index);
            let calls = check.calls.iter().chain(agent.chains[chain_index].outbox.waiting(Lane::Gated));
            let mut deals = calls.filter_map(|queued| agent.deals.get(&queued.call.contract.agreement.id()));
            let holds_others_up =
                deals.any(|deal| deal.chain_indexes().all(|own| !check.awaited.contains(&own)));
            drop(deals);
            if holds_others_up {
                self.conclude(agent, chain_index);
            }
        }
    }

    /// Sets every idle lane going that has calls.
    pub(crate) fn send(&mut self, agent: &mut AgentState) {
        let is_overdue = |until_ms: u64| until_ms <= agent.now_ms || agent.disk_trouble.is_some();
        let overdue = self.unsaved.iter().filter(|(_, (until_ms, _))| is_overdue(*until_ms));
        for batch in overdue.map(|(batch, _)| *batch).collect::<Vec<_>>() {
            self.saved(agent, batch);
        }
        for chain_index in agent.chains.indexes() {
            let batch_size = agent.chains[chain_index].habits.batch_size;
            if let Some(calls) = agent.chains[chain_index].outbox.take(Lane::Open, batch_size) {
                submit(agent, chain_index, Lane::Open, calls);
            }
            if let Some(calls) = agent.chains[chain_index].outbox.take(Lane::Gated, batch_size) {
                self.ask_time(agent, chain_index, calls);
            }
        }
    }

    fn ask_time(&mut self, agent: &mut AgentState, chain_index: ChainIndex, calls: Vec<Queued>) {
        let deals = calls.iter().filter_map(|queued| agent.deals.get(&queued.call.contract.agreement.id()));
        let mut awaited = vec![chain_index];
        for other in deals.flat_map(|deal| deal.chain_indexes()) {
            if !awaited.contains(&other) && agent.chains[other].error.is_none() {
                awaited.push(other);
            }
        }
        self.questions += 1;
        let question = Question { for_chain: chain_index, number: self.questions };
        let check = TimeCheck {
            calls,
            number: question.number,
            review_ms: review_ms(agent, chain_index),
            asked_ms: agent.now_ms,
            awaited,
            answered: Vec::new(),
            own_answer_ms: None,
            latest_ms: BTreeMap::new(),
            coins: BTreeMap::new(),
        };
        #[cfg(test)]
        if self.trusts_streams {
            return finish(agent, chain_index, TimeCheck { answered: check.awaited.clone(), ..check });
        }
        check.awaited.iter().for_each(|&asked| agent.ask(asked, Task::AskPresent(question)));
        self.checks.insert(chain_index, check);
    }

    pub(crate) fn heard_time(
        &mut self,
        agent: &mut AgentState,
        chain_index: ChainIndex,
        Question { for_chain, number }: Question,
        present: Result<Present, ChainError>,
    ) {
        let present = present.map(|Present { time_ms, coins, standing }| {
            standing::hear(agent, chain_index, standing);
            (time_ms, coins)
        });
        let Some(check) = self.checks.get_mut(&for_chain).filter(|check| check.number == number) else {
            return;
        };
        check.awaited.retain(|&awaited| awaited != chain_index);
        let chain = &mut agent.chains[chain_index];
        chain.questions.note(&present, agent.now_ms);
        match present {
            Ok((time_ms, coins)) => {
                check.coins.insert(chain_index, coins);
                chain.learn_time(time_ms, agent.now_ms);
                let trip_ms = if chain.is_manual() { 0 } else { agent.now_ms.saturating_sub(check.asked_ms) };
                check.answered.push(chain_index);
                check.own_answer_ms =
                    (chain_index == for_chain).then_some(agent.now_ms).or(check.own_answer_ms);
                check.latest_ms.insert(chain_index, time_ms.saturating_add(trip_ms));
            }
            Err(error) => tracing::warn!(chain = chain.name, %error, "the node does not tell its time"),
        }
        if check.awaited.is_empty() {
            self.conclude(agent, for_chain);
        }
    }

    /// Ends the wait for the time, unless a secret's own chain must be asked once more.
    fn conclude(&mut self, agent: &mut AgentState, chain_index: ChainIndex) {
        let Some(mut check) = self.checks.remove(&chain_index) else { return };
        let is_stale =
            check.own_answer_ms.take().is_some_and(|then_ms| agent.now_ms.saturating_sub(then_ms) > FRESH_MS);
        let has_secret =
            || check.calls.iter().any(|queued| matches!(queued.gate, Gate::Disclosure | Gate::Repeat));
        if !is_stale || agent.chains[chain_index].is_manual() || !has_secret() {
            return finish(agent, chain_index, check);
        }
        self.questions += 1;
        check.answered.retain(|&answered| answered != chain_index);
        check.latest_ms.remove(&chain_index);
        agent.ask(chain_index, Task::AskPresent(Question { for_chain: chain_index, number: self.questions }));
        self.checks.insert(
            chain_index,
            TimeCheck { number: self.questions, asked_ms: agent.now_ms, awaited: vec![chain_index], ..check },
        );
    }
}

fn review_ms(agent: &AgentState, chain_index: ChainIndex) -> u64 {
    agent.now_ms.saturating_add((agent.chains[chain_index].inclusion_bound_ms() / 4).max(1))
}

fn submit(agent: &mut AgentState, chain_index: ChainIndex, lane: Lane, calls: Vec<Queued>) {
    let then_crash = calls.iter().any(|queued| queued.then_crash);
    // A hashkey or vote that is bound for several chains must not be kept from one once another has it.
    let leaving = |Queued { call, .. }| {
        let (deal, action) = (agent.deals.get(&call.contract.agreement.id()), call.call.action);
        let is_out = |deal: &LiveDeal| {
            let is_overheard = deal.overheard.iter().any(|&(key, _)| action == Action::Reveal { key });
            is_overheard || deal.delivered.contains(&action) || unconfirmed::is_shown(deal, action)
        };
        let set_aside =
            deal.map_or(Amount::ZERO, |deal| fees::set_aside(deal, &agent.chains, chain_index, action));
        Outgoing { is_disclosed: deal.is_some_and(|deal| is_out(deal)), set_aside, ..call }
    };
    let calls = calls.into_iter().map(leaving).collect();
    agent.ask(chain_index, Task::Send { lane, calls, then_crash });
}

/// Sends the calls that pass their gates, and takes the rest back.
fn finish(agent: &mut AgentState, chain_index: ChainIndex, mut check: TimeCheck) {
    let (mut calls, mut saves) = (std::mem::take(&mut check.calls), Vec::new());
    calls.retain(|queued| {
        let (id, action) = (queued.call.contract.agreement.id(), queued.call.call.action);
        // What the call answers may have been undone since it was chosen.
        let live = agent.deals.get(&id).filter(|deal| deal.phase == Phase::Active && deal.reorgs == queued.reorgs);
        let verdict = live.map_or(Verdict::Drop, |deal| judge(agent, deal, chain_index, queued, &check));
        let goes = matches!(verdict, Verdict::Send);
        match verdict {
            Verdict::Unaffordable(dear) if agent.unaffordable.insert(id, dear).is_none() => {
                tracing::warn!(deal = %id, chain = agent.chains[dear].name, "holding back a call, since a claim could not pay its fees");
            }
            Verdict::Send => {
                agent.unaffordable.remove(&id);
                if let Some((commitment, deal)) = agent.deals.get_mut(&id).and_then(|deal| Some((commitment(deal, queued)?, deal))) {
                    commitment.reserve(deal, &mut agent.chains);
                }
            }
            _ => {}
        }
        let deal = agent.deals.get_mut(&id).filter(|deal| deal.phase == Phase::Active);
        if let Some(deal) = deal.filter(|_| queued.gate == Gate::Disclosure) {
            let remembered = deal.player.memory.disclosed;
            if goes {
                deal.sent_out.add(action);
                deal.player.memory.disclosed.add(action);
            } else {
                tracing::warn!(deal = %id, "holding back a secret or vote that might now land late");
                deal.player.memory.disclosed = deal.sent_out;
            }
            saves.extend((deal.player.memory.disclosed != remembered).then(|| record::encode(deal)));
        }
        if !goes {
            let next_block_ms = agent.chains[chain_index].next_ms().saturating_add(1);
            let lost_ms = if matches!(verdict, Verdict::Drop) { 0 } else { next_block_ms };
            end_flight(agent, chain_index, id, (queued.call.contract.id, action), lost_ms);
            agent.touch(id);
        }
        goes
    });
    if !saves.is_empty() {
        agent.write(Change::Save(saves), Purpose::Nothing);
    }
    if calls.is_empty() {
        agent.chains[chain_index].outbox.freed(Lane::Gated)
    } else {
        submit(agent, chain_index, Lane::Gated, calls)
    }
}

/// What a call newly commits the agent to, if anything.
fn commitment(deal: &LiveDeal, queued: &Queued) -> Option<Commitment> {
    let (action, mut with_this) = (queued.call.call.action, deal.sent_out);
    with_this.add(action);
    match queued.gate {
        Gate::Lock => Some(Commitment::Lock(queued.call.contract.id)),
        Gate::Disclosure if with_this != deal.sent_out => Some(Commitment::Disclosure(action)),
        _ => None,
    }
}

fn judge(
    agent: &AgentState,
    deal: &LiveDeal,
    chain_index: ChainIndex,
    queued: &Queued,
    check: &TimeCheck,
) -> Verdict {
    let (action, deadline_ms) = (queued.call.call.action, queued.call.deadline_ms);
    let timings = deal.timings(&agent.chains, agent.now_ms);
    let told = deal.chain_indexes().filter_map(|chain_index| check.latest_ms.get(&chain_index).copied());
    let present_ms = told.fold(deal.present_ms(&agent.chains, agent.now_ms), u64::max);
    let is_sound = |chain_index| check.answered.contains(&chain_index);
    let lands_in_time = |chain_index| {
        is_sound(chain_index)
            && present_ms.saturating_add(agent.chains[chain_index].inclusion_bound_ms()) <= deadline_ms
    };
    let may_go = match queued.gate {
        Gate::Lock if timings.iter().any(|timing| timing.lands_by.is_none()) => return Verdict::Drop,
        Gate::Lock => {
            let is_soft = deal.agreement.rules.is_soft(queued.call.contract.id);
            let wait_ms = if is_soft { agent.chains[chain_index].inclusion_bound_ms() } else { 1 };
            deal.chain_indexes().all(is_sound) && present_ms.saturating_add(wait_ms) <= deadline_ms
        }
        Gate::Disclosure if commitment(deal, queued).is_some() => {
            // It must reach every contract that it is bound for, or it is given away for less than its price.
            let bound_for = || deal.in_flight.iter().filter(|flight| flight.action == action);
            if bound_for().any(|flight| deal.timing_of(flight.contract, &timings).lands_by.is_none()) {
                return Verdict::Drop;
            }
            bound_for()
                .filter_map(|flight| deal.link_of(flight.contract))
                .all(|link| lands_in_time(link.chain_index))
        }
        // A soft chain's client would have seen the secret in the pool, so the last send may never have arrived.
        Gate::Repeat if deal.agreement.rules.is_soft(queued.call.contract.id) => {
            deal.timing_of(queued.call.contract.id, &timings).lands_by.is_some() && lands_in_time(chain_index)
        }
        // Another chain's clock, which may run ahead, is no reason to give up on a secret that is out.
        Gate::Repeat => check.latest_ms.get(&chain_index).is_some_and(|&time_ms| time_ms < deadline_ms),
        Gate::Disclosure | Gate::Open => true,
    };
    let coins = |chain_index| check.coins.get(&chain_index).copied().unwrap_or_default();
    match commitment(deal, queued)
        .filter(|_| may_go)
        .and_then(|new| new.unaffordable(deal, &agent.chains, coins))
    {
        Some(dear) => Verdict::Unaffordable(dear),
        None if may_go => Verdict::Send,
        None => Verdict::Postpone,
    }
}

/// Notes that a call is no longer being sent, and when to give it up for lost.
fn end_flight(
    agent: &mut AgentState,
    chain_index: ChainIndex,
    id: DealId,
    call: (ContractId, Action),
    lost_ms: u64,
) {
    agent.unsent = agent.unsent.saturating_sub(1);
    let mut flights = agent.deals.get_mut(&id).into_iter().flat_map(|deal| &mut deal.in_flight);
    let Some(flight) = flights.find(|flight| (flight.contract, flight.action) == call) else { return };
    flight.lost_ms = Some(lost_ms);
    agent.set_timers(id, |deal, place, _| {
        let link = &deal.links[place];
        link.timer_ms.into_iter().chain((link.chain_index == chain_index).then_some(lost_ms)).min()
    });
}

/// Notes that sending some calls has ended. Whatever the error, they may have arrived, and the next block tells.
pub(crate) fn sent(
    agent: &mut AgentState,
    chain_index: ChainIndex,
    lane: Lane,
    calls: &[Outgoing],
    answers: &Result<Vec<Sent>, ChainError>,
) {
    agent.chains[chain_index].outbox.freed(lane);
    agent.chains[chain_index].sends.note(answers, agent.now_ms);
    let lost_ms = agent.chains[chain_index].lost_ms(agent.now_ms);
    for (place, call) in calls.iter().enumerate() {
        let deal = call.contract.agreement.id();
        let failure = match answers {
            Ok(answers) => answers.get(place).cloned().and_then(Result::err),
            Err(error) => Some(NotSent::Other(error.to_string())),
        };
        if let Some(deal) = agent.deals.get_mut(&deal).filter(|_| failure.is_none())
            && call.call.signers.len() == 1
            && !deal.delivered.contains(&call.call.action)
        {
            deal.delivered.push(call.call.action);
        }
        if failure == Some(NotSent::ShortOfMoney) && agent.deals.contains_key(&deal) {
            agent.unaffordable.insert(deal, chain_index);
        } else if failure.is_none() && agent.unaffordable.get(&deal) == Some(&chain_index) {
            agent.unaffordable.remove(&deal);
        }
        // Another party's call may do the same in a block that is not yet confirmed. This one is tried until it is.
        let is_news = |error: &&NotSent| place < 8 && **error != NotSent::AlreadyDone;
        if let Some(error) = failure.as_ref().filter(is_news) {
            tracing::warn!(%deal, chain = agent.chains[chain_index].name, %error, "a call may not have been sent");
        }
        end_flight(
            agent,
            chain_index,
            deal,
            (call.contract.id, call.call.action),
            if failure.is_some() { 0 } else { lost_ms },
        );
    }
}
