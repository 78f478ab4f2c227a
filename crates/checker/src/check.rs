//! Checks whole deals: one search for each party against all the rest.

use std::{
    slice,
    sync::{
        OnceLock,
        atomic::{AtomicUsize, Ordering},
    },
};

use earnest_core::Decimal;

use crate::{
    Budget, Findings, Gap, Guarantee, Rehearsal, Verdict,
    search::{self, Answer, Purse, Question},
    threads::on_threads,
    views::slowest_play,
};

/// Hears how many searches have ended, and how many there are.
type Progress<'a> = &'a (dyn Fn(usize, usize) + Sync);

/// Checks each deal, in order. `progress` hears how many searches have ended, and how many there are.
pub fn check(deals: &[Rehearsal], budget: Budget, progress: &(dyn Fn(usize, usize) + Sync)) -> Vec<Findings> {
    Checker { purse: Purse::new(budget), threads: budget.threads.get() }.check(deals, false, progress)
}

/// Like [`check`], for every choice of premiums on the deal's transfers, under its scheme and leaders. It
/// covers two-party swaps with one premium round and multi-party swaps, and leaves other deals incomplete.
pub fn check_all_amounts(
    deals: &[Rehearsal],
    budget: Budget,
    progress: &(dyn Fn(usize, usize) + Sync),
) -> Vec<Findings> {
    Checker { purse: Purse::new(budget), threads: budget.threads.get() }.check(deals, true, progress)
}

struct Checker {
    purse: Purse,
    threads: usize,
}

impl Checker {
    /// Takes the questions in order, so that a short budget answers the first ones.
    fn ask(&self, questions: &[Question<'_>], progress: Progress<'_>) -> Vec<Result<Answer, Gap>> {
        let answers: Vec<OnceLock<Result<Answer, Gap>>> = questions.iter().map(|_| OnceLock::new()).collect();
        let (taken, ended) = (AtomicUsize::new(0), AtomicUsize::new(0));
        let work = || {
            loop {
                let place = taken.fetch_add(1, Ordering::Relaxed);
                let Some(&question) = questions.get(place) else { return };
                answers[place].get_or_init(|| {
                    match question.rules().deal().outline().nonlinear.filter(|_| question.all_amounts) {
                        Some(kind) => Err(Gap::OutOfReach(kind)),
                        None => search::answer(question, &self.purse),
                    }
                });
                progress(ended.fetch_add(1, Ordering::Relaxed) + 1, questions.len());
            }
        };
        progress(0, questions.len());
        on_threads(self.threads.min(questions.len()), &work);
        answers.into_iter().map(|answer| answer.into_inner().unwrap_or(Err(Gap::Time))).collect()
    }

    fn check(&self, deals: &[Rehearsal], all_amounts: bool, progress: Progress<'_>) -> Vec<Findings> {
        let deals: Vec<Rehearsal> = deals.iter().map(Rehearsal::with_every_bid).collect();
        let parties = |deal: &Rehearsal| deal.rules.deal().parties.len();
        let questions: Vec<Question<'_>> = (deals.iter())
            .flat_map(|deal| {
                (0..parties(deal))
                    .map(move |party| Question { all_amounts, ..Question::new(deal, Some(party)) })
            })
            .collect();
        let mut answers = self.ask(&questions, progress).into_iter();
        deals.iter().map(|deal| self.gather(deal, answers.by_ref().take(parties(deal)).collect())).collect()
    }

    /// Adds up the answers for each party of a deal, and follows up what they leave open.
    fn gather(&self, deal: &Rehearsal, answers: Vec<Result<Answer, Gap>>) -> Findings {
        let mut findings = Findings::new(deal);
        let is_live = answers.iter().flatten().all(|answer| answer.keeps_timetable);
        let mut suspects: Vec<_> =
            answers.iter().flatten().flat_map(|answer| answer.suspect_premiums.clone()).collect();
        if answers.iter().any(Result::is_ok) {
            findings.try_play(deal, None, slowest_play(deal));
        }
        for (party, answer) in answers.into_iter().enumerate() {
            match answer {
                Ok(answer) => findings.add(deal, Some(party), answer),
                Err(gap) => findings.doubt(Some(party), gap),
            }
        }
        if !is_live && findings.guarantees[&Guarantee::Live] == Verdict::Verified {
            // The timetable is only a shortcut, so where it fails, the plays in which all comply are searched.
            for answer in self.ask(&[Question::new(deal, None)], &|_, _| {}) {
                match answer {
                    Ok(answer) => findings.add(deal, None, answer),
                    Err(gap) => findings.doubt(None, gap),
                }
            }
        }
        if findings.verdict() == Verdict::Verified {
            findings.gap = findings.require_substance(deal).err();
        }
        suspects.retain(|_| findings.verdict() != Verdict::Violated);
        suspects.iter().find_map(|premiums| self.violation_with(deal, premiums)).unwrap_or(findings)
    }

    /// The findings on the deal with these premiums, if it then breaks a guarantee.
    fn violation_with(&self, deal: &Rehearsal, premiums: &[Decimal]) -> Option<Findings> {
        let repriced = deal.with_premiums(premiums).ok()?;
        let mut findings = self.check(slice::from_ref(&repriced), false, &|_, _| {}).pop()?;
        findings.premiums = Some(premiums.into());
        Some(findings).filter(|findings| findings.verdict() == Verdict::Violated)
    }
}
