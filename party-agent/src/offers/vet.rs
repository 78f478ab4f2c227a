//! What terms must pass before the agent signs them.

use earnest_core::{Agreement, Funds, Rules, check_look_alikes};
use earnest_link::ChainInfo;
use earnest_proto::open_terms;

use crate::{
    engine::{
        live_deal::{Link, LiveDeal},
        state::AgentState,
    },
    refusal::Refusal,
};

const LATEST_START_MS: u64 = 30 * 24 * 3_600_000;

/// Works out the terms of an offer. That can be slow, and needs nothing of the machine.
pub(crate) fn read_terms(bytes: &[u8]) -> Result<Agreement, Refusal> {
    let terms = open_terms(bytes).map_err(Refusal::bad)?;
    check_plain(&terms.rules).map(|()| terms)
}

/// Refuses a deal that is padded or made to be misread.
pub(crate) fn check_plain(rules: &Rules) -> Result<(), Refusal> {
    check_padding(rules)?;
    check_look_alikes(rules.deal()).map_err(Refusal::bad)
}

/// Links a new deal to the agent's chains.
pub(crate) fn link(agent: &AgentState, deal: &mut LiveDeal) -> Result<(), Refusal> {
    let missing = deal.link(&agent.chains, true);
    missing.first().map_or(Ok(()), |&chain| Err(Refusal::UnknownChain(deal.chain_name(chain).into())))
}

/// Every chain carries an asset, so an unused chain shows as an unused asset.
fn check_padding(rules: &Rules) -> Result<(), Refusal> {
    let deal = rules.deal();
    let mut is_used = vec![false; deal.assets.len()];
    rules.sites().iter().for_each(|site| is_used[site.asset] = true);
    let Some((asset, _)) = deal.assets.iter().zip(is_used).find(|(_, is_used)| !is_used) else {
        return Ok(());
    };
    let chain = &deal.chains[asset.chain].name;
    Err(Refusal::bad(format!("the terms list {} on {chain}, which the deal does not use", asset.symbol)))
}

/// Checks the terms against the agent's own chains. The other chains cannot touch its guarantees.
pub(crate) fn vet(agent: &AgentState, deal: &LiveDeal) -> Result<(), Refusal> {
    agent.check_capacity()?;
    // Under another's address, the agent could carry on no hashkey.
    if deal.agreement.secp_addresses().is_some_and(|all| all[deal.me] != agent.secp_address) {
        return Err(Refusal::bad("the terms do not name this agent's secp256k1 key"));
    }
    let present_ms = deal.present_ms(&agent.chains, agent.now_ms);
    for link in &deal.links {
        check_chain(agent, deal, link, agent.chains[link.chain_index].usable(present_ms)?)?;
    }
    match deal.agreement.start_ms.checked_sub(present_ms) {
        None => Err(Refusal::StartInPast),
        Some(wait_ms) if wait_ms > LATEST_START_MS => Err(Refusal::StartTooFar),
        Some(_) => Ok(()),
    }
}

fn check_chain(agent: &AgentState, deal: &LiveDeal, link: &Link, info: &ChainInfo) -> Result<(), Refusal> {
    let (terms, rules, own) = (&deal.agreement, &deal.agreement.rules, &agent.chains[link.chain_index]);
    let (binding, name) = (&terms.chains[link.chain], || own.name.clone());
    let unfit = |why: String| Refusal::Unfit { chain: name(), why };
    if binding.id != info.id {
        return Err(Refusal::OtherChain(name()));
    }
    if terms.account(link.chain, deal.me) != own.rules.account_in(&terms.nonce)
        || binding.accounts.is_empty() != info.accounts_are_keys
    {
        return Err(unfit("they do not name this agent's account".into()));
    }
    if rules.deal().delta_ms < info.known.least_delta_ms {
        return Err(Refusal::DeltaTooShort { chain: name(), least_ms: info.known.least_delta_ms });
    }
    for &contract in rules.contracts_of(deal.me).iter().filter(|&&id| rules.sites()[id].chain == link.chain) {
        let asset = &rules.deal().assets[rules.sites()[contract].asset];
        let (coin, decimals) = rules.currency(contract, Funds::Premium);
        let known = &info.known.assets;
        let has_coin = known.first().is_some_and(|own| own.symbol == coin && own.decimals == decimals);
        let has_asset = known
            .iter()
            .any(|own| own.symbol == asset.symbol && own.decimals == asset.decimals && own.id == asset.id);
        if !has_coin || !has_asset {
            return Err(unfit(format!("it has no {} or no {coin} as the terms describe them", asset.symbol)));
        }
    }
    own.rules.supports(terms, link.chain).map_err(|error| unfit(error.to_string()))
}
