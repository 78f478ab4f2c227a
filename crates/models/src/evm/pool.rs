//! Waiting transactions: geth's rules for taking them, and which of them a block takes.

use std::{cmp::Reverse, sync::Arc};

use alloy_primitives::{Address, U256};

use super::{Transaction, chain::Prices, host::State, refused};
use crate::Refusal;

#[derive(Clone)]
pub(super) struct Waiting {
    pub(super) transaction: Arc<Transaction>,
    /// No earlier block takes it.
    pub(super) from_height: u64,
    /// It goes first, whatever it pays.
    pub(super) is_favoured: bool,
}

#[derive(Clone, Default)]
pub(super) struct Pool(pub(super) Vec<Waiting>);

fn is_a_tenth_more(new: u128, old: u128) -> bool {
    new > old && U256::from(new) >= U256::from(old) * U256::from(110) / U256::from(100)
}

fn share_a_nonce(one: &Transaction, other: &Transaction) -> bool {
    one.from == other.from && one.nonce.is_some() && one.nonce == other.nonce
}

impl Pool {
    pub(super) fn transactions(&self) -> impl Iterator<Item = &Transaction> {
        self.0.iter().map(|waiting| waiting.transaction.as_ref())
    }

    /// The first nonce that neither a block nor the pool has.
    pub(super) fn next_nonce(&self, state: &State, from: Address) -> u64 {
        let is_free =
            |nonce: &u64| !self.transactions().any(|it| it.from == from && it.nonce == Some(*nonce));
        (state.nonce(from)..).find(is_free).unwrap_or(u64::MAX)
    }

    /// One that pays under the base fee, or leaves a gap in the nonces, is taken and waits.
    pub(super) fn admit(&self, new: &Transaction, state: &State, prices: Prices) -> Result<(), Refusal> {
        if self.transactions().any(|old| old.hash == new.hash) {
            return Err(refused("already known"));
        }
        if new.max_tip == 0 {
            return Err(refused("transaction gas price below minimum: gas tip cap 0, minimum needed 1"));
        }
        check_nonce(new, state)?;
        let (balance, cost) = (state.balance(new.from), prices.most_cost(new));
        let others = self.transactions().filter(|old| old.from == new.from && !share_a_nonce(old, new));
        let queued = others.fold(U256::ZERO, |sum, old| sum.saturating_add(prices.most_cost(old)));
        let queued = if cost > balance { U256::ZERO } else { queued };
        if let Some(over) = queued.saturating_add(cost).checked_sub(balance).filter(|over| !over.is_zero()) {
            let queued = if queued.is_zero() { String::new() } else { format!("queued cost {queued}, ") };
            let figures = format!("balance {balance}, {queued}tx cost {cost}, overshot {over}");
            return Err(refused(format!("insufficient funds for gas * price + value: {figures}")));
        }
        match self.transactions().find(|old| share_a_nonce(old, new)) {
            Some(old)
                if !is_a_tenth_more(new.max_fee, old.max_fee)
                    || !is_a_tenth_more(new.max_tip, old.max_tip) =>
            {
                Err(refused("replacement transaction underpriced"))
            }
            _ => Ok(()),
        }
    }

    pub(super) fn insert(&mut self, new: Waiting) {
        self.0.retain(|old| !share_a_nonce(&old.transaction, &new.transaction));
        self.0.push(new);
    }

    /// Takes out what a block would take next: the first that is favoured, or else the first with the best tip.
    pub(super) fn take_best(
        &mut self,
        state: &State,
        height: u64,
        prices: Prices,
    ) -> Option<Arc<Transaction>> {
        let rank = |Waiting { transaction, from_height, is_favoured }: &Waiting| {
            let price = transaction.price(prices.base_fee);
            let is_ready = *from_height <= height
                && (*is_favoured || price >= prices.base_fee.saturating_add(prices.tip))
                && transaction.nonce.is_none_or(|nonce| {
                    nonce == state.nonce(transaction.from)
                        && prices.most_cost(transaction) <= state.balance(transaction.from)
                });
            is_ready.then_some(Reverse(if *is_favoured { u128::MAX } else { price }))
        };
        let ranked = self.0.iter().enumerate().filter_map(|(place, waiting)| Some((rank(waiting)?, place)));
        let (_, place) = ranked.min()?;
        Some(self.0.remove(place).transaction)
    }

    /// Drops those whose nonce a block has used, or whose sender it has left unable to pay.
    pub(super) fn prune(&mut self, state: &State, prices: Prices) {
        self.0.retain(|Waiting { transaction, .. }| {
            check_nonce(transaction, state).is_ok()
                && prices.most_cost(transaction) <= state.balance(transaction.from)
        });
    }
}

pub(super) fn check_nonce(transaction: &Transaction, state: &State) -> Result<(), Refusal> {
    match (transaction.nonce, state.nonce(transaction.from)) {
        (Some(nonce), next) if nonce < next => {
            Err(refused(format!("nonce too low: next nonce {next}, tx nonce {nonce}")))
        }
        _ => Ok(()),
    }
}
