//! The policy as its owner writes it, and the contradictions that show without a chain.

use std::{collections::BTreeMap, time::Duration};

use earnest_core::{Decimal, duration_text, fold_name};
use serde::{Deserialize, Deserializer};

/// The offers that an agent accepts unattended. Any other waits for its user.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// If not empty, every other party must be one of these peers.
    #[serde(default)]
    pub(super) peers: Vec<String>,
    /// The kinds of deal that it signs with a stranger.
    #[serde(default = "two_party_only")]
    pub(super) kinds_for_strangers: Vec<DealKind>,
    /// The least premium on each asset that it locks, as a fraction of that asset's worth.
    pub(super) least_premium: Share,
    /// The most that it may forfeit on one chain, as a fraction of the worth that it gives.
    largest_premium: Option<Share>,
    /// The least that a completed deal gains after fees, as a fraction of the worth that it gives.
    #[serde(default)]
    pub(super) spread: Share,
    /// The longest that its assets may be locked, counted from the offer.
    pub(super) longest_lock: Span,
    /// The longest from signing until the other side is bound.
    pub(super) longest_free_option: Option<Span>,
    pub(super) least_delta: Option<Span>,
    /// The most that it deposits in one deal, in premium units.
    pub(super) largest_premium_capital: Option<Decimal>,
    /// The most that all its signed deals may lock, assets and premiums, in premium units.
    pub(super) largest_exposure: Option<Decimal>,
    /// The same for its deals with one peer. Keys cost nothing, so all strangers count as one.
    pub(super) largest_exposure_per_peer: Option<Decimal>,
    /// How many of each chain's coins are worth one premium unit.
    #[serde(default)]
    pub(super) coins_per_premium_unit: BTreeMap<String, Decimal>,
    #[serde(rename = "asset")]
    pub(super) assets: Vec<Listed>,
}

/// A kind of deal that a policy can sign, as deal files spell it.
#[derive(Clone, Copy, Debug, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum DealKind {
    TwoParty,
    MultiParty,
    Broker,
}

impl DealKind {
    pub(super) fn name(self) -> &'static str {
        match self {
            Self::TwoParty => "two-party",
            Self::MultiParty => "multi-party",
            Self::Broker => "broker",
        }
    }
}

fn two_party_only() -> Vec<DealKind> {
    vec![DealKind::TwoParty]
}

/// An asset that the agent will give or take.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Listed {
    pub(super) chain: String,
    pub(super) asset: String,
    /// The most that it gives in one deal.
    pub(super) largest_amount: Decimal,
    /// The least that it gives in a deal with a stranger.
    least_amount: Option<Decimal>,
    /// The worth of one, in premium units.
    pub(super) price: Option<Decimal>,
}

impl Listed {
    pub(super) fn least_amount(&self) -> Decimal {
        self.least_amount.or_else(|| self.largest_amount.percent().ok()).unwrap_or_default()
    }
}

/// A fraction that is written as a percentage.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Share(pub(super) Decimal);

impl<'de> Deserialize<'de> for Share {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let text = String::deserialize(deserializer)?;
        let rate =
            text.trim().strip_suffix('%').and_then(|number| number.parse().and_then(Decimal::percent).ok());
        rate.filter(|rate| *rate >= Decimal::ZERO)
            .map(Self)
            .ok_or_else(|| serde::de::Error::custom("write a percentage, such as \"1%\""))
    }
}

/// A length of time.
#[derive(Clone, Copy, Debug)]
pub(super) struct Span {
    pub(super) ms: u64,
}

impl<'de> Deserialize<'de> for Span {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let duration: Duration = earnest_core::duration::deserialize(deserializer)?;
        Ok(Self { ms: duration.as_millis().try_into().unwrap_or(u64::MAX) })
    }
}

/// Writes a name as one of the known names has it, if it differs from that in letter case alone.
fn respell<'a>(name: &mut String, mut known: impl Iterator<Item = &'a str> + Clone) {
    if known.clone().all(|known| known != name)
        && let Some(known) = known.find(|known| fold_name(known) == fold_name(name))
    {
        *name = known.into();
    }
}

