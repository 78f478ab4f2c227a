//! Judges the final states of a search by their balances, and picks the plays that show what is wrong.

mod accounts;
mod amounts;
mod collect;
mod payoff;
mod settle;
mod timetable;

use std::collections::BTreeMap;

use earnest_core::{Action, Party, Signers, Standing, probe::Account};

use self::{
    accounts::gain,
    payoff::{Payoffs, Score, Term},
    settle::Fates,
};
use super::{
    Answer, Gap,
    diagram::{NONE, States},
    explore::Reached,
    layout::{ABSENT, DUE},
    tables::Model,
    trace::trace,
};
use crate::{Guarantee, Landing};

/// How many stakes' endings are played out when the method is in doubt.
const MOST_TRIALS: usize = 512;

struct Trial<'m, 'a> {
    model: &'m mut Model<'a>,
    reached: &'m Reached,
    fates: Vec<Fates>,
    answer: Answer,
}

pub(super) fn judge(model: &mut Model<'_>, reached: &Reached) -> Result<Answer, Gap> {
    let fates = settle::fates(model, reached.last)?;
    let states = reached.within.iter().map(|&set| model.store.count(set)).fold(0, u128::saturating_add);
    let answer = Answer { states, doubt: model.doubt.take(), ..Answer::default() };
    let mut trial = Trial { model, reached, fates, answer };
    if trial.answer.doubt.is_some() {
        trial.play_every_ending();
    }
    let stuck = accounts::stuck(&mut trial.model.store, &trial.fates);
    // What the coalition leaves uncollected is not stuck. Its timeout leads to a state that is judged too.
    let uncollected = trial.model.steps.last().map_or(NONE, |rules| rules.coalitions_timeouts);
    let stuck = trial.model.store.minus(stuck, uncollected);
    trial.accuse(Guarantee::Live, stuck);
    match trial.model.layout.question.victim {
        Some(victim) => trial.judge_victim(victim)?,
        None => trial.judge_completion(),
    }
    Ok(trial.answer)
}

impl Trial<'_, '_> {
    /// A play with the fewest calls that ends in one of these states.
    fn shortest_play(&mut self, states: States) -> Option<Vec<Landing>> {
        let states = self.model.store.and(states, self.reached.last);
        let mut unweighted = Payoffs::new(&self.model.store, &self.model.layout, Vec::new());
        let shortest = *unweighted.sums(states).first()?;
        trace(self.model, self.reached, unweighted.witness(states, shortest)?)
    }

    /// Records that a guarantee is broken if a play can end in one of these states.
    fn accuse(&mut self, guarantee: Guarantee, states: States) {
        if self.model.store.overlaps(states, self.reached.last) {
            self.answer.broken.insert(guarantee);
            let play = self.shortest_play(states);
            self.answer.plays.extend(play);
        }
    }

    /// Where the search's picture of the contracts is in doubt, the real ones may break a guarantee that it
    /// takes to hold. So each way in which a stake can end is played on them.
    fn play_every_ending(&mut self) {
        let endings = self.fates.iter().flat_map(|fates| &fates.ways).map(|fate| fate.states);
        for states in endings.take(MOST_TRIALS).collect::<Vec<_>>() {
            let Some(play) = self.shortest_play(states) else { continue };
            if let Some(Gap::TakesTwice(_)) = self.answer.doubt {
                let is_coalitions =
                    |&place: &usize| self.model.layout.question.coalition().contains(play[place].sender);
                let repeated = |place: usize| [&play[..=place], &play[place..]].concat();
                self.answer.plays.extend((0..play.len()).filter(is_coalitions).map(repeated));
            }
            self.answer.plays.push(play);
        }
    }

    fn accounts(&mut self, party: Party) -> BTreeMap<Account, States> {
        let judge = self.model.layout.rules.judge();
        accounts::accounts(&mut self.model.store, &judge, party, &self.fates, self.reached.last)
    }

    /// Sets of states in which a party's balances do not end as they do when the deal goes through. Their
    /// union is a far larger diagram. In an auction the seller speaks for all, since a bidder may rightly lose.
    fn off_terms(&self, party: Party, accounts: &BTreeMap<Account, States>) -> Vec<States> {
        let rules = self.model.layout.rules;
        let speaks_for = match rules.deal().bidding() {
            Some(bidding) if bidding.is_bidder(party) => return Vec::new(),
            Some(_) => 0..self.model.layout.question.parties(),
            None => party..party + 1,
        };
        let fates = self.fates.iter().flat_map(|fates| &fates.ways);
        let forfeits =
            fates.filter(|fate| speaks_for.clone().any(|own| gain(&rules.judge(), own, &fate.stake) != 0));
        let failures = accounts.iter().filter(|(account, _)| !rules.judge().is_as_agreed(account));
        forfeits.map(|fate| fate.states).chain(failures.map(|(_, &states)| states)).collect()
    }

    fn judge_completion(&mut self) {
        for party in 0..self.model.layout.question.parties() {
            let accounts = self.accounts(party);
            for states in self.off_terms(party, &accounts) {
                self.accuse(Guarantee::Live, states);
            }
        }
    }

