//! What the books of a played deal show: how each party fared, and what no contract should ever do.

use std::collections::BTreeMap;

use crate::{
    ContractId, Funds, Standing,
    judge::{
        balance::{Judge, Stake},
        fault::Fault,
    },
};

/// A deal judged by its balances.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Audit {
    /// How each party fared.
    pub standings: Vec<Standing>,
    /// What else is wrong, the gravest first.
    pub faults: Vec<Fault>,
}

impl Audit {
    /// Judges the stakes that have been paid out or never will be. `claims_completion` is whether the
    /// contracts say that the deal went through, and `is_all` whether they hold no other stake.
    pub(crate) fn of(judge: &Judge<'_>, stakes: &[Stake], claims_completion: bool, is_all: bool) -> Self {
        let mut audit = Self { standings: Vec::new(), faults: contract_faults(stakes) };

        for party in 0..judge.deal.parties.len() {
            let account = judge.account(party, stakes);
            audit.standings.push(judge.standing(&account));
            if claims_completion && !judge.is_as_agreed(&account) {
                audit.faults.push(Fault::OffTerms { party });
            }
            audit.faults.extend(judge.fault(&account).filter(|_| is_all));
        }
        audit.faults.sort_unstable();
        audit.faults.dedup();
        audit
    }
}

/// A brokered contract pays one stake out of another, so only its totals must match.
fn contract_faults(stakes: &[Stake]) -> Vec<Fault> {
    let mut faults = Vec::new();
    let mut surpluses: BTreeMap<(ContractId, bool), i128> = BTreeMap::new();
    for stake in stakes.iter().filter(|stake| stake.surplus() != 0) {
        if stake.paid.is_empty() {
            faults.push(Fault::Stuck { contract: stake.contract });
        } else {
            let is_premium = stake.action.funds() == Some(Funds::Premium);
            let surplus = surpluses.entry((stake.contract, is_premium)).or_default();
            *surplus = surplus.saturating_add(stake.surplus());
        }
    }
    let unbalanced = surpluses.into_iter().filter(|&(_, surplus)| surplus != 0);
    faults.extend(unbalanced.map(|((contract, _), _)| Fault::Unbalanced { contract }));
    faults
}
