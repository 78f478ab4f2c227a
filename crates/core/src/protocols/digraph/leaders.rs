//! Choosing the scheme and the leaders that make the largest party's premium capital least.

use super::{graph::Graph, redemption::Redemption};
use crate::{Amount, Deal, DealError, Kind, Party, Rules, Scheme, Set, judge::plan, money::unit::Unit};

/// Up to this many parties, every set of leaders is tried.
const EXACT_UP_TO: usize = 12;

/// Compares by the largest capital, then by the number of leaders, then by the order of the file.
type Score = (Amount, usize, Set);

/// What a swap's leaders cost under one scheme, in a form that is quick to add up.
struct Costs<'a> {
    graph: &'a Graph,
    /// For each possible leader, what each party deposits for that leader's key.
    deposits: Vec<Vec<Amount>>,
    /// For each party, each party that it sends to and the number of transfers.
    sends: Vec<Vec<(Party, u128)>>,
}

impl<'a> Costs<'a> {
    fn new(graph: &'a Graph, scheme: Scheme) -> Result<Self, DealError> {
        let everyone: Vec<Party> = (0..graph.parties()).collect();
        let by_party = |key: Redemption| {
            let total = |incoming: &Vec<usize>| Amount::checked_sum(incoming.iter().map(|&t| key.largest[t]));
            graph.incoming.iter().map(total).collect::<Option<Vec<Amount>>>()
        };
        let deposits: Option<_> =
            Redemption::for_each(graph, scheme, &everyone)?.into_iter().map(by_party).collect();
        let count = |from: Party, to: Party| {
            graph.outgoing[from].iter().filter(|&&t| graph.edges[t].to == to).count()
        };
        let sends =
            |&from: &Party| graph.recipients[from].iter().map(|to| (to, count(from, to) as u128)).collect();
        Ok(Self {
            graph,
            deposits: deposits.ok_or(DealError::PremiumOverflow)?,
            sends: everyone.iter().map(sends).collect(),
        })
    }

    /// `None` if the leaders leave a cycle unbroken or the premiums overflow.
    fn score(&self, leaders: Set) -> Option<Score> {
        let followers = self.graph.followers_from_the_end(leaders).ok()?;
        // In a swap, every transfer to one party has the same escrow premium.
        let mut escrow_to: Vec<Amount> = (0..self.graph.parties()).map(|p| self.deposits[p][p]).collect();
        let escrow_from = |party: Party, escrow_to: &[Amount]| {
            (self.sends[party].iter()).try_fold(Amount::ZERO, |sum, &(to, count)| {
                sum.checked_add(escrow_to[to].checked_mul(count)?)
            })
        };
        for follower in followers {
            escrow_to[follower] = escrow_from(follower, &escrow_to)?;
        }
        let mut largest = Amount::ZERO;
        for party in 0..self.graph.parties() {
            let redemption = Amount::checked_sum(leaders.iter().map(|leader| self.deposits[leader][party]))?;
            largest = largest.max(redemption.checked_add(escrow_from(party, &escrow_to)?)?);
        }
        Some((largest, leaders.len(), leaders))
    }

    fn best(&self) -> Option<Score> {
        let everyone = Set::below(self.graph.parties());
        if self.graph.parties() <= EXACT_UP_TO {
            return (1..=everyone.0).filter_map(|leaders| self.score(Set(leaders))).min();
        }
        [everyone, self.few_leaders()].into_iter().filter_map(|start| self.descend(start)).min()
    }

    /// A minimal set of leaders, which keeps the busiest parties.
    fn few_leaders(&self) -> Set {
        let mut parties: Vec<Party> = (0..self.graph.parties()).rev().collect();
        parties.sort_by_key(|&party| self.graph.incoming[party].len() * self.graph.outgoing[party].len());
        parties.into_iter().fold(Set::below(self.graph.parties()), |leaders, party| {
            let fewer = leaders.without(party);
            if self.graph.followers_from_the_end(fewer).is_ok() { fewer } else { leaders }
        })
    }

    /// Adds or drops one leader at a time while that helps.
    fn descend(&self, start: Set) -> Option<Score> {
        let mut best = self.score(start)?;
        for _ in 0..2 * self.graph.parties() {
            let neighbours =
                (0..self.graph.parties()).filter_map(|party| self.score(Set(best.2.0 ^ (1 << party))));
            match neighbours.min() {
                Some(better) if better < best => best = better,
                _ => break,
            }
        }
        Some(best)
    }
}

impl Deal {
    /// Gives a digraph deal its scheme and leaders. What the caller leaves open is chosen to make the
    /// largest party's premium capital least: exactly for up to 12 parties, and by local search above that.
    /// The base protocol gets the choices of the hedged one, so that the two can be compared.
    pub fn choose(&mut self, scheme: Option<Scheme>, leaders: Option<Vec<Party>>) -> Result<(), DealError> {
        self.check()?;
        let Kind::Digraph(digraph) = &self.kind else {
            return Err(DealError::Malformed("only a digraph deal has a scheme and leaders"));
        };
        let graph = Graph::new(self, &Unit::new(&self.chains)?)?;
        let leaders = leaders.or_else(|| digraph.brokered.then(|| (0..graph.parties()).collect()));
        let pick = |scheme: Scheme| match &leaders {
            Some(leaders) => Ok(leaders.clone()),
            None => {
                // Where `paths` is too costly to size for every party, it may still do for a few.
                let costs = Costs::new(&graph, scheme).or_else(|_| Costs::new(&graph, Scheme::Tree))?;
                costs.best().map(|best| best.2.iter().collect()).ok_or(DealError::PremiumOverflow)
            }
        };
        let (scheme, leaders) = match scheme {
            Some(scheme) => (scheme, pick(scheme)?),
            None => {
                let rate = |scheme: Scheme| {
                    let (mut trial, leaders) = (self.clone(), pick(scheme)?);
                    trial.hedged = self.transfers().iter().all(|t| t.premium > crate::Decimal::ZERO);
                    trial.assign(scheme, leaders.clone());
                    Ok((plan::largest_capital(&Rules::new(trial)?), leaders.len(), scheme, leaders))
                };
                let (.., scheme, leaders) = match (rate(Scheme::Paths), rate(Scheme::Tree)) {
                    (Ok(paths), Ok(tree)) => paths.min(tree),
                    (Ok(only), Err(_)) | (Err(_), Ok(only)) => only,
                    (Err(_), Err::<_, DealError>(error)) => return Err(error),
                };
                (scheme, leaders)
            }
        };
        self.assign(scheme, leaders);
        Ok(())
    }

    fn assign(&mut self, scheme: Scheme, leaders: Vec<Party>) {
        if let Kind::Digraph(digraph) = &mut self.kind {
            (digraph.scheme, digraph.leaders) = (scheme, leaders);
        }
    }
}
