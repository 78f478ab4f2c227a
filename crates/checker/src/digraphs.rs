//! Every swap among a few parties, up to a renaming of them.

use std::sync::Arc;

use earnest_core::{Deal, DealError, Decimal, Digraph, Kind, Party, Rules, Scheme, Set, Transfer};

use crate::{
    Rehearsal,
    generate::{self, breaks_every_cycle},
};

/// A strongly connected digraph.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Shape {
    parties: usize,
    arcs: Vec<(Party, Party)>,
}

fn orders(parties: usize) -> Vec<Vec<Party>> {
    (0..parties).fold(vec![Vec::new()], |orders, party| {
        let with = |order: &Vec<Party>, place| [&order[..place], &[party], &order[place..]].concat();
        orders.iter().flat_map(|order| (0..=party).map(move |place| with(order, place))).collect()
    })
}

impl Shape {
    /// The most parties for which [`Shape::all`] lists the digraphs. Six would have over a million.
    pub const MOST_PARTIES: usize = 5;

    /// One digraph from each isomorphism class, the sparsest first. Empty unless there are 2 to 5 parties.
    pub fn all(parties: usize) -> Vec<Self> {
        if !(2..=Self::MOST_PARTIES).contains(&parties) {
            return Vec::new();
        }
        let pairs = (0..parties).flat_map(|from| (0..parties).map(move |to| (from, to)));
        let pairs: Vec<(Party, Party)> = pairs.filter(|(from, to)| from != to).collect();
        let place = |from: Party, to: Party| from * (parties - 1) + to - usize::from(to > from);
        let (orders, mut is_seen, mut shapes) = (orders(parties), vec![false; 1 << pairs.len()], Vec::new());
        for chosen in 0..is_seen.len() {
            if is_seen[chosen] {
                continue;
            }
            let shape = Self { parties, arcs: Set(chosen as u64).iter().map(|pair| pairs[pair]).collect() };
            for order in &orders {
                let renamed: Set =
                    shape.arcs.iter().map(|&(from, to)| place(order[from], order[to])).collect();
                is_seen[renamed.0 as usize] = true;
            }
            shapes.extend(shape.is_strongly_connected().then_some(shape));
        }
        shapes.sort_by_key(|shape| shape.arcs.len());
        shapes
    }

    /// Some arc leaves every set of parties, save none and all.
    fn is_strongly_connected(&self) -> bool {
        let is_left = |set: Set| self.arcs.iter().any(|&(from, to)| set.contains(from) && !set.contains(to));
        (1..Set::below(self.parties).0).map(Set).all(is_left)
    }

    /// The sets of leaders that break every cycle, and would not if one of them were dropped.
    fn minimal_leaders(&self) -> impl Iterator<Item = Set> {
        let suffices = |leaders| breaks_every_cycle(self.parties, &self.arcs, leaders);
        let sets = (1..=Set::below(self.parties).0).map(Set);
        sets.filter(move |&set| suffices(set) && !set.iter().any(|leader| suffices(set.without(leader))))
    }

    /// A swap for each minimal set of leaders, with a premium of 1 on every transfer.
    pub fn swaps(&self, scheme: Scheme, hedged: bool) -> Result<Vec<Rehearsal>, DealError> {
        let transfer = |&(from, to)| Transfer {
            from,
            to,
            asset: 0,
            amount: 100.into(),
            premium: Decimal::ONE,
            round: 0,
        };
        let swap = |leaders: Set| {
            let (transfers, leaders) = (self.arcs.iter().map(transfer).collect(), leaders.iter().collect());
            let kind = Kind::Digraph(Digraph { transfers, brokered: false, scheme, leaders });
            let deal = Deal { hedged, ..generate::deal(self.parties, &[Decimal::ONE], kind) };
            let (bids, block_intervals_ms) = (vec![None; self.parties], vec![generate::BLOCK_MS]);
            Ok(Rehearsal { rules: Arc::new(Rules::new(deal)?), bids, block_intervals_ms })
        };
        self.minimal_leaders().map(swap).collect()
    }
}
