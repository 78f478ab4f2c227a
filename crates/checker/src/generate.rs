//! Deals made to order, and deals and coalitions drawn from a seed.

use std::sync::Arc;

use earnest_core::{
    Amount, Asset, Auction, Bootstrapped, Chain, Deal, DealError, Decimal, Deviation, Digraph, Kind, Party,
    Pricing, Rules, Scheme, SealedAuction, Set, SoftSwap, Transfer, TwoParty,
};
use fastrand::Rng;

use crate::Rehearsal;

pub(crate) const BLOCK_MS: u64 = 100;
const DECIMALS: u8 = 6;
const MOST_BOOTSTRAPPED: usize = 8;

/// A hedged deal among parties `p0`, `p1` and so on, with one asset on each chain.
pub(crate) fn deal(parties: usize, coin_rates: &[Decimal], kind: Kind) -> Deal {
    let chain = |(index, &coins_per_premium_unit)| Chain {
        name: format!("chain{index}"),
        coin: format!("GAS{index}"),
        decimals: DECIMALS,
        coins_per_premium_unit,
    };
    let asset = |chain| Asset { chain, symbol: format!("A{chain}"), decimals: 0, id: Vec::new() };
    Deal {
        hedged: true,
        delta_ms: 6 * BLOCK_MS,
        parties: (0..parties).map(|party| format!("p{party}")).collect(),
        chains: coin_rates.iter().enumerate().map(chain).collect(),
        assets: (0..coin_rates.len()).map(asset).collect(),
        kind,
    }
}

/// The same numbers on a machine of any word size.
fn below(rng: &mut Rng, bound: usize) -> usize {
    rng.u64(..bound as u64) as usize
}

fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[below(rng, choices.len())]
}

fn shuffled(rng: &mut Rng, count: usize) -> Vec<usize> {
    let mut order: Vec<usize> = (0..count).collect();
    order.sort_by_cached_key(|_| rng.u64(..));
    order
}

fn transfer(rng: &mut Rng, (from, to): (Party, Party), asset: usize, amount: u64, round: usize) -> Transfer {
    let premium = Decimal::new(rng.i64(1..=900).into(), 2);
    Transfer { from, to, asset, amount: amount.into(), premium, round: round as u32 }
}

fn two_party(rng: &mut Rng) -> Kind {
    let (rounds, rate) = (1 + below(rng, 4), Decimal::new(rng.i64(1..=25).into(), 2));
    let transfers = [0, 1].map(|from| {
        let amount = pick(rng, &[1, 50, 1_000, 60_000]);
        let plain = transfer(rng, (from, 1 - from), from, amount, 0);
        let premium = Decimal::new(amount.into(), 0).times(rate).filter(|_| rounds > 1);
        Transfer { premium: premium.unwrap_or(plain.premium), ..plain }
    });
    let swap = TwoParty { transfers, rounds, rate: Some(rate) };
    let soft_chains = Set(if rounds == 1 { rng.u64(..4) } else { 0 });
    if soft_chains.is_empty() {
        Kind::TwoParty(swap)
    } else {
        Kind::SoftSwap(SoftSwap::new(swap, soft_chains))
    }
}

/// Every strongly connected digraph is a cycle with ears added, each a path between known parties.
/// An ear through no new party is one more arc, perhaps parallel to another.
fn swap(rng: &mut Rng, parties: usize, assets: usize) -> Digraph {
    let (mut arcs, mut known) = (Vec::new(), 1);
    while known < parties {
        let fresh = known..known + 1 + below(rng, parties - known);
        let ear: Vec<Party> =
            [below(rng, known)].into_iter().chain(fresh.clone()).chain([below(rng, known)]).collect();
        arcs.extend(ear.windows(2).map(|pair| (pair[0], pair[1])));
        known = fresh.end;
    }
    for _ in 0..below(rng, parties + 1) {
        let from = below(rng, parties);
        arcs.push((from, (from + 1 + below(rng, parties - 1)) % parties));
    }
    // Dropping leaders at random, while the rest still break every cycle, gives minimal sets and larger.
    let mut leaders = Set::below(parties);
    for party in shuffled(rng, parties) {
        if below(rng, 4) > 0 && breaks_every_cycle(parties, &arcs, leaders.without(party)) {
            leaders = leaders.without(party);
        }
    }
    let transfers = (arcs.into_iter())
        .map(|arc| {
            let (asset, amount) = (below(rng, assets), rng.u64(1..=500));
            transfer(rng, arc, asset, amount, 0)
        })
        .collect();
    let scheme = pick(rng, &[Scheme::Paths, Scheme::Tree]);
    Digraph { transfers, brokered: false, scheme, leaders: leaders.iter().collect() }
}

/// The percentage is small enough for deposits to shrink on any digraph that [`swap`] makes for so few.
fn bootstrapped(rng: &mut Rng, mut transfers: Vec<Transfer>) -> Kind {
    let rate = Decimal::new(rng.i64(1..=20).into(), 4);
    for transfer in &mut transfers {
        transfer.amount = Amount::from(rng.u64(1..=500) * 100_000);
        transfer.premium = transfer.amount.decimal(0).times(rate).unwrap_or(transfer.premium);
    }
    Kind::Bootstrapped(Bootstrapped::new(transfers, 2 + below(rng, 2), Some(rate)))
}

