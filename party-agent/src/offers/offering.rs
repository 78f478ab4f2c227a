//! The proposer's rounds: gathers every party's signature, and then gives every party all of them.

use std::collections::{BTreeMap, BTreeSet, btree_map::Entry};

use earnest_core::{DealId, Party};
use earnest_proto::{agent::v1::Phase, deal::v1::Signature, peer::v1 as wire};

use super::signing;
use crate::{
    engine::{
        chains::Chains,
        live_deal::LiveDeal,
        messages::{Effect, Errand, PeerCall, PeerFailure, PeerReply},
        preparations,
        state::AgentState,
    },
    refusal::{Refusal, printable},
};

const FIRST_PAUSE_MS: u64 = 20;
const LONGEST_PAUSE_MS: u64 = 1000;

/// The offering of one deal to one party.
struct Attempt {
    pause_ms: u64,
    /// Whether to dial the address that the configuration now gives the party's key, and not the stored one.
    follows_config: bool,
    /// Whether the call under way went by it. After a failure, the next takes the other address.
    followed_config: bool,
    /// Whether the last call carried every signature.
    was_complete: bool,
}

#[derive(Default)]
pub(crate) struct Offering {
    attempts: BTreeMap<(DealId, Party), Attempt>,
    retries: BTreeSet<(u64, DealId, Party)>,
}

fn request(agent: &AgentState, deal: &LiveDeal) -> wire::OfferRequest {
    let signers = [deal.me].into_iter().chain((0..deal.signatures.len()).filter(|&other| other != deal.me));
    let signed =
        |party: Party| Some(Signature { party: party as u32, signature: deal.signatures[party]?.to_vec() });
    wire::OfferRequest {
        terms: deal.agreement.encoded().to_vec(),
        proposer: agent.identity.public_key().to_vec(),
        signatures: signers.filter_map(signed).collect(),
        nonce_parts: deal.nonce_parts.iter().map(|part| part.to_vec()).collect(),
        handovers: preparations::handovers(deal),
    }
}

impl Offering {
    /// Offers a deal of the agent's own to each party that needs to hear of it.
    pub(crate) fn offer(&mut self, agent: &mut AgentState, id: DealId) {
        let Some(deal) = agent.deal(id).ok().filter(|deal| !deal.addresses.is_empty()) else { return };
        let needs_it = |&party: &Party| match deal.phase {
            Phase::Signed => deal.signatures[party].is_none(),
            // With two parties, the other had both signatures when it signed.
            Phase::Active => party != deal.me && deal.signatures.len() > 2,
            _ => false,
        };
        let (parties, follows_config) =
            ((0..deal.signatures.len()).filter(needs_it).collect::<Vec<_>>(), deal.is_resumed);
        for party in parties {
            if let Entry::Vacant(place) = self.attempts.entry((id, party)) {
                place.insert(Attempt {
                    pause_ms: FIRST_PAUSE_MS,
                    follows_config,
                    followed_config: false,
                    was_complete: false,
                });
                self.call(agent, id, party);
            }
        }
    }

    /// Has every waiting offer go by the configuration's addresses, which have just been read again.
    pub(crate) fn follow_config(&mut self) {
        self.attempts.values_mut().for_each(|attempt| attempt.follows_config = true);
    }

    /// Makes the offer as it now stands, unless the time for it is over.
    fn call(&mut self, agent: &mut AgentState, id: DealId, party: Party) {
        let is_open = |deal: &&LiveDeal| {
            let is_live = matches!(deal.phase, Phase::Signed | Phase::Active) && deal.giving_up.is_none();
            is_live && deal.present_ms(&agent.chains, agent.now_ms) <= deal.expiry_ms()
        };
        let Some((deal, attempt)) =
            agent.deal(id).ok().filter(is_open).zip(self.attempts.get_mut(&(id, party)))
        else {
            self.attempts.remove(&(id, party));
            return;
        };
        let peer = agent.config.peers.values().find(|peer| peer.key == deal.agreement.keys[party]);
        let configured = peer.and_then(|peer| peer.address.as_ref()).filter(|_| attempt.follows_config);
        let address = configured.unwrap_or(&deal.addresses[party]).clone();
        attempt.followed_config = attempt.follows_config;
        attempt.was_complete = deal.is_signed_by_all();
        let call = PeerCall::Offer(deal.agreement.keys[party], request(agent, deal));
        agent.effects.push(Effect::Peer { errand: Errand::Offer(id, party), address, call });
    }

