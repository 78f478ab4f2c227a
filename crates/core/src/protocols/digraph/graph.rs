//! The digraph of a deal's transfers.

use crate::{Amount, Deal, DealError, Party, Set, money::unit::Unit};

/// A transfer, with its premium rounded.
#[derive(Clone, Debug)]
pub(super) struct Edge {
    pub(super) from: Party,
    pub(super) to: Party,
    pub(super) amount: Amount,
    pub(super) round: u32,
    /// In quanta.
    pub(super) premium: Amount,
}

#[derive(Clone, Debug)]
pub(super) struct Graph {
    pub(super) edges: Vec<Edge>,
    /// For each party, the transfers to it.
    pub(super) incoming: Vec<Vec<usize>>,
    /// For each party, the transfers from it.
    pub(super) outgoing: Vec<Vec<usize>>,
    /// For each party, the parties that it sends to.
    pub(super) recipients: Vec<Set>,
}

impl Graph {
    /// Builds the digraph of a checked deal, and requires it to be strongly connected.
    pub(super) fn new(deal: &Deal, unit: &Unit) -> Result<Self, DealError> {
        let parties = deal.parties.len();
        let mut graph = Self {
            edges: Vec::new(),
            incoming: vec![Vec::new(); parties],
            outgoing: vec![Vec::new(); parties],
            recipients: vec![Set::default(); parties],
        };
        for (index, transfer) in deal.transfers().iter().enumerate() {
            let (from, to, premium) = (transfer.from, transfer.to, unit.quanta(transfer.premium)?);
            graph.edges.push(Edge { from, to, amount: transfer.amount, round: transfer.round, premium });
            graph.incoming[to].push(index);
            graph.outgoing[from].push(index);
            graph.recipients[from] = graph.recipients[from].with(to);
        }
        for from in 0..parties {
            let reached = graph.reached_from(from);
            if let Some(to) = (0..parties).find(|&to| !reached.contains(to)) {
                return Err(DealError::Unreachable {
                    from: deal.parties[from].clone(),
                    to: deal.parties[to].clone(),
                });
            }
        }
        Ok(graph)
    }

    pub(super) fn parties(&self) -> usize {
        self.recipients.len()
    }

    fn reached_from(&self, party: Party) -> Set {
        let (mut reached, mut frontier) = (Set::default(), Set::default().with(party));
        while !frontier.is_empty() {
            reached.0 |= frontier.0;
            frontier.0 =
                frontier.iter().fold(0, |next, member| next | self.recipients[member].0) & !reached.0;
        }
        reached
    }

    /// The followers, each after all the followers that it sends to; or a cycle of followers.
    pub(super) fn followers_from_the_end(&self, leaders: Set) -> Result<Vec<Party>, Vec<Party>> {
        let mut left = Set(Set::below(self.parties()).0 & !leaders.0);
        let mut order = Vec::with_capacity(left.len());
        while let Some(last) = left.iter().find(|&party| self.recipients[party].0 & left.0 == 0) {
            order.push(last);
            left = left.without(last);
        }
        let Some(mut party) = left.iter().next() else { return Ok(order) };
        // Each follower that is left sends to another, so a walk among them must come round.
        let mut walk = Vec::new();
        while !walk.contains(&party) {
            walk.push(party);
            party = Set(self.recipients[party].0 & left.0).iter().next().unwrap_or(party);
        }
        Err(walk.into_iter().skip_while(|&member| member != party).chain([party]).collect())
    }
}
