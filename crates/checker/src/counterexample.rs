//! A play that breaks a guarantee, in a form that can be saved, read and played again.

use std::fmt;

use earnest_core::{
    Call, Cause, Decimal, History, Party, Proof, Rejection, Set, Stamp, State, Step,
    report::{Fault, Outcome, Report},
};
use serde::{Deserialize, Serialize};

use crate::{
    Cue, Landing, Rehearsal,
    disclosures::Disclosures,
    views::{wanted, wants_to_settle},
};

/// What a compliant party is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Guarantee {
    /// It loses no asset unless it gets all that the terms give for it, and a seller sells to the highest
    /// bid. No contract pays out more or less than it took in.
    Safe,
    /// It nets at least the premium on what it locked in vain.
    Hedged,
    /// If all comply, every balance changes as the terms say; and nothing ever stays locked.
    Live,
}

impl fmt::Display for Guarantee {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Safe => "safe",
            Self::Hedged => "hedged",
            Self::Live => "live",
        })
    }
}

/// A play that breaks a guarantee.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Counterexample {
    /// The guarantee.
    pub guarantee: Guarantee,
    /// The only compliant party, or `None` if all comply.
    pub victim: Option<Party>,
    /// Every call but the settlements, in order.
    pub calls: Vec<Landing>,
}

/// Why a counterexample is no play of a deal.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[allow(missing_docs, reason = "each message documents its variant and fields")]
pub enum Misfit {
    #[error("the victim is no party to the deal")]
    Victim,
    #[error("call {number} names a party or a step that the deal lacks, or is out of order")]
    Stray { number: usize },
    #[error("call {number} {}", refusal_text(*.reason))]
    Refused { number: usize, reason: Rejection },
}

/// A saved play carries no secrets or signatures, so it can be wrong only about when they were out.
fn refusal_text(reason: Rejection) -> String {
    match reason {
        Rejection::WrongSecret => "uses a secret that its owner has not sent".into(),
        Rejection::ForgedSigner => "uses a signature that its signer has not sent".into(),
        _ => format!("is refused: {reason}"),
    }
}

/// The view of a party that sees this call before any other that carries the same key, vote or path.
fn seen_first(states: &[State], cue: &Cue) -> Vec<State> {
    let mut seen = states.to_vec();
    for (contract, state) in states.iter().enumerate() {
        let alike = state
            .facts()
            .iter()
            .map(|fact| fact.call.action)
            .filter(|a| a.shares_signatures(cue.call.action));
        for action in alike.filter(|&action| (contract, action) != (cue.contract, cue.call.action)) {
            seen[contract].put(action, None);
        }
    }
    seen
}

impl Counterexample {
    /// The parties that comply in it.
    pub fn compliant(&self, deal: &Rehearsal) -> Set {
        self.victim.map_or(Set::below(deal.rules.deal().parties.len()), |party| Set::default().with(party))
    }

    /// A block interval at which each call gets a block of its own, and a prompt party keeps ahead.
    pub fn block_ms(&self, deal: &Rehearsal) -> u64 {
        let busiest =
            self.calls.chunk_by(|one, next| one.step == next.step).map(<[_]>::len).max().unwrap_or(0);
        deal.slowest_block_ms().min(deal.rules.deal().delta_ms / (2 + busiest as u64)).max(1)
    }

    /// Every call, in the last blocks of its step.
    fn cues(&self, deal: &Rehearsal) -> impl Iterator<Item = Cue> {
        let delta_ms = deal.rules.deal().delta_ms;
        let block_ms = self.block_ms(deal);
        self.calls.chunk_by(|one, next| one.step == next.step).flat_map(move |calls| {
            calls.iter().zip((0..calls.len() as u64).rev()).map(move |(landing, later)| Cue {
                at_ms: delta_ms.saturating_mul(landing.step.into()).saturating_sub(later * block_ms),
                contract: landing.contract,
                sender: landing.sender,
                call: landing.call(),
            })
        })
    }

    /// The coalition's calls, for a replay in which the compliant parties play for themselves.
    /// All its chains should have blocks of [`Counterexample::block_ms`].
    pub fn script(&self, deal: &Rehearsal) -> Vec<Cue> {
        self.cues(deal).filter(|cue| !self.compliant(deal).contains(cue.sender)).collect()
    }

    /// Makes every call on the real contracts, and settles after each step as a compliant party would.
    /// A call may use the victim's secret or signature only once compliant play could have sent it.
    pub fn history(&self, deal: &Rehearsal) -> Result<History, Misfit> {
        self.play_out(deal, self.victim)
    }

    /// Plays the calls of a counterexample that [`crate::check`] has just found, and judges them. Unlike
    /// [`Counterexample::history`], it takes the search's word for what the victim has sent.
    pub fn judged(&self, deal: &Rehearsal) -> Result<Report, Misfit> {
        Ok(self.report(deal, &self.play_out(deal, None)?))
    }

