//! Offers from other parties. Anyone may make one, so all that is kept or done for a stranger is bounded.

use std::{
    collections::{BTreeMap, VecDeque},
    sync::Arc,
};

use earnest_core::{Agreement, DealId, is_terms_signature};
use earnest_proto::{agent::v1::Phase, fixed};

use super::{
    policy::terms,
    secrets,
    signing::{self, Intent, Origin, Signing},
    unbacked, vet,
    waiting::{TOO_MANY, Waiting},
};
use crate::{
    engine::{
        live_deal::{LiveDeal, Writing},
        messages::{Assent, Effect, Offer, Reply, Ticket},
        preparations,
        state::AgentState,
    },
    refusal::Refusal,
};

/// Strangers together get one offer in this time, after a burst of [`BURST`].
const SPACING_MS: u64 = 50;
const BURST: u64 = 100;
/// How long an offer's call is held open for the user's decision, and how many calls are for one deal.
const LONG_POLL_MS: u64 = 5000;
const CALLS_PER_DEAL: usize = 8;
/// Terms longer than this can take a tenth of a second to work out.
const LARGE_TERMS_BYTES: usize = 1024;

pub(crate) struct Inbox {
    /// Drawn afresh by each process. See [`secrets`].
    pub(crate) challenge: [u8; 32],
    /// When the strangers' allowance will be whole again.
    rested_ms: u64,
    undecided: Waiting,
    /// Large offers whose terms are being worked out.
    reading: BTreeMap<Ticket, Offer>,
    looking_up: BTreeMap<Ticket, ForUser>,
    /// The calls that are held open for each deal, and when each is let go.
    callers: BTreeMap<DealId, Vec<Ticket>>,
    hang_ups: VecDeque<(u64, DealId, Ticket)>,
    /// Signs any draft, as if the disk could forget nothing, to show that the simulator finds what that costs.
    #[cfg(test)]
    pub(crate) trusts_disk: bool,
}

/// An offer for the user, while its hashlocks are looked up.
struct ForUser {
    deal: LiveDeal,
    is_capped: bool,
}

/// What the policy makes of an offer.
enum Verdict {
    Sign,
    /// It is left to the user. With no policy there is no reason to give.
    Wait(Option<String>),
    /// It is left to the user until there is room under a cap.
    Capped(String),
}

impl Inbox {
    pub(crate) fn new(challenge: [u8; 32]) -> Self {
        Self {
            challenge,
            rested_ms: 0,
            undecided: Waiting::default(),
            reading: BTreeMap::new(),
            looking_up: BTreeMap::new(),
            callers: BTreeMap::new(),
            hang_ups: VecDeque::new(),
            #[cfg(test)]
            trusts_disk: false,
        }
    }

    pub(crate) fn under_way(&self) -> usize {
        self.reading.len() + self.looking_up.len()
    }

    fn charge_stranger(&mut self, now_ms: u64) -> Result<(), Refusal> {
        if self.rested_ms >= now_ms.saturating_add(SPACING_MS * BURST) {
            return Err(Refusal::Overloaded("strangers are sending offers too fast"));
        }
        self.rested_ms = self.rested_ms.max(now_ms).saturating_add(SPACING_MS);
        Ok(())
    }

    /// Takes an offer, new or repeated. `room` says whether the agent can take a new deal now.
    pub(crate) fn receive(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        (ticket, offer): (Ticket, Offer),
        room: Result<(), Refusal>,
    ) -> Result<(), Refusal> {
        let (id, request) = (offer.id, &offer.request);
        let known = agent.deals.get(&id).map(|deal| deal.phase);
        let is_stranger = agent.is_stranger(&request.proposer);
        if is_stranger && !matches!(known, Some(Phase::Signed | Phase::Active)) {
            self.charge_stranger(agent.now_ms)?;
        }
        if known == Some(Phase::Signed) {
            agent.deal_mut(id)?.add_signatures(&request.signatures);
            signing::activate(agent, id);
        }
        if room.is_ok() && self.undecided.is_capped(id) && !signing.is_signing(id) {
            self.reconsider(agent, signing, id);
        }
        if known.is_some() {
            self.hold(agent, id, ticket);
            return Ok(());
        }
        // Turning an offer away costs no signature check. Nothing waits until that check has passed, so
        // nobody keeps a place, or a turn, in a peer's name without its key.
        room?;
        let key = fixed(&request.proposer, "proposer").map_err(Refusal::bad)?;
        if !first_signature(&offer).is_some_and(|signature| is_terms_signature(&key, id, &signature)) {
            return Err(Refusal::bad("the first signature is not the proposer's"));
        }
        if request.terms.len() <= LARGE_TERMS_BYTES {
            let terms = vet::read_terms(&request.terms)?;
            return self.consider(agent, signing, (ticket, offer), terms);
        }
        // One thread at most reads for strangers, and one more for peers, so that some are left to sign calls.
        if self.reading.len() > usize::from(!is_stranger) {
            return Err(Refusal::Overloaded("it is reading another offer"));
        }
        agent.effects.push(Effect::ReadTerms(ticket, request.terms.clone()));
        self.reading.insert(ticket, offer);
        Ok(())
    }

