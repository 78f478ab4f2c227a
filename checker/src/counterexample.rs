//! A play that breaks a guarantee, in a form that can be saved, read and played again.

use std::fmt;

use earnest_core::{
    Action, Amount, Call, Cause, ContractId, History, Party, Proof, Rejection, Set, Stamp, Step,
    report::{Outcome, Report},
};
use serde::{Deserialize, Serialize};

use crate::{Cue, Rehearsal};

/// What a compliant party is promised.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Guarantee {
    /// If any of its outgoing transfers is redeemed, all its incoming ones are.
    Safe,
    /// It nets at least the premium on what it locked in vain.
    Hedged,
    /// If all comply, all is redeemed and no premium is lost; and nothing ever stays locked.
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

/// One accepted call. Parties and contracts go by their place in the deal.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Landing {
    step: Step,
    contract: ContractId,
    sender: Party,
    action: Action,
    #[serde(with = "base_units")]
    amount: Amount,
    signers: Vec<Party>,
}

mod base_units {
    use earnest_core::{Amount, Decimal};
    use serde::{Deserialize, Deserializer, Serializer, de::Error};

    pub(super) fn serialize<S: Serializer>(amount: &Amount, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_str(amount)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Amount, D::Error> {
        let number = Decimal::deserialize(deserializer)?;
        number.to_amount(0).map_err(|error| D::Error::custom(format!("the amount {number} {error}")))
    }
}

impl Landing {
    pub(crate) fn new(step: Step, contract: ContractId, sender: Party, call: &Call) -> Self {
        let (action, amount, signers) = (call.action, call.amount, call.signers.iter().collect());
        Self { step, contract, sender, action, amount, signers }
    }

    fn call(&self) -> Call {
        Call { action: self.action, amount: self.amount, signers: self.signers.iter().copied().collect() }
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
    #[error("call {number} is refused: {reason}")]
    Refused { number: usize, reason: Rejection },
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
    pub fn history(&self, deal: &Rehearsal) -> Result<History, Misfit> {
        let (rules, mut history) = (&deal.rules, History::new(deal.rules.clone(), 0));
        let parties = rules.deal().parties.len();
        if self.victim.is_some_and(|victim| victim >= parties) {
            return Err(Misfit::Victim);
        }
        let stamp = |time_ms: u64| Stamp { height: time_ms.div_ceil(deal.slowest_block_ms()), time_ms };
        let mut calls = self.calls.iter().zip(self.cues(deal)).zip(1..).peekable();
        for step in 1..=rules.last_step() + 1 {
            let opening = stamp(history.clock().end_of(step - 1) + 1);
            for (contract, site) in rules.sites().iter().enumerate() {
                let settler = site.parties.iter().find(|&party| self.compliant(deal).contains(party));
                // A refusal means only that nothing is due.
                let _ = history.accept(contract, opening, settler, Call::settle(), Proof::default());
            }
            let is_now = |landing: &Landing| landing.step == step && landing.sender < parties;
            while let Some(((_, cue), number)) = calls.next_if(|((landing, _), _)| is_now(landing)) {
                let accepted = history.accept(
                    cue.contract,
                    stamp(cue.at_ms),
                    Some(cue.sender),
                    cue.call,
                    Proof::default(),
                );
                accepted.map_err(|reason| Misfit::Refused { number, reason })?;
            }
        }
        calls.next().map_or(Ok(history), |(_, number)| Err(Misfit::Stray { number }))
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
        let forfeits = || report.locks.iter().any(|lock| lock.fate == Some(Cause::Forfeited));
        match self.guarantee {
            Guarantee::Safe => !report.guarantees.safe,
            Guarantee::Hedged => !report.guarantees.hedged,
            Guarantee::Live => {
                report.locks.iter().any(|lock| lock.fate.is_none())
                    || (self.victim.is_none() && (report.outcome != Outcome::Completed || forfeits()))
            }
        }
    }
}
