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
    book::Book,
    chains::Slot,
    fees::{self, Commitment},
    messages::{Purpose, Question, Task},
    outbox::{Gate, Lane, Queued},
    play::Round,
    standing,
    trade::Trade,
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
    awaited: Vec<Slot>,
    /// The chains that have told their time.
    answered: Vec<Slot>,
    /// When the calls' own chain did.
    own_answer_ms: Option<u64>,
    /// The latest time that any of the answers allows, if it was on its way for all the round trip.
    latest_ms: BTreeMap<Slot, u64>,
    /// What each answer says that the agent has for fees.
    coins: BTreeMap<Slot, Amount>,
}

#[derive(Default)]
pub(crate) struct Dispatch {
    checks: BTreeMap<Slot, TimeCheck>,
    /// Disclosures that wait for the disk, each batch with the moment at which it goes regardless.
    unsaved: BTreeMap<u64, (u64, Vec<(Slot, Queued)>)>,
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
    Unaffordable(Slot),
}

impl Dispatch {
    /// Writes that a round's secrets are out, and holds them back until that is on disk. Forgetting costs less
    /// than being late, so they wait for half the inclusion bound at the most.
    pub(crate) fn save_then_send(&mut self, book: &mut Book, round: Round) {
        if round.saves.is_empty() {
            return;
        }
        let timed =
            round.after_save.iter().map(|(slot, _)| &book.chains[*slot]).filter(|chain| !chain.is_manual());
        let wait_ms = timed.map(|chain| chain.inclusion_bound_ms() / 2).min().unwrap_or(MANUAL_DISK_WAIT_MS);
        self.batches += 1;
        self.unsaved.insert(self.batches, (book.now_ms.saturating_add(wait_ms), round.after_save));
        book.write(Change::Save(round.saves), Purpose::Disclosure(self.batches));
    }

