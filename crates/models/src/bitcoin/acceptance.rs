//! Whether a pool takes a transaction, and what that replaces.

use std::sync::Arc;

use bitcoin::Transaction;

use super::{
    Entry,
    chain::Chain,
    entry::coins,
    pool::{Pool, holds, rate, totals},
    rejected,
};
use crate::Refusal;

const MOST_REPLACED: usize = 100;
const TRUC_VSIZE: u64 = 10_000;
const TRUC_CHILD_VSIZE: u64 = 1_000;
const FAMILY_VSIZE: u64 = 101_000;

/// The rules of one pool.
#[derive(Clone, Copy)]
pub(super) struct Policy {
    pub(super) version: u32,
    /// In satoshis for a virtual byte, when the pool is full.
    pub(super) least_rate: u64,
}

impl Policy {
    /// The least rate that is relayed, and that a replacement must add, for a thousand virtual bytes.
    pub(super) fn relay_rate(self) -> u64 {
        if self.version >= 290_100 { 100 } else { 1000 }
    }

    fn relay_fee(self, vsize: u64) -> u64 {
        (self.relay_rate() * vsize).div_ceil(1000)
    }

    fn has_clusters(self) -> bool {
        self.version >= 310_000
    }
}

fn missing_inputs() -> Refusal {
    Refusal::new(-25, "bad-txns-inputs-missingorspent")
}

fn named(entry: &Entry) -> String {
    format!("tx {} (wtxid={})", entry.txid, entry.wtxid)
}

impl Pool {
    /// Finds what a transaction spends.
    pub(super) fn resolve(&self, chain: &Chain, transaction: &Transaction) -> Result<Arc<Entry>, Refusal> {
        let spent = transaction.input.iter().map(|input| self.output(chain, input.previous_output).cloned());
        let spent = spent.collect::<Option<_>>().ok_or_else(missing_inputs)?;
        Entry::new(transaction.clone(), spent).map(Arc::new)
    }

    /// The rules of consensus that a block or a reorg can turn against a transaction.
    pub(super) fn check_spendable(&self, chain: &Chain, entry: &Entry) -> Result<(), Refusal> {
        if entry.transaction.input.iter().any(|input| self.output(chain, input.previous_output).is_none()) {
            return Err(missing_inputs());
        }
        chain.check_final(&entry.transaction)
    }

    /// What must leave if the transaction is to enter.
    pub(super) fn admit(
        &self,
        chain: &Chain,
        entry: &Arc<Entry>,
        policy: Policy,
    ) -> Result<Vec<Arc<Entry>>, Refusal> {
        entry.check_standard(policy.version)?;
        self.check_spendable(chain, entry)?;
        let floors = [
            ("mempool min", policy.least_rate.saturating_mul(entry.vsize)),
            ("min relay", policy.relay_fee(entry.vsize)),
        ];
        if let Some((name, least)) = floors.iter().find(|(_, least)| entry.fee < *least) {
            return Err(rejected(format!("{name} fee not met, {} < {least}", entry.fee)));
        }
        let mut conflicts: Vec<_> =
            self.entries().filter(|other| other.conflicts_with(entry)).cloned().collect();
        let mut ancestors = self.with_ancestors(entry);
        ancestors.pop();
        let sibling = self.check_truc(entry, &ancestors, &conflicts)?;
        let remark = if sibling.is_some() { " (including sibling eviction)" } else { "" };
        conflicts.extend(sibling);
        if let Some(both) = ancestors.iter().find(|ancestor| holds(&conflicts, ancestor.txid)) {
            let why = format!("{} spends conflicting transaction {}", entry.txid, both.txid);
            return Err(rejected(format!("bad-txns-spends-conflicting-tx, {why}")));
        }
        let replaced = self.with_descendants(|pooled| holds(&conflicts, pooled.entry.txid));
        self.check_family(entry, &ancestors, &replaced, policy)?;
        if !conflicts.is_empty() {
            self.check_replacement(entry, &conflicts, &replaced, policy)
                .map_err(|(reason, why)| rejected(format!("{reason}{remark}, {why}")))?;
        }
        entry.check_scripts()?;
        Ok(replaced)
    }

    pub(super) fn least_fee(&self, entry: &Entry, policy: Policy) -> u64 {
        let replaced = self.with_descendants(|pooled| pooled.entry.conflicts_with(entry));
        let conflicts = replaced.iter().filter(|old| old.conflicts_with(entry));
        let rates = conflicts.map(|old| rate((old.fee, old.vsize)) + 1).chain([policy.least_rate * 1000]);
        let by_rate = rates.map(|rate| (rate * entry.vsize).div_ceil(1000));
        by_rate.fold(totals(&replaced).0 + policy.relay_fee(entry.vsize), u64::max)
    }

