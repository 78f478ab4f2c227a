//! The compliant strategy, as the states in which it does each thing.

use std::collections::BTreeMap;

use earnest_core::{Duty, Party, Step};

use super::learn::{Case, Span};
use crate::search::{
    Gap,
    diagram::{Mask, NONE, States, Store, Var},
    layout::{ABSENT, DUE, Layout, TAKEN, Unforeseen, offer_by},
};

/// A variable, and a place among its offers.
pub(crate) type OfferId = (Var, usize);

#[derive(Default)]
pub(super) struct Play {
    /// Where a party may have sent a call, on the strength of a view that may lag, and the steps in which it can land.
    sent: BTreeMap<(OfferId, Party, Span), States>,
    /// Where a party wants a call when its view is up to date, in a span of steps.
    wanted: BTreeMap<(OfferId, Span), States>,
    /// Where a secret may first go out, in a span of steps, with the value that it then takes.
    pub(super) disclosed: BTreeMap<(Var, Mask, Span), States>,
    /// A rule of timing that the strategy breaks. Such rules matter once Δ is overrun, so no search shows harm.
    pub(super) doubt: Option<Gap>,
}

pub(super) fn within(step: Step, (first, last): Span) -> bool {
    (first..=last).contains(&step)
}

/// The states of which a party could have this view. A view may lack any call that could have landed
/// after the last step that it shows closed, and a secret may have gone out since.
fn behind(case: &Case<'_>) -> Vec<(Var, Mask)> {
    let mut cube = case.cube();
    for (var, mask) in cube.iter_mut().filter(|(_, mask)| mask & ABSENT != 0) {
        let variable = &case.layout.variables[*var];
        *mask |= DUE;
        *mask |= match variable.contract.map(|contract| (contract, case.closed()[contract].0)) {
            Some((contract, closed @ 1..)) => {
                variable.matching(|value| case.layout.deadline(contract, &value.fact.call) > closed)
            }
            _ => variable.taken(),
        };
    }
    cube.retain(|&(var, mask)| mask != ABSENT | DUE | case.layout.variables[var].taken());
    cube
}

/// The steps in which all of these spans hold, once each is moved by so many steps at either end.
fn overlap(spans: &[Span], earlier: Step, later: Step) -> Span {
    spans.iter().fold((1, Step::MAX), |(first, last), &(least, most)| {
        (first.max(least.saturating_add(later).saturating_sub(earlier)), last.min(most.saturating_add(later)))
    })
}

impl Play {
    pub(super) fn learn(
        layout: &Layout<'_>,
        store: &mut Store<'_>,
        unforeseen: &mut Unforeseen,
    ) -> Result<Self, Gap> {
        let (mut play, mut case) = (Self::default(), Case::new(layout));
        for party in layout.question.compliant().iter() {
            let bid = layout.question.deal.bid(party);
            let contracts = layout.rules.contracts_of(party);
            let topics = layout.rules.topics(party).iter();
            for (&topic, &contract) in topics.flat_map(|topic| contracts.iter().map(move |c| (topic, c))) {
                let wanted = |case: &Case<'_>| {
                    case.view(party, bid, |view| layout.rules.wanted_at(view, topic, Some(contract)))
                };
                case.tabulate(store.meter, &wanted, &mut |case, duties| {
                    play.record(store, case, party, duties, unforeseen);
                })?;
            }
        }
        Ok(play)
    }

    fn record(
        &mut self,
        store: &mut Store<'_>,
        case: &Case<'_>,
        party: Party,
        duties: Vec<Duty>,
        unforeseen: &mut Unforeseen,
    ) {
        if duties.is_empty() {
            return;
        }
        let layout = case.layout;
        let (closed, lands_by) = (overlap(case.closed(), 0, 1), overlap(case.lands_by(), 0, 0));
        let lagging = store.cube(behind(case).into_iter());
        let current = (closed.0.max(lands_by.0), closed.1.min(lands_by.1));
        let is_current = current.0 <= current.1 && case.overheard().is_empty();
        let exact = if is_current { store.cube(case.cube().into_iter()) } else { NONE };
        for Duty { contract, call, discloses, .. } in duties {
            let is_soft = layout.rules.is_soft(contract);
            let demand = layout.rules.demand(contract, call.action, &call.signers);
            let deadline = demand.map_or(0, |demand| demand.deadline);
            // A lock that misses the step that its party reckoned with is cancelled, where the contract would take it.
            let is_cancelled = is_soft && call.action.funds().is_some();
            // An opening must follow the commitments on its own chain, whose clock may be behind the others'.
            let is_opening = call.action.shows_bid() && call.action.funds().is_none();
            let first = if is_opening { case.closed()[contract].0 + 1 } else { closed.0 };
            let lands = (first, if is_cancelled { case.lands_by()[contract].1 } else { Step::MAX });
            if (case.closed()[contract].1 >= deadline && !is_soft)
                || (discloses && case.lands_by()[contract].1 > deadline)
            {
                self.doubt.get_or_insert_with(|| Gap::Untimely(layout.rules.contract_name(contract)));
            }
            let Some(var) = layout.find(Some(contract), call.action) else { continue };
            let secret = layout.find(None, call.action).filter(|_| discloses);
            let offer = offer_by(layout.rules, contract, party, call);
            let Some(place) = layout.variables[var].offers.iter().position(|known| *known == offer) else {
                unforeseen.offers.insert((var, offer));
                continue;
            };
            let mut sent = lagging;
            if let Some(secret) = secret {
                // A secret sent in a step reaches the chain in that step or the next, as the party's own
                // reckoning of the inclusion bound says. Where only this step will do, its calls are due.
                let (first, last) = overlap(case.lands_by(), 1, 0);
                let (first, latest) = (first.max(closed.0), case.lands_by()[contract].1);
                let ways = [(1 << TAKEN, (first, last.min(latest - 1))), (DUE, (first.max(latest), last))];
                for (value, span) in ways {
                    store.add(self.disclosed.entry((secret, value, span)).or_default(), lagging);
                }
                let is_out = store.having(secret, !ABSENT);
                sent = store.and(sent, is_out);
            }
            store.add(self.sent.entry(((var, place), party, lands)).or_default(), sent);
            if is_current {
                store.add(self.wanted.entry(((var, place), current)).or_default(), exact);
            }
        }
    }

    /// Each party that may have sent a call which can land in this step, and where.
    pub(super) fn senders(&self, offer: OfferId, step: Step) -> impl Iterator<Item = (Party, States)> {
        let all = self.sent.range((offer, 0, (0, 0))..=(offer, Party::MAX, (Step::MAX, Step::MAX)));
        all.filter(move |(key, _)| within(step, key.2)).map(|(key, &states)| (key.1, states))
    }

    /// Where a call is wanted in this step.
    pub(super) fn wanted(&self, offer: OfferId, step: Step) -> impl Iterator<Item = States> {
        let all = self.wanted.range((offer, (0, 0))..=(offer, (Step::MAX, Step::MAX)));
        all.filter(move |(key, _)| within(step, key.1)).map(|(_, &states)| states)
    }

    /// The calls that may be sent at all.
    pub(super) fn ever_sent(&self) -> impl Iterator<Item = OfferId> {
        self.sent.keys().map(|key| key.0)
    }

    /// Whether the calls that can land in this step differ from those of the one before.
    pub(super) fn sends_otherwise_from(&self, step: Step) -> bool {
        self.sent.keys().any(|&(.., (first, last))| first == step || last == step - 1)
    }
}