    pub(crate) fn saved(&mut self, book: &mut Book, batch: u64) {
        for (slot, queued) in self.unsaved.remove(&batch).into_iter().flat_map(|(_, calls)| calls) {
            book.chains[slot].outbox.push(queued);
        }
    }

    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        let reviews = self.checks.values().map(|check| check.review_ms);
        self.unsaved.values().map(|(until_ms, _)| *until_ms).chain(reviews).min()
    }

    /// Stops waiting for a node that is slow to tell its time, if deals that are not on its chain wait too.
    pub(crate) fn wake(&mut self, book: &mut Book) {
        for slot in book.chains.slots() {
            let Some(check) = self.checks.get_mut(&slot).filter(|check| check.review_ms <= book.now_ms)
            else {
                continue;
            };
            check.review_ms = review_ms(book, slot);
            let calls = check.calls.iter().chain(book.chains[slot].outbox.waiting(Lane::Gated));
            let mut deals = calls.filter_map(|queued| book.deals.get(&queued.call.contract.agreement.id()));
            let holds_others_up = deals.any(|deal| deal.slots().all(|own| !check.awaited.contains(&own)));
            drop(deals);
            if holds_others_up {
                self.conclude(book, slot);
            }
        }
    }

    /// Sets every idle lane going that has calls.
    pub(crate) fn send(&mut self, book: &mut Book) {
        let is_overdue = |until_ms: u64| until_ms <= book.now_ms || book.disk_trouble.is_some();
        let overdue = self.unsaved.iter().filter(|(_, (until_ms, _))| is_overdue(*until_ms));
        for batch in overdue.map(|(batch, _)| *batch).collect::<Vec<_>>() {
            self.saved(book, batch);
        }
        for slot in book.chains.slots() {
            let batch_size = book.chains[slot].habits.batch_size;
            if let Some(calls) = book.chains[slot].outbox.take(Lane::Open, batch_size) {
                submit(book, slot, Lane::Open, calls);
            }
            if let Some(calls) = book.chains[slot].outbox.take(Lane::Gated, batch_size) {
                self.ask_time(book, slot, calls);
            }
        }
    }

    fn ask_time(&mut self, book: &mut Book, slot: Slot, calls: Vec<Queued>) {
        let deals = calls.iter().filter_map(|queued| book.deals.get(&queued.call.contract.agreement.id()));
        let mut awaited = vec![slot];
        for other in deals.flat_map(|deal| deal.slots()) {
            if !awaited.contains(&other) && book.chains[other].error.is_none() {
                awaited.push(other);
            }
        }
        self.questions += 1;
        let question = Question { for_slot: slot, number: self.questions };
        let check = TimeCheck {
            calls,
            number: question.number,
            review_ms: review_ms(book, slot),
            asked_ms: book.now_ms,
            awaited,
            answered: Vec::new(),
            own_answer_ms: None,
            latest_ms: BTreeMap::new(),
            coins: BTreeMap::new(),
        };
        #[cfg(test)]
        if self.trusts_streams {
            return finish(book, slot, TimeCheck { answered: check.awaited.clone(), ..check });
        }
        check.awaited.iter().for_each(|&asked| book.ask(asked, Task::AskPresent(question)));
        self.checks.insert(slot, check);
    }

    pub(crate) fn heard_time(
        &mut self,
        book: &mut Book,
        slot: Slot,
        Question { for_slot, number }: Question,
        present: Result<Present, ChainError>,
    ) {
        let present = present.map(|Present { time_ms, coins, standing }| {
            standing::hear(book, slot, standing);
            (time_ms, coins)
        });
        let Some(check) = self.checks.get_mut(&for_slot).filter(|check| check.number == number) else {
            return;
        };
        check.awaited.retain(|&awaited| awaited != slot);
        let chain = &mut book.chains[slot];
        chain.questions.note(&present, book.now_ms);
        match present {
            Ok((time_ms, coins)) => {
                check.coins.insert(slot, coins);
                chain.learn_time(time_ms, book.now_ms);
                let trip_ms = if chain.is_manual() { 0 } else { book.now_ms.saturating_sub(check.asked_ms) };
                check.answered.push(slot);
                check.own_answer_ms = (slot == for_slot).then_some(book.now_ms).or(check.own_answer_ms);
                check.latest_ms.insert(slot, time_ms.saturating_add(trip_ms));
            }
            Err(error) => tracing::warn!(chain = chain.name, %error, "the node does not tell its time"),
        }
        if check.awaited.is_empty() {
            self.conclude(book, for_slot);
        }
    }

    /// Ends the wait for the time, unless a secret's own chain must be asked once more.
    fn conclude(&mut self, book: &mut Book, slot: Slot) {
        let Some(mut check) = self.checks.remove(&slot) else { return };
        let is_stale =
            check.own_answer_ms.take().is_some_and(|then_ms| book.now_ms.saturating_sub(then_ms) > FRESH_MS);
        let has_secret =
            || check.calls.iter().any(|queued| matches!(queued.gate, Gate::Disclosure | Gate::Repeat));
        if !is_stale || book.chains[slot].is_manual() || !has_secret() {
            return finish(book, slot, check);
        }
        self.questions += 1;
        check.answered.retain(|&answered| answered != slot);
        check.latest_ms.remove(&slot);
        book.ask(slot, Task::AskPresent(Question { for_slot: slot, number: self.questions }));
        self.checks.insert(
            slot,
            TimeCheck { number: self.questions, asked_ms: book.now_ms, awaited: vec![slot], ..check },
        );
    }
}

fn review_ms(book: &Book, slot: Slot) -> u64 {
    book.now_ms.saturating_add((book.chains[slot].inclusion_bound_ms() / 4).max(1))
}