    pub(crate) fn terms_read(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        ticket: Ticket,
        terms: Result<Agreement, Refusal>,
    ) -> Result<(), Refusal> {
        let Some(offer) = self.reading.remove(&ticket) else { return Ok(()) };
        self.consider(agent, signing, (ticket, offer), terms?)
    }

    /// Signs a new offer if the policy says so, and otherwise leaves it to the user.
    fn consider(
        &mut self,
        agent: &mut AgentState,
        signing: &mut Signing,
        (ticket, offer): (Ticket, Offer),
        terms: Agreement,
    ) -> Result<(), Refusal> {
        let (id, mut deal) = (offer.id, self.open(agent, &offer, terms)?);
        vet::vet(agent, &deal)?;
        if agent.deals.contains_key(&id) {
            self.hold(agent, id, ticket);
            return Ok(());
        }
        let (why, is_capped) = match judge(agent, &deal)? {
            Verdict::Wait(why) => (why, false),
            Verdict::Capped(why) => (Some(why), true),
            Verdict::Sign => {
                agent.deals.insert(id, Box::new(deal));
                self.hold(agent, id, ticket);
                sign_unattended(agent, signing, id);
                return Ok(());
            }
        };
        deal.problem = why.map(|why| format!("outside the policy: {why}")).unwrap_or_default();
        agent.effects.push(Effect::LookUpHashlocks(ticket, secrets::single_use(&deal.agreement)));
        self.looking_up.insert(ticket, ForUser { deal, is_capped });
        Ok(())
    }

    /// Signs a waiting offer after all, if there is room for it now.
    fn reconsider(&mut self, agent: &mut AgentState, signing: &mut Signing, id: DealId) {
        let Some(deal) = agent.deals.remove(&id) else { return };
        let passes = deal.phase == Phase::Offered && matches!(judge(agent, &deal), Ok(Verdict::Sign));
        agent.deals.insert(id, deal);
        if passes {
            self.undecided.leave(id);
            sign_unattended(agent, signing, id);
        }
    }

    fn open(&self, agent: &AgentState, offer: &Offer, terms: Agreement) -> Result<LiveDeal, Refusal> {
        let me = terms.party_with_key(&agent.identity.public_key()).ok_or(Refusal::NotAParty)?;
        let proposer = terms.party_with_key(&offer.request.proposer).filter(|&proposer| proposer != me);
        let proposer = proposer.ok_or_else(|| Refusal::bad("the proposer is no other party to the deal"))?;
        let mut deal = LiveDeal::new(Arc::new(terms), me, proposer);
        deal.signatures[proposer] = first_signature(offer);
        deal.add_signatures(&offer.request.signatures);
        vet::link(agent, &mut deal)?;
        preparations::take(&mut deal, &agent.chains, &offer.request.handovers)?;
        let secrets = secrets::check_offer(
            &agent.identity,
            self.challenge,
            &deal.agreement,
            me,
            &offer.request.nonce_parts,
        );
        #[cfg(test)]
        if self.trusts_disk && secrets == Err(Refusal::StaleDraft) {
            return Ok(deal);
        }
        secrets.map(|()| deal)
    }

    /// Puts an offer before the user, unless one of its hashlocks was used before.
    pub(crate) fn looked_up(
        &mut self,
        agent: &mut AgentState,
        signing: &Signing,
        ticket: Ticket,
        is_used: Result<bool, Refusal>,
    ) -> Result<(), Refusal> {
        let Some(ForUser { deal, is_capped }) = self.looking_up.remove(&ticket) else {
            return Ok(());
        };
        let id = deal.agreement.id();
        if agent.deals.contains_key(&id) {
            self.hold(agent, id, ticket);
            return Ok(());
        }
        if is_used? {
            return Err(Refusal::HashlockUsed);
        }
        if let Some(ousted) = self.undecided.seat(agent, (&deal, is_capped), |id| signing.is_signing(id))? {
            self.answer_all(agent, ousted, Err(TOO_MANY));
            agent.remove(ousted);
        }
        agent.deals.insert(id, Box::new(deal));
        agent.set_phase(id, Phase::Offered);
        agent.reply(ticket, Ok(Reply::Signature(None)));
        Ok(())
    }

