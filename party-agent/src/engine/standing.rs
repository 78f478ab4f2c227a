//! Takes what a chain's client says of its contracts, beyond their calls.

use earnest_core::{DealId, History, Set};
use earnest_link::Standing;

use super::{
    book::Book,
    chains::{Slot, Timing},
};

pub(crate) fn hear(book: &mut Book, slot: Slot, standing: Standing) {
    let chain = &mut book.chains[slot];
    chain.underfunded = standing.underfunded;
    if let Some(info) = &mut chain.info {
        info.fees = standing.fees.or(info.fees);
    }
    let before = std::mem::replace(&mut chain.voided, standing.voided.into_iter().collect());
    for (id, _) in before.symmetric_difference(&chain.voided).copied().collect::<Vec<_>>() {
        book.touch(id);
    }
    standing.reorged.into_iter().for_each(|id| read_again(book, slot, id));
}

/// Drops what a chain has told of a deal, since a reorg has undone some of it, and plays on from the chain as it now
/// is. Until that is read, the agent locks nothing and does not end the deal. A secret stays known.
fn read_again(book: &mut Book, slot: Slot, id: DealId) {
    let Some(deal) = book.deals.get_mut(&id).filter(|deal| !deal.phase.is_final()) else { return };
    if !deal.links.iter().any(|link| link.slot == slot && link.is_synced) {
        return;
    }
    let chain = &book.chains[slot].name;
    tracing::error!(deal = %id, chain, "a reorg has undone a confirmed call");
    deal.problem =
        format!("a reorg on {chain} undid a confirmed call; the agent plays on from the chain as it now is");
    deal.reorgs = deal.reorgs.wrapping_add(1);
    deal.has_chosen_lock |= deal.has_played();
    let fresh = History::new(deal.agreement.rules.clone(), deal.agreement.start_ms);
    let mut secrets = Vec::new();
    for entry in std::mem::replace(&mut deal.history, fresh).entries().iter().cloned() {
        match entry.result {
            _ if deal.link_of(entry.contract).is_some_and(|link| link.slot == slot) => {
                secrets.extend(<[u8; 32]>::try_from(entry.proof.secret));
            }
            // The same calls were accepted in the same order before.
            Ok(_) => deal
                .history
                .accept(entry.contract, entry.stamp, entry.sender, entry.call, entry.proof)
                .unwrap_or_default(),
            Err(why) => deal.history.refuse(entry.contract, entry.stamp, entry.sender, entry.call, why),
        }
    }
    secrets.into_iter().for_each(|secret| book.overhear(id, secret));
    book.fetch_on(&[id], |own| own == slot);
}

/// Tells the soft chains' clients which of a deal's locks are still worth a higher bid. What a lock answered may
/// have been undone, before a restart too.
pub(crate) fn review_locks(book: &mut Book, id: DealId, timings: &[Timing]) {
    let Some(deal) = book.deals.get_mut(&id).filter(|deal| deal.links.iter().any(|link| link.is_soft)) else {
        return;
    };
    let wanted: Set = deal.locks_wanted(timings).into_iter().filter(|_| deal.is_synced()).collect();
    if std::mem::replace(&mut deal.wanted_locks, wanted) != wanted {
        book.track(id);
    }
}