fn submit(book: &mut Book, slot: Slot, lane: Lane, calls: Vec<Queued>) {
    let then_crash = calls.iter().any(|queued| queued.then_crash);
    // A hashkey or vote that is bound for several chains must not be kept from one once another has it.
    let leaving = |Queued { call, .. }| {
        let (deal, action) = (book.deals.get(&call.contract.agreement.id()), call.call.action);
        let is_out = |deal: &Trade| {
            let is_overheard = deal.overheard.iter().any(|&(key, _)| action == Action::Reveal { key });
            is_overheard || deal.delivered.contains(&action) || unconfirmed::is_shown(deal, action)
        };
        let set_aside = deal.map_or(Amount::ZERO, |deal| fees::set_aside(deal, &book.chains, slot, action));
        Outgoing { is_disclosed: deal.is_some_and(|deal| is_out(deal)), set_aside, ..call }
    };
    let calls = calls.into_iter().map(leaving).collect();
    book.ask(slot, Task::Send { lane, calls, then_crash });
}

/// Sends the calls that pass their gates, and takes the rest back.
fn finish(book: &mut Book, slot: Slot, mut check: TimeCheck) {
    let (mut calls, mut saves) = (std::mem::take(&mut check.calls), Vec::new());
    calls.retain(|queued| {
        let (id, action) = (queued.call.contract.agreement.id(), queued.call.call.action);
        // What the call answers may have been undone since it was chosen.
        let live = book.deals.get(&id).filter(|deal| deal.phase == Phase::Active && deal.reorgs == queued.reorgs);
        let verdict = live.map_or(Verdict::Drop, |deal| judge(book, deal, slot, queued, &check));
        let goes = matches!(verdict, Verdict::Send);
        match verdict {
            Verdict::Unaffordable(dear) if book.unaffordable.insert(id, dear).is_none() => {
                tracing::warn!(deal = %id, chain = book.chains[dear].name, "holding back a call, since a claim could not pay its fees");
            }
            Verdict::Send => {
                book.unaffordable.remove(&id);
                if let Some((commitment, deal)) = book.deals.get_mut(&id).and_then(|deal| Some((commitment(deal, queued)?, deal))) {
                    commitment.reserve(deal, &mut book.chains);
                }
            }
            _ => {}
        }
        let deal = book.deals.get_mut(&id).filter(|deal| deal.phase == Phase::Active);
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
            let next_block_ms = book.chains[slot].next_ms().saturating_add(1);
            let lost_ms = if matches!(verdict, Verdict::Drop) { 0 } else { next_block_ms };
            end_flight(book, slot, id, (queued.call.contract.id, action), lost_ms);
            book.touch(id);
        }
        goes
    });
    if !saves.is_empty() {
        book.write(Change::Save(saves), Purpose::Nothing);
    }
    if calls.is_empty() {
        book.chains[slot].outbox.freed(Lane::Gated)
    } else {
        submit(book, slot, Lane::Gated, calls)
    }
}

/// What a call newly commits the agent to, if anything.
fn commitment(deal: &Trade, queued: &Queued) -> Option<Commitment> {
    let (action, mut with_this) = (queued.call.call.action, deal.sent_out);
    with_this.add(action);
    match queued.gate {
        Gate::Lock => Some(Commitment::Lock(queued.call.contract.id)),
        Gate::Disclosure if with_this != deal.sent_out => Some(Commitment::Disclosure(action)),
        _ => None,
    }
}

