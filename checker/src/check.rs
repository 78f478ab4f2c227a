//! Checks whole deals: one search for each party against all the rest, and one in which all comply.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicUsize, Ordering},
    },
};

use earnest_core::{Action, Funds, Party, Standing, StepName, report::Outcome};
use serde::Serialize;

use crate::{
    Budget, Counterexample, Gap, Guarantee, Rehearsal,
    search::{self, Answer, Purse, Question},
    threads::on_threads,
};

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
#[non_exhaustive]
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
}

impl Findings {
    /// The verdict on the deal.
    pub fn verdict(&self) -> Verdict {
        let doubt = self.gap.as_ref().map(|_| Verdict::Incomplete);
        self.guarantees.values().copied().chain(doubt).max().unwrap_or(Verdict::Incomplete)
    }

    fn lower(&mut self, guarantee: Guarantee, verdict: Verdict) {
        self.guarantees.entry(guarantee).and_modify(|known| *known = verdict.max(*known));
    }

    fn add(&mut self, deal: &Rehearsal, victim: Option<Party>, answer: Answer) -> Result<(), Gap> {
        self.states = self.states.saturating_add(answer.states);
        self.forfeits.extend(answer.forfeits);
        for (guarantee, calls) in answer.violations {
            let found = Counterexample { guarantee, victim, calls };
            let history = found.history(deal).map_err(|_| Gap::Unconfirmed)?;
            if !found.is_shown_by(&found.report(deal, &history)) {
                return Err(Gap::Unconfirmed);
            }
            self.lower(guarantee, Verdict::Violated);
            self.counterexamples.push(found);
        }
        let Some(victim) = victim else { return Ok(()) };
        self.standings[victim] = answer.standings;
        let unreached = || Gap::Unreached(format!("completion for {}", deal.rules.name(victim)));
        if answer.completes { Ok(()) } else { Err(unreached()) }
    }

    /// Requires that the deal can complete, and that each kind of premium can be forfeited.
    fn require_substance(&self, deal: &Rehearsal) -> Result<(), Gap> {
        let rules = &deal.rules;
        if deal.play(&[]).outcome() != Outcome::Completed {
            return Err(Gap::Unreached("completion".into()));
        }
        for party in 0..rules.deal().parties.len() {
            let actions = rules.stakes(party, None).into_iter().map(|(_, action, _)| action);
            let premiums = actions.filter(|action: &Action| action.funds() == Some(Funds::Premium));
            if let Some(step) =
                premiums.map(|a| rules.step_name(party, a)).find(|s| !self.forfeits.contains(s))
            {
                return Err(Gap::Unreached(format!("a forfeit of the deposit of step {step}")));
            }
        }
        Ok(())
    }

    fn gather(deal: &Rehearsal, answers: impl Iterator<Item = (Option<Party>, Result<Answer, Gap>)>) -> Self {
        let mut findings = Self {
            guarantees: [Guarantee::Safe, Guarantee::Hedged, Guarantee::Live]
                .map(|g| (g, Verdict::Verified))
                .into(),
            states: 0,
            standings: vec![BTreeSet::new(); deal.rules.deal().parties.len()],
            forfeits: BTreeSet::new(),
            counterexamples: Vec::new(),
            gap: None,
        };
        for (victim, answer) in answers {
            if let Err(gap) = answer.and_then(|answer| findings.add(deal, victim, answer)) {
                findings.gap.get_or_insert(gap);
                findings.lower(Guarantee::Live, Verdict::Incomplete);
                if victim.is_some() {
                    findings.lower(Guarantee::Safe, Verdict::Incomplete);
                    findings.lower(Guarantee::Hedged, Verdict::Incomplete);
                }
            }
        }
        if findings.verdict() == Verdict::Verified {
            findings.gap = findings.require_substance(deal).err();
        }
        findings.counterexamples.sort_by_key(|found| (found.guarantee, found.calls.len()));
        findings.counterexamples.dedup_by_key(|found| found.guarantee);
        findings
    }
}

impl Rehearsal {
    /// The deal as it is searched: a bidder with no bid, or one below the reserve, bids the reserve.
    #[must_use]
    pub fn with_every_bid(&self) -> Self {
        let bids =
            (0..self.rules.deal().parties.len()).map(|party| search::bid(&self.rules, &self.bids, party));
        Self { bids: bids.collect(), ..self.clone() }
    }
}

/// Checks each deal. `progress` hears how many searches have ended, and how many there are.
pub fn check(deals: &[Rehearsal], budget: Budget, progress: &(dyn Fn(usize, usize) + Sync)) -> Vec<Findings> {
    let victims = |deal: &Rehearsal| (0..deal.rules.deal().parties.len()).map(Some).chain([None]);
    let questions: Vec<Question<'_>> = (deals.iter())
        .flat_map(|deal| {
            victims(deal).map(|victim| Question { rules: &deal.rules, bids: &deal.bids, victim })
        })
        .collect();
    let (purse, taken, answers) = (Purse::new(budget), AtomicUsize::new(0), Mutex::new(BTreeMap::new()));
    let work = || {
        // The largest deals come last, and are best begun first.
        while let Some(place) = questions.len().checked_sub(taken.fetch_add(1, Ordering::Relaxed) + 1) {
            let answer = questions[place].answer(&purse);
            let mut answers = answers.lock().unwrap_or_else(PoisonError::into_inner);
            answers.insert(place, answer);
            progress(answers.len(), questions.len());
        }
    };
    progress(0, questions.len());
    on_threads(budget.threads.get().min(questions.len()), &work);
    let mut answers = answers.into_inner().unwrap_or_else(PoisonError::into_inner).into_values();
    deals
        .iter()
        .map(|deal| Findings::gather(&deal.with_every_bid(), victims(deal).zip(&mut answers)))
        .collect()
}
