//! The agent's money on one chain, and how much of it is promised.

use std::collections::HashMap;

use earnest_core::Amount;
use earnest_link::Balance;

#[derive(Clone, Copy, Debug, Default)]
struct Account {
    /// As last read from the chain, less the payments that were on their way.
    balance: u128,
    /// Where money comes in whole coins, those that nothing held then.
    loose: u128,
    /// What signed deals may still call for.
    reserved: u128,
    /// What has left the account, and may not have been deducted from `balance`.
    spent: u128,
    /// The part of `spent` that the reading under way is sure to reflect.
    spent_before_reading: u128,
}

#[derive(Debug, Default)]
pub(crate) struct Purse {
    /// By symbol.
    accounts: HashMap<String, Account>,
    /// The part of the coin that is reserved for fees.
    pub(crate) for_fees: u128,
    /// The head at which the balances were last read.
    read_at: Option<u64>,
    /// The head at which the reading under way began.
    reading_at: Option<u64>,
}

impl Purse {
    fn change(&mut self, symbol: &str, change: impl FnOnce(&mut Account)) {
        match self.accounts.get_mut(symbol) {
            Some(account) => change(account),
            None => change(self.accounts.entry(symbol.into()).or_default()),
        }
    }

    fn amount(&self, symbol: &str, units: impl FnOnce(&Account) -> u128) -> Amount {
        Amount::new(self.accounts.get(symbol).map_or(0, units)).unwrap_or(Amount::MAX)
    }

    pub(crate) fn free(&self, symbol: &str) -> Amount {
        self.amount(symbol, |own| own.balance.saturating_sub(own.reserved).saturating_sub(own.spent))
    }

    /// What a new deal could have of that.
    pub(crate) fn loose(&self, symbol: &str) -> Amount {
        self.free(symbol).min(self.amount(symbol, |own| own.loose))
    }

    /// As last read, with what is set aside.
    pub(crate) fn balance(&self, symbol: &str) -> Amount {
        self.amount(symbol, |own| own.balance.saturating_sub(own.spent))
    }

    pub(crate) fn reserved(&self, symbol: &str) -> Amount {
        self.amount(symbol, |own| own.reserved)
    }

    pub(crate) fn reserve(&mut self, symbol: &str, amount: Amount) {
        self.change(symbol, |own| own.reserved = own.reserved.saturating_add(amount.units()));
    }

    /// Undoes a reservation, out of which `spent` has left the account.
    pub(crate) fn release(&mut self, symbol: &str, amount: Amount, spent: Amount) {
        self.change(symbol, |own| {
            own.reserved = own.reserved.saturating_sub(amount.units());
            own.spent = own.spent.saturating_add(spent.units());
        });
    }

    /// Has the next spending read the balances afresh, though no block has come.
    pub(crate) fn distrust_reading(&mut self) {
        self.read_at = None;
    }

    pub(crate) fn was_read_since(&self, height: u64) -> bool {
        self.read_at >= Some(height)
    }

    /// Begins a reading, unless one is under way. Many deals share it.
    pub(crate) fn begin_reading(&mut self, height: u64) -> bool {
        if self.reading_at.is_some() {
            return false;
        }
        self.reading_at = Some(height);
        self.accounts.values_mut().for_each(|own| own.spent_before_reading = own.spent);
        true
    }

    pub(crate) fn abandon_reading(&mut self) {
        self.reading_at = None;
    }

    /// All that was seen spent before the question is in the answer. What was seen since may be too, and is then
    /// counted twice until the next reading, which errs on the safe side.
    pub(crate) fn end_reading<'a>(&mut self, balances: impl Iterator<Item = (&'a str, Balance)>) {
        self.read_at = self.reading_at.take();
        for (symbol, balance) in balances {
            self.change(symbol, |own| {
                own.balance = balance.total.units().saturating_sub(balance.leaving.units());
                own.loose = balance.total.units().saturating_sub(balance.held.units());
                own.spent = own.spent.saturating_sub(std::mem::take(&mut own.spent_before_reading));
            });
        }
    }
}
