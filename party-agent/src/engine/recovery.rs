//! Brings the stored deals into line with the chains: resumes them, and lets go of chains that are gone.

use std::collections::BTreeMap;

use earnest_core::{DealId, fold_name};
use earnest_link::{ChainError, ChainInfo, Checkpoint};

use super::{
    chains::ChainIndex,
    live_deal::LiveDeal,
    messages::{Purpose, Task},
    state::AgentState,
    survey::Survey,
};
use crate::store::{
    record,
    tables::{Change, RecordKey, id_in},
};

/// Puts the stored deals in the agent's state, and asks the chains for their calls. `forget` has the names of the chains
/// that the user has given up.
pub(crate) fn resume(agent: &mut AgentState, stored: Vec<(RecordKey, Option<LiveDeal>)>, forget: &[String]) {
    let mut ids = Vec::new();
    for (key, deal) in stored {
        let Some(deal) = deal else {
            tracing::error!(deal = %id_in(&key), "its stored record is damaged; looking for it on the chains");
            agent.damaged.insert(key);
            continue;
        };
        ids.push(deal.agreement.id());
        insert_resumed(agent, deal, forget);
    }
    agent.fetch(&ids);
}

/// Should a chain that is given up ever be configured again, the search for forgotten deals covers all of it.
pub(crate) fn rewind_checkpoints(
    agent: &mut AgentState,
    checkpoints: &BTreeMap<String, Checkpoint>,
    forget: &[String],
) {
    let is_known = |name: &str| {
        agent.chains.find(name).is_some()
            || checkpoints.keys().any(|known| fold_name(known) == fold_name(name))
    };
    for name in forget.iter().filter(|name| !is_known(name)) {
        tracing::warn!("--forget-chain {name} names no chain that this agent has or has had");
    }
    for (name, checkpoint) in checkpoints {
        if agent.chains.find(name).is_none()
            && forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(name))
        {
            let rewound = Checkpoint { block: None, ..checkpoint.clone() };
            agent.write(Change::Checkpoint(name.clone(), rewound), Purpose::Nothing);
        }
    }
}

pub(super) fn insert_resumed(agent: &mut AgentState, mut deal: LiveDeal, forget: &[String]) {
    let id = deal.agreement.id();
    let mut given_up = Vec::new();
    for chain in deal.link(&agent.chains, false).into_iter().filter(|chain| !deal.forgotten.contains(chain)) {
        let name = deal.chain_name(chain).to_owned();
        if forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(&name)) {
            given_up.push(chain);
        } else {
            tracing::error!(deal = %id, "cannot play this deal in full: the configuration has no chain {name:?}");
            agent.lacking_chain.insert(id, name);
        }
    }
    deal.lacks_chain = agent.lacking_chain.contains_key(&id);
    deal.is_resumed = true;
    agent.deals.insert(id, Box::new(deal));
    agent.count_exposure(id);
    agent.await_deposit(id);
    agent.track(id);
    given_up.into_iter().for_each(|chain| forget_in(agent, id, chain));
}

/// Winds a deal down, because one of its chains is not what it was.
fn forget_in(agent: &mut AgentState, id: DealId, chain: usize) {
    let Some(deal) = agent.deals.get_mut(&id).filter(|deal| !deal.forgotten.contains(&chain)) else { return };
    deal.forgotten.push(chain);
    deal.problem = format!(
        "chain {} was forgotten, with whatever it held; the agent only collects what is due on the others",
        deal.chain_name(chain)
    );
    tracing::warn!(deal = %id, "{}", deal.problem);
    if deal.has_signed() && deal.writing.is_none() {
        let record = record::encode(deal);
        agent.write(Change::Save(vec![record]), Purpose::Nothing);
    }
    agent.release(id);
    agent.touch(id);
}

/// Takes a chain as it now is, if the user said so and its node proves not to be what it was.
pub(crate) fn forget_if_allowed(
    agent: &mut AgentState,
    survey: &mut Survey,
    chain_index: ChainIndex,
    error: &ChainError,
) -> bool {
    let is_changed =
        matches!(error, ChainError::OtherChain { .. } | ChainError::Reset(_) | ChainError::Behind(_));
    if !is_changed || !std::mem::take(&mut agent.chains[chain_index].may_forget) {
        return false;
    }
    tracing::warn!(chain = agent.chains[chain_index].name, %error, "taking the chain as it now is");
    let mut contracts = Vec::new();
    for id in agent.ids(|deal| deal.chain_indexes().any(|own| own == chain_index)) {
        let Some(deal) = agent.deals.get(&id) else { continue };
        contracts
            .extend(deal.contracts().filter(|(own, _)| *own == chain_index).map(|(_, contract)| contract));
        let places: Vec<usize> =
            deal.links.iter().filter(|link| link.chain_index == chain_index).map(|link| link.chain).collect();
        places.into_iter().for_each(|chain| forget_in(agent, id, chain));
    }
    survey.forget(chain_index);
    agent.ask(chain_index, Task::Follow(None));
    agent.chains[chain_index].fetching = contracts.len();
    if !contracts.is_empty() {
        agent.ask(chain_index, Task::Fetch(contracts));
    }
    true
}

/// Takes a node's description. A deal that names another chain than the node's can have nothing there.
pub(crate) fn connected(agent: &mut AgentState, chain_index: ChainIndex, info: ChainInfo) {
    let chain = &mut agent.chains[chain_index];
    chain.may_forget = false;
    let chain_id = info.id.clone();
    if chain.info.replace(info).is_some() {
        return;
    }
    let foreign = |deal: &LiveDeal| {
        let mut here =
            deal.links.iter().filter(|link| link.chain_index == chain_index).map(|link| link.chain);
        here.find(|&chain| deal.agreement.chains[chain].id != chain_id)
    };
    for id in agent.ids(|deal| foreign(deal).is_some()) {
        let Some(chain) = agent.deals.get(&id).and_then(|deal| foreign(deal)) else { continue };
        forget_in(agent, id, chain);
        agent.set_timers(id, |_, _, _| None);
        let Some(deal) = agent.deals.get_mut(&id) else { continue };
        let contracts: Vec<_> = deal.contracts().filter(|(own, _)| *own == chain_index).collect();
        deal.links.retain(|link| link.chain != chain);
        contracts
            .into_iter()
            .for_each(|(chain_index, contract)| agent.ask(chain_index, Task::Forget(contract)));
        agent.touch(id);
    }
}
