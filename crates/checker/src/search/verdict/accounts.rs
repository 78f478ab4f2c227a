//! The final states, sorted by what core's judge makes of their balances.

use std::collections::BTreeMap;

use earnest_core::{
    Amount, Funds, Party,
    probe::{Account, Judge, Stake},
};

use super::settle::Fates;
use crate::search::diagram::{ALL, NONE, States, Store};

/// What a stake adds to a party's net premium.
pub(super) fn gain(judge: &Judge<'_>, party: Party, stake: &Stake) -> i128 {
    judge.account(party, [stake]).take_premium()
}

/// Adds up the stakes in every state of `last` at once. Each total comes with a set that holds just those
/// states of `last` that have it.
fn totals<T: Ord + Clone>(
    store: &mut Store<'_>,
    fates: &[Fates],
    last: States,
    zero: T,
    add: impl Fn(&T, &Stake) -> T,
) -> BTreeMap<T, States> {
    let mut totals = BTreeMap::from([(zero.clone(), ALL)]);
    let counts = |fates: &&Fates| fates.ways.iter().any(|fate| add(&zero, &fate.stake) != zero);
    for fates in fates.iter().rev().filter(counts) {
        let mut next = BTreeMap::new();
        for (total, before) in totals {
            let mut ways = BTreeMap::from([(total.clone(), fates.absent)]);
            for fate in &fates.ways {
                store.add(ways.entry(add(&total, &fate.stake)).or_default(), fate.states);
            }
            for (total, states) in ways {
                let states = store.and(before, states);
                if store.overlaps(states, last) {
                    store.add(next.entry(total).or_default(), states);
                }
            }
        }
        totals = next;
    }
    totals
}

/// A party's accounts, less their net premiums: those are too many to list, and are plain sums.
pub(super) fn accounts(
    store: &mut Store<'_>,
    judge: &Judge<'_>,
    party: Party,
    fates: &[Fates],
    last: States,
) -> BTreeMap<Account, States> {
    totals(store, fates, last, Account::new(party), |account, stake| {
        let mut account = account.clone();
        judge.enter(&mut account, stake);
        account.take_premium();
        account
    })
}

/// The states in which money is never paid out.
pub(super) fn stuck(store: &mut Store<'_>, fates: &[Fates]) -> States {
    let ways = fates.iter().flat_map(|fates| &fates.ways);
    let unpaid = ways.filter(|fate| fate.stake.paid.is_empty() && fate.stake.amount > Amount::ZERO);
    unpaid.fold(NONE, |sum, fate| store.or(sum, fate.states))
}

/// The states in which a contract pays out more or less than it took in.
pub(super) fn unbalanced(
    store: &mut Store<'_>,
    fates: &[Fates],
    contracts: &[usize],
    last: States,
) -> States {
    let mut unbalanced = NONE;
    for &contract in contracts {
        for funds in [Funds::Asset, Funds::Premium] {
            let counts = |stake: &Stake| {
                (stake.contract, stake.action.funds()) == (contract, Some(funds)) && !stake.paid.is_empty()
            };
            let add = |sum: &i128, stake: &Stake| {
                sum.saturating_add(if counts(stake) { stake.surplus() } else { 0 })
            };
            for (_, states) in totals(store, fates, last, 0, add).into_iter().filter(|total| total.0 != 0) {
                store.add(&mut unbalanced, states);
            }
        }
    }
    unbalanced
}