    fn judge_victim(&mut self, victim: Party) -> Result<(), Gap> {
        let (rules, last) = (self.model.layout.rules, self.reached.last);
        let accounts = self.accounts(victim);
        self.answer.completes = accounts.keys().any(|account| rules.judge().is_as_agreed(account));
        let store = &mut self.model.store;
        let unbalanced = accounts::unbalanced(store, &self.fates, rules.contracts_of(victim), last);
        let unfair = accounts.iter().filter(|(account, _)| rules.judge().fault(account).is_some());
        let unsafe_books = unfair.fold(unbalanced, |sum, (_, &states)| store.or(sum, states));
        self.accuse(Guarantee::Safe, unsafe_books);
        let off_terms = self.off_terms(victim, &accounts);
        let on_time = timetable::kept(self.model, self.reached, victim);
        self.answer.keeps_timetable =
            on_time.is_some_and(|kept| !off_terms.iter().any(|&off| self.model.store.overlaps(kept, off)));
        self.judge_standings(victim, &accounts);
        if self.can_be_shut_out(victim) {
            self.answer.doubt.get_or_insert_with(|| Gap::ShutOut(rules.name(victim).into()));
        }
        let is_settled = self.answer.broken.contains(&Guarantee::Hedged) || self.answer.doubt.is_some();
        if self.model.layout.question.all_amounts && !is_settled {
            if self.answer.broken.is_empty() {
                amounts::judge(self.model, victim, &self.fates, &accounts, last, &mut self.answer)?;
            } else {
                self.answer.doubt = Some(Gap::OtherAmounts);
            }
        }
        Ok(())
    }

    /// Whether a play can end with all that the seller owes in, and without this bidder's bid. The judge ranks only
    /// the bids that a contract took, so it would find nothing wrong with that.
    fn can_be_shut_out(&mut self, victim: Party) -> bool {
        let (layout, store) = (&self.model.layout, &mut self.model.store);
        let (rules, bid) = (layout.rules, layout.question.deal.bid(victim));
        let Some(bidding) = rules.deal().bidding().filter(|own| own.bid_of(victim, bid).is_some()) else {
            return false;
        };
        let offered = rules.stakes(bidding.seller, None).into_iter();
        let offered = offered.filter_map(|(contract, action, _)| layout.find(Some(contract), action));
        let is_own = |contract, action: Action| {
            let demand = rules.demand(contract, action, &Signers::none());
            action.shows_bid() && demand.is_ok_and(|demand| demand.sender == Some(victim))
        };
        let bids = rules.contracts_of(victim).iter().flat_map(|&contract| {
            let own = rules.actions(contract).into_iter().filter(move |&action| is_own(contract, action));
            own.filter_map(move |action| layout.find(Some(contract), action))
        });
        let facts = offered.map(|var| (var, !(ABSENT | DUE))).chain(bids.map(|var| (var, ABSENT | DUE)));
        let without_bid = facts.fold(self.reached.last, |states, (var, mask)| {
            let having = store.having(var, mask);
            store.and(states, having)
        });
        without_bid != NONE
    }

    /// What each stake can add to the victim's net premium, and where.
    fn gains(&mut self, victim: Party) -> Vec<Term> {
        let (rules, mut terms) = (self.model.layout.rules, Vec::new());
        for fates in &self.fates {
            let mut by_gain = BTreeMap::new();
            for fate in &fates.ways {
                let gain = gain(&rules.judge(), victim, &fate.stake);
                if let Some(payer) = fate.stake.payer.filter(|_| gain > 0) {
                    self.answer.forfeits.insert(rules.step_name(payer, fate.stake.action));
                }
                if gain != 0 {
                    self.model.store.add(by_gain.entry(gain).or_default(), fate.states);
                }
            }
            terms.extend(by_gain.into_iter().map(|(gain, states)| (states, Score::of(gain))));
        }
        terms
    }

    /// Finds every way in which the victim can fare, and the shortest plays that wrong it.
    fn judge_standings(&mut self, victim: Party, accounts: &BTreeMap<Account, States>) {
        let (rules, last) = (self.model.layout.rules, self.reached.last);
        let mut by_claim: BTreeMap<Standing, States> = BTreeMap::new();
        for (account, &states) in accounts {
            self.model.store.add(by_claim.entry(rules.judge().standing(account)).or_default(), states);
        }
        let mut terms = self.gains(victim);
        terms.extend(
            by_claim.values().enumerate().map(|(claim, &states)| (states, Score { claim, quanta: 0 })),
        );
        let claims: Vec<Standing> = by_claim.into_keys().collect();
        let mut payoffs = Payoffs::new(&self.model.store, &self.model.layout, terms);
        let mut shortest = BTreeMap::new();
        for (score, calls) in payoffs.sums(last) {
            // Once the budget has run out, sums mean nothing.
            let Some(&claim) = claims.get(score.claim) else { continue };
            let standing = Standing { premium_net: rules.premium_units(score.quanta), ..claim };
            self.answer.standings.insert(standing);
            let held = [(Guarantee::Safe, standing.safe), (Guarantee::Hedged, standing.is_hedged())];
            for (guarantee, _) in held.into_iter().filter(|(_, held)| !held) {
                let best = shortest.entry(guarantee).or_insert((calls, score));
                *best = (calls, score).min(*best);
            }
        }
        for (guarantee, (calls, score)) in shortest {
            let play = payoffs
                .witness(last, (score, calls))
                .and_then(|state| trace(self.model, self.reached, state));
            self.answer.broken.insert(guarantee);
            self.answer.plays.extend(play);
        }
    }
}
