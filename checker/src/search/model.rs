//! What can happen in each step, as learned from the real contracts and strategies.

use std::collections::{BTreeMap, BTreeSet};

use earnest_core::{Call, Duty, Fact, Party, Step};

use super::{
    Gap, Question,
    budget::Meter,
    diagram::{ALL, Mask, Move, NONE, States, Store, Var, values},
    layout::{ABSENT, DUE, Layout, TAKEN},
    learn::{Case, Span},
};

/// A variable, and a place among its calls.
type CallId = (Var, usize);

/// The moves of one step.
pub(super) struct StepRules {
    pub(super) moves: Vec<Move>,
    /// For each action, where the contracts accept it from anyone.
    pub(super) accepted: Vec<Move>,
    /// For each action, the states in which a compliant party wants it and the contract would take it.
    pub(super) owed: Vec<(Var, States)>,
}

/// The compliant strategy, as the states in which it does each thing.
#[derive(Default)]
struct Play {
    /// Where a party may have sent a call, on the strength of a view that may lag, from some step on.
    sent: BTreeMap<(CallId, Party, Step), States>,
    /// Where a party wants a call when its view is up to date, in a span of steps.
    wanted: BTreeMap<(CallId, Span), States>,
    /// Where a secret may first go out, in a span of steps, with the value that it then takes.
    disclosed: BTreeMap<(Var, Mask, Span), States>,
    /// Calls that the layout lacks.
    unforeseen: BTreeSet<(Var, Call)>,
}

pub(super) struct Model<'a> {
    pub(super) layout: Layout<'a>,
    pub(super) store: Store<'a>,
    play: Play,
    /// From step 1 on.
    pub(super) steps: Vec<StepRules>,
}

fn within(step: Step, (first, last): Span) -> bool {
    (first..=last).contains(&step)
}

