//! Random deals of every kind, some with terms that nobody should sign.

use std::{fmt::Write, sync::Arc};

use earnest_core::Rules;
use earnest_dealfile::{DealFile, Options, Source};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

use super::chain::{CHAINS, TOKENS};

/// A step that leaves room for a mild mishap, beside the inclusion bound and the time to catch up.
pub(super) const DELTA_MS: u64 = 14_000;
pub(super) const NAMES: [&str; 4] = ["alice", "bob", "carol", "dave"];

fn transfer(
    text: &mut String,
    (from, to): (usize, usize),
    (chain, asset): (&str, &str),
    amount: u32,
    more: &str,
) {
    let (from, to) = (NAMES[from], NAMES[to]);
    write!(text, "[[transfer]]\nfrom = '{from}'\nto = '{to}'\nchain = '{chain}'\nasset = '{asset}'\namount = {amount}\n{more}\n").unwrap();
}

fn swap(rng: &mut SmallRng, kind: &str, arcs: &[(usize, usize)], is_odd: bool) -> String {
    // A multi-party swap's deposits shrink only at a small percentage.
    let most = if kind.contains("'multi-party'\npremium_rounds") { 3 } else { 9 };
    let mut text = format!("{kind}\npremium = '{}%'\n", rng.random_range(1..=most));
    for (place, &arc) in arcs.iter().enumerate() {
        let chain = CHAINS[if is_odd { rng.random_range(0..2) } else { place % 2 }];
        let asset = if is_odd && rng.random_bool(0.3) { chain.to_uppercase() } else { TOKENS[arc.0].into() };
        transfer(&mut text, arc, (chain, &asset), rng.random_range(1..200), "");
    }
    text
}

fn digraph(rng: &mut SmallRng, is_odd: bool) -> String {
    let shapes: [&[(usize, usize)]; 4] = [
        &[(0, 1), (1, 0)],
        &[(0, 1), (1, 2), (2, 0)],
        &[(0, 1), (1, 0), (1, 2), (2, 0)],
        &[(0, 1), (1, 2), (2, 3), (3, 0)],
    ];
    let leaders = *["'alice'", "'alice', 'bob'"].choose(rng).unwrap();
    let kind = match *["paths", "tree", "rounds"].choose(rng).unwrap() {
        "rounds" => "kind = 'multi-party'\npremium_rounds = 2".into(),
        scheme => format!("kind = 'multi-party'\nscheme = '{scheme}'\nleaders = [{leaders}]"),
    };
    let arcs = shapes.choose(rng).unwrap();
    swap(rng, &kind, arcs, is_odd)
}

fn brokered(rng: &mut SmallRng) -> String {
    let mut text =
        format!("kind = 'broker'\npremium = 1\nscheme = '{}'\n", ["paths", "tree"].choose(rng).unwrap());
    let (goods, coins) = ((CHAINS[0], TOKENS[0]), (CHAINS[1], TOKENS[1]));
    transfer(&mut text, (1, 0), goods, 2, "");
    transfer(&mut text, (2, 0), coins, 101, "");
    transfer(&mut text, (0, 2), goods, 2, "round = 1");
    transfer(&mut text, (0, 1), coins, 100, "round = 1");
    text
}

fn auction(rng: &mut SmallRng) -> String {
    let bidders: String = NAMES[1..rng.random_range(3..=4)]
        .iter()
        .map(|name| format!("[[bidder]]\nname = '{name}'\n"))
        .collect();
    let (sealed, ceiling) = match *["", "first-price", "second-price"].choose(rng).unwrap() {
        "" => (String::new(), ""),
        pay => (format!("sealed = true\npay = '{pay}'\n"), ", ceiling = 60"),
    };
    format!(
        "kind = 'auction'\n{sealed}premium = 1\nlot = {{ seller = 'alice', chain = 'left', asset = 'T0', amount = 2 }}\n\
         payment = {{ chain = 'right', asset = 'T1', reserve = 50{ceiling} }}\n{bidders}"
    )
}

/// A swap that a soft chain can hold. `soft` says which chains are.
pub(super) fn soft_swap(rng: &mut SmallRng, soft: [bool; 2]) -> Arc<Rules> {
    let mut text = swap(rng, "kind = 'two-party'", &[(0, 1), (1, 0)], false);
    for (name, is_soft) in CHAINS.into_iter().zip(soft) {
        write!(text, "[chain.{name}]\nsoft_deadlines = {is_soft}\n").unwrap();
    }
    parse(rng, &text, DELTA_MS)
}

fn parse(rng: &mut SmallRng, text: &str, delta_ms: u64) -> Arc<Rules> {
    let options = Options {
        unhedged: rng.random_bool(0.1),
        delta_ms: Some(delta_ms),
        assume_prices: true,
        ..Options::default()
    };
    let source = Source::new("simulated", text.as_bytes()).unwrap();
    DealFile::parse(&source, &options).unwrap_or_else(|error| panic!("{error}\n{text}")).rules
}

/// `may_be_tight` allows a Δ that leaves no room for any mishap.
pub(super) fn random(rng: &mut SmallRng, may_be_tight: bool) -> Arc<Rules> {
    let is_odd = rng.random_bool(0.2);
    let mut text = match rng.random_range(0..12) {
        0..3 => swap(rng, "kind = 'two-party'", &[(0, 1), (1, 0)], is_odd),
        3..6 => {
            let kind = format!("kind = 'two-party'\npremium_rounds = {}", [2, 2, 3].choose(rng).unwrap());
            swap(rng, &kind, &[(0, 1), (1, 0)], is_odd)
        }
        6..9 => digraph(rng, is_odd),
        9 => brokered(rng),
        _ => auction(rng),
    };
    let mut delta_ms = DELTA_MS;
    match rng.random_range(0..8) {
        _ if !is_odd => {}
        0 if text.contains("'left'") => text += "[chain.left]\ncoins_per_premium_unit = 0.001\n",
        1 if text.contains("'right'") => text += "[chain.right]\ncoins_per_premium_unit = 7\n",
        2 if text.contains("'T0'") => text += "[asset.T0]\ndecimals = 2\n",
        3 => delta_ms = 2000,
        4 | 5 if may_be_tight => delta_ms = 3000,
        6 => delta_ms += 777,
        _ => {}
    }
    parse(rng, &text, delta_ms)
}
