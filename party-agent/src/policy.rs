//! Which offers the agent accepts without asking.

use std::{collections::BTreeMap, time::Duration};

use earnest_core::{Agreement, Decimal, Funds, Kind, Leg, Party, duration_text};
use serde::{Deserialize, Deserializer};

use crate::Config;

/// The offers that an agent accepts unattended. Any other waits for its user.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Policy {
    /// If not empty, every other party must be one of these peers.
    #[serde(default)]
    peers: Vec<String>,
    /// The least premium on each asset that it locks, as a fraction of that asset's worth.
    #[serde(deserialize_with = "percentage")]
    least_premium: Decimal,
    /// The longest that its assets may be locked, counted from the offer.
    #[serde(with = "earnest_core::duration")]
    longest_lock: Duration,
    /// The most that it deposits in one deal, in premium units.
    largest_premium_capital: Option<Decimal>,
    /// How many of each chain's coins a deal must count as one premium unit; 1 where none is given.
    /// A proposer free to choose these could make any premium worthless.
    #[serde(default)]
    coins_per_premium_unit: BTreeMap<String, Decimal>,
    #[serde(rename = "asset")]
    assets: Vec<Listed>,
}

/// An asset that the agent will give or take.
#[derive(Clone, Debug, Deserialize)]
#[serde(deny_unknown_fields)]
struct Listed {
    chain: String,
    asset: String,
    /// The most that it gives in one deal.
    largest_amount: Decimal,
    /// The worth of one, in premium units.
    price: Option<Decimal>,
}

fn percentage<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Decimal, D::Error> {
    let text = String::deserialize(deserializer)?;
    let rate =
        text.trim().strip_suffix('%').and_then(|number| number.parse().and_then(Decimal::percent).ok());
    rate.filter(|rate| *rate >= Decimal::ZERO)
        .ok_or_else(|| serde::de::Error::custom("write a percentage, such as \"1%\""))
}

impl Policy {
    fn has_prices(&self) -> bool {
        self.assets.iter().all(|listed| listed.price.is_some())
    }

    pub(crate) fn check(&self, config: &Config) -> Result<(), String> {
        if let Some(name) = self.peers.iter().find(|name| !config.peers.contains_key(*name)) {
            return Err(format!("the policy names {name:?}, and there is no [peer.{name}]"));
        }
        if self.assets.iter().any(|listed| listed.price.is_some_and(|price| price <= Decimal::ZERO)) {
            return Err("a price in the policy is not above zero".into());
        }
        if self.peers.is_empty() && !self.has_prices() {
            return Err("a policy needs `peers`, or a `price` for every asset; with neither, anyone could name any price".into());
        }
        Ok(())
    }

    /// The chains that it speaks of.
    pub(crate) fn chains(&self) -> impl Iterator<Item = &String> {
        self.assets.iter().map(|listed| &listed.chain).chain(self.coins_per_premium_unit.keys())
    }

    /// Why the policy leaves this offer to the user, if it does.
    pub(crate) fn objection(
        &self,
        config: &Config,
        terms: &Agreement,
        me: Party,
        now_ms: u64,
    ) -> Option<String> {
        let (rules, deal) = (&terms.rules, terms.rules.deal());
        if matches!(deal.kind, Kind::Auction(_)) {
            return Some("an auction needs a decision on the bid".into());
        }
        let is_listed = |key: &[u8; 32]| {
            config.peer_name(key).is_some_and(|name| self.peers.iter().any(|peer| peer == name))
        };
        let stranger = (0..terms.keys.len()).find(|&party| party != me && !is_listed(&terms.keys[party]));
        if let Some(party) = stranger.filter(|_| !self.peers.is_empty()) {
            return Some(format!("{} is not one of the policy's peers", rules.name(party)));
        }
        for chain in rules.chains_of(me).into_iter().map(|chain| &deal.chains[chain]) {
            let wanted = self.coins_per_premium_unit.get(&chain.name).copied().unwrap_or(Decimal::ONE);
            if chain.coins_per_premium_unit != wanted {
                return Some(format!("a premium unit on {} is not {wanted} {}", chain.name, chain.coin));
            }
        }
        if terms.clock().end_of(rules.last_step()).saturating_sub(now_ms)
            > self.longest_lock.as_millis() as u64
        {
            return Some(format!(
                "it could lock assets for more than {}",
                duration_text(self.longest_lock.as_millis() as u64)
            ));
        }
        if let Some(most) =
            self.largest_premium_capital.filter(|&most| rules.party_plan(me).premium_capital > most)
        {
            return Some(format!("it needs more than {most} in premiums"));
        }
        self.check_assets(terms, me).err()
    }

    fn check_assets(&self, terms: &Agreement, me: Party) -> Result<(), String> {
        let (rules, overflow) = (&terms.rules, || "its amounts overflow".to_owned());
        let (mut gain, mut given) = (Decimal::ZERO, vec![Decimal::ZERO; self.assets.len()]);
        for leg in rules.legs().iter().filter(|leg: &&Leg| leg.from == me || leg.to == Some(me)) {
            let ((symbol, decimals), chain) =
                (rules.currency(leg.contract, Funds::Asset), rules.chain_name(leg.contract));
            let place = self.assets.iter().position(|listed| listed.chain == chain && listed.asset == symbol);
            let place =
                place.ok_or_else(|| format!("{symbol} on {chain} is not one of the policy's assets"))?;
            let (listed, amount) = (&self.assets[place], leg.amount.unwrap_or_default().decimal(decimals));
            let worth = amount.times(listed.price.unwrap_or(Decimal::ONE)).ok_or_else(overflow)?;
            if leg.from != me {
                gain = gain.plus(worth).ok_or_else(overflow)?;
                continue;
            }
            gain = gain.plus(worth.negated()).ok_or_else(overflow)?;
            given[place] = given[place].plus(amount).ok_or_else(overflow)?;
            if given[place] > listed.largest_amount {
                return Err(format!("it gives more than {} {symbol}", listed.largest_amount));
            }
            let least = worth.times(self.least_premium).ok_or_else(overflow)?;
            let premium = if rules.deal().hedged { rules.premium_on(leg) } else { Decimal::ZERO };
            if premium < least && !leg.is_trade {
                return Err(format!(
                    "the premium on {amount} {symbol} is {premium}, and the least is {least}"
                ));
            }
        }
        if self.has_prices() && gain < Decimal::ZERO {
            return Err(format!("at the policy's prices it loses {}", gain.negated()));
        }
        Ok(())
    }
}
