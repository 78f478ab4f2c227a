//! The places of the offers that wait for the user. Strangers share a few, and take turns when there are more.

use std::collections::BTreeMap;

use earnest_core::DealId;

use crate::{
    engine::{live_deal::LiveDeal, state::AgentState},
    refusal::Refusal,
};

/// The places of one stranger, of all strangers, and of one known peer.
pub(super) const OFFERS_PER_STRANGER: usize = 8;
const OFFERS_FROM_STRANGERS: usize = 64;
const OFFERS_PER_PEER: usize = 1024;
/// How long a stranger's offer is sure of its place.
const TURN_MS: u64 = 30_000;
/// An offer whose start is further off than this is in no hurry, and yields at once to one that starts sooner.
const NO_HURRY_MS: u64 = 24 * 3_600_000;

/// A refusal that passes, so that the proposer keeps offering.
pub(super) const TOO_MANY: Refusal = Refusal::Overloaded("too many offers are waiting");

/// Strangers have this many places for offers that wait, and as many for signed ones that they have not backed.
/// Some of `max_live_deals` is always left over.
pub(super) fn places_for_strangers(agent: &AgentState) -> usize {
    (agent.config.max_live_deals / 3).clamp(1, OFFERS_FROM_STRANGERS)
}

struct Place {
    proposer: [u8; 32],
    since_ms: u64,
    /// Whether only a cap kept the policy from signing, so that it may yet.
    is_capped: bool,
}

#[derive(Default)]
pub(super) struct Waiting(BTreeMap<DealId, Place>);

impl Waiting {
    /// Gives an offer a place, and returns the offer that has lost it, if any. One that `is_busy` keeps its own.
    pub(super) fn seat(
        &mut self,
        agent: &AgentState,
        (deal, is_capped): (&LiveDeal, bool),
        is_busy: impl Fn(DealId) -> bool,
    ) -> Result<Option<DealId>, Refusal> {
        let proposer = deal.agreement.keys[deal.proposer];
        let is_stranger = agent.is_stranger(&proposer);
        let own = self.0.values().filter(|place| place.proposer == proposer).count();
        if own >= if is_stranger { OFFERS_PER_STRANGER } else { OFFERS_PER_PEER } {
            return Err(TOO_MANY);
        }
        let is_full = is_stranger && self.of_strangers(agent).count() >= places_for_strangers(agent);
        let ousted = is_full.then(|| self.next_to_yield(agent, deal, is_busy).ok_or(TOO_MANY)).transpose()?;
        ousted.into_iter().for_each(|id| self.leave(id));
        self.0.insert(deal.agreement.id(), Place { proposer, since_ms: agent.now_ms, is_capped });
        Ok(ousted)
    }

    pub(super) fn leave(&mut self, id: DealId) {
        self.0.remove(&id);
    }

    pub(super) fn is_capped(&self, id: DealId) -> bool {
        self.0.get(&id).is_some_and(|place| place.is_capped)
    }

    fn of_strangers<'a>(&'a self, agent: &'a AgentState) -> impl Iterator<Item = (&'a DealId, &'a Place)> {
        self.0.iter().filter(|(_, place)| agent.is_stranger(&place.proposer))
    }

    fn next_to_yield(
        &self,
        agent: &AgentState,
        new: &LiveDeal,
        is_busy: impl Fn(DealId) -> bool,
    ) -> Option<DealId> {
        let idle = || self.of_strangers(agent).filter(|(id, _)| !is_busy(**id));
        let far_ms = new.present_ms(&agent.chains, agent.now_ms).saturating_add(NO_HURRY_MS);
        let latest = idle().filter_map(|(&id, _)| Some((agent.deal(id).ok()?.agreement.start_ms, id))).max();
        let unhurried = latest.filter(|&(start_ms, _)| start_ms > far_ms.max(new.agreement.start_ms));
        let oldest = idle().map(|(&id, place)| (place.since_ms, id)).min();
        let has_had_turn = oldest.filter(|&(since_ms, _)| agent.now_ms.saturating_sub(since_ms) >= TURN_MS);
        unhurried.or(has_had_turn).map(|(_, id)| id)
    }
}
