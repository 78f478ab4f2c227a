//! Whether an offer's terms are within the policy, whatever other deals there are.

use super::{appraisal, review, settings::Policy, timing};
use crate::engine::{live_deal::LiveDeal, state::AgentState};

/// Signed terms are stored, and a stranger must not be able to fill the disk. A ring of 64 parties fits.
const STRANGERS_TERMS_BYTES: usize = 16 << 10;

/// Weighing and signing a deal takes time for each transfer and secret, in which no live deal is played.
const MOST_STAKES: usize = 4096;

/// Says why the policy leaves an offer to the user, if it does.
pub(crate) fn check(policy: &Policy, agent: &AgentState, deal: &LiveDeal) -> Result<(), String> {
    let outline = deal.agreement.rules.deal().outline();
    if let Some(why) = outline.needs_decision {
        return Err(why.into());
    }
    let rules = &deal.agreement.rules;
    if rules.legs().len() * rules.key_owners().len() > MOST_STAKES {
        return Err(format!("its transfers times its secrets are more than {MOST_STAKES}"));
    }
    if outline.rate_on_premiums.is_some_and(|rate| rate < policy.least_premium.0) {
        return Err("the premium on its premiums is below least_premium".into());
    }
    check_parties(policy, agent, deal)?;
    if let Some(why) =
        deal.chain_indexes().find_map(|chain_index| review::second_price(policy, &agent.chains[chain_index]))
    {
        return Err(why);
    }
    timing::check(policy, agent, deal)?;
    appraisal::check(policy, &agent.chains, deal, agent.has_stranger(deal))
}

fn check_parties(policy: &Policy, agent: &AgentState, deal: &LiveDeal) -> Result<(), String> {
    let is_listed = |key: &[u8; 32]| {
        policy.peers.iter().filter_map(|name| agent.config.peers.get(name)).any(|peer| peer.key == *key)
    };
    let unlisted = deal.others().find(|&party| !is_listed(&deal.agreement.keys[party]));
    if let Some(party) = unlisted.filter(|_| !policy.peers.is_empty()) {
        let name = agent.config.peer_name(&deal.agreement.keys[party]);
        let stranger = || format!("{} (stranger)", deal.agreement.rules.name(party));
        return Err(format!(
            "{} is not one of the policy's peers",
            name.map_or_else(stranger, str::to_owned)
        ));
    }
    if !agent.has_stranger(deal) {
        return Ok(());
    }
    let kind = deal.agreement.rules.deal().kind_name();
    if policy.kinds_for_strangers.iter().all(|allowed| allowed.name() != kind) {
        return Err(format!("it has a stranger, and {kind:?} is not one of the kinds_for_strangers"));
    }
    if deal.agreement.encoded().len() > STRANGERS_TERMS_BYTES {
        return Err(format!("it has a stranger, and terms of more than {} KiB", STRANGERS_TERMS_BYTES >> 10));
    }
    let has_fees = |chain_index| agent.chains[chain_index].fees().is_some();
    if deal.chain_indexes().any(has_fees) && deal.deposits_first() {
        return Err("this agent would pay fees before a stranger has locked anything".into());
    }
    Ok(())
}
