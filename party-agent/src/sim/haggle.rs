//! How each deal comes about: the agent's user, and the rivals' side of the peer protocol.

use std::sync::Arc;

use earnest_core::{Agreement, Amount, ChainBinding, Party, Rules, Terms};
use earnest_proto::{
    agent::v1::{self as api, Phase},
    draft_hash, open_terms,
    peer::v1 as wire,
    seal_terms,
};
use rand::{Rng, rngs::SmallRng, seq::IndexedRandom};

use super::{
    chain::{DECIMALS, SimChain},
    deals::{self, NAMES},
    process::Process,
    rival::{Knowledge, Rivals, Temper},
    trace::Trace,
};
use crate::{
    engine::messages::{Errand, Offer, PeerCall, PeerReply, Proposal, Reply, Request, Ticket},
    offers::{
        handshake::hashlocks,
        secrets::{keys_of, nonce_of},
    },
};

/// A deal that has terms.
pub(super) struct Affair {
    pub(super) rivals: Rivals,
    /// What the agent's user bids, as a bidder.
    pub(super) bid: Option<Amount>,
    nonce_parts: Vec<Vec<u8>>,
    /// While they go on offering it, the call that is open. They hold their last signature back until `withholds_ms`.
    offering: Option<Option<Ticket>>,
    withholds_ms: u64,
    /// Whether they have ever had the agent's signature.
    pub(super) is_signed: bool,
    /// Whether the user keeps trying to cancel it, the try that is open, and whether one has succeeded.
    is_regretted: bool,
    cancelling: Option<Ticket>,
    pub(super) is_cancelled: bool,
}

/// A deal that is still to be drafted.
pub(super) struct Intention {
    pub(super) at_ms: u64,
    rules: Arc<Rules>,
    agent: Party,
    agent_proposes: bool,
    start_in_ms: u64,
    temper: Temper,
}

impl Intention {
    pub(super) fn random(rng: &mut SmallRng, at_ms: u64, may_be_tight: bool, soft: [bool; 2]) -> Self {
        let is_soft = soft.contains(&true);
        let rules = if is_soft { deals::soft_swap(rng, soft) } else { deals::random(rng, may_be_tight) };
        Self {
            agent: rng.random_range(0..rules.deal().parties.len()),
            agent_proposes: rng.random_bool(0.4),
            start_in_ms: *[3000, 3000, 10_000, 60_000].choose(rng).unwrap(),
            temper: *[Temper::Fair, Temper::Fair, Temper::Unfair, Temper::Unfair, Temper::Thieving]
                .choose(rng)
                .unwrap(),
            at_ms,
            rules,
        }
    }

    /// A deal that is played long before its start can be offered again, to an agent that has forgotten it.
    pub(super) fn put_off_start(&mut self) {
        self.start_in_ms = 90_000;
        self.temper = Temper::Fair;
    }

    fn bid(&self) -> Option<Amount> {
        (self.rules.deal().bidding().is_some() && self.agent > 0).then(|| Amount::from(52_000_000))
    }
}

fn play(bid: Option<Amount>) -> Option<api::Play> {
    bid.map(|bid| api::Play { bid: bid.decimal(DECIMALS).to_string(), ..api::Play::default() })
}

pub(super) struct Haggle {
    pub(super) known: Knowledge,
    pub(super) intentions: Vec<Intention>,
    /// The agent's proposals whose terms the rivals have yet to see.
    proposed: Vec<(Ticket, Intention)>,
    pub(super) affairs: Vec<Affair>,
}

impl Haggle {
    pub(super) fn new(known: Knowledge, intentions: Vec<Intention>) -> Self {
        Self { known, intentions, proposed: Vec::new(), affairs: Vec::new() }
    }

    fn add(
        &mut self,
        rng: &mut SmallRng,
        terms: Agreement,
        intention: &Intention,
        nonce_parts: Vec<Vec<u8>>,
        trace: &mut Trace,
    ) {
        let (id, deal) = (terms.id(), intention.rules.deal());
        trace.note(
            deal.outline().title,
            format_args!(
                "{id:.6} as party {}, {:?}, from {}: {deal:?}",
                intention.agent, intention.temper, terms.start_ms
            ),
        );
        let withholds = intention.temper != Temper::Fair && rng.random_bool(0.2);
        self.affairs.push(Affair {
            withholds_ms: if withholds { terms.start_ms + rng.random_range(0..20_000) } else { 0 },
            rivals: Rivals::new(rng, Arc::new(terms), intention.agent, intention.temper),
            bid: intention.bid(),
            offering: (!intention.agent_proposes).then_some(None),
            is_signed: intention.agent_proposes,
            is_regretted: rng.random_bool(0.08),
            cancelling: None,
            is_cancelled: false,
            nonce_parts,
        });
    }

