//! What can happen in each step, as learned from the real contracts and strategies.

use earnest_core::{Action, Call, Party, Step};

use super::{
    acceptance::{Acceptance, try_suspects},
    play::{OfferId, Play, within},
};
use crate::search::{
    Gap, Question,
    budget::Meter,
    diagram::{ALL, Mask, Move, NONE, States, Store, Var},
    layout::{ABSENT, DUE, Layout, Offer, TAKEN, Unforeseen, Variable, can_be_made_from},
};

/// The moves of one step.
#[derive(Default)]
pub(crate) struct StepRules {
    pub(crate) moves: Vec<Move>,
    /// For each action, where the contracts accept it from anyone.
    pub(crate) accepted: Vec<Move>,
    /// For each action, the states in which a compliant party wants it and the contract would take it.
    pub(crate) owed: Vec<(Var, States)>,
    /// The states in which the coalition could send a timeout.
    pub(crate) coalitions_timeouts: States,
}

pub(crate) struct Model<'a> {
    pub(crate) layout: Layout<'a>,
    pub(crate) store: Store<'a>,
    play: Play,
    /// From step 1 on.
    pub(crate) steps: Vec<StepRules>,
    /// A condition of the method that the rules do not meet.
    pub(crate) doubt: Option<Gap>,
}

/// The move that gives a variable these values in these states.
fn change(store: &mut Store<'_>, var: Var, from: Mask, to: Mask, states: States) -> States {
    let into = store.having(var, to);
    store.image(states, Move { var, from, into })
}

impl<'a> Model<'a> {
    /// Learns the rules. A call or value that the layout lacks is added, and learning starts again.
    pub(crate) fn learn(question: Question<'a>, meter: &'a Meter<'a>) -> Result<Self, Gap> {
        let mut layout = Layout::new(question)?;
        loop {
            let mut store = Store::new(layout.variables.iter().map(Variable::arity).collect(), meter);
            let mut unforeseen = Unforeseen::default();
            try_suspects(&layout, meter, &mut unforeseen)?;
            let mut play = Play::learn(&layout, &mut store, &mut unforeseen)?;
            let mut acceptance = Acceptance::learn(&layout, &mut store, &mut unforeseen)?;
            if unforeseen.is_empty() {
                let doubt = acceptance.doubt.take().or(play.doubt.take());
                let mut model = Self { layout, store, play, steps: Vec::new(), doubt };
                model.add_steps(&acceptance);
                return meter.check().map(|()| model);
            }
            layout.extend(unforeseen)?;
        }
    }

    fn offer(&self, (var, place): OfferId) -> &Offer {
        &self.layout.variables[var].offers[place]
    }

    /// Each call that a compliant party may have sent by this step in this state, with its variable and sender.
    pub(crate) fn sent_in(&self, state: &[usize], step: Step) -> impl Iterator<Item = (Var, &Call, Party)> {
        self.play.ever_sent().filter_map(move |id| {
            let (party, _) = self.play.senders(id, step).find(|sent| self.store.contains(sent.1, state))?;
            Some((id.0, &self.offer(id).call, party))
        })
    }

    /// Where the coalition has the secret and the signatures for a call. It has them from the moment
    /// that the victim may have sent them, landed or not.
    fn within_coalitions_power(&mut self, call: &Call, victim: Party, step: Step) -> States {
        let secret =
            self.layout.find(None, call.action).filter(|_| matches!(call.action, Action::Reveal { .. }));
        let known = secret.map_or(ALL, |secret| self.store.having(secret, !ABSENT));
        if !call.signers.set().contains(victim) {
            return known;
        }
        let serves = |&id: &OfferId| can_be_made_from(call, &self.offer(id).call, victim);
        let sources: Vec<OfferId> = self.play.ever_sent().filter(serves).collect();
        let sent = sources.into_iter().flat_map(|id| self.play.senders(id, step));
        let signed = sent.fold(NONE, |signed, (_, states)| self.store.or(signed, states));
        self.store.and(known, signed)
    }

