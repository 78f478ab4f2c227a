//! The deals that the tests play.

use earnest_checker::Rehearsal;
use earnest_core::{Kind, Scheme};
use earnest_dealfile::{DealFile, EXAMPLES, Options, Source};

pub(crate) fn parse(text: &str, unhedged: bool, scheme: Option<Scheme>) -> Rehearsal {
    let options = Options { unhedged, scheme: scheme.map(Some), assume_prices: true, ..Options::default() };
    let file = DealFile::parse(&Source::new("deal.toml", text.as_bytes()).unwrap(), &options).unwrap();
    Rehearsal { rules: file.rules, bids: file.bids, block_intervals_ms: file.block_intervals_ms }
}

pub(crate) fn text(name: &str) -> &'static str {
    EXAMPLES.iter().find(|(known, _)| *known == name).unwrap().1
}

pub(crate) fn example(name: &str) -> Rehearsal {
    parse(text(name), false, None)
}

/// Every example under each scheme that it can have, with a label for messages.
pub(crate) fn every_example(unhedged: bool) -> Vec<(String, Rehearsal)> {
    let mut all = Vec::new();
    for (name, text) in EXAMPLES {
        let is_digraph = matches!(example(name).rules.deal().kind, Kind::Digraph(_));
        let schemes = if is_digraph { &[Some(Scheme::Paths), Some(Scheme::Tree)][..] } else { &[None] };
        all.extend(
            schemes.iter().map(|&scheme| (format!("{name} {scheme:?}"), parse(text, unhedged, scheme))),
        );
    }
    all
}

/// A swap with a premium of 1 on each of these arcs. `head` holds further top-level settings.
pub(crate) fn swap(head: &str, arcs: impl IntoIterator<Item = (usize, usize)>) -> Rehearsal {
    let transfer =
        |(from, to)| format!("[[transfer]]\nfrom='p{from}'\nto='p{to}'\nchain='c'\nasset='A'\namount=1\n");
    let transfers: String = arcs.into_iter().map(transfer).collect();
    parse(&format!("kind='multi-party'\npremium=1\n{head}\n{transfers}"), false, None)
}

pub(crate) fn complete(parties: usize) -> impl Iterator<Item = (usize, usize)> {
    (0..parties).flat_map(move |a| (0..parties).map(move |b| (a, b))).filter(|(a, b)| a != b)
}

/// An auction with a reserve of 50 and a premium of 1. A bid of 0 stands for a bidder who stays away.
pub(crate) fn auction(bids: &[u32]) -> Rehearsal {
    let head = text("auction").split("[[bidder]]").next().unwrap();
    let bidder = |(index, &bid): (usize, &u32)| match bid {
        0 => format!("[[bidder]]\nname='b{index}'\n"),
        _ => format!("[[bidder]]\nname='b{index}'\nbid={bid}\n"),
    };
    parse(&format!("{head}{}", bids.iter().enumerate().map(bidder).collect::<String>()), false, None)
}