impl Policy {
    pub(super) fn respell_peers<'a>(&mut self, peers: impl Iterator<Item = &'a str> + Clone) {
        self.peers.iter_mut().for_each(|name| respell(name, peers.clone()));
    }

    pub(super) fn respell_chains<'a>(&mut self, chains: impl Iterator<Item = &'a str> + Clone) {
        self.assets.iter_mut().for_each(|listed| respell(&mut listed.chain, chains.clone()));
        for (mut name, rate) in std::mem::take(&mut self.coins_per_premium_unit) {
            respell(&mut name, chains.clone());
            self.coins_per_premium_unit.insert(name, rate);
        }
    }

    pub(super) fn respell_assets<'a>(&mut self, chain: &str, symbols: impl Iterator<Item = &'a str> + Clone) {
        let here = self.assets.iter_mut().filter(|listed| listed.chain == chain);
        here.for_each(|listed| respell(&mut listed.asset, symbols.clone()));
    }

    pub(crate) fn is_for_peers_only(&self) -> bool {
        !self.peers.is_empty()
    }

    pub(crate) fn caps_each_peer(&self) -> bool {
        self.largest_exposure_per_peer.is_some()
    }

    pub(super) fn largest_premium(&self) -> Decimal {
        self.largest_premium.map_or(Decimal::new(1, 1), |share| share.0)
    }

    /// An asset's place in the list.
    pub(super) fn place_of(&self, chain: &str, symbol: &str) -> Option<usize> {
        self.assets.iter().position(|listed| listed.chain == chain && listed.asset == symbol)
    }

    /// The chains that it speaks of.
    pub(crate) fn chains(&self) -> impl Iterator<Item = &String> {
        self.assets.iter().map(|listed| &listed.chain).chain(self.coins_per_premium_unit.keys())
    }

    pub(crate) fn check(&self, is_peer: impl Fn(&str) -> bool) -> Result<(), String> {
        if let Some(name) = self.peers.iter().find(|name| !is_peer(name)) {
            return Err(format!("the policy names {name:?}, and there is no [peer.{name}]"));
        }
        self.check_assets()?;
        self.check_limits()?;
        let too_long = self.least_delta.and_then(|delta| self.lack_of_time(delta.ms));
        too_long.map_or(Ok(()), |why| Err(format!("the policy's least_delta is too long: {why}")))
    }

    fn check_assets(&self) -> Result<(), String> {
        for listed in &self.assets {
            let Listed { chain, asset, .. } = listed;
            if listed.price.is_some_and(|price| price <= Decimal::ZERO) {
                return Err(format!("a price in the policy is not above zero: that of {asset} on {chain}"));
            }
            if listed.largest_amount < Decimal::ZERO {
                return Err(format!("the policy's largest_amount of {asset} on {chain} is below zero"));
            }
            if !(Decimal::ZERO..=listed.largest_amount).contains(&listed.least_amount()) {
                return Err(format!(
                    "the policy's least_amount of {asset} on {chain} is not from zero to its largest_amount"
                ));
            }
            let differs = |other: &Listed| {
                [&other.chain, &other.asset].map(|name| fold_name(name))
                    == [chain, asset].map(|name| fold_name(name))
                    && (other.least_amount, other.largest_amount, other.price)
                        != (listed.least_amount, listed.largest_amount, listed.price)
            };
            if self.assets.iter().any(differs) {
                return Err(format!("the policy lists {asset} on {chain} twice, with different figures"));
            }
        }
        if let Some((chain, _)) = self.coins_per_premium_unit.iter().find(|(_, rate)| **rate <= Decimal::ZERO)
        {
            return Err(format!("the policy's coins_per_premium_unit on {chain} is not above zero"));
        }
        Ok(())
    }

    fn check_limits(&self) -> Result<(), String> {
        let limits = [
            ("largest_premium_capital", self.largest_premium_capital),
            ("largest_exposure", self.largest_exposure),
            ("largest_exposure_per_peer", self.largest_exposure_per_peer),
        ];
        if let Some((key, _)) = limits.iter().find(|(_, most)| most.is_some_and(|most| most < Decimal::ZERO))
        {
            return Err(format!("the policy's {key} is below zero"));
        }
        if self.largest_exposure.zip(self.largest_exposure_per_peer).is_some_and(|(all, one)| one > all) {
            return Err("the policy's largest_exposure_per_peer is above its largest_exposure".into());
        }
        if self.largest_premium.is_some_and(|largest| largest.0 < self.least_premium.0) {
            return Err("the policy's least_premium is above its largest_premium".into());
        }
        Ok(())
    }

    /// Why no deal with this Δ or a longer one could pass, if none could.
    pub(super) fn lack_of_time(&self, delta_ms: u64) -> Option<String> {
        let fewest_steps = if self.least_premium.0 > Decimal::ZERO { 6 } else { 3 };
        let delta = duration_text(delta_ms);
        if delta_ms.saturating_mul(fewest_steps) > self.longest_lock.ms {
            return Some(format!(
                "a deal has {fewest_steps} deadlines, {delta} or more apart, which exceed longest_lock"
            ));
        }
        let is_too_short = self.longest_free_option.is_some_and(|longest| longest.ms < delta_ms);
        is_too_short.then(|| format!("a premium is due after Δ = {delta}, which exceeds longest_free_option"))
    }
}
