//! What the owner is told of a policy as it comes into force, and as the nodes describe their chains.

use earnest_core::{Decimal, duration_text};

use super::{prices::Price, settings::Policy};
use crate::{
    AgentError, Config,
    engine::{
        chains::{ChainIndex, ChainState, Chains},
        state::AgentState,
    },
};

/// A rate is the inverse of a price, so it is seldom exact. Their product may be this far from one.
const RATE_TOLERANCE: f64 = 0.01;

/// Refuses a new configuration whose policy does not fit the chains, so that the old one stays in force.
pub(crate) fn check(config: &Config, chains: &Chains) -> Result<(), AgentError> {
    let mut config = config.clone();
    respell(&mut config, chains);
    let fault = config.policy.iter().flat_map(|policy| faults(policy, chains)).next();
    fault.map_or(Ok(()), |fault| Err(AgentError::Config(fault)))
}

/// Writes the policy's names as the configuration and the nodes do, so that they can be compared exactly.
fn respell(config: &mut Config, chains: &Chains) {
    let Some(policy) = &mut config.policy else { return };
    policy.respell_peers(config.peers.keys().map(String::as_str));
    policy.respell_chains(chains.iter().map(|chain| &chain.name[..]));
    for chain in chains.iter() {
        let assets = chain.info.iter().flat_map(|info| &info.known.assets);
        policy.respell_assets(&chain.name, assets.map(|asset| &asset.symbol[..]));
    }
}

/// Puts the agent's configuration into force, at the start and after each reload.
pub(crate) fn adopt(agent: &mut AgentState) {
    respell(&mut agent.config, &agent.chains);
    agent.recount_exposure();
    let Some(policy) = &agent.config.policy else { return };
    warnings(policy).iter().for_each(|warning| tracing::warn!("{warning}"));
    agent.chains.indexes().for_each(|chain_index| log_chain(agent, chain_index));
}

/// Holds the policy against a chain whose node has just described it.
pub(crate) fn meet_chain(agent: &mut AgentState, chain_index: ChainIndex) {
    respell(&mut agent.config, &agent.chains);
    log_chain(agent, chain_index);
}

/// Logs what is wrong with the policy on a chain whose node has described it.
fn log_chain(agent: &AgentState, chain_index: ChainIndex) {
    let (Some(policy), chain) = (&agent.config.policy, &agent.chains[chain_index]) else { return };
    chain_faults(policy, chain).iter().for_each(|fault| tracing::error!("{fault}"));
}

/// Each way in which a policy does not fit these chains, as far as their nodes have described them.
pub(crate) fn faults(policy: &Policy, chains: &Chains) -> Vec<String> {
    chains.iter().flat_map(|chain| chain_faults(policy, chain)).collect()
}

fn warnings(policy: &Policy) -> Vec<String> {
    let mut warnings = Vec::new();
    if policy.least_premium.0 > policy.largest_premium() {
        warnings.push(
            "the policy's least_premium is above the default largest_premium of 10%, so most offers will wait; \
             set largest_premium"
                .into(),
        );
    }
    warnings
}

fn is_used(policy: &Policy, chain: &ChainState) -> bool {
    policy.assets.iter().any(|listed| listed.chain == chain.name)
}

/// A chain's coin, with the price that the policy lists for it.
fn coin<'a>(policy: &Policy, chain: &'a ChainState) -> Option<(&'a str, Option<Decimal>)> {
    let symbol = &chain.info.as_ref()?.known.assets.first()?.symbol;
    Some((symbol, policy.place_of(&chain.name, symbol).and_then(|place| policy.assets[place].price)))
}

/// Says so if the policy gives a chain's coin two prices.
pub(super) fn second_price(policy: &Policy, chain: &ChainState) -> Option<String> {
    let rate = *policy.coins_per_premium_unit.get(&chain.name)?;
    let (symbol, Some(price)) = coin(policy, chain)? else { return None };
    ((price.approximate() * rate.approximate() - 1.0).abs() > RATE_TOLERANCE).then(|| {
        format!(
            "the policy contradicts itself: {symbol} on {} has the price {price}, but coins_per_premium_unit is \
             {rate}; remove one of them",
            chain.name
        )
    })
}

fn chain_faults(policy: &Policy, chain: &ChainState) -> Vec<String> {
    let Some(known) = chain.info.as_ref().map(|info| &info.known).filter(|_| is_used(policy, chain)) else {
        return Vec::new();
    };
    let (name, symbols) = (&chain.name, known.assets.iter().map(|own| &own.symbol[..]).collect::<Vec<_>>());
    let unknown =
        policy.assets.iter().filter(|listed| listed.chain == *name && !symbols.contains(&&listed.asset[..]));
    let unknown = unknown.map(|listed| {
        format!("the policy names {} on {name}, which has only {}", listed.asset, symbols.join(", "))
    });
    let is_needed = |(place, symbol): &(usize, &&str)| *place == 0 || policy.place_of(name, symbol).is_some();
    let unpriced = symbols
        .iter()
        .enumerate()
        .filter(is_needed)
        .filter(|(_, own)| Price::of(policy, chain, own).is_none());
    let unpriced = unpriced.map(|(_, symbol)| {
        format!("the policy has no price for {symbol} on {name}, so offers that use it wait; list it with a `price`")
    });
    let advised = known.advised_delta_ms.filter(|_| policy.least_delta.is_none());
    let least_ms = known.least_delta_ms.max(advised.unwrap_or(0));
    let too_slow = policy.lack_of_time(least_ms).map(|why| {
        let least = duration_text(least_ms);
        format!("the policy can sign nothing on {name}, whose least Δ is {least}: {why}")
    });
    unknown.chain(unpriced).chain(second_price(policy, chain)).chain(too_slow).collect()
}
