//! Deals that the policy has signed with strangers, and in which no other party has locked anything yet.
//!
//! Such a deal costs its proposer nothing, so it must not keep a place, money or time from a deal that is meant.
//! There are few of them, and the agent takes its signature back when it needs what one holds.

use earnest_core::DealId;
use ethnum::I256;

use super::{
    cancel::cancel,
    policy::{caps, timing::backing_due_ms},
    share,
    waiting::{OFFERS_PER_STRANGER, TOO_MANY, places_for_strangers},
};
use crate::{
    engine::{
        book::{Book, Unbacked},
        exposure::Totals,
        funds,
        messages::Purpose,
        trade::Trade,
    },
    refusal::Refusal,
    store::{record, tables::Change},
};

const NEEDED_ROOM: &str = "no other party had locked anything, and another deal needed its place";
const OVERDUE: &str = "no other party had locked anything when the premiums were due";

/// The deals in which the agent waits for the others to deposit first.
fn revocable(book: &Book) -> impl Iterator<Item = DealId> {
    book.awaiting_deposit.iter().filter(|(_, unbacked)| !unbacked.deposits_first).map(|(&id, _)| id)
}

/// Returns whether the signature could still be taken back.
fn revoke(book: &mut Book, id: DealId, why: &str) -> bool {
    if cancel(book, id, why).is_err() {
        return false;
    }
    // This is on disk before the deal that takes its money, or a restart could find both.
    let records = book.deal(id).map(record::encode).into_iter().collect();
    book.write(Change::Save(records), Purpose::Nothing);
    true
}

/// Revokes the oldest deal whose deposit has had time to land, if there is one.
fn revoke_oldest(book: &mut Book) -> bool {
    let has_had_time = |(&id, unbacked): (&DealId, &Unbacked)| {
        let deal = book.deal(id).ok().filter(|_| !unbacked.deposits_first)?;
        let deltas =
            deal.slots().filter_map(|slot| Some(book.chains[slot].info.as_ref()?.known.least_delta_ms));
        // One step for the signature to get round, and one for the deposit to land and be seen.
        let grace_ms = deltas.max()?.saturating_mul(2);
        let chain_age_ms = unbacked
            .signed_ms
            .map_or(0, |signed_ms| deal.present_ms(&book.chains, book.now_ms).saturating_sub(signed_ms));
        let age_ms = book.now_ms.saturating_sub(unbacked.since_ms).max(chain_age_ms);
        (age_ms >= grace_ms).then_some((unbacked.since_ms, id))
    };
    let mut oldest: Vec<_> = book.awaiting_deposit.iter().filter_map(has_had_time).collect();
    oldest.sort_unstable();
    oldest.into_iter().any(|(_, id)| revoke(book, id, NEEDED_ROOM))
}

/// Revokes deals, as far as it may, until nothing is `lacking`, and returns what still is.
fn make_room<T>(book: &mut Book, lacking: impl Fn(&Book) -> Option<T>) -> Option<T> {
    loop {
        let lack = lacking(book)?;
        if !revoke_oldest(book) {
            return Some(lack);
        }
    }
}

/// Returns the cap that a new deal would still go over, if any. Nothing is revoked for one that could not fit anyhow.
pub(crate) fn make_room_under_caps(book: &mut Book, deal: &Trade) -> Option<String> {
    caps::excess(book, deal)?;
    let revocable: Vec<&Trade> = revocable(book).filter_map(|id| book.deal(id).ok()).collect();
    caps::excess_without(book, deal, &revocable).or_else(|| make_room(book, |book| caps::excess(book, deal)))
}

/// Frees the money and time that a deal in the book needs. If they may yet be freed, it is to be tried again.
pub(crate) fn make_way_for(book: &mut Book, id: DealId) -> Result<(), Refusal> {
    let is_in_the_way = |book: &Book| revocable(book).any(|other| other != id);
    let lacking = |book: &Book| {
        let deal = book.deal(id).ok()?;
        if share::takes_too_much(book, deal) {
            return Some("strangers have their share of its money");
        }
        let lacks_money =
            || funds::check(deal, &book.chains).is_err() && fits_balances(book, &Totals::of(deal, None), 1);
        (is_in_the_way(book) && (!share::has_time(book, deal) || lacks_money()))
            .then_some("what the deal needs is set aside for strangers who have yet to deposit")
    };
    make_room(book, lacking).map_or(Ok(()), |why| Err(Refusal::Overloaded(why)))
}

/// Finds a place for a deal with a stranger that the policy is about to sign.
pub(crate) fn find_place(book: &mut Book, deal: &Trade) -> Result<(), Refusal> {
    let (proposer, places) = (deal.agreement.keys[deal.proposer], places_for_strangers(book));
    let own = book.awaiting_deposit.values().filter(|unbacked| unbacked.proposer == proposer).count();
    if own >= OFFERS_PER_STRANGER && book.is_stranger(&proposer) {
        return Err(TOO_MANY);
    }
    if deal.deposits_first() && takes_over_half(book, deal, places) {
        return Err(TOO_MANY);
    }
    let is_full = |book: &Book| book.awaiting_deposit.len() >= places || !share::has_place(book);
    make_room(book, |book| is_full(book).then_some(TOO_MANY)).map_or(Ok(()), Err)
}

/// A deal in which the agent deposits first cannot be revoked. So beyond the first, such deals get only half of
/// the places, of each balance and of the caps.
fn takes_over_half(book: &Book, deal: &Trade, places: usize) -> bool {
    let firm = book.awaiting_deposit.iter().filter(|(_, unbacked)| unbacked.deposits_first);
    let firm: Vec<&Trade> = firm.filter_map(|(&id, _)| book.deal(id).ok()).collect();
    if firm.is_empty() {
        return false;
    }
    let mut totals = Totals::of(deal, None);
    firm.iter().for_each(|other| totals.add(&Totals::of(other, None), 1));
    firm.len() >= places / 2 || !fits_balances(book, &totals, 2) || caps::exceed_half(book, &totals)
}

/// Whether the agent has these amounts so many times over, counting what it has set aside.
fn fits_balances(book: &Book, totals: &Totals, times: i128) -> bool {
    let balance = |slot, symbol| I256::from(book.chains[slot].purse.balance(symbol).units());
    totals.iter().all(|held| held.units * times <= balance(held.slot, &held.symbol))
}

/// Ends the free option of those who have let it run out, and frees what their deals hold.
pub(crate) fn revoke_overdue(book: &mut Book) {
    let is_overdue = |id: &DealId| {
        book.deal(*id).is_ok_and(|deal| {
            let due_ms = backing_due_ms(deal);
            deal.is_synced() && deal.slots().all(|slot| book.chains[slot].next_ms() > due_ms)
        })
    };
    for id in revocable(book).filter(is_overdue).collect::<Vec<_>>() {
        revoke(book, id, OVERDUE);
    }
}