fn judge(book: &Book, deal: &Trade, slot: Slot, queued: &Queued, check: &TimeCheck) -> Verdict {
    let (action, deadline_ms) = (queued.call.call.action, queued.call.deadline_ms);
    let timings = deal.timings(&book.chains, book.now_ms);
    let told = deal.slots().filter_map(|slot| check.latest_ms.get(&slot).copied());
    let present_ms = told.fold(deal.present_ms(&book.chains, book.now_ms), u64::max);
    let is_sound = |slot| check.answered.contains(&slot);
    let lands_in_time = |slot| {
        is_sound(slot) && present_ms.saturating_add(book.chains[slot].inclusion_bound_ms()) <= deadline_ms
    };
    let may_go = match queued.gate {
        Gate::Lock if timings.iter().any(|timing| timing.reach.is_none()) => return Verdict::Drop,
        Gate::Lock => {
            let is_soft = deal.agreement.rules.is_soft(queued.call.contract.id);
            let wait_ms = if is_soft { book.chains[slot].inclusion_bound_ms() } else { 1 };
            deal.slots().all(is_sound) && present_ms.saturating_add(wait_ms) <= deadline_ms
        }
        Gate::Disclosure if commitment(deal, queued).is_some() => {
            // It must reach every contract that it is bound for, or it is given away for less than its price.
            let bound_for = || deal.in_flight.iter().filter(|flight| flight.action == action);
            if bound_for().any(|flight| deal.timing_of(flight.contract, &timings).reach.is_none()) {
                return Verdict::Drop;
            }
            bound_for()
                .filter_map(|flight| deal.link_of(flight.contract))
                .all(|link| lands_in_time(link.slot))
        }
        // A soft chain's client would have seen the secret in the pool, so the last send may never have arrived.
        Gate::Repeat if deal.agreement.rules.is_soft(queued.call.contract.id) => {
            deal.timing_of(queued.call.contract.id, &timings).reach.is_some() && lands_in_time(slot)
        }
        // Another chain's clock, which may run ahead, is no reason to give up on a secret that is out.
        Gate::Repeat => check.latest_ms.get(&slot).is_some_and(|&time_ms| time_ms < deadline_ms),
        Gate::Disclosure | Gate::Open => true,
    };
    let coins = |slot| check.coins.get(&slot).copied().unwrap_or_default();
    match commitment(deal, queued)
        .filter(|_| may_go)
        .and_then(|new| new.unaffordable(deal, &book.chains, coins))
    {
        Some(dear) => Verdict::Unaffordable(dear),
        None if may_go => Verdict::Send,
        None => Verdict::Postpone,
    }
}

/// Notes that a call is no longer being sent, and when to give it up for lost.
fn end_flight(book: &mut Book, slot: Slot, id: DealId, call: (ContractId, Action), lost_ms: u64) {
    book.unsent = book.unsent.saturating_sub(1);
    let mut flights = book.deals.get_mut(&id).into_iter().flat_map(|deal| &mut deal.in_flight);
    let Some(flight) = flights.find(|flight| (flight.contract, flight.action) == call) else { return };
    flight.lost_ms = Some(lost_ms);
    book.set_timers(id, |deal, place, _| {
        let link = &deal.links[place];
        link.timer_ms.into_iter().chain((link.slot == slot).then_some(lost_ms)).min()
    });
}

/// Notes that sending some calls has ended. Whatever the error, they may have arrived, and the next block tells.
pub(crate) fn sent(
    book: &mut Book,
    slot: Slot,
    lane: Lane,
    calls: &[Outgoing],
    answers: &Result<Vec<Sent>, ChainError>,
) {
    book.chains[slot].outbox.freed(lane);
    book.chains[slot].sends.note(answers, book.now_ms);
    let lost_ms = book.chains[slot].lost_ms(book.now_ms);
    for (place, call) in calls.iter().enumerate() {
        let deal = call.contract.agreement.id();
        let failure = match answers {
            Ok(answers) => answers.get(place).cloned().and_then(Result::err),
            Err(error) => Some(NotSent::Other(error.to_string())),
        };
        if let Some(deal) = book.deals.get_mut(&deal).filter(|_| failure.is_none())
            && call.call.signers.len() == 1
            && !deal.delivered.contains(&call.call.action)
        {
            deal.delivered.push(call.call.action);
        }
        if failure == Some(NotSent::ShortOfMoney) && book.deals.contains_key(&deal) {
            book.unaffordable.insert(deal, slot);
        } else if failure.is_none() && book.unaffordable.get(&deal) == Some(&slot) {
            book.unaffordable.remove(&deal);
        }
        // Another party's call may do the same in a block that is not yet confirmed. This one is tried until it is.
        let is_news = |error: &&NotSent| place < 8 && **error != NotSent::AlreadyDone;
        if let Some(error) = failure.as_ref().filter(is_news) {
            tracing::warn!(%deal, chain = book.chains[slot].name, %error, "a call may not have been sent");
        }
        end_flight(
            book,
            slot,
            deal,
            (call.contract.id, call.call.action),
            if failure.is_some() { 0 } else { lost_ms },
        );
    }
}