    /// Does what is due of the user and of the rivals, while the agent can be reached.
    pub(super) fn step(
        &mut self,
        process: &mut Process,
        chains: &[SimChain],
        rng: &mut SmallRng,
        trace: &mut Trace,
    ) {
        let now_ms = trace.now_ms;
        for intention in
            self.intentions.extract_if(.., |intention| intention.at_ms <= now_ms).collect::<Vec<_>>()
        {
            if intention.agent_proposes {
                let ticket = process.ask(self.proposal(rng, &intention));
                self.proposed.push((ticket, intention));
            } else {
                let (terms, nonce_parts) = self.draft(process, chains, rng, &intention, now_ms);
                self.add(rng, terms, &intention, nonce_parts, trace);
            }
        }
        for affair in &mut self.affairs {
            affair.offer(&self.known, process, now_ms);
            let id = affair.rivals.agreement.id();
            affair.cancel(process, rng, trace);
            let is_offered = process
                .machine
                .agent
                .deal(id)
                .is_ok_and(|deal| deal.phase == Phase::Offered && deal.proposer != deal.me);
            if is_offered {
                process.ask(Request::Accept(id, play(affair.bid)));
            }
        }
    }

    fn proposal(&self, rng: &mut SmallRng, intention: &Intention) -> Request {
        let names = &intention.rules.deal().parties;
        let contact = |party: Party| {
            let key = hex::encode(self.known.keys[party].verifying_key());
            api::Contact { name: names[party].clone(), key, address: NAMES[party].into() }
        };
        let request = api::ProposeRequest {
            source: None,
            me: names[intention.agent].clone(),
            contacts: (0..names.len()).filter(|&party| party != intention.agent).map(contact).collect(),
            start_in_ms: intention.start_in_ms,
            play: play(intention.bid()),
        };
        Request::Propose(Box::new(Proposal { rules: intention.rules.clone(), request, random: rng.random() }))
    }

    fn draft(
        &mut self,
        process: &Process,
        chains: &[SimChain],
        rng: &mut SmallRng,
        intention: &Intention,
        now_ms: u64,
    ) -> (Agreement, Vec<Vec<u8>>) {
        let (machine, rules, agent) = (&process.machine, intention.rules.clone(), intention.agent);
        let key = |party: Party| {
            if party == agent {
                machine.agent.identity.public_key()
            } else {
                self.known.keys[party].verifying_key().to_bytes()
            }
        };
        let part = |party| {
            if party == agent { machine.inbox.challenge.to_vec() } else { rng.random::<[u8; 32]>().to_vec() }
        };
        let nonce_parts: Vec<Vec<u8>> = (0..rules.deal().parties.len()).map(part).collect();
        let bind = |chain: &earnest_core::Chain| {
            let own = chains.iter().find(|own| own.info.known.name == chain.name).unwrap();
            ChainBinding { id: own.info.id.clone(), accounts: Vec::new() }
        };
        let mut terms = Terms {
            keys: (0..nonce_parts.len()).map(key).collect(),
            chains: rules.deal().chains.iter().map(bind).collect(),
            hashlocks: Vec::new(),
            start_ms: now_ms + intention.start_in_ms,
            nonce: nonce_of(&nonce_parts),
            rules,
        };
        let keys: Vec<usize> = keys_of(&terms, agent).collect();
        let request = wire::GetHashlocksRequest {
            draft_hash: draft_hash(&terms).to_vec(),
            keys: keys.iter().map(|&key| key as u32).collect(),
            agent: terms.keys[agent].into(),
        };
        terms.hashlocks = terms.rules.key_owners().iter().map(|_| self.known.new_hashlock(rng)).collect();
        for (key, hashlock) in keys.into_iter().zip(hashlocks(&machine.agent, &request).unwrap().hashlocks) {
            terms.hashlocks[key] = hashlock.try_into().unwrap();
        }
        (seal_terms(terms).unwrap(), nonce_parts)
    }

    /// The agent has just started, and may have forgotten things. The rivals offer its deals again while they can:
    /// as they were, and with other hashlocks of their own.
    pub(super) fn offer_again(&mut self, rng: &mut SmallRng, trace: &mut Trace) {
        self.proposed.clear();
        for place in 0..self.affairs.len() {
            let affair = &mut self.affairs[place];
            let (agent, mut terms) = (affair.rivals.agent, Terms::clone(&affair.rivals.agreement));
            affair.offering = affair.offering.map(|_| None);
            affair.cancelling = None;
            if !affair.is_signed || terms.start_ms < trace.now_ms || self.affairs.len() > 4 {
                continue;
            }
            let affair = &mut self.affairs[place];
            if rng.random_bool(0.3) {
                trace.note("repeated offer", format_args!("{:.6}", affair.rivals.agreement.id()));
                affair.offering = Some(None);
            }
            let theirs: Vec<usize> =
                affair.rivals.others().flat_map(|party| keys_of(&terms, party).collect::<Vec<_>>()).collect();
            if !theirs.is_empty() && theirs.len() < terms.hashlocks.len() {
                trace.note("repeated draft", format_args!("{:.6}", affair.rivals.agreement.id()));
                theirs.into_iter().for_each(|key| terms.hashlocks[key] = self.known.new_hashlock(rng));
                let (rules, nonce_parts) = (terms.rules.clone(), affair.nonce_parts.clone());
                let intention = Intention {
                    at_ms: 0,
                    rules,
                    agent,
                    agent_proposes: false,
                    start_in_ms: 0,
                    temper: Temper::Thieving,
                };
                self.add(rng, seal_terms(terms).unwrap(), &intention, nonce_parts, trace);
            }
        }
    }