    /// Where someone could send this call.
    fn could_be_sent(&mut self, id: OfferId, step: Step) -> States {
        let Offer { sender, call } = self.offer(id).clone();
        let victim = self.layout.question.victim.filter(|&victim| sender != Some(victim));
        let coalitions = victim.map_or(NONE, |victim| self.within_coalitions_power(&call, victim, step));
        self.play.senders(id, step).fold(coalitions, |all, (_, states)| self.store.or(all, states))
    }

    /// The states whose bids are one of the books that are searched.
    fn books(&mut self) -> States {
        let looks_like = |&mask: &Mask| if mask == ABSENT { ABSENT | DUE } else { mask };
        self.layout.books.iter().fold(NONE, |books, book| {
            let states = self.store.cube(self.layout.bids.iter().copied().zip(book.iter().map(looks_like)));
            self.store.or(books, states)
        })
    }

    fn add_steps(&mut self, acceptance: &Acceptance) {
        let books = self.books();
        let mut sendable: Vec<Vec<States>> =
            acceptance.tables.iter().map(|all| vec![NONE; all.len()]).collect();
        for step in 1..=self.layout.rules.closing_step() {
            let is_stale = step == 1 || self.play.sends_otherwise_from(step);
            let mut rules = StepRules::default();
            for (var, tables) in acceptance.tables.iter().enumerate().filter(|(_, all)| !all.is_empty()) {
                let (mut landed, mut accepted, mut owed) = (NONE, NONE, NONE);
                for (place, table) in tables.iter().enumerate() {
                    if is_stale {
                        sendable[var][place] = self.could_be_sent((var, place), step);
                    }
                    let Offer { sender, call } = self.offer((var, place));
                    let is_coalitions_timeout = call.action.is_timeout()
                        && sender.is_some_and(|sender| self.layout.question.coalition().contains(sender));
                    let store = &mut self.store;
                    for (&(value, _), &open) in table.iter().filter(|(key, _)| within(step, key.1)) {
                        for wanted in self.play.wanted((var, place), step) {
                            let both = store.and(wanted, open);
                            store.add(&mut owed, both);
                        }
                        store.add(
                            &mut rules.coalitions_timeouts,
                            if is_coalitions_timeout { open } else { NONE },
                        );
                        let sent = store.and(sendable[var][place], open);
                        for (total, states) in [(&mut landed, sent), (&mut accepted, open)] {
                            let after = change(store, var, ABSENT, 1 << value, states);
                            store.add(total, after);
                        }
                    }
                }
                if self.layout.variables[var].is_bid() {
                    landed = self.store.and(landed, books);
                    accepted = self.store.and(accepted, books);
                }
                rules.moves.push(Move { var, from: ABSENT | DUE, into: landed });
                rules.accepted.push(Move { var, from: ABSENT | DUE, into: accepted });
                rules.owed.extend((owed != NONE).then_some((var, owed)));
            }
            self.add_disclosures(step, &mut rules);
            self.add_releases(&mut rules);
            rules.moves.retain(|step| step.into != NONE);
            self.steps.push(rules);
        }
    }

    fn add_disclosures(&mut self, step: Step, rules: &mut StepRules) {
        for (&(var, value, _), &states) in self.play.disclosed.iter().filter(|(key, _)| within(step, key.2)) {
            rules.moves.push(Move {
                var,
                from: ABSENT,
                into: change(&mut self.store, var, ABSENT, value, states),
            });
        }
    }

    /// An action stops being due once it is not wanted or would be refused, and a secret once none of
    /// its calls is owed.
    fn add_releases(&mut self, rules: &mut StepRules) {
        let (variables, store) = (&self.layout.variables, &mut self.store);
        for (var, variable) in variables.iter().enumerate() {
            let is_secret = variable.contract.is_none();
            let binds =
                |other: Var| other == var || (is_secret && variables[other].action == variable.action);
            let bound = rules.owed.iter().filter(|owed| binds(owed.0));
            let owed = bound.fold(NONE, |sum, owed| store.or(sum, owed.1));
            if owed != NONE || is_secret {
                let free = store.minus(ALL, owed);
                let into = change(store, var, DUE, if is_secret { 1 << TAKEN } else { ABSENT }, free);
                rules.moves.push(Move { var, from: DUE, into });
            }
        }
    }
}
