//! Which endpoint's view of the chain is taken, and what a reorg means for the calls that were reported.
//!
//! An endpoint can hide a call, and a contract never forgets one. So of those that are at the chain's present, the
//! one that shows the most calls is right.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::B256;
use earnest_core::{ContractId, DealId};
use earnest_link::{Event, Head};

use crate::read::trail::{Block, Logged};
use crate::read::watched::WatchedContract;
use crate::rpc::heads::Now;
use crate::rpc::types::Header;

/// All the calls of some contracts up to one endpoint's head, by the contracts' ids.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct View {
    pub(crate) tip: Header,
    pub(crate) confirmed: Header,
    pub(crate) calls: BTreeMap<B256, Vec<Logged>>,
}

impl View {
    /// The one to take. Of equals, the first.
    pub(crate) fn best<'a>(views: &[&'a Self], contracts: &[&WatchedContract], now: Now) -> Option<&'a Self> {
        let latest_ms = now.latest(&Vec::from_iter(views.iter().map(|view| view.tip.time_ms())))?;
        let covers = |view: &Self| contracts.iter().all(|contract| view.calls.contains_key(&contract.id()));
        let alive =
            views.iter().copied().filter(|view| covers(view) && now.is_alive(view.tip.time_ms(), latest_ms));
        alive.min_by_key(|view| {
            let calls: usize = contracts.iter().map(|contract| view.all(contract).len()).sum();
            // A node can follow the head while the block that it calls final is stuck.
            let unconfirmed_ms = view.tip.time_ms().saturating_sub(view.confirmed.time_ms());
            Reverse((calls, unconfirmed_ms <= now.confirming_ms, now.is_fresh(view.tip.time_ms(), latest_ms)))
        })
    }

    /// Two blocks can have one timestamp, so the next may be no later than the confirmed one.
    pub(crate) fn head(&self) -> Head {
        let (height, hash) = (self.confirmed.height(), self.confirmed.hash.0);
        Head { height, hash, next_ms: self.confirmed.time_ms(), tip_ms: self.tip.time_ms() }
    }

    fn all(&self, contract: &WatchedContract) -> &[Logged] {
        self.calls.get(&contract.id()).map_or(&[], Vec::as_slice)
    }

    pub(crate) fn confirmed(&self, contract: &WatchedContract) -> &[Logged] {
        let all = self.all(contract);
        &all[..all.partition_point(|logged| logged.block.height <= self.confirmed.height())]
    }
}

/// How many calls at the start of two lists are the same to the rules, which know a call's step and not its block.
pub(crate) fn in_common(contract: &WatchedContract, one: &[Logged], other: &[Logged]) -> usize {
    let step =
        |logged: &Logged| logged.time_ms.map(|time_ms| contract.contract.agreement.clock().step_at(time_ms));
    let is_same =
        |(a, b): &(&Logged, &Logged)| a.action == b.action && (a.block == b.block || step(a) == step(b));
    one.iter().zip(other).take_while(is_same).count()
}

/// The calls that have been reported as confirmed. It outlasts any one stream.
#[derive(Default)]
pub(crate) struct Relied {
    calls: BTreeMap<(DealId, ContractId), Vec<Logged>>,
    /// The deals in which one of them is undone.
    pub(crate) reorged: BTreeSet<DealId>,
    /// The last head that was streamed.
    pub(crate) head: Option<Head>,
}

impl Relied {
    /// Relies on a view too, and notes the deals that it contradicts. `false` if it is too old to tell.
    pub(crate) fn advance(&mut self, view: &View, contracts: &[&WatchedContract]) -> bool {
        let mut reorged = BTreeSet::new();
        for contract in contracts {
            let relied = self.calls.get(&contract.key()).map_or(&[][..], Vec::as_slice);
            match relied.get(in_common(contract, relied, view.all(contract))) {
                Some(lost)
                    if (lost.time_ms, lost.block.height) > (Some(view.tip.time_ms()), view.tip.height()) =>
                {
                    return false;
                }
                Some(_) => _ = reorged.insert(contract.deal()),
                None => {}
            }
        }
        for contract in contracts.iter().filter(|contract| !reorged.contains(&contract.deal())) {
            let (relied, confirmed) =
                (self.calls.entry(contract.key()).or_default(), view.confirmed(contract));
            if confirmed.len() >= relied.len() && relied != confirmed {
                *relied = confirmed.to_vec();
            }
        }
        (self.reorged, self.head) = (reorged, Some(view.head()));
        true
    }

    /// Relies on a view in place of all that was reported of these contracts, and returns its calls.
    pub(crate) fn replace(&mut self, view: &View, contracts: &[&WatchedContract]) -> Vec<Event> {
        for contract in contracts {
            self.calls.insert(contract.key(), view.confirmed(contract).to_vec());
            self.reorged.remove(&contract.deal());
        }
        contracts.iter().flat_map(|contract| contract.events(view.confirmed(contract), 0)).collect()
    }

    pub(crate) fn forget(&mut self, key: (DealId, ContractId)) {
        self.calls.remove(&key);
        self.reorged.remove(&key.0);
    }

    pub(crate) fn of(&self, contract: &WatchedContract) -> &[Logged] {
        self.calls.get(&contract.key()).map_or(&[], Vec::as_slice)
    }

    /// The newest block with a call that is relied on, and not known to be undone. While it stands, they all do.
    pub(crate) fn newest_block(&self, is_watched: impl Fn(&(DealId, ContractId)) -> bool) -> Option<Block> {
        let standing = self.calls.iter().filter(|(key, _)| is_watched(key) && !self.reorged.contains(&key.0));
        standing.filter_map(|(_, calls)| Some(calls.last()?.block)).max_by_key(|block| block.height)
    }
}