/// Whether the parties that are no leaders can be peeled off one by one, each sending to none that is left.
pub(crate) fn breaks_every_cycle(parties: usize, arcs: &[(Party, Party)], leaders: Set) -> bool {
    let mut left = Set(Set::below(parties).0 & !leaders.0);
    while let Some(last) =
        left.iter().find(|&p| !arcs.iter().any(|&(from, to)| from == p && left.contains(to)))
    {
        left = left.without(last);
    }
    left.is_empty()
}

/// Goods go from party 0 through a line of brokers to one buyer or more. Coins come back, less a fee each.
fn brokered(rng: &mut Rng, parties: usize) -> Kind {
    let brokers = 1 + below(rng, (parties - 2).min(4));
    let buyers = brokers + 1..parties;
    let mut coins = 100 * buyers.len() as u64;
    let mut transfers = Vec::new();
    for from in 0..brokers {
        transfers.push(transfer(rng, (from, from + 1), 0, buyers.len() as u64, from));
    }
    for buyer in buyers {
        transfers.push(transfer(rng, (brokers, buyer), 0, 1, brokers));
        transfers.push(transfer(rng, (buyer, brokers), 1, 100, 0));
    }
    for from in (1..=brokers).rev() {
        coins -= rng.u64(0..5);
        transfers.push(transfer(rng, (from, from - 1), 1, coins, brokers + 1 - from));
    }
    let scheme = pick(rng, &[Scheme::Paths, Scheme::Tree]);
    Kind::Digraph(Digraph { transfers, brokered: true, scheme, leaders: (0..parties).collect() })
}

/// A deal of any kind among at most so many parties.
pub(crate) fn rehearsal(rng: &mut Rng, most_parties: usize) -> Result<Rehearsal, DealError> {
    let parties = 2 + below(rng, most_parties.max(2) - 1);
    let rates = [0, 1].map(|_| Decimal::new(pick(rng, &[100, 100, 50, 300, 4]), 2));
    let mut bids = vec![None; parties];
    let kind = match below(rng, 4) {
        0 | 1 if parties == 2 => two_party(rng),
        0 => brokered(rng, parties),
        3 => {
            // Few amounts, so that bids tie; some are absent, below the reserve or above the ceiling.
            bids[1..].fill_with(|| (below(rng, 6) > 0).then(|| Amount::from(rng.u64(9..14))));
            let (lot_amount, reserve, premium) =
                (2.into(), 10.into(), Decimal::new(rng.i64(1..50).into(), 1));
            let auction = Auction { lot_asset: 0, lot_amount, payment_asset: 1, reserve, premium };
            match pick(rng, &[None, None, Some(Pricing::FirstPrice), Some(Pricing::SecondPrice)]) {
                Some(pricing) => {
                    Kind::SealedAuction(SealedAuction::new(auction, pick(rng, &[12, 20]).into(), pricing))
                }
                None => Kind::Auction(auction),
            }
        }
        _ => {
            let swap = swap(rng, parties, rates.len());
            if parties <= MOST_BOOTSTRAPPED && below(rng, 5) == 0 {
                bootstrapped(rng, swap.transfers)
            } else {
                Kind::Digraph(swap)
            }
        }
    };
    let rules = Arc::new(Rules::new(deal(parties, &rates, kind))?);
    Ok(Rehearsal { rules, bids, block_intervals_ms: vec![pick(rng, &[BLOCK_MS, 70]), BLOCK_MS] })
}

/// Any coalition, each member with a random strategy or a named deviation. The rest comply, some slowly.
pub(crate) fn cast(rng: &mut Rng, rules: &Rules) -> Vec<Vec<Deviation>> {
    let parties = rules.deal().parties.len();
    let coalition = below(rng, parties);
    let mut cast = vec![Vec::new(); parties];
    for (place, party) in shuffled(rng, parties).into_iter().enumerate() {
        let steps = rules.steps(party);
        if place >= coalition {
            let ways = [Deviation::Stall, Deviation::Stall, Deviation::Crash];
            cast[party].extend((0..below(rng, 3)).map(|_| pick(rng, &ways)(pick(rng, &steps))));
        } else if below(rng, 3) > 0 {
            cast[party].push(Deviation::Random(rng.u64(..)));
        } else {
            let skip = |step| Deviation::Skip(step, None);
            let ways = [Deviation::Halt, Deviation::Late, Deviation::Eager, Deviation::Forge, skip];
            cast[party].extend((0..=below(rng, 2)).map(|_| pick(rng, &ways)(pick(rng, &steps))));
        }
    }
    cast
}

/// The first deals that a soak draws.
#[cfg(test)]
pub(crate) fn samples() -> impl Iterator<Item = Rehearsal> {
    (0..300).map(|seed| rehearsal(&mut Rng::with_seed(seed), 4).unwrap())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_kind_is_drawn() {
        let mut drawn = [0; 6];
        for deal in samples() {
            drawn[match deal.rules.deal().kind {
                Kind::TwoParty(_) => 0,
                Kind::Digraph(_) => 1,
                Kind::Auction(_) => 2,
                Kind::SealedAuction(_) => 3,
                Kind::Bootstrapped(_) => 4,
                Kind::SoftSwap(_) => 5,
            }] += 1;
        }
        assert!(!drawn.contains(&0), "{drawn:?}");
    }
}