    /// A rival's answer to the agent as proposer.
    pub(super) fn answer(
        &mut self,
        errand: Errand,
        call: PeerCall,
        rng: &mut SmallRng,
        trace: &mut Trace,
    ) -> PeerReply {
        match (errand, call) {
            (_, PeerCall::Challenge(_)) => PeerReply::Challenge(wire::GetChallengeResponse {
                challenge: rng.random::<[u8; 32]>().into(),
            }),
            (_, PeerCall::Hashlocks(request)) => PeerReply::Hashlocks(wire::GetHashlocksResponse {
                hashlocks: request.keys.iter().map(|_| self.known.new_hashlock(rng).to_vec()).collect(),
            }),
            (Errand::Offer(id, party), PeerCall::Offer(_, request)) => {
                if self.affairs.iter().all(|affair| affair.rivals.agreement.id() != id) {
                    let terms = open_terms(&request.terms).unwrap();
                    let place = self
                        .proposed
                        .iter()
                        .position(|(_, intention)| intention.rules.deal() == terms.rules.deal());
                    // The agent stored it just before it died, and nobody else remembers asking for it.
                    let Some((_, intention)) = place.map(|place| self.proposed.remove(place)) else {
                        let refusal = wire::OfferResponse { refusal: "no".into(), ..Default::default() };
                        return PeerReply::Offer(refusal);
                    };
                    self.add(rng, terms, &intention, request.nonce_parts, trace);
                }
                let affair =
                    self.affairs.iter_mut().find(|affair| affair.rivals.agreement.id() == id).unwrap();
                PeerReply::Offer(affair.answer(&self.known, party, rng, trace.now_ms))
            }
            (errand, call) => panic!("{call:?} is not expected for {errand:?}"),
        }
    }
}

impl Affair {
    fn cancel(&mut self, process: &mut Process, rng: &mut SmallRng, trace: &mut Trace) {
        let id = self.rivals.agreement.id();
        let answer = self.cancelling.take().and_then(|ticket| process.replies.remove(&ticket));
        if matches!(answer, Some(Ok(_))) {
            trace.note("cancelled", format_args!("{id:.6}"));
            self.is_cancelled = true;
        } else if self.is_regretted && process.machine.agent.deals.contains_key(&id) && rng.random_bool(0.5) {
            self.cancelling = Some(process.ask(Request::Cancel(id)));
        }
    }

    fn offer(&mut self, known: &Knowledge, process: &mut Process, now_ms: u64) {
        let (rivals, id) = (&self.rivals, self.rivals.agreement.id());
        let is_withholding = now_ms < self.withholds_ms && rivals.agreement.keys.len() > 2;
        match self.offering.map(|open| open.map(|ticket| process.replies.remove(&ticket))) {
            None | Some(Some(None)) => return,
            Some(Some(Some(Ok(Reply::Signature(Some(_)))))) => {
                self.is_signed = true;
                self.rivals.is_playing = true;
                // Once more, if the agent lacked a signature.
                let is_active =
                    process.machine.agent.deal(id).ok().is_none_or(|deal| deal.phase != Phase::Signed);
                self.offering = (!is_active).then_some(None);
                return;
            }
            Some(Some(Some(Err(refusal)))) if !refusal.is_passing() => return self.offering = None,
            Some(_) => {}
        }
        let signers = rivals.others().take(if is_withholding { 1 } else { usize::MAX });
        let request = wire::OfferRequest {
            terms: rivals.agreement.encoded().to_vec(),
            proposer: rivals.agreement.keys[rivals.others().next().unwrap()].to_vec(),
            signatures: signers.map(|party| rivals.signature(known, party)).collect(),
            nonce_parts: self.nonce_parts.clone(),
            handovers: Vec::new(),
        };
        let offer = Offer { id, request };
        self.offering = Some(Some(process.ask(Request::Offer(Box::new(offer)))));
    }

    /// Unfair rivals may play although they have not signed, and may deny a deal that they have.
    fn answer(
        &mut self,
        known: &Knowledge,
        party: Party,
        rng: &mut SmallRng,
        now_ms: u64,
    ) -> wire::OfferResponse {
        let denies = self.rivals.temper != Temper::Fair
            && rng.random_bool(if self.rivals.is_playing { 0.3 } else { 0.05 });
        self.rivals.is_playing = true;
        let mut answer = wire::OfferResponse::default();
        if denies {
            answer.refusal = "no".into();
        } else if now_ms >= self.withholds_ms {
            answer.signature = self.rivals.signature(known, party).signature;
        }
        answer
    }
}
