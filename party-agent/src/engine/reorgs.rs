//! A deal in which a reorg has undone a confirmed call. The agent puts no more into it, and plays its others as usual.

use earnest_core::DealId;

use super::{book::Book, chains::Slot, messages::Task, preparations};

/// Whether a chain has undone a call in a deal.
pub(crate) fn is_shaken(book: &Book, slot: Slot, id: DealId) -> bool {
    book.chains[slot].shaken.contains(&id)
}

/// Takes all the deals that are so on one chain.
pub(crate) fn hear(book: &mut Book, slot: Slot, deals: Vec<DealId>) {
    let before = std::mem::replace(&mut book.chains[slot].shaken, deals.clone());
    let changed = before.iter().chain(&deals).filter(|id| before.contains(id) != deals.contains(id));
    for &id in changed {
        let Ok(deal) = book.deal(id) else { continue };
        if deals.contains(&id) {
            tracing::error!(deal = %id, chain = book.chains[slot].name, "a reorg has undone a confirmed call");
        }
        let is_held = deal.slots().any(|slot| is_shaken(book, slot, id));
        for (slot, contract) in preparations::contracts(deal) {
            book.ask(slot, Task::HoldBack(contract, is_held));
        }
        book.touch(id);
    }
}
