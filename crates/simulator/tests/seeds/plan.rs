//! What a seed chooses before its run begins: the chains, the subject's means, and its deals.
//!
//! The *subject* is the agent under test, and is party 0 of the run. Every other party of every deal is a *rival* with an
//! agent of its own.

use std::fmt::Write;

use earnest_core::{Amount, Decimal};
use fastrand::Rng;

use crate::pool::Tactic;

pub const SECOND: u64 = 1000;
pub const MINUTE: u64 = 60 * SECOND;
pub const HOUR: u64 = 60 * MINUTE;

pub const SUBJECT: usize = 0;

/// The names of a deal's parties, by their places in it.
pub const NAMES: [&str; 3] = ["alice", "bob", "carol"];

pub fn pick<T: Copy>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())]
}

pub fn chance(rng: &mut Rng, percent: u32) -> bool {
    rng.u32(..100) < percent
}

/// A kind of chain, with the settings that the manual gives for it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Bitcoin,
    Ethereum {
        waits_for_finality: bool,
    },
    /// It charges an L1 fee.
    Rollup,
    /// Several of its blocks have each timestamp.
    Fast,
}

impl Network {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bitcoin => "bitcoin",
            Self::Ethereum { .. } => "ethereum",
            Self::Rollup => "rollup",
            Self::Fast => "fast",
        }
    }

    pub fn block_ms(self) -> u64 {
        match self {
            Self::Bitcoin => 10 * MINUTE,
            Self::Ethereum { .. } => 12 * SECOND,
            Self::Rollup => 2 * SECOND,
            Self::Fast => 500,
        }
    }

    pub fn inclusion_bound_ms(self) -> u64 {
        match self {
            Self::Bitcoin => 3 * HOUR,
            Self::Ethereum { .. } => 10 * MINUTE,
            Self::Rollup | Self::Fast => 2 * MINUTE,
        }
    }

    /// How many blocks must hold a call.
    pub fn confirmations(self) -> u64 {
        match self {
            Self::Bitcoin => 3,
            Self::Ethereum { waits_for_finality: true } => 64,
            Self::Ethereum { .. } | Self::Rollup | Self::Fast => 12,
        }
    }

    /// Its coin, and then its tokens.
    pub fn assets(self) -> &'static [Asset] {
        const ETH: Asset = Asset { symbol: "ETH", decimals: 18, price: 3450 };
        match self {
            Self::Bitcoin => &[Asset { symbol: "BTC", decimals: 8, price: 96_500 }],
            Self::Ethereum { .. } => &[
                ETH,
                Asset { symbol: "USDC", decimals: 6, price: 1 },
                Asset { symbol: "DAI", decimals: 18, price: 1 },
            ],
            Self::Rollup | Self::Fast => &[ETH, Asset { symbol: "USDT", decimals: 6, price: 1 }],
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Asset {
    pub symbol: &'static str,
    pub decimals: u8,
    /// In dollars.
    pub price: u128,
}

impl Asset {
    /// The base units that are worth so many dollars, to six decimals.
    pub fn worth(self, dollars: u64) -> u128 {
        u128::from(dollars) * 1_000_000 / self.price * 10u128.pow(u32::from(self.decimals) - 6)
    }

    pub fn text(self, units: u128) -> String {
        Amount::new(units).unwrap().decimal(self.decimals).to_string()
    }

    /// Reads a signed amount.
    pub fn units(self, text: &str) -> i128 {
        let size: Decimal = text.trim_start_matches(['-', '+']).parse().unwrap();
        size.to_amount(self.decimals).unwrap().signed() * if text.starts_with('-') { -1 } else { 1 }
    }
}

/// A chain's place in the run, and an asset's place on that chain.
pub type Holding = (usize, usize);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Swap,
    Ring,
    Auction,
    SealedAuction,
}

impl Kind {
    pub fn name(self) -> &'static str {
        match self {
            Self::Swap => "swap",
            Self::Ring => "ring",
            Self::Auction => "auction",
            Self::SealedAuction => "sealed auction",
        }
    }

    pub fn is_auction(self) -> bool {
        matches!(self, Self::Auction | Self::SealedAuction)
    }

    fn steps(self, place: usize) -> &'static [&'static str] {
        match (self, place) {
            (Self::Swap, _) => &["premium", "escrow", "redeem", "redeem"],
            (Self::Ring, _) => &["escrow-premium", "redemption-premium", "escrow", "redeem"],
            (_, 0) => &["escrow", "declare"],
            (Self::Auction, _) => &["bid", "challenge"],
            (Self::SealedAuction, _) => &["premium", "commit", "open", "challenge"],
        }
    }
}

/// How a deal's rivals play.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Conduct {
    Fair,
    /// The one at this place plays with a deviation.
    Deviates(usize, String),
    /// The one at this place keeps back its call of this number, counted from 0, until the last moment.
    Lurks(usize, usize),
    /// The terms name another account for the subject.
    WrongAccount,
    /// They name a token that has only the symbol of the one that the subject is to get.
    Counterfeit,
    /// They leave the subject no time to answer a secret that is shown at the last moment.
    ShortDelta,
}

