//! The search of one deal for one question: all plays at once, as sets of states.
//!
//! 1. [`layout`] names the variables and the calls that a coalition can form.
//! 2. [`learn`] runs core's functions and tabulates them, and [`model`] turns the tables into moves.
//! 3. [`explore`] finds every state that the moves reach, as a [`diagram`] or an [`outline`].
//! 4. [`settle`] and [`payoff`] judge the final states, and [`trace`] walks back from a bad one.
//!
//! `docs/checker.md` says what is assumed of time, and why each shortcut loses no play.

mod budget;
mod diagram;
mod explore;
mod layout;
mod learn;
mod model;
mod outline;
mod payoff;
mod settle;
mod trace;

use std::collections::{BTreeMap, BTreeSet};

pub(crate) use budget::Purse;
pub use budget::{Budget, Gap};
use earnest_core::{
    Amount, Cause, Fact, Kind, Party, Rules, Set, Standing, Status, StepName, report::Outcome,
};

use self::{
    budget::Meter,
    diagram::{NONE, States},
    explore::{Detail, Reached},
    model::Model,
    payoff::{Payoffs, Term},
    settle::Fates,
};
use crate::counterexample::{Guarantee, Landing};

/// What one search is about.
pub(crate) struct Question<'a> {
    pub(crate) rules: &'a Rules,
    pub(crate) bids: &'a [Option<Amount>],
    /// The only compliant party, or `None` if all comply.
    pub(crate) victim: Option<Party>,
}

/// What one search found.
#[derive(Default)]
pub(crate) struct Answer {
    /// The states reached, counted once for each step.
    pub(crate) states: u128,
    /// Every way in which the victim can fare.
    pub(crate) standings: BTreeSet<Standing>,
    /// Whether the victim's assets can all be redeemed.
    pub(crate) completes: bool,
    /// The steps whose premiums can be forfeited to the victim.
    pub(crate) forfeits: BTreeSet<StepName>,
    /// For each guarantee that can be broken, a play with the fewest calls that breaks it.
    pub(crate) violations: BTreeMap<Guarantee, Vec<Landing>>,
}

/// What a party bids in a search: as in the deal file, or else the reserve, so that there is a bid to protect.
pub(crate) fn bid(rules: &Rules, bids: &[Option<Amount>], party: Party) -> Option<Amount> {
    let Kind::Auction(sale) = &rules.deal().kind else { return None };
    (party > 0).then(|| bids.get(party).copied().flatten().unwrap_or_default().max(sale.reserve))
}

impl Question<'_> {
    fn compliant(&self) -> Set {
        self.victim.map_or(Set::below(self.rules.deal().parties.len()), |party| Set::default().with(party))
    }

    fn bid(&self, party: Party) -> Option<Amount> {
        bid(self.rules, self.bids, party)
    }

    pub(crate) fn answer(&self, purse: &Purse) -> Result<Answer, Gap> {
        let meter = Meter::new(purse);
        meter.check()?;
        let mut model = Model::learn(self, &meter)?;
        let dues = model.final_dues()?;
        for detail in [Detail::Values, Detail::Paths].into_iter().filter(|_| self.victim.is_none()) {
            let outline = model.explore(detail)?.last;
            let fates = model.fates(&dues, outline)?;
            if outline != NONE && fates.are_plain() && model.not_live(&fates, outline)? == NONE {
                return meter.check().map(|()| Answer::default());
            }
        }
        let reached = model.explore(Detail::Exact)?;
        let states = reached.within.iter().map(|&set| model.store.count(set)).fold(0, u128::saturating_add);
        let (fates, mut answer) = (model.fates(&dues, reached.last)?, Answer { states, ..Answer::default() });
        let stuck = match self.victim {
            Some(victim) => {
                model.judge(victim, &fates, &reached, &mut answer)?;
                let locked = fates.any(&mut model.store, Fact::is_held);
                model.store.and(locked, reached.last)
            }
            None => model.not_live(&fates, reached.last)?,
        };
        let mut unweighted = Payoffs::new(&model.store, &model.layout, Vec::new());
        if let Some(&shortest) = unweighted.sums(stuck).first() {
            let landings = unweighted.witness(stuck, shortest).and_then(|state| model.trace(&reached, state));
            meter.check()?;
            answer.violations.insert(Guarantee::Live, landings.ok_or(Gap::Unconfirmed)?);
        }
        meter.check().map(|()| answer)
    }
}

impl Model<'_> {
    /// The states of `last` in which a transfer is not redeemed, a premium is forfeited or a stake stays locked.
    fn not_live(&mut self, fates: &Fates<'_>, last: States) -> Result<States, Gap> {
        let rules = self.layout.rules;
        let mut bad =
            fates.any(&mut self.store, |stake| matches!(stake.fate(), None | Some(Cause::Forfeited)));
        let classes =
            fates.classify(&mut self.store, |states| rules.outcome(states) == Outcome::Completed)?;
        self.store.add(&mut bad, classes.get(&false).copied().unwrap_or(NONE));
        Ok(self.store.and(bad, last))
    }

    /// Finds every way in which the victim can fare, and the shortest plays that wrong it.
    fn judge(
        &mut self,
        victim: Party,
        fates: &Fates<'_>,
        reached: &Reached,
        answer: &mut Answer,
    ) -> Result<(), Gap> {
        let (rules, mut terms) = (self.layout.rules, Vec::<Term>::new());
        for (contract, stake, states) in fates.stakes() {
            let gains = stake.paid.iter().map(|payout| rules.gain(victim, contract, payout));
            let gain = gains.fold(0, i128::saturating_add);
            terms.extend((gain != 0).then_some((states, gain)));
            let won =
                stake.paid.iter().filter(|payout| payout.cause == Cause::Forfeited && payout.to == victim);
            answer.forfeits.extend(won.map(|payout| rules.step_name(payout.owner, payout.stake)));
        }
        let own = || rules.legs().iter().filter(|leg| leg.from == victim);
        let redeemed = fates.classify(&mut self.store, |states| {
            own().all(|leg| rules.status(leg, states) == Status::Redeemed)
        })?;
        answer.completes =
            redeemed.get(&true).is_some_and(|&states| self.store.overlaps(states, reached.last));
        let mut claims = fates.classify(&mut self.store, |states| rules.claim(victim, states))?;
        claims.values_mut().for_each(|states| *states = self.store.and(*states, reached.last));
        let (mut payoffs, mut shortest) = (Payoffs::new(&self.store, &self.layout, terms), BTreeMap::new());
        for ((safe, premium_owed), states) in claims {
            for (net, calls) in payoffs.sums(states) {
                let standing = Standing { safe, premium_net: rules.premium_units(net), premium_owed };
                answer.standings.insert(standing);
                let held = [(Guarantee::Safe, safe), (Guarantee::Hedged, standing.is_hedged())];
                for (guarantee, _) in held.into_iter().filter(|(_, held)| !held) {
                    let best = shortest.entry(guarantee).or_insert((calls, net, states));
                    *best = (calls, net, states).min(*best);
                }
            }
        }
        for (guarantee, (calls, net, states)) in shortest {
            let landings = payoffs.witness(states, (net, calls)).and_then(|state| self.trace(reached, state));
            self.store.meter.check()?;
            answer.violations.insert(guarantee, landings.ok_or(Gap::Unconfirmed)?);
        }
        Ok(())
    }
}