    /// Answers a call about a known deal, now or once there is something to say.
    fn hold(&mut self, agent: &mut AgentState, id: DealId, ticket: Ticket) {
        if let Some(answer) = answer(agent, id) {
            return agent.reply(ticket, answer.map(Reply::Signature));
        }
        let callers = self.callers.entry(id).or_default();
        if callers.len() >= CALLS_PER_DEAL {
            return agent.reply(ticket, Ok(Reply::Signature(None)));
        }
        callers.push(ticket);
        self.hang_ups.push_back((agent.now_ms.saturating_add(LONG_POLL_MS), id, ticket));
    }

    pub(crate) fn phase_changed(&mut self, agent: &mut AgentState, id: DealId) {
        if agent.deal(id).ok().is_none_or(|deal| deal.phase != Phase::Offered) {
            self.undecided.leave(id);
        }
        if let Some(answer) = self.callers.get(&id).and_then(|_| answer(agent, id)) {
            self.answer_all(agent, id, answer);
        }
    }

    pub(crate) fn answer_all(
        &mut self,
        agent: &mut AgentState,
        id: DealId,
        answer: Result<Option<Assent>, Refusal>,
    ) {
        for ticket in self.callers.remove(&id).into_iter().flatten() {
            agent.reply(ticket, answer.clone().map(Reply::Signature));
        }
    }

    pub(crate) fn next_wake_ms(&self) -> Option<u64> {
        self.hang_ups.front().map(|&(at_ms, ..)| at_ms)
    }

    /// Lets go of the calls that have waited long enough. The proposer makes them again.
    pub(crate) fn wake(&mut self, agent: &mut AgentState) {
        while let Some(&(at_ms, id, ticket)) = self.hang_ups.front() {
            if let Some(callers) = self.callers.get_mut(&id).filter(|callers| callers.contains(&ticket)) {
                if at_ms > agent.now_ms {
                    return;
                }
                callers.retain(|&other| other != ticket);
                if callers.is_empty() {
                    self.callers.remove(&id);
                }
                agent.reply(ticket, Ok(Reply::Signature(None)));
            }
            self.hang_ups.pop_front();
        }
    }
}

fn first_signature(offer: &Offer) -> Option<[u8; 64]> {
    offer.request.signatures.first()?.signature.as_slice().try_into().ok()
}

/// What to tell the proposer of a deal, unless that is still open.
fn answer(agent: &AgentState, id: DealId) -> Option<Result<Option<Assent>, Refusal>> {
    // An unsigned offer leaves memory only by lapsing.
    let Ok(deal) = agent.deal(id) else { return Some(Err(Refusal::StartInPast)) };
    match deal.phase {
        Phase::Offered => None,
        // The proposer stops passing on the signatures once it is answered.
        Phase::Signed if deal.writing == Some(Writing::Activation) => None,
        Phase::Rejected => Some(Err(Refusal::WrongPhase(deal.problem.clone()))),
        Phase::Expired => Some(Err(Refusal::StartInPast)),
        _ => Some(Ok(deal.signatures[deal.me]
            .map(|signature| Assent { signature, handovers: preparations::handovers(deal) }))),
    }
}

/// Judges an offer that is not in the agent's state, and makes room for it if the policy would sign it.
fn judge(agent: &mut AgentState, deal: &LiveDeal) -> Result<Verdict, Refusal> {
    let Some(policy) = &agent.config.policy else { return Ok(Verdict::Wait(None)) };
    if let Err(why) = terms::check(policy, agent, deal) {
        return Ok(Verdict::Wait(Some(why)));
    }
    if let Some(why) = unbacked::make_room_under_caps(agent, deal) {
        return Ok(Verdict::Capped(why));
    }
    if agent.has_stranger(deal) {
        unbacked::find_place(agent, deal)?;
    }
    Ok(Verdict::Sign)
}

/// The deal counts against every limit from now on, or offers that come together could all pass.
fn sign_unattended(agent: &mut AgentState, signing: &mut Signing, id: DealId) {
    agent.deals.entry(id).and_modify(|deal| deal.is_unattended = true);
    agent.count_exposure(id);
    agent.await_deposit(id);
    signing.sign(agent, id, Intent::default(), Origin::Policy);
}
