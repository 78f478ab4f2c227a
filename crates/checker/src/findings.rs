//! What the searches of one deal add up to.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
};

use earnest_core::{Action, Decimal, Funds, Party, Standing, StepName};
use serde::Serialize;

use crate::{Counterexample, Gap, Guarantee, Landing, Rehearsal, search::Answer};

const GUARANTEES: [Guarantee; 3] = [Guarantee::Safe, Guarantee::Hedged, Guarantee::Live];

/// What a check says of a deal or of one guarantee. The greater is the graver.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Verdict {
    /// It holds in every play.
    Verified,
    /// The search did not cover every play, and found no violation in what it covered.
    Incomplete,
    /// Some play breaks it.
    Violated,
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Verified => "verified",
            Self::Incomplete => "incomplete",
            Self::Violated => "violated",
        })
    }
}

/// What the check of one deal found.
#[derive(Clone, Debug)]
pub struct Findings {
    /// The verdict on each guarantee.
    pub guarantees: BTreeMap<Guarantee, Verdict>,
    /// The states reached, over all searches and steps.
    pub states: u128,
    /// For each party, every way in which it can fare when it alone complies. Empty if its search stopped short.
    pub standings: Vec<BTreeSet<Standing>>,
    /// The steps whose premiums some compliant party can win.
    pub forfeits: BTreeSet<StepName>,
    /// For each broken guarantee, the gravest first, a play with the fewest calls that breaks it.
    pub counterexamples: Vec<Counterexample>,
    /// Why the check is incomplete, if it is.
    pub gap: Option<Gap>,
    /// Each transfer's premium, if [`crate::check_all_amounts`] needed others than the deal's own to break a
    /// guarantee. The counterexamples are then plays of [`Rehearsal::with_premiums`].
    pub premiums: Option<Vec<Decimal>>,
}

impl Findings {
    /// The verdict on the deal.
    pub fn verdict(&self) -> Verdict {
        let doubt = self.gap.as_ref().map(|_| Verdict::Incomplete);
        self.guarantees.values().copied().chain(doubt).max().unwrap_or(Verdict::Incomplete)
    }

    /// The findings before any search has spoken.
    pub(crate) fn new(deal: &Rehearsal) -> Self {
        Self {
            guarantees: GUARANTEES.map(|guarantee| (guarantee, Verdict::Verified)).into(),
            states: 0,
            standings: vec![BTreeSet::new(); deal.rules.deal().parties.len()],
            forfeits: BTreeSet::new(),
            counterexamples: Vec::new(),
            gap: None,
            premiums: None,
        }
    }

    fn lower(&mut self, guarantee: Guarantee, verdict: Verdict) {
        self.guarantees.entry(guarantee).and_modify(|known| *known = verdict.max(*known));
    }

    /// Records that a search did not cover every play. One in which all comply bears on live alone.
    pub(crate) fn doubt(&mut self, victim: Option<Party>, gap: Gap) {
        self.gap.get_or_insert(gap);
        for guarantee in GUARANTEES.into_iter().filter(|&g| victim.is_some() || g == Guarantee::Live) {
            self.lower(guarantee, Verdict::Incomplete);
        }
    }

    /// Makes a play on the real contracts, and records each guarantee that its balances show broken.
    pub(crate) fn try_play(&mut self, deal: &Rehearsal, victim: Option<Party>, calls: Vec<Landing>) {
        let mut play = Counterexample { guarantee: Guarantee::Live, victim, calls };
        let Ok(report) = play.judged(deal) else { return };
        for guarantee in GUARANTEES {
            play.guarantee = guarantee;
            if play.is_shown_by(&report) {
                self.lower(guarantee, Verdict::Violated);
                self.counterexamples.push(play.clone());
            }
        }
        // The search lets a view be older than any real one. A play that needs no such view is better.
        let order =
            |found: &Counterexample| (found.guarantee, found.history(deal).is_err(), found.calls.len());
        self.counterexamples.sort_by_cached_key(order);
        self.counterexamples.dedup_by_key(|found| found.guarantee);
    }

    pub(crate) fn add(&mut self, deal: &Rehearsal, victim: Option<Party>, answer: Answer) {
        self.states = self.states.saturating_add(answer.states);
        self.forfeits.extend(answer.forfeits);
        for calls in answer.plays {
            self.try_play(deal, victim, calls);
        }
        let is_confirmed = answer.broken.iter().all(|broken| self.guarantees[broken] == Verdict::Violated);
        let mut gap = answer.doubt.or((!is_confirmed).then_some(Gap::Unconfirmed));
        if let Some(victim) = victim {
            self.standings[victim] = answer.standings;
            let unreached = || Gap::Unreached(format!("completion for {}", deal.rules.name(victim)));
            gap = gap.or_else(|| (!answer.completes).then(unreached));
        }
        gap.into_iter().for_each(|gap| self.doubt(victim, gap));
    }

    /// Requires that each kind of premium can be forfeited.
    pub(crate) fn require_substance(&self, deal: &Rehearsal) -> Result<(), Gap> {
        let rules = &deal.rules;
        for party in 0..rules.deal().parties.len() {
            let actions = rules.stakes(party, deal.bid(party)).into_iter().map(|(_, action, _)| action);
            let premiums = actions.filter(|action: &Action| action.funds() == Some(Funds::Premium));
            if let Some(step) =
                premiums.map(|a| rules.step_name(party, a)).find(|s| !self.forfeits.contains(s))
            {
                return Err(Gap::Unreached(format!("a forfeit of the deposit of step {step}")));
            }
        }
        Ok(())
    }
}