/// The states of which a party could have this view. A view may lack any call that could have landed
/// after the last step that it shows closed, and a secret may have gone out since.
fn behind(case: &Case<'_>) -> Vec<(Var, Mask)> {
    let mut cube = case.cube();
    for (var, mask) in cube.iter_mut().filter(|(_, mask)| mask & ABSENT != 0) {
        let variable = &case.layout.variables[*var];
        let may_be_unseen = |&value: &usize| match (variable.contract, variable.fact(value)) {
            (Some(contract), Some(fact)) if case.closed()[contract].0 > 0 => {
                case.layout.terms(contract, &fact.call).1 > case.closed()[contract].0
            }
            _ => true,
        };
        *mask |= values(variable.taken()).filter(may_be_unseen).fold(DUE, |mask, value| mask | 1 << value);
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
    fn record(&mut self, store: &mut Store<'_>, case: &Case<'_>, party: Party, duties: Vec<Duty>) {
        if duties.is_empty() {
            return;
        }
        let (layout, closed, reach) =
            (case.layout, overlap(case.closed(), 0, 1), overlap(case.reach(), 0, 0));
        let lagging = store.cube(behind(case).into_iter());
        let current = (closed.0.max(reach.0), closed.1.min(reach.1));
        let is_current = current.0 <= current.1 && case.overheard().is_empty();
        let exact = if is_current { store.cube(case.cube().into_iter()) } else { NONE };
        for Duty { contract, call, discloses, .. } in duties {
            let Some(var) = layout.find(Some(contract), call.action) else { continue };
            let Some(place) = layout.variables[var].calls.iter().position(|known| *known == call) else {
                self.unforeseen.insert((var, call));
                continue;
            };
            let mut sent = lagging;
            if let Some(secret) = layout.find(None, call.action).filter(|_| discloses) {
                // A secret sent in a step reaches the chain in that step or the next, as the party's own
                // reckoning of the inclusion bound says. Where only this step will do, its calls are due.
                let (first, last) = overlap(case.reach(), 1, 0);
                let (first, latest) = (first.max(closed.0), case.reach()[contract].1);
                let ways = [(1 << TAKEN, (first, last.min(latest - 1))), (DUE, (first.max(latest), last))];
                for (value, span) in ways {
                    store.add(self.disclosed.entry((secret, value, span)).or_default(), lagging);
                }
                let is_out = store.having(secret, !ABSENT);
                sent = store.and(sent, is_out);
            }
            store.add(self.sent.entry(((var, place), party, closed.0)).or_default(), sent);
            if is_current && layout.terms(contract, &call).0.is_none_or(|sender| sender == party) {
                store.add(self.wanted.entry(((var, place), current)).or_default(), exact);
            }
        }
    }

    /// Each party that may have sent a call by this step, and where.
    fn senders(&self, call: CallId, step: Step) -> impl Iterator<Item = (Party, States)> {
        let all = self.sent.range((call, 0, 0)..=(call, Party::MAX, Step::MAX));
        all.filter(move |(key, _)| key.2 <= step).map(|(key, &states)| (key.1, states))
    }
}

impl<'a> Model<'a> {
    /// Learns the rules. A call or fact that the layout lacks is added, and learning starts again.
    pub(super) fn learn(question: &Question<'a>, meter: &'a Meter<'a>) -> Result<Self, Gap> {
        let mut layout = Layout::new(question)?;
        loop {
            let store = Store::new(layout.variables.iter().map(|variable| variable.arity()).collect(), meter);
            let mut model = Self { layout: layout.clone(), store, play: Play::default(), steps: Vec::new() };
            model.learn_play(question)?;
            let mut facts = BTreeSet::new();
            if model.play.unforeseen.is_empty() {
                for step in 1..=question.rules.last_step() {
                    let rules = model.learn_step(&layout, step, &mut facts)?;
                    model.steps.push(rules);
                }
                if facts.is_empty() {
                    return meter.check().map(|()| model);
                }
            }
            model.play.unforeseen.into_iter().try_for_each(|(var, call)| layout.add_compliant(var, call))?;
            facts.into_iter().try_for_each(|(var, fact)| layout.variables[var].add_fact(fact))?;
        }
    }

    fn learn_play(&mut self, question: &Question<'_>) -> Result<(), Gap> {
        let (rules, meter, mut case) = (question.rules, self.store.meter, Case::new(&self.layout));
        for party in self.layout.compliant.iter() {
            for &topic in rules.topics(party) {
                let bid = question.bid(party);
                let wanted = |case: &Case<'_>| case.view(party, bid, |view| rules.wanted_on(view, topic));
                let mut record =
                    |case: &Case<'_>, duties| self.play.record(&mut self.store, case, party, duties);
                case.tabulate(meter, &wanted, &mut record)?;
            }
        }
        Ok(())
    }

    /// The party that may have sent this call by this step, in this state.
    pub(super) fn compliant_sender(
        &self,
        var: Var,
        call: &Call,
        step: Step,
        state: &[usize],
    ) -> Option<Party> {
        let place = self.layout.variables[var].calls.iter().position(|known| known == call)?;
        let mut senders = self.play.senders((var, place), step);
        senders.find(|&(_, states)| self.store.contains(states, state)).map(|(party, _)| party)
    }

    /// Where the coalition has the secret and the signatures for a call. It has them from the moment
    /// that the compliant party may have sent them, landed or not.
    fn within_coalitions_power(&mut self, call: &Call, step: Step) -> States {
        let layout = &self.layout;
        let mut known =
            layout.find(None, call.action).map_or(ALL, |secret| self.store.having(secret, !ABSENT));
        if let Some(place) = call.signers.iter().position(|signer| layout.compliant.contains(signer)) {
            let mut signed = NONE;
            for (var, _, variable) in
                layout.slots().filter(|slot| slot.2.action.shares_signatures(call.action))
            {
                let starts_alike = |other: &Call| {
                    other.signers.iter().take(place + 1).eq(call.signers.iter().take(place + 1))
                };
                for (index, _) in variable.calls.iter().enumerate().filter(|(_, other)| starts_alike(other)) {
                    self.play
                        .senders((var, index), step)
                        .for_each(|(_, sent)| self.store.add(&mut signed, sent));
                }
            }
            known = self.store.and(known, signed);
        }
        known
    }

    /// Where someone could send this call, which only `sender` may if that is given.
    fn could_be_sent(&mut self, id: CallId, call: &Call, sender: Option<Party>, step: Step) -> States {
        let coalition = self.layout.coalition();
        let is_coalitions = sender.map_or(!coalition.is_empty(), |sender| coalition.contains(sender));
        let mut states = if is_coalitions { self.within_coalitions_power(call, step) } else { NONE };
        for (_, sent) in self.play.senders(id, step).filter(|&(party, _)| sender.is_none_or(|p| p == party)) {
            self.store.add(&mut states, sent);
        }
        states
    }

    /// The move that gives a variable these values in these states.
    fn change(&mut self, var: Var, from: Mask, to: Mask, states: States) -> States {
        let into = self.store.having(var, to);
        self.store.image(states, Move { var, from, into })
    }

    fn learn_step(
        &mut self,
        layout: &Layout<'_>,
        step: Step,
        unforeseen: &mut BTreeSet<(Var, Fact)>,
    ) -> Result<StepRules, Gap> {
        let (meter, mut case) = (self.store.meter, Case::new(layout));
        let mut rules = StepRules { moves: Vec::new(), accepted: Vec::new(), owed: Vec::new() };
        for (var, contract, variable) in layout.slots() {
            let (mut landed, mut accepted, mut owed) = (NONE, NONE, NONE);
            for (place, call) in variable.calls.iter().enumerate() {
                let sender = layout.terms(contract, call).0;
                let accept = |case: &Case<'_>| {
                    layout.rules.accept(contract, &case.states[contract], step, sender, call)
                };
                let mut by_value: BTreeMap<usize, States> = BTreeMap::new();
                case.tabulate(meter, &accept, &mut |case, fact| {
                    let Ok(fact) = fact else { return };
                    match variable.facts.iter().position(|known| *known == fact) {
                        Some(index) => {
                            let cube = self.store.cube(case.cube().into_iter());
                            self.store.add(by_value.entry(TAKEN + index).or_default(), cube);
                        }
                        None => drop(unforeseen.insert((var, fact))),
                    }
                })?;
                for (value, open) in by_value {
                    let (id, store) = ((var, place), &mut self.store);
                    let spans = self.play.wanted.range((id, (0, 0))..=(id, (Step::MAX, Step::MAX)));
                    for (_, &wanted) in spans.filter(|(key, _)| within(step, key.1)) {
                        let both = store.and(wanted, open);
                        store.add(&mut owed, both);
                    }
                    let sent = self.could_be_sent(id, call, sender, step);
                    for (total, states) in [(&mut landed, self.store.and(sent, open)), (&mut accepted, open)]
                    {
                        let after = self.change(var, ABSENT, 1 << value, states);
                        self.store.add(total, after);
                    }
                }
            }
            rules.moves.push(Move { var, from: ABSENT | DUE, into: landed });
            rules.accepted.push(Move { var, from: ABSENT | DUE, into: accepted });
            rules.owed.extend((owed != NONE).then_some((var, owed)));
        }
        self.add_disclosures(step, &mut rules);
        self.add_releases(&mut rules);
        rules.moves.retain(|step| step.into != NONE);
        Ok(rules)
    }

    fn add_disclosures(&mut self, step: Step, rules: &mut StepRules) {
        let open = self.play.disclosed.iter().filter(|(key, _)| within(step, key.2));
        for (var, value, states) in open.map(|(key, &states)| (key.0, key.1, states)).collect::<Vec<_>>() {
            rules.moves.push(Move { var, from: ABSENT, into: self.change(var, ABSENT, value, states) });
        }
    }

    /// An action stops being due once it is not wanted or would be refused, and a secret once none of
    /// its calls is owed.
    fn add_releases(&mut self, rules: &mut StepRules) {
        for var in 0..self.layout.variables.len() {
            let variables = &self.layout.variables;
            let is_secret = variables[var].contract.is_none();
            let binds =
                |other: Var| other == var || (is_secret && variables[other].action == variables[var].action);
            let owed = rules
                .owed
                .iter()
                .filter(|owed| binds(owed.0))
                .fold(NONE, |sum, owed| self.store.or(sum, owed.1));
            if owed != NONE || is_secret {
                let free = self.store.minus(ALL, owed);
                let into = self.change(var, DUE, if is_secret { 1 << TAKEN } else { ABSENT }, free);
                rules.moves.push(Move { var, from: DUE, into });
            }
        }
    }
}