    /// `guarded` is the party whose secrets and signatures must be out before a call uses them.
    fn play_out(&self, deal: &Rehearsal, guarded: Option<Party>) -> Result<History, Misfit> {
        let (rules, mut history) = (&deal.rules, History::new(deal.rules.clone(), 0));
        let parties = rules.deal().parties.len();
        if self.victim.is_some_and(|victim| victim >= parties) {
            return Err(Misfit::Victim);
        }
        let block_ms = deal.slowest_block_ms();
        let stamp = |time_ms: u64| Stamp { height: time_ms.div_ceil(block_ms), time_ms };
        let mut disclosures = Disclosures::new(guarded.into_iter().collect());
        let disclose = |disclosures: &mut Disclosures, states: &[State], step: Step| {
            let Some(party) = guarded else { return };
            wanted(deal, party, states, step).iter().for_each(|duty| disclosures.add(party, &duty.call));
        };
        let mut calls = self.calls.iter().zip(self.cues(deal)).zip(1..).peekable();
        for step in 1..=rules.closing_step() + 1 {
            let opening = stamp(history.clock().end_of(step - 1) + 1);
            self.settle(deal, &mut history, opening);
            disclose(&mut disclosures, history.states(), step);
            // The number after the last party's stands for an outsider who puts money in.
            let is_known =
                |landing: &Landing| landing.sender < parties + usize::from(landing.action.funds().is_some());
            let is_now = |landing: &Landing| landing.step == step && is_known(landing);
            while let Some(((_, cue), number)) = calls.next_if(|((landing, _), _)| is_now(landing)) {
                let sender = Some(cue.sender).filter(|&sender| sender < parties);
                history
                    .accept(cue.contract, stamp(cue.at_ms), sender, cue.call.clone(), Proof::default())
                    .and_then(|()| disclosures.check(rules, &cue.call))
                    .map_err(|reason| Misfit::Refused { number, reason })?;
                if guarded.is_some_and(|party| rules.sites()[cue.contract].parties.contains(party)) {
                    disclose(&mut disclosures, history.states(), step);
                    disclose(&mut disclosures, &seen_first(history.states(), &cue), step);
                }
            }
        }
        self.collect_for_coalition(deal, &mut history);
        calls.next().map_or(Ok(history), |(_, number)| Err(Misfit::Stray { number }))
    }

    /// The coalition sends its timeouts in the end, so that the books show where all the money went.
    fn collect_for_coalition(&self, deal: &Rehearsal, history: &mut History) {
        let step = deal.rules.closing_step() + 1;
        let time_ms = history.clock().end_of(step);
        let stamp = Stamp { height: time_ms.div_ceil(deal.slowest_block_ms()), time_ms };
        for contract in 0..history.states().len() {
            let timeout = deal.rules.open_timeout(contract, &history.states()[contract], step);
            if let Some((sender, call)) =
                timeout.filter(|(sender, _)| !self.compliant(deal).contains(*sender))
            {
                // The contract has just said that it accepts this.
                let _ = history.accept(contract, stamp, Some(sender), call, Proof::default());
            }
        }
    }

    /// Compliant parties settle what their strategy tells them to, and an outsider what none of them watches.
    fn settle(&self, deal: &Rehearsal, history: &mut History, stamp: Stamp) {
        let (compliant, step) = (self.compliant(deal), history.clock().step_at(stamp.time_ms));
        let mut settlements = Vec::new();
        for party in compliant.iter() {
            let contracts = wants_to_settle(deal, party, history.states(), step);
            settlements.extend(contracts.into_iter().map(|contract| (contract, Some(party))));
        }
        let unwatched =
            deal.rules.sites().iter().enumerate().filter(|(_, site)| site.parties.0 & compliant.0 == 0);
        settlements.extend(unwatched.map(|(contract, _)| (contract, None)));
        settlements.sort_unstable();
        for (contract, sender) in settlements {
            // A refusal means only that nothing is due.
            let _ = history.accept(contract, stamp, sender, Call::settle(), Proof::default());
        }
    }

    /// Marks the coalition in the report of a play of this counterexample, and judges it anew.
    pub fn blame(&self, report: &mut Report) {
        for (party, entry) in report.parties.values_mut().enumerate() {
            if self.victim.is_some_and(|victim| victim != party) {
                (entry.compliant, entry.deviations) = (false, vec!["in the coalition".into()]);
            }
        }
        report.judge();
    }

    /// Judges a play of this counterexample.
    pub fn report(&self, deal: &Rehearsal, history: &History) -> Report {
        let mut report = history.report(&[], deal.slowest_block_ms());
        self.blame(&mut report);
        report
    }

    /// Whether a report shows the guarantee broken.
    pub fn is_shown_by(&self, report: &Report) -> bool {
        let is_off_terms = || {
            report.outcome != Outcome::Completed
                || !report.faults.is_empty()
                || report.parties.values().any(|party| party.premium_net != Decimal::ZERO)
                || report.locks.iter().any(|lock| lock.fate == Some(Cause::Forfeited))
        };
        match self.guarantee {
            Guarantee::Safe => !report.guarantees.safe,
            Guarantee::Hedged => !report.guarantees.hedged,
            Guarantee::Live => {
                report.locks.iter().any(|lock| lock.fate.is_none())
                    || report.faults.iter().any(|fault| matches!(fault, Fault::Stuck { .. }))
                    || (self.victim.is_none() && is_off_terms())
            }
        }
    }
}