    pub(crate) fn heard(
        &mut self,
        agent: &mut AgentState,
        (id, party): (DealId, Party),
        reply: Result<PeerReply, PeerFailure>,
    ) {
        let Some(mut attempt) = self.attempts.remove(&(id, party)) else { return };
        let Some(deal) = agent.deals.get_mut(&id) else { return };
        let was_signed = deal.signatures[party].is_some();
        let name = deal.agreement.rules.name(party).to_owned();
        let is_deciding = deal.phase == Phase::Signed && deal.giving_up.is_none();
        let (is_settled, problem) = match reply {
            Ok(PeerReply::Offer(answer)) => {
                deal.reached = deal.reached.with(party);
                match take_answer(deal, &agent.chains, party, answer) {
                    Err((phase, why)) => {
                        deal.giving_up = deal.giving_up.or(is_deciding.then_some(phase));
                        (true, why)
                    }
                    // A party that was last called with a signature missing has to be called again.
                    Ok(has_signed) => {
                        (has_signed && (attempt.was_complete || deal.phase == Phase::Signed), String::new())
                    }
                }
            }
            Ok(_) => (false, String::new()),
            Err(PeerFailure(why)) => {
                attempt.follows_config = !attempt.followed_config;
                (false, Refusal::PeerUnavailable { name, why }.to_string())
            }
        };
        if is_deciding {
            deal.problem = problem;
        }
        if !was_signed && deal.signatures[party].is_some() && !deal.preparations.is_empty() {
            agent.track(id);
        }
        if !is_settled {
            self.retries.insert((agent.now_ms.saturating_add(attempt.pause_ms), id, party));
            attempt.pause_ms = (attempt.pause_ms * 2).min(LONGEST_PAUSE_MS);
            self.attempts.insert((id, party), attempt);
        }
        signing::activate(agent, id);
        match agent.deal(id).map(|deal| deal.giving_up) {
            Ok(Some(_)) => agent.touch(id),
            _ => agent.effects.push(Effect::Changed(id)),
        }
    }

    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        self.retries.first().map(|&(at_ms, ..)| at_ms)
    }

    pub(crate) fn wake(&mut self, agent: &mut AgentState) {
        while let Some(&(at_ms, id, party)) =
            self.retries.first().filter(|(at_ms, ..)| *at_ms <= agent.now_ms)
        {
            self.retries.remove(&(at_ms, id, party));
            self.call(agent, id, party);
        }
    }
}

/// Takes a party's answer. The result says whether it has signed, or else how and why it ends the offer.
fn take_answer(
    deal: &mut LiveDeal,
    chains: &Chains,
    party: Party,
    answer: wire::OfferResponse,
) -> Result<bool, (Phase, String)> {
    let rules = deal.agreement.rules.clone();
    let refused = |why: &str| (Phase::Rejected, format!("{} refused: {}", rules.name(party), printable(why)));
    if answer.lapsed {
        return Err((Phase::Expired, format!("{} did not sign by the start", rules.name(party))));
    } else if !answer.refusal.is_empty() {
        return Err(refused(&answer.refusal));
    } else if answer.signature.is_empty() {
        return Ok(false);
    }
    if deal.signatures[party].is_none() {
        let unusable =
            |why| (Phase::Rejected, format!("{}'s signature cannot be used: {why}", rules.name(party)));
        preparations::take(deal, chains, &answer.handovers).map_err(unusable)?;
    }
    deal.add_signatures(&[Signature { party: party as u32, signature: answer.signature }]);
    deal.signatures[party].map(|_| true).ok_or_else(|| refused("the agent at its address has another key"))
}