#[derive(Clone, Debug)]
pub struct Deal {
    pub kind: Kind,
    /// How long after the deal before it this one is proposed.
    pub after_ms: u64,
    /// The run's party at each place.
    pub parties: Vec<usize>,
    /// The subject's place, and the proposer's.
    pub subject: usize,
    pub proposer: usize,
    /// What each place gives. A bidder gives its bid.
    pub gives: Vec<(Holding, u128)>,
    /// About what each of those is worth, in dollars.
    pub dollars: u64,
    pub premium_percent: u64,
    pub delta_ms: u64,
    pub conduct: Conduct,
    /// What a rival that lurks does in Bitcoin's pool meanwhile.
    pub tactic: Option<Tactic>,
}

/// How much the subject has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Means {
    Ample,
    /// Its assets are enough for one of its deals.
    Scarce,
    /// After each signing its user pays out all the coin that is not set aside.
    Drained,
}

#[derive(Clone, Debug)]
pub struct Plan {
    pub networks: [Network; 2],
    /// How many endpoints the subject has on each chain, and which of them is sound throughout.
    pub endpoints: [(usize, usize); 2],
    pub means: Means,
    /// Whether the subject has the manual's policy. Its user accepts whatever is left to it.
    pub has_policy: bool,
    pub deals: Vec<Deal>,
    /// What strangers offer before those.
    pub flood: Vec<Deal>,
}

impl Plan {
    pub fn new(rng: &mut Rng) -> Self {
        let ethereum = Network::Ethereum { waits_for_finality: chance(rng, 30) };
        let (other, delta_hours) = match rng.u32(..100) {
            ..40 => (Network::Bitcoin, pick(rng, &[12, 12, 24])),
            40..60 => (Network::Rollup, 12),
            _ => (Network::Fast, 2),
        };
        let networks = [ethereum, other];
        let endpoints = networks.map(|network| {
            let count = if network == Network::Bitcoin { 1 } else { pick(rng, &[1, 2, 2, 3]) };
            (count, rng.usize(..count))
        });
        let means = pick(rng, &[[Means::Ample; 6].as_slice(), &[Means::Scarce, Means::Drained]].concat());
        let mut plan = Self {
            networks,
            endpoints,
            means,
            has_policy: chance(rng, 40),
            deals: Vec::new(),
            flood: Vec::new(),
        };
        let count = if means == Means::Scarce { rng.u64(2..=3) } else { pick(rng, &[1, 1, 1, 2]) };
        let (dollars, gives_on) = (pick(rng, &[1930, 40_000, 40_000, 40_000]), rng.usize(..2));
        for number in 0..count {
            // Sizes differ, so that the judge can tell whose lock a transaction is.
            let dollars = dollars * (100 - 12 * number) / 100;
            let gives_on = if means == Means::Scarce { gives_on } else { rng.usize(..2) };
            let deal = plan.deal(rng, dollars, gives_on, delta_hours * HOUR);
            plan.deals.push(deal);
        }
        plan.choose_flood(rng);
        plan
    }

    fn deal(&self, rng: &mut Rng, dollars: u64, gives_on: usize, delta_ms: u64) -> Deal {
        let is_swap = self.networks[1] == Network::Bitcoin || self.means == Means::Scarce || chance(rng, 50);
        let others = [Kind::Ring, Kind::Ring, Kind::Auction, Kind::Auction, Kind::SealedAuction];
        let kind = if is_swap { Kind::Swap } else { pick(rng, &others) };
        let size = if is_swap { 2 } else { 3 };
        let (subject, first) = (rng.usize(..size), self.parties());
        let parties = (0..size).map(|place| match place == subject {
            true => SUBJECT,
            false => first + place - usize::from(place > subject),
        });
        let takes_coin = self.means == Means::Ample && chance(rng, 15);
        let usual =
            |chain: usize| (chain, usize::from(self.networks[chain] != Network::Bitcoin && !takes_coin));
        let gives = (0..size).map(|place| {
            let (holding, percent) = match kind {
                Kind::Swap if place == subject => (usual(gives_on), 100),
                Kind::Swap => (usual(1 - gives_on), 101),
                Kind::Ring => ([(0, 1), (1, 1), (0, 2)][(place + gives_on) % 3], 100),
                _ if place == 0 => ((gives_on, 1), 100),
                _ => ((1 - gives_on, 1), 100 + 2 * rng.u64(..3) + place as u64),
            };
            (holding, self.asset(holding).worth(dollars * percent / 100))
        });
        let mut deal = Deal {
            kind,
            parties: parties.collect(),
            gives: gives.collect(),
            after_ms: pick(rng, &[0, 0, MINUTE, 20 * MINUTE, delta_ms]),
            proposer: rng.usize(..size),
            conduct: Conduct::Fair,
            tactic: None,
            premium_percent: 1,
            subject,
            dollars,
            delta_ms,
        };
        deal.choose_conduct(rng, self);
        deal.choose_tactic(rng, self);
        deal
    }

