//! What a compliant party is promised.

use crate::{
    Amount, Digraph,
    judge::balance::{Account, Judge, Stake, SwapPromise},
};

impl SwapPromise for Digraph {
    fn note(&self, _: &Judge<'_>, _: &mut Account, _: &Stake) {}

    fn owed(&self, judge: &Judge<'_>, account: &Account) -> Option<Amount> {
        judge.owed_on_transfers(account)
    }
}