    /// BIP 431. Gives the parent's other child, if that has to be outbid.
    fn check_truc(
        &self,
        entry: &Entry,
        ancestors: &[Arc<Entry>],
        conflicts: &[Arc<Entry>],
    ) -> Result<Option<Arc<Entry>>, Refusal> {
        let violation = |why: String| Err(rejected(format!("TRUC-violation, {why}")));
        let described = |entry: &Entry| {
            format!("{}version=3 {}", if entry.is_truc() { "" } else { "non-" }, named(entry))
        };
        if let Some(other) = ancestors.iter().find(|ancestor| ancestor.is_truc() != entry.is_truc()) {
            return violation(format!("{} cannot spend from {}", described(entry), described(other)));
        }
        if !entry.is_truc() {
            return Ok(None);
        }
        let too_big = |kind: &str, most: u64| {
            violation(format!(
                "version=3 {kind}{} is too big: {} > {most} virtual bytes",
                named(entry),
                entry.vsize
            ))
        };
        let parent = match ancestors {
            _ if entry.vsize > TRUC_VSIZE => return too_big("", TRUC_VSIZE),
            [] => return Ok(None),
            [_] if entry.vsize > TRUC_CHILD_VSIZE => return too_big("child ", TRUC_CHILD_VSIZE),
            [parent] => parent,
            _ => return violation(format!("{} would have too many ancestors", named(entry))),
        };
        match &self.family_of(parent.txid)[1..] {
            children if children.iter().any(|child| holds(conflicts, child.txid)) => Ok(None),
            [] => Ok(None),
            [sibling] => Ok(Some(sibling.clone())),
            _ => violation(format!("{} would exceed descendant count limit", named(parent))),
        }
    }

    fn check_family(
        &self,
        entry: &Entry,
        ancestors: &[Arc<Entry>],
        replaced: &[Arc<Entry>],
        policy: Policy,
    ) -> Result<(), Refusal> {
        let most = if policy.has_clusters() { 64 } else { 25 };
        let is_full =
            |family: &[Arc<Entry>]| family.len() >= most || totals(family).1 + entry.vsize > FAMILY_VSIZE;
        let crowded = ancestors.iter().find(|ancestor| {
            let mut family = self.family_of(ancestor.txid);
            family.retain(|member| !holds(replaced, member.txid));
            is_full(&family)
        });
        let why = match crowded {
            Some(ancestor) => format!("too many descendants for tx {} [limit: {most}]", ancestor.txid),
            None if is_full(ancestors) => format!("too many unconfirmed ancestors [limit: {most}]"),
            None => return Ok(()),
        };
        Err(rejected(match policy.has_clusters() {
            true => "too-large-cluster".into(),
            false => format!("too-long-mempool-chain, {why}"),
        }))
    }

    fn check_replacement(
        &self,
        entry: &Entry,
        conflicts: &[Arc<Entry>],
        replaced: &[Arc<Entry>],
        policy: Policy,
    ) -> Result<(), (&'static str, String)> {
        let refuse =
            |reason, why: String| Err((reason, format!("rejecting replacement {}{why}", entry.txid)));
        let new_rate = rate((entry.fee, entry.vsize));
        let dearer = conflicts.iter().map(|old| rate((old.fee, old.vsize))).find(|old| new_rate <= *old);
        if !policy.has_clusters() {
            if let Some(old_rate) = dearer {
                let [new, old] = [new_rate, old_rate].map(|rate| format!("{:.8} BTC/kvB", rate as f64 / 1e8));
                return refuse("insufficient fee", format!("; new feerate {new} <= old feerate {old}"));
            }
            if replaced.len() > MOST_REPLACED {
                let why = format!("; too many potential replacements ({} > {MOST_REPLACED})", replaced.len());
                return refuse("too many potential replacements", why);
            }
            let added = entry.transaction.input.iter().position(|input| {
                let parent = self.get(input.previous_output.txid);
                parent.is_some_and(|parent| !conflicts.iter().any(|old| old.spends_from(&parent.entry)))
            });
            if let Some(index) = added {
                let why = format!("replacement {} adds unconfirmed input, idx {index}", entry.txid);
                return Err(("replacement-adds-unconfirmed", why));
            }
        }
        let (old_fees, relay_fee) = (totals(replaced).0, policy.relay_fee(entry.vsize));
        let Some(added) = entry.fee.checked_sub(old_fees) else {
            let why = format!(", less fees than conflicting txs; {} < {}", coins(entry.fee), coins(old_fees));
            return refuse("insufficient fee", why);
        };
        if added < relay_fee {
            let why =
                format!(", not enough additional fees to relay; {} < {}", coins(added), coins(relay_fee));
            return refuse("insufficient fee", why);
        }
        match dearer {
            Some(_) => {
                Err(("replacement-failed", "insufficient feerate: does not improve feerate diagram".into()))
            }
            None => Ok(()),
        }
    }
}
