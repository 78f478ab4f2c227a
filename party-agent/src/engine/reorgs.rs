//! A deal in which a reorg has undone a confirmed call. The agent puts no more into it, and plays its others as usual.

use earnest_core::{DealId, Set};

use super::{
    book::Book,
    chains::{Chains, Slot, Timing},
    messages::Task,
    preparations,
    trade::Trade,
};

/// Whether a chain has undone a call in a deal.
pub(crate) fn is_shaken(chains: &Chains, slot: Slot, id: DealId) -> bool {
    chains[slot].shaken.contains(&id)
}

/// Whether a deal's history has a call that its chains do not. It must not end on the strength of that.
pub(crate) fn has_false_history(chains: &Chains, deal: &Trade) -> bool {
    deal.slots().any(|slot| is_shaken(chains, slot, deal.agreement.id()))
}

/// Takes all the deals that are so on one chain.
pub(crate) fn hear(book: &mut Book, slot: Slot, deals: Vec<DealId>) {
    let before = std::mem::replace(&mut book.chains[slot].shaken, deals.clone());
    let changed = before.iter().chain(&deals).filter(|id| before.contains(id) != deals.contains(id));
    for &id in changed {
        if deals.contains(&id) {
            tracing::error!(deal = %id, chain = book.chains[slot].name, "a reorg has undone a confirmed call");
        }
        book.touch(id);
    }
}

/// Tells the soft chains' clients which of a deal's locks are still worth a higher bid. What a lock answered may
/// have been undone, before a restart too.
pub(crate) fn review_locks(book: &mut Book, id: DealId, timings: &[Timing]) {
    let Some(deal) = book.deals.get_mut(&id).filter(|deal| deal.links.iter().any(|link| link.is_soft)) else {
        return;
    };
    let is_sound = !has_false_history(&book.chains, deal);
    let wanted: Set = deal.locks_wanted(timings).into_iter().filter(|_| is_sound).collect();
    let before = std::mem::replace(&mut deal.wanted_locks, wanted);
    for (slot, contract) in preparations::contracts(deal) {
        let is_wanted = wanted.contains(contract.id);
        if is_wanted != before.contains(contract.id) {
            book.ask(slot, Task::WantLock(contract, is_wanted));
        }
    }
}
