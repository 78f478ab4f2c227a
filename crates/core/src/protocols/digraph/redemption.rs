//! The size of the redemption premiums for one key, in quanta, under either scheme.

use rustc_hash::FxHashMap;

use super::graph::Graph;
use crate::{Amount, DealError, Party, Scheme, Set};

/// How many transfers scheme `paths` may visit for one key, and for all of a deal's keys. The complete
/// digraph on 12 parties fits, and the refusal of a larger one takes milliseconds.
const KEY_BUDGET: usize = 250_000;
const DEAL_BUDGET: usize = 2_500_000;

#[derive(Clone, Debug)]
pub(super) struct Redemption {
    /// For each transfer, the premium; under `paths`, the largest over all paths.
    pub(super) largest: Vec<Amount>,
    /// What the key's leader deposits for it in all.
    pub(super) leader_total: Amount,
    /// Under `paths`: what a party deposits in all when the path's parties, itself included, are this set.
    passthrough: FxHashMap<(Party, Set), Amount>,
}

impl Redemption {
    /// The premiums for each of these leaders' keys.
    pub(super) fn for_each(graph: &Graph, scheme: Scheme, leaders: &[Party]) -> Result<Vec<Self>, DealError> {
        let mut deal_budget = DEAL_BUDGET;
        let mut one = |leader: Party| {
            let mut sized = Self::flat(graph, leader)?;
            sized.leader_total = match scheme {
                Scheme::Tree => sized.along_tree(graph, leader).ok_or(DealError::PremiumOverflow)?,
                Scheme::Paths => {
                    let granted = KEY_BUDGET.min(deal_budget);
                    let mut left = granted;
                    let total = sized.along_paths(graph, leader, Set::default().with(leader), &mut left);
                    deal_budget -= granted - left;
                    total.ok_or(DealError::TooManyPaths)?
                }
            };
            Ok(sized)
        };
        leaders.iter().map(|&leader| one(leader)).collect()
    }

    /// Each transfer's own premium, with no passthrough.
    pub(super) fn flat(graph: &Graph, leader: Party) -> Result<Self, DealError> {
        let largest: Vec<Amount> = graph.edges.iter().map(|edge| edge.premium).collect();
        let leader_total = Amount::checked_sum(graph.incoming[leader].iter().map(|&t| largest[t]))
            .ok_or(DealError::PremiumOverflow)?;
        Ok(Self { largest, leader_total, passthrough: FxHashMap::default() })
    }

    fn along_paths(&mut self, graph: &Graph, party: Party, path: Set, budget: &mut usize) -> Option<Amount> {
        if let Some(&known) = self.passthrough.get(&(party, path)) {
            return Some(known);
        }
        *budget = budget.checked_sub(graph.incoming[party].len())?;
        let mut total = Amount::ZERO;
        for &transfer in &graph.incoming[party] {
            let edge = &graph.edges[transfer];
            let mut amount = edge.premium;
            if !path.contains(edge.from) {
                amount = amount.checked_add(self.along_paths(
                    graph,
                    edge.from,
                    path.with(edge.from),
                    budget,
                )?)?;
            }
            self.largest[transfer] = self.largest[transfer].max(amount);
            total = total.checked_add(amount)?;
        }
        self.passthrough.insert((party, path), total);
        Some(total)
    }

    fn along_tree(&mut self, graph: &Graph, leader: Party) -> Option<Amount> {
        // Each party with its parent transfer, in breadth-first order toward the leader.
        let mut order: Vec<(Party, Option<usize>)> = vec![(leader, None)];
        let (mut seen, mut next) = (Set::default().with(leader), 0);
        while let Some(&(party, _)) = order.get(next) {
            next += 1;
            for &transfer in &graph.incoming[party] {
                let sender = graph.edges[transfer].from;
                if !seen.contains(sender) {
                    seen = seen.with(sender);
                    order.push((sender, Some(transfer)));
                }
            }
        }
        let mut total = Amount::ZERO;
        for (party, parent) in order.into_iter().rev() {
            total = Amount::checked_sum(graph.incoming[party].iter().map(|&t| self.largest[t]))?;
            if let Some(parent) = parent {
                self.largest[parent] = self.largest[parent].checked_add(total)?;
            }
        }
        Some(total)
    }

    /// Under `paths`, the premium on a transfer whose recipient ends a path through these parties.
    pub(super) fn on_path(&self, graph: &Graph, transfer: usize, path: Set) -> Option<Amount> {
        let edge = &graph.edges[transfer];
        match self.passthrough.get(&(edge.from, path.with(edge.from))) {
            Some(&passed_on) if !path.contains(edge.from) => edge.premium.checked_add(passed_on),
            _ => Some(edge.premium),
        }
    }
}
