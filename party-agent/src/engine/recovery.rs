//! Brings the stored deals into line with the chains: resumes them, and lets go of chains that are gone.

use std::collections::BTreeMap;

use earnest_core::{DealId, fold_name};
use earnest_link::{ChainError, ChainInfo, Checkpoint};

use super::{
    book::Book,
    chains::Slot,
    messages::{Purpose, Task},
    survey::Survey,
    trade::Trade,
};
use crate::store::{
    record,
    tables::{Change, RecordKey, id_in},
};

/// Puts the stored deals in the book, and asks the chains for their calls. `forget` has the names of the chains
/// that the user has given up.
pub(crate) fn resume(book: &mut Book, stored: Vec<(RecordKey, Option<Trade>)>, forget: &[String]) {
    let mut ids = Vec::new();
    for (key, deal) in stored {
        let Some(deal) = deal else {
            tracing::error!(deal = %id_in(&key), "its stored record is damaged; looking for it on the chains");
            book.damaged.insert(key);
            continue;
        };
        ids.push(deal.agreement.id());
        insert_resumed(book, deal, forget);
    }
    book.fetch(&ids);
}

/// Should a chain that is given up ever be configured again, the search for forgotten deals covers all of it.
pub(crate) fn rewind_checkpoints(
    book: &mut Book,
    checkpoints: &BTreeMap<String, Checkpoint>,
    forget: &[String],
) {
    let is_known = |name: &str| {
        book.chains.find(name).is_some()
            || checkpoints.keys().any(|known| fold_name(known) == fold_name(name))
    };
    for name in forget.iter().filter(|name| !is_known(name)) {
        tracing::warn!("--forget-chain {name} names no chain that this agent has or has had");
    }
    for (name, checkpoint) in checkpoints {
        if book.chains.find(name).is_none()
            && forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(name))
        {
            let rewound = Checkpoint { block: None, ..checkpoint.clone() };
            book.write(Change::Checkpoint(name.clone(), rewound), Purpose::Nothing);
        }
    }
}

pub(super) fn insert_resumed(book: &mut Book, mut deal: Trade, forget: &[String]) {
    let id = deal.agreement.id();
    let mut given_up = Vec::new();
    for chain in deal.link(&book.chains, false).into_iter().filter(|chain| !deal.forgotten.contains(chain)) {
        let name = deal.chain_name(chain).to_owned();
        if forget.iter().any(|forgotten| fold_name(forgotten) == fold_name(&name)) {
            given_up.push(chain);
        } else {
            tracing::error!(deal = %id, "cannot play this deal in full: the configuration has no chain {name:?}");
            book.lacking_chain.insert(id, name);
        }
    }
    deal.lacks_chain = book.lacking_chain.contains_key(&id);
    deal.is_resumed = true;
    book.deals.insert(id, Box::new(deal));
    book.count_exposure(id);
    book.await_deposit(id);
    book.track(id);
    given_up.into_iter().for_each(|chain| forget_in(book, id, chain));
}

/// Winds a deal down, because one of its chains is not what it was.
fn forget_in(book: &mut Book, id: DealId, chain: usize) {
    let Some(deal) = book.deals.get_mut(&id).filter(|deal| !deal.forgotten.contains(&chain)) else { return };
    deal.forgotten.push(chain);
    deal.problem = format!(
        "chain {} was forgotten, with whatever it held; the agent only collects what is due on the others",
        deal.chain_name(chain)
    );
    tracing::warn!(deal = %id, "{}", deal.problem);
    if deal.has_signed() && deal.writing.is_none() {
        let record = record::encode(deal);
        book.write(Change::Save(vec![record]), Purpose::Nothing);
    }
    book.release(id);
    book.touch(id);
}

/// Takes a chain as it now is, if the user said so and its node proves not to be what it was.
pub(crate) fn forget_if_allowed(
    book: &mut Book,
    survey: &mut Survey,
    slot: Slot,
    error: &ChainError,
) -> bool {
    let is_changed =
        matches!(error, ChainError::OtherChain { .. } | ChainError::Reset(_) | ChainError::Behind(_));
    if !is_changed || !std::mem::take(&mut book.chains[slot].may_forget) {
        return false;
    }
    tracing::warn!(chain = book.chains[slot].name, %error, "taking the chain as it now is");
    let mut contracts = Vec::new();
    for id in book.ids(|deal| deal.slots().any(|own| own == slot)) {
        let Some(deal) = book.deals.get(&id) else { continue };
        contracts.extend(deal.contracts().filter(|(own, _)| *own == slot).map(|(_, contract)| contract));
        let places: Vec<usize> =
            deal.links.iter().filter(|link| link.slot == slot).map(|link| link.chain).collect();
        places.into_iter().for_each(|chain| forget_in(book, id, chain));
    }
    survey.forget(slot);
    book.ask(slot, Task::Follow(None));
    book.chains[slot].fetching = contracts.len();
    if !contracts.is_empty() {
        book.ask(slot, Task::Fetch(contracts));
    }
    true
}

/// Takes a node's description. A deal that names another chain than the node's can have nothing there.
pub(crate) fn connected(book: &mut Book, slot: Slot, info: ChainInfo) {
    let chain = &mut book.chains[slot];
    chain.may_forget = false;
    let chain_id = info.id.clone();
    if chain.info.replace(info).is_some() {
        return;
    }
    let foreign = |deal: &Trade| {
        let mut here = deal.links.iter().filter(|link| link.slot == slot).map(|link| link.chain);
        here.find(|&chain| deal.agreement.chains[chain].id != chain_id)
    };
    for id in book.ids(|deal| foreign(deal).is_some()) {
        let Some(chain) = book.deals.get(&id).and_then(|deal| foreign(deal)) else { continue };
        forget_in(book, id, chain);
        book.set_timers(id, |_, _, _| None);
        let Some(deal) = book.deals.get_mut(&id) else { continue };
        let contracts: Vec<_> = deal.contracts().filter(|(own, _)| *own == slot).collect();
        deal.links.retain(|link| link.chain != chain);
        contracts.into_iter().for_each(|(slot, contract)| book.ask(slot, Task::Forget(contract)));
        book.touch(id);
    }
}
