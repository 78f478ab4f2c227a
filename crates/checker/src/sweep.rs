//! Every party walking away at each of its steps, hedged beside unhedged.

use std::sync::Arc;

use earnest_core::{
    Cause, Deal, DealError, Decimal, Deviation, Party, Rules, StepName,
    report::{Outcome, Report},
};
use indexmap::IndexMap;
use serde::Serialize;

use crate::Rehearsal;

/// One party's leaving at one step.
#[derive(Clone, Debug, Serialize)]
pub struct WalkAway {
    /// Who leaves.
    pub party: String,
    /// The step that it does not take.
    pub step: String,
    /// What follows under the hedged protocol.
    pub hedged: Aftermath,
    /// What follows under the base protocol. `None` if that has no such step.
    pub unhedged: Option<Aftermath>,
}

/// What the parties are left with.
#[derive(Clone, Debug, Serialize)]
pub struct Aftermath {
    /// How much of the deal went through.
    pub outcome: Outcome,
    /// Whether all who stayed were safe and hedged.
    pub held: bool,
    /// The assets that were locked and then came back.
    pub locked_in_vain: Vec<Idle>,
    /// Each party's net premium.
    pub premium_net: IndexMap<String, Decimal>,
    /// The same in the chains' coins, as `chain/COIN`.
    pub premium_coins: IndexMap<String, IndexMap<String, Decimal>>,
    /// What each party that stayed was owed and did not get, if anything.
    pub unpaid: IndexMap<String, Decimal>,
}

/// An asset that was locked in vain.
#[derive(Clone, Debug, Serialize)]
pub struct Idle {
    /// Its owner.
    pub party: String,
    /// How much.
    pub amount: Decimal,
    /// Of what.
    pub asset: String,
    /// For how long.
    pub locked_ms: u64,
}

impl Aftermath {
    fn of(report: &Report) -> Self {
        let refunded = report.locks.iter().filter(|lock| !lock.premium && lock.fate == Some(Cause::Refunded));
        // A losing bid comes back from an auction that has completed, and has had its chance.
        let idle = refunded.filter(|_| report.outcome != Outcome::Completed).map(|lock| Idle {
            party: lock.party.clone(),
            amount: lock.amount,
            asset: lock.symbol.clone(),
            locked_ms: lock.until_ms.map_or(0, |until_ms| until_ms.abs_diff(lock.from_ms)),
        });
        let short = report
            .parties
            .iter()
            .filter(|(_, party)| party.compliant && party.premium_net < party.premium_owed);
        Self {
            outcome: report.outcome,
            held: report.held(),
            locked_in_vain: idle.collect(),
            premium_net: report
                .parties
                .iter()
                .map(|(name, party)| (name.clone(), party.premium_net))
                .collect(),
            premium_coins: (report.parties.iter())
                .map(|(name, party)| (name.clone(), party.premium_coins.clone()))
                .collect(),
            unpaid: short.map(|(name, party)| (name.clone(), party.premium_owed)).collect(),
        }
    }
}

impl Rehearsal {
    fn hedged(&self, hedged: bool) -> Result<Self, DealError> {
        Ok(Self {
            rules: Arc::new(Rules::new(Deal { hedged, ..self.rules.deal().clone() })?),
            ..self.clone()
        })
    }

    fn walk_away(&self, party: Party, step: StepName) -> Aftermath {
        let mut cast = vec![Vec::new(); party + 1];
        cast[party].push(Deviation::Halt(step));
        Aftermath::of(&self.report(&cast))
    }

    /// Plays every walk-away under both protocols. `progress` hears of each.
    pub fn sweep(&self, mut progress: impl FnMut(usize, usize)) -> Result<Vec<WalkAway>, DealError> {
        let (hedged, base, mut rows) = (self.hedged(true)?, self.hedged(false)?, Vec::new());
        let steps_of = |party| hedged.rules.steps(party).into_iter().map(move |step| (party, step));
        let departures: Vec<(Party, StepName)> =
            (0..self.rules.deal().parties.len()).flat_map(steps_of).collect();
        for &(party, step) in &departures {
            rows.push(WalkAway {
                party: self.rules.name(party).into(),
                step: step.to_string(),
                hedged: hedged.walk_away(party, step),
                unhedged: base.rules.steps(party).contains(&step).then(|| base.walk_away(party, step)),
            });
            progress(rows.len(), departures.len());
        }
        Ok(rows)
    }
}
