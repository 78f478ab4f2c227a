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
        exposure::Totals,
        funds,
        live_deal::LiveDeal,
        messages::Purpose,
        state::{AgentState, Unbacked},
    },
    refusal::Refusal,
    store::{record, tables::Change},
};

const NEEDED_ROOM: &str = "no other party had locked anything, and another deal needed its place";
const OVERDUE: &str = "no other party had locked anything when the premiums were due";

/// The deals in which the agent waits for the others to deposit first.
fn revocable(agent: &AgentState) -> impl Iterator<Item = DealId> {
    agent.awaiting_deposit.iter().filter(|(_, unbacked)| !unbacked.deposits_first).map(|(&id, _)| id)
}

/// Returns whether the signature could still be taken back.
fn revoke(agent: &mut AgentState, id: DealId, why: &str) -> bool {
    if cancel(agent, id, why).is_err() {
        return false;
    }
    // This is on disk before the deal that takes its money, or a restart could find both.
    let records = agent.deal(id).map(record::encode).into_iter().collect();
    agent.write(Change::Save(records), Purpose::Nothing);
    true
}

/// Revokes the oldest deal whose deposit has had time to land, if there is one.
fn revoke_oldest(agent: &mut AgentState) -> bool {
    let has_had_time = |(&id, unbacked): (&DealId, &Unbacked)| {
        let deal = agent.deal(id).ok().filter(|_| !unbacked.deposits_first)?;
        let deltas = deal
            .chain_indexes()
            .filter_map(|chain_index| Some(agent.chains[chain_index].info.as_ref()?.known.least_delta_ms));
        // One step for the signature to get round, and one for the deposit to land and be seen.
        let grace_ms = deltas.max()?.saturating_mul(2);
        let chain_age_ms = unbacked
            .signed_ms
            .map_or(0, |signed_ms| deal.present_ms(&agent.chains, agent.now_ms).saturating_sub(signed_ms));
        let age_ms = agent.now_ms.saturating_sub(unbacked.since_ms).max(chain_age_ms);
        (age_ms >= grace_ms).then_some((unbacked.since_ms, id))
    };
    let mut oldest: Vec<_> = agent.awaiting_deposit.iter().filter_map(has_had_time).collect();
    oldest.sort_unstable();
    oldest.into_iter().any(|(_, id)| revoke(agent, id, NEEDED_ROOM))
}

/// Revokes deals, as far as it may, until nothing is `lacking`, and returns what still is.
fn make_room<T>(agent: &mut AgentState, lacking: impl Fn(&AgentState) -> Option<T>) -> Option<T> {
    loop {
        let lack = lacking(agent)?;
        if !revoke_oldest(agent) {
            return Some(lack);
        }
    }
}

/// Returns the cap that a new deal would still go over, if any. Nothing is revoked for one that could not fit anyhow.
pub(crate) fn make_room_under_caps(agent: &mut AgentState, deal: &LiveDeal) -> Option<String> {
    caps::excess(agent, deal)?;
    let revocable: Vec<&LiveDeal> = revocable(agent).filter_map(|id| agent.deal(id).ok()).collect();
    caps::excess_without(agent, deal, &revocable)
        .or_else(|| make_room(agent, |agent| caps::excess(agent, deal)))
}

/// Frees the money and time that a deal in the agent's state needs. If they may yet be freed, it is to be tried again.
pub(crate) fn make_way_for(agent: &mut AgentState, id: DealId) -> Result<(), Refusal> {
    let is_in_the_way = |agent: &AgentState| revocable(agent).any(|other| other != id);
    let lacking = |agent: &AgentState| {
        let deal = agent.deal(id).ok()?;
        if share::takes_too_much(agent, deal) {
            return Some("strangers have their share of its money");
        }
        let lacks_money =
            || funds::check(deal, &agent.chains).is_err() && fits_balances(agent, &Totals::of(deal, None), 1);
        (is_in_the_way(agent) && (!share::has_time(agent, deal) || lacks_money()))
            .then_some("what the deal needs is set aside for strangers who have yet to deposit")
    };
    make_room(agent, lacking).map_or(Ok(()), |why| Err(Refusal::Overloaded(why)))
}

/// Finds a place for a deal with a stranger that the policy is about to sign.
pub(crate) fn find_place(agent: &mut AgentState, deal: &LiveDeal) -> Result<(), Refusal> {
    let (proposer, places) = (deal.agreement.keys[deal.proposer], places_for_strangers(agent));
    let own = agent.awaiting_deposit.values().filter(|unbacked| unbacked.proposer == proposer).count();
    if own >= OFFERS_PER_STRANGER && agent.is_stranger(&proposer) {
        return Err(TOO_MANY);
    }
    if deal.deposits_first() && takes_over_half(agent, deal, places) {
        return Err(TOO_MANY);
    }
    let is_full = |agent: &AgentState| agent.awaiting_deposit.len() >= places || !share::has_place(agent);
    make_room(agent, |agent| is_full(agent).then_some(TOO_MANY)).map_or(Ok(()), Err)
}

/// A deal in which the agent deposits first cannot be revoked. So beyond the first, such deals get only half of
/// the places, of each balance and of the caps.
fn takes_over_half(agent: &AgentState, deal: &LiveDeal, places: usize) -> bool {
    let firm = agent.awaiting_deposit.iter().filter(|(_, unbacked)| unbacked.deposits_first);
    let firm: Vec<&LiveDeal> = firm.filter_map(|(&id, _)| agent.deal(id).ok()).collect();
    if firm.is_empty() {
        return false;
    }
    let mut totals = Totals::of(deal, None);
    firm.iter().for_each(|other| totals.add(&Totals::of(other, None), 1));
    firm.len() >= places / 2 || !fits_balances(agent, &totals, 2) || caps::exceed_half(agent, &totals)
}

/// Whether the agent has these amounts so many times over, counting what it has set aside.
fn fits_balances(agent: &AgentState, totals: &Totals, times: i128) -> bool {
    let balance = |chain_index, symbol| I256::from(agent.chains[chain_index].purse.balance(symbol).units());
    totals.iter().all(|held| held.units * times <= balance(held.chain_index, &held.symbol))
}

/// Ends the free option of those who have let it run out, and frees what their deals hold.
pub(crate) fn revoke_overdue(agent: &mut AgentState) {
    let is_overdue = |id: &DealId| {
        agent.deal(*id).is_ok_and(|deal| {
            let due_ms = backing_due_ms(deal);
            deal.is_synced()
                && deal.chain_indexes().all(|chain_index| agent.chains[chain_index].next_ms() > due_ms)
        })
    };
    for id in revocable(agent).filter(is_overdue).collect::<Vec<_>>() {
        revoke(agent, id, OVERDUE);
    }
}
