//! What a compliant party is promised.

use crate::{
    Action, Amount, SoftSwap, TwoParty,
    judge::balance::{Account, Judge, Stake, SwapPromise},
};

impl SwapPromise for TwoParty {
    fn note(&self, judge: &Judge<'_>, account: &mut Account, stake: &Stake) {
        let is_inner = matches!(stake.action, Action::Lock { level } if (1..self.rounds).contains(&level));
        if is_inner && stake.payer == Some(account.party) {
            let quanta = judge.unit.quanta_in(judge.sites[stake.contract].chain, stake.amount);
            let largest = &mut account.notes.largest_inner_premium;
            *largest = Amount::new(quanta.unsigned_abs()).unwrap_or_default().max(*largest);
        }
    }

    /// A party whose principal is not swapped nets the premium on the largest amount that it locked, its
    /// first deposit apart. Each party's principal is in the contract of its own number.
    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        if account.change(account.party) < 0 {
            return Some(Amount::ZERO);
        }
        let principal = self.transfers.get(account.party).filter(|_| !account.in_vain.is_empty());
        let on_principal = principal.map_or(Amount::ZERO, |transfer| judge.quanta(transfer.premium));
        let on_premium =
            account.notes.largest_inner_premium.times_rounded_up(self.rate.unwrap_or_default())?;
        Some(on_premium.max(on_principal))
    }
}

/// Soft deadlines take nothing from the promise.
impl SwapPromise for SoftSwap {
    fn note(&self, judge: &Judge<'_>, account: &mut Account, stake: &Stake) {
        self.swap.note(judge, account, stake);
    }

    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        self.swap.owed(judge, account)
    }
}
