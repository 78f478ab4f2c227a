//! Seeded random plays, for deals too large to search.

use std::{
    num::NonZero,
    ops::{AddAssign, Range},
    sync::{Mutex, PoisonError},
};

use earnest_core::{
    Decimal, Deviation, History, Party, State,
    report::{Fault, Outcome},
};
use fastrand::Rng;
use serde::Serialize;

use crate::{Rehearsal, generate, threads::on_threads};

/// The seeds that a thread takes at a time.
const BATCH: u64 = 64;

/// What to play. Each seed fixes one whole play: the deal, the coalition and all that it does.
#[derive(Clone, Debug)]
pub enum Soak {
    /// This deal.
    Deal(Rehearsal),
    /// A new swap, brokered deal or auction for each seed.
    Random {
        /// The most parties in one.
        most_parties: usize,
    },
}

/// How the plays ended.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Tally {
    /// Plays in which every transfer was redeemed.
    pub completed: u64,
    /// Plays in which some were.
    pub partial: u64,
    /// Plays in which none was.
    pub aborted: u64,
    /// Plays in which a compliant party was paid a premium.
    pub compensated: u64,
}

impl Tally {
    /// The number of plays.
    pub fn deals(&self) -> u64 {
        self.completed + self.partial + self.aborted
    }
}

impl AddAssign for Tally {
    fn add_assign(&mut self, other: Self) {
        self.completed += other.completed;
        self.partial += other.partial;
        self.aborted += other.aborted;
        self.compensated += other.compensated;
    }
}

/// A play that broke a guarantee.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, thiserror::Error)]
#[error("seed {seed}: {reason}")]
pub struct Failure {
    /// The seed that plays it again.
    pub seed: u64,
    /// What went wrong.
    pub reason: String,
    /// The deviations, as `--deviate` spells them.
    pub deviations: Vec<String>,
}

impl Soak {
    /// Like [`Soak::run`] and with the same result, on several threads. `progress` hears how many are played.
    pub fn run_on(
        &self,
        threads: NonZero<usize>,
        seeds: Range<u64>,
        progress: &(dyn Fn(u64) + Sync),
    ) -> Result<Tally, Failure> {
        let shared = Mutex::new((seeds, Tally::default(), None::<Failure>));
        let lock = || shared.lock().unwrap_or_else(PoisonError::into_inner);
        let next_batch = || {
            let (left, _, failure) = &mut *lock();
            let batch = left.start..left.start.saturating_add(BATCH).min(left.end);
            left.start = batch.end;
            Some(batch).filter(|batch| !batch.is_empty() && failure.is_none())
        };
        on_threads(threads.get(), &|| {
            while let Some(batch) = next_batch() {
                let result = self.run(batch);
                let (_, tally, first) = &mut *lock();
                match result {
                    Ok(more) => *tally += more,
                    // Every earlier batch has been begun and will end, so the least seed is found.
                    Err(failure) => {
                        *first = first.take().into_iter().chain([failure]).min_by_key(|failure| failure.seed)
                    }
                }
                progress(tally.deals());
            }
        });
        let (_, tally, failure) = shared.into_inner().unwrap_or_else(PoisonError::into_inner);
        failure.map_or(Ok(tally), Err)
    }

    /// Plays each seed, and stops at the first that breaks conservation, safe, hedged or live.
    pub fn run(&self, seeds: Range<u64>) -> Result<Tally, Failure> {
        let mut tally = Tally::default();
        for seed in seeds {
            let (mut rng, drawn) = (Rng::with_seed(seed), &mut None);
            let rehearsal = match self {
                Self::Deal(rehearsal) => rehearsal,
                Self::Random { most_parties } => {
                    let refused =
                        |error| Failure { seed, reason: format!("{error}"), deviations: Vec::new() };
                    drawn.insert(generate::rehearsal(&mut rng, *most_parties).map_err(refused)?)
                }
            };
            let (rules, cast) = (&rehearsal.rules, generate::cast(&mut rng, &rehearsal.rules));
            tally += judge(rehearsal, &cast, &rehearsal.play(&cast)).map_err(|reason| {
                let spell = |party: Party| {
                    cast[party].iter().map(move |how| format!("{}:{}", rules.name(party), how.text(rules)))
                };
                Failure { seed, reason, deviations: (0..cast.len()).flat_map(spell).collect() }
            })?;
        }
        Ok(tally)
    }
}

fn judge(rehearsal: &Rehearsal, cast: &[Vec<Deviation>], history: &History) -> Result<Tally, String> {
    let (rules, audit) = (history.rules(), history.audit());
    let complies = |party: &Party| cast[*party].iter().all(Deviation::is_compliant);
    let is_held = |state: &State| state.held().next().is_some();
    let is_binding = |fault: &Fault| fault.is_binding(|party| complies(&party));
    if audit.faults.iter().any(is_binding) || history.states().iter().any(is_held) {
        let report = history.report(cast, rehearsal.slowest_block_ms());
        return Err(if report.held() { "money stayed locked".into() } else { report.verdict });
    }
    let mut compensated = false;
    for party in (0..cast.len()).filter(complies) {
        let standing = audit.standings[party];
        if !standing.safe || !standing.is_hedged() {
            let broken = if standing.safe { "hedged" } else { "safe" };
            return Err(format!("{} complied and was not {broken}", rules.name(party)));
        }
        compensated |= standing.premium_net > Decimal::ZERO;
    }
    let outcome = history.outcome();
    if (0..cast.len()).all(|party| complies(&party))
        && (compensated || (outcome == Outcome::Completed) != rules.can_complete(&rehearsal.bids))
    {
        return Err("all complied, and the deal was not live".into());
    }
    let count = |ending| u64::from(outcome == ending);
    Ok(Tally {
        completed: count(Outcome::Completed),
        partial: count(Outcome::Partial),
        aborted: count(Outcome::Aborted),
        compensated: compensated.into(),
    })
}