    /// How many parties the run has.
    pub fn parties(&self) -> usize {
        1 + self.strangers() + self.deals.iter().map(|deal| deal.parties.len() - 1).sum::<usize>()
    }

    pub fn asset(&self, (chain, asset): Holding) -> Asset {
        self.networks[chain].assets()[asset]
    }

    pub fn holdings(&self) -> Vec<Holding> {
        let on = |chain: usize| (0..self.networks[chain].assets().len()).map(move |asset| (chain, asset));
        on(0).chain(on(1)).collect()
    }

    pub fn holding_named(&self, chain: &str, symbol: &str) -> Holding {
        let is_it = |own: &Holding| self.networks[own.0].name() == chain && self.asset(*own).symbol == symbol;
        self.holdings().into_iter().find(is_it).unwrap()
    }

    /// The deal of a rival.
    pub fn deal_of(&self, party: usize) -> Option<&Deal> {
        self.deals.iter().find(|deal| party != SUBJECT && deal.parties.contains(&party))
    }
}

impl Deal {
    fn choose_conduct(&mut self, rng: &mut Rng, plan: &Plan) {
        let size = self.parties.len();
        let rival = (self.subject + rng.usize(1..size)) % size;
        let (is_swap, steps) = (self.kind == Kind::Swap, self.kind.steps(rival));
        let gets_token = self.gives[rival].0.1 > 0;
        self.conduct = match rng.u32(..100) {
            _ if plan.means == Means::Scarce && chance(rng, 70) => Conduct::Fair,
            ..25 => Conduct::Fair,
            25..35 if self.kind.is_auction() && rival == 0 => {
                Conduct::Deviates(rival, pick(rng, &["declare-loser", "equivocate"]).into())
            }
            25..50 => {
                let way = pick(rng, &["halt", "halt", "halt", "skip", "eager"]);
                Conduct::Deviates(rival, format!("{way}@{}", pick(rng, steps)))
            }
            50..54 if is_swap => Conduct::WrongAccount,
            54..60 if is_swap && gets_token => Conduct::Counterfeit,
            60..68 if is_swap && rival == 0 && plan.networks[1] != Network::Bitcoin => Conduct::ShortDelta,
            _ if is_swap => Conduct::Lurks(rival, pick(rng, &[0, 1, 1, 2, 2, 2])),
            _ => Conduct::Lurks(rival, rng.usize(..steps.len())),
        };
        if matches!(self.conduct, Conduct::WrongAccount | Conduct::Counterfeit | Conduct::ShortDelta) {
            self.proposer = rival;
        }
        if self.conduct == Conduct::ShortDelta {
            self.delta_ms = 30 * SECOND;
        }
    }

    /// Whether the subject must refuse its terms.
    pub fn is_trick(&self) -> bool {
        matches!(self.conduct, Conduct::WrongAccount | Conduct::Counterfeit | Conduct::ShortDelta)
    }

    pub fn rivals(&self) -> impl Iterator<Item = usize> + use<> {
        self.parties.clone().into_iter().filter(|&party| party != SUBJECT)
    }

    /// The deal file.
    pub fn file(&self, plan: &Plan) -> String {
        let kind = match self.kind {
            Kind::Swap => "kind = 'two-party'",
            Kind::Ring => "kind = 'multi-party'",
            Kind::Auction => "kind = 'auction'",
            Kind::SealedAuction => "kind = 'auction'\nsealed = true\npay = 'second-price'",
        };
        let mut file = format!(
            "{kind}\npremium = '{}%'\nunit = 'USD'\ndelta = '{}ms'\n[price]\n",
            self.premium_percent, self.delta_ms
        );
        let held = self.gives.iter().map(|(holding, _)| *holding).chain([(0, 0), (1, 0)]);
        let prices = held.map(|holding| plan.asset(holding)).map(|asset| (asset.symbol, asset.price));
        for (symbol, price) in std::collections::BTreeMap::from_iter(prices) {
            _ = writeln!(file, "{symbol} = {price}");
        }
        for (place, &(holding, units)) in self.gives.iter().enumerate() {
            let (asset, name) = (plan.asset(holding), NAMES[place]);
            let what = format!("chain = '{}'\nasset = '{}'", plan.networks[holding.0].name(), asset.symbol);
            let (amount, to) = (asset.text(units), NAMES[(place + 1) % self.gives.len()]);
            if !self.kind.is_auction() {
                _ = writeln!(file, "[[transfer]]\nfrom = '{name}'\nto = '{to}'\n{what}\namount = '{amount}'");
            } else if place == 0 {
                _ = writeln!(file, "[lot]\nseller = '{name}'\n{what}\namount = '{amount}'");
            } else {
                if place == 1 {
                    _ = writeln!(file, "[payment]\n{what}\nreserve = {}", self.dollars);
                }
                if place == 1 && self.kind == Kind::SealedAuction {
                    _ = writeln!(file, "ceiling = {}", self.dollars * 2);
                }
                _ = writeln!(file, "[[bidder]]\nname = '{name}'");
            }
        }
        file
    }
}
