//! What a compliant party is promised: all that a swap promises, and a premium on each deposit that it made in
//! vain, its first ones apart.

use std::collections::{BTreeMap, BTreeSet};

use crate::{
    Action, Amount, Bootstrapped, Funds,
    judge::balance::{Account, Judge, Stake, SwapPromise},
};

fn level_of(action: Action) -> usize {
    match action {
        Action::LevelPremium { level, .. } => level,
        _ => usize::from(action.funds() == Some(Funds::Premium)),
    }
}

impl Bootstrapped {
    /// The percentage of the largest deposit that the plan asks for at a level.
    fn premium_at(&self, judge: &Judge<'_>, level: usize) -> Option<Amount> {
        let mut deposits: BTreeMap<_, Amount> = BTreeMap::new();
        for line in judge.shape.premiums().into_iter().filter(|line| level_of(line.action) == level) {
            let deposit = deposits.entry((line.contract, line.payer)).or_default();
            *deposit = deposit.checked_add(line.quanta)?;
        }
        deposits.into_values().max().unwrap_or_default().times_rounded_up(self.rate.unwrap_or_default())
    }
}

impl SwapPromise for Bootstrapped {
    fn note(&self, _: &Judge<'_>, account: &mut Account, stake: &Stake) {
        let level = level_of(stake.action);
        if stake.payer != Some(account.party) || level >= self.rounds {
            return;
        }
        let lowest = &mut account.notes.lowest_level;
        lowest.take_if(|(known, _)| *known > level);
        let (known, contracts) = lowest.get_or_insert((level, BTreeSet::new()));
        contracts.extend((*known == level).then_some(stake.contract));
    }

    /// A compliant party goes on to the next level as soon as one is activated. So the last at which it paid
    /// in is the one that never was, whatever the contracts say.
    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        match &account.notes.lowest_level {
            Some((level @ 1.., contracts)) => {
                self.premium_at(judge, *level)?.checked_mul(contracts.len() as u128)
            }
            _ => judge.owed_on_transfers(account),
        }
    }
}
