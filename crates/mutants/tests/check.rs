//! The one test that `cargo mutants` runs. It has a package of its own, and builds its deals by hand, so
//! that a mutant of core recompiles nothing but core and the checker.
#![cfg(test)]

use std::{num::NonZero, slice, sync::Arc, time::Duration};

use earnest_checker::{Budget, Gap, Rehearsal, Verdict, check, check_all_amounts};
use earnest_core::{
    Amount, Asset, Auction, Bootstrapped, Chain, Deal, Decimal, Digraph, Kind, Party, Pricing, Rules, Scheme,
    SealedAuction, Set, SoftSwap, Transfer, TwoParty,
};

/// Sender, recipient, asset, amount, premium and round.
type Line = (Party, Party, usize, u64, i128, u32);

const PAIR: [Line; 2] = [(0, 1, 0, 100, 2, 0), (1, 0, 1, 50, 1, 0)];
const LOPSIDED: [Line; 2] = [(0, 1, 0, 100, 1, 0), (1, 0, 1, 6_000_000, 60_000, 0)];
const TWO_CYCLES: [Line; 4] =
    [(0, 1, 0, 10, 1, 0), (1, 0, 1, 20, 2, 0), (1, 2, 0, 30, 3, 0), (2, 0, 1, 40, 5, 0)];
const LINE: [Line; 4] = [(0, 1, 0, 10, 1, 0), (1, 0, 1, 20, 2, 0), (1, 2, 0, 30, 3, 0), (2, 1, 1, 40, 5, 0)];
/// So dense that a sender's escrow premium is the largest deposit.
const COMPLETE: [Line; 6] = [
    (0, 1, 0, 10, 1, 0),
    (1, 0, 1, 10, 1, 0),
    (1, 2, 0, 10, 1, 0),
    (2, 1, 1, 10, 1, 0),
    (2, 0, 0, 10, 1, 0),
    (0, 2, 1, 10, 1, 0),
];
const BROKER: [Line; 4] =
    [(1, 0, 0, 2, 1, 0), (2, 0, 1, 101, 2, 0), (0, 2, 0, 2, 3, 1), (0, 1, 1, 100, 5, 1)];

fn transfer((from, to, asset, amount, premium, round): Line) -> Transfer {
    Transfer { from, to, asset, amount: amount.into(), premium: Decimal::new(premium, 0), round }
}

fn two_party(lines: [Line; 2], rounds: usize) -> Kind {
    Kind::TwoParty(TwoParty { transfers: lines.map(transfer), rounds, rate: Some(Decimal::new(1, 2)) })
}

fn soft(chains: u64) -> Kind {
    Kind::SoftSwap(SoftSwap::new(
        TwoParty { transfers: PAIR.map(transfer), rounds: 1, rate: None },
        Set(chains),
    ))
}

fn digraph(lines: &[Line], scheme: Scheme, leaders: &[Party]) -> Kind {
    let transfers: Vec<Transfer> = lines.iter().copied().map(transfer).collect();
    let brokered = transfers.iter().any(|transfer| transfer.round > 0);
    Kind::Digraph(Digraph { transfers, brokered, scheme, leaders: leaders.into() })
}

fn bootstrapped(lines: &[Line], rounds: usize) -> Kind {
    Kind::Bootstrapped(Bootstrapped::new(
        lines.iter().copied().map(transfer).collect(),
        rounds,
        Some(Decimal::new(1, 2)),
    ))
}

fn sale() -> Auction {
    Auction {
        lot_asset: 0,
        lot_amount: 2.into(),
        payment_asset: 1,
        reserve: 50.into(),
        premium: Decimal::ONE,
    }
}

fn auction() -> Kind {
    Kind::Auction(sale())
}

fn sealed(pricing: Pricing) -> Kind {
    Kind::SealedAuction(SealedAuction::new(sale(), 100.into(), pricing))
}

/// The two chains' coins differ in worth, so that a premium paid in the wrong one shows.
fn deal(parties: usize, kind: Kind, hedged: bool) -> Rehearsal {
    let chain = |place: i128| Chain {
        name: format!("chain{place}"),
        coin: format!("GAS{place}"),
        decimals: 6,
        coins_per_premium_unit: Decimal::new(1 + 2 * place, 0),
    };
    let asset = |chain| Asset { chain, symbol: format!("A{chain}"), decimals: 0, id: Vec::new() };
    let deal = Deal {
        hedged,
        delta_ms: 60_000,
        parties: (0..parties).map(|party| format!("p{party}")).collect(),
        chains: [0, 1].map(chain).into(),
        assets: [0, 1].map(asset).into(),
        kind,
    };
    let bids = vec![None, None, Some(Amount::from(70))];
    Rehearsal { rules: Arc::new(Rules::new(deal).unwrap()), bids, block_intervals_ms: vec![100; 2] }
}

/// The cheapest come first, since most mutants fail on the first deal of their protocol.
#[test]
fn small_deals_are_verified() {
    let budget = Budget { time: Duration::from_secs(60), memory: 1 << 30, threads: NonZero::<usize>::MIN };
    let deals = [
        (2, two_party(PAIR, 1), true),
        (2, two_party(PAIR, 1), false),
        (2, soft(0b01), true),
        (2, soft(0b10), true),
        (2, soft(0b11), true),
        (2, soft(0b11), false),
        (2, digraph(&PAIR, Scheme::Paths, &[0]), true),
        (2, digraph(&PAIR, Scheme::Tree, &[0]), true),
        (3, auction(), true),
        (3, auction(), false),
        (3, sealed(Pricing::SecondPrice), true),
        (3, sealed(Pricing::FirstPrice), true),
        (3, sealed(Pricing::SecondPrice), false),
        (2, bootstrapped(&PAIR, 2), true),
        (2, bootstrapped(&PAIR, 3), true),
        (2, two_party(LOPSIDED, 2), true),
        (2, two_party(LOPSIDED, 3), true),
        (3, digraph(&TWO_CYCLES, Scheme::Paths, &[0]), false),
        (3, digraph(&TWO_CYCLES, Scheme::Paths, &[0]), true),
        (3, digraph(&TWO_CYCLES, Scheme::Tree, &[0]), true),
        (3, digraph(&LINE, Scheme::Paths, &[0, 2]), true),
        (3, digraph(&BROKER, Scheme::Paths, &[0, 1, 2]), true),
        (3, bootstrapped(&COMPLETE, 2), true),
    ];
    for (place, (parties, kind, hedged)) in deals.into_iter().enumerate() {
        let deal = deal(parties, kind, hedged);
        let mut found = check_all_amounts(slice::from_ref(&deal), budget, &|_, _| {}).remove(0);
        if let Some(Gap::OutOfReach(_)) = found.gap {
            found = check(slice::from_ref(&deal), budget, &|_, _| {}).remove(0);
        }
        let verdicts: Vec<Verdict> = found.guarantees.into_values().collect();
        // The base protocols are safe and live, and not hedged.
        let expected = [
            Verdict::Verified,
            if hedged { Verdict::Verified } else { Verdict::Violated },
            Verdict::Verified,
        ];
        assert_eq!((verdicts, found.gap), (expected.into(), None), "deal {place}");
    }
}
