//! Seeded deal files of every kind. Their contracts often share a chain, and their assets are often its coin.

use std::{collections::BTreeSet, fmt::Write};

use earnest_dealfile::{DealFile, Options, Source};
use fastrand::Rng;

pub(crate) fn parse(text: &str, options: &Options) -> DealFile {
    let source = Source::new("deal.toml", text.as_bytes()).unwrap();
    DealFile::parse(&source, &Options { assume_prices: true, ..options.clone() })
        .unwrap_or_else(|error| panic!("{error}\n{text}"))
}

struct Draft<'a> {
    rng: &'a mut Rng,
    text: String,
    chains: BTreeSet<u8>,
}

impl Draft<'_> {
    fn asset(&mut self) -> String {
        let chain = self.rng.u8(..3);
        self.chains.insert(chain);
        format!("chain='c{chain}'\nasset='{}{chain}'", if self.rng.bool() { "C" } else { "T" })
    }

    fn transfer(&mut self, (from, to): (usize, usize), asset: &str, amount: u32, more: &str) {
        writeln!(self.text, "[[transfer]]\nfrom='p{from}'\nto='p{to}'\n{asset}\namount={amount}\n{more}")
            .unwrap();
    }

    fn any_transfer(&mut self, arc: (usize, usize), more: &str) {
        let (asset, amount) = (self.asset(), self.rng.u32(1..200));
        self.transfer(arc, &asset, amount, more);
    }

    fn premium(&mut self) -> String {
        format!("premium={}", self.rng.u8(1..10))
    }

    fn two_party(&mut self) {
        let (rounds, percent) = (self.rng.u8(1..5), self.rng.u8(1..=25));
        writeln!(self.text, "kind='two-party'\npremium='{percent}%'\npremium_rounds={rounds}").unwrap();
        self.any_transfer((0, 1), "");
        self.any_transfer((1, 0), "");
    }

    /// A ring with chords. The planner's leaders are few, so half the time all lead.
    fn swap(&mut self, scheme: &str) {
        let parties = self.rng.usize(2..5);
        writeln!(self.text, "kind='multi-party'\nscheme='{scheme}'").unwrap();
        if self.rng.bool() {
            let all: Vec<String> = (0..parties).map(|party| format!("p{party}")).collect();
            writeln!(self.text, "leaders={all:?}").unwrap();
        }
        self.ring_with_chords(parties, Self::premium);
    }

    fn bootstrapped(&mut self) {
        let (parties, rounds) = (self.rng.usize(2..4), self.rng.u8(2..4));
        writeln!(self.text, "kind='multi-party'\npremium='2%'\npremium_rounds={rounds}").unwrap();
        self.ring_with_chords(parties, |_| String::new());
    }

    fn ring_with_chords(&mut self, parties: usize, premium: fn(&mut Self) -> String) {
        for arc in 0..parties + self.rng.usize(..3) {
            let from = if arc < parties { arc } else { self.rng.usize(..parties) };
            let ahead = if arc < parties { 1 } else { self.rng.usize(1..parties) };
            let premium = premium(self);
            self.any_transfer((from, (from + ahead) % parties), &premium);
        }
    }

    /// Goods pass up a line of brokers and coins come back. A broker may put in an asset of its own.
    fn brokered(&mut self, scheme: &str) {
        let buyer = self.rng.usize(2..4);
        writeln!(self.text, "kind='broker'\nscheme='{scheme}'").unwrap();
        let (goods, coins) = (self.asset(), self.asset());
        for round in 0..buyer {
            let more = format!("round={round}\n{}", self.premium());
            self.transfer((round, round + 1), &goods, 2, &more);
            self.transfer((buyer - round, buyer - round - 1), &coins, 100 - round as u32, &more);
        }
        if self.rng.bool() {
            self.any_transfer((1, 0), "premium=3");
        }
    }

    fn auction(&mut self) {
        let (premium, lot, payment) = (self.premium(), self.asset(), self.asset());
        let pay = ["", "first-price", "second-price"][self.rng.usize(..3)];
        let (sealed, ceiling) = match pay {
            "" => Default::default(),
            _ => (format!("sealed=true\npay='{pay}'"), "ceiling=13"),
        };
        writeln!(self.text, "kind='auction'\n{sealed}\n{premium}\n[lot]\nseller='p0'\n{lot}\namount=2")
            .unwrap();
        writeln!(self.text, "[payment]\n{payment}\nreserve=10\n{ceiling}").unwrap();
        for bidder in 1..self.rng.u8(2..5) {
            writeln!(self.text, "[[bidder]]\nname='p{bidder}'\nbid={}", self.rng.u8(9..14)).unwrap();
        }
    }
}

pub(crate) fn generate(rng: &mut Rng) -> String {
    let text = format!("hedged={}\n", rng.u8(..8) > 0);
    let scheme = if rng.bool() { "paths" } else { "tree" };
    let mut draft = Draft { rng, text, chains: BTreeSet::new() };
    match draft.rng.u8(..11) {
        0 | 1 => draft.two_party(),
        2 | 8 => draft.auction(),
        9 | 10 => draft.bootstrapped(),
        3 | 4 => draft.brokered(scheme),
        _ => draft.swap(scheme),
    }
    for chain in &draft.chains {
        let rate = ["1", "0.04", "3"][draft.rng.usize(..3)];
        writeln!(draft.text, "[chain.c{chain}]\ncoins_per_premium_unit={rate}").unwrap();
    }
    draft.text
}
