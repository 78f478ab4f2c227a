//! All that the client knows, and all that it decides. Nothing here does I/O or reads a clock.
//!
//! [`Monitor::apply`] takes what the node has shown. [`Monitor::decide`] takes a job that is due, or the node's answer
//! to a transaction, and says what to send next. [`Monitor::notes`] is what must outlive the process.

mod bidding;
mod blocks;
mod imported;
mod jobs;
mod leg;
mod locking;
mod notes;
mod payments;
mod replacements;
mod reports;
mod strays;
#[cfg(test)]
mod tests;

use std::{
    collections::{BTreeMap, BTreeSet, btree_map::Entry},
    sync::Arc,
};

use bitcoin::{BlockHash, OutPoint, Transaction, Txid, hashes::Hash};
use earnest_core::{ContractId, DealId};
use earnest_link::{Contract, Tracked};

pub(crate) use self::{
    bidding::{Decision, Input, Reception},
    blocks::{News, Past, Search},
    jobs::{Job, Questions},
    reports::{Told, as_written},
};
use self::{blocks::Progress, leg::LegMonitor, payments::Payment, strays::Stray};
use crate::{
    Error, Settings,
    fees::Rate,
    wallet::{
        coins::{Coin, Coins},
        keys::{Keys, Tag},
    },
};

pub(crate) type LegId = (DealId, ContractId);

pub(crate) fn id_of(contract: &Contract) -> LegId {
    (contract.agreement.id(), contract.id)
}

/// The node's tip, when the monitor last stood there.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Moment {
    pub(crate) height: u32,
    pub(crate) hash: BlockHash,
    /// The median time past.
    pub(crate) time_ms: u64,
}

/// What the node's pool has answered to [`Questions`]. One that failed has no answer here.
#[derive(Default)]
pub(crate) struct Pool {
    pub(crate) spenders: BTreeMap<OutPoint, Transaction>,
    /// The client's own transactions that it is known to lack.
    pub(crate) gone: BTreeSet<Txid>,
    /// The height of the last confirmed block that the node is known to have lost in a reorg.
    pub(crate) deep_reorg: Option<u32>,
}

pub(crate) struct Monitor {
    settings: Settings,
    keys: Arc<Keys>,
    progress: Progress,
    coins: Coins,
    legs: BTreeMap<LegId, LegMonitor>,
    /// The wallet's locks in deals whose terms are lost.
    strays: Vec<Stray>,
    /// The oldest first.
    payments: Vec<Payment>,
    /// The keys of the deals that have been played and forgotten in this process.
    spent_keys: BTreeSet<Tag>,
    now: Moment,
    going: Rate,
    pool: Pool,
}

impl Monitor {
    pub(crate) fn new(settings: Settings, keys: Arc<Keys>) -> Self {
        Self {
            progress: Progress::default(),
            coins: Coins::default(),
            legs: BTreeMap::new(),
            strays: Vec::new(),
            payments: Vec::new(),
            spent_keys: BTreeSet::new(),
            now: Moment { height: 0, hash: BlockHash::all_zeros(), time_ms: 0 },
            going: settings.fallback_rate(),
            pool: Pool::default(),
            settings,
            keys,
        }
    }

    pub(crate) fn now(&self) -> Moment {
        self.now
    }

    pub(crate) fn going(&self) -> Rate {
        self.going
    }

    pub(crate) fn coins(&self) -> &Coins {
        &self.coins
    }

    /// The highest block that has its confirmations.
    fn confirmed(&self) -> u32 {
        self.settings.confirmed_under(self.now.height)
    }

    pub(crate) fn track(
        &mut self,
        Tracked { contract, preparation, is_lock_wanted }: &Tracked,
    ) -> Result<(), Error> {
        let leg = match self.legs.entry(id_of(contract)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(LegMonitor::new(contract.clone(), &self.keys, None)?),
        };
        (leg.is_tracked, leg.record.is_over, leg.is_lock_wanted) = (true, false, *is_lock_wanted);
        preparation.iter().for_each(|preparation| leg.brief(preparation));
        self.strays.retain(|stray| !leg.has_made(&stray.hint));
        Ok(())
    }

    /// A leg with a claim is followed for two days more, so that the claim is sent again after a deep reorg.
    pub(crate) fn forget(&mut self, id: LegId) {
        let Some(leg) = self.legs.get_mut(&id) else { return };
        self.spent_keys.extend(leg.tag().filter(|_| !leg.calls().is_empty()));
        if leg.claims().next().is_some() {
            (leg.is_tracked, leg.is_lock_wanted, leg.record.is_over) = (false, false, true);
            leg.relied_on.clear();
        } else {
            self.legs.remove(&id);
        }
    }

    /// The coins that deals and payments have.
    fn reserved(&self) -> BTreeSet<OutPoint> {
        let of_payments = self.waiting_payments().flat_map(|payment| self.inputs_of(payment));
        self.legs.values().flat_map(LegMonitor::reserved).copied().chain(of_payments).collect()
    }

    /// The confirmed coins that no deal or payment has.
    pub(crate) fn free_coins(&self) -> Vec<Coin> {
        let reserved = self.reserved();
        let ripe = self.coins.unspent().filter(|mined| mined.is_ripe(self.now.height, self.confirmed()));
        ripe.map(|mined| mined.coin).filter(|coin| !reserved.contains(&coin.outpoint)).collect()
    }
}
