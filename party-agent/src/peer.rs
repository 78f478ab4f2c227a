//! The port that other parties reach. Anyone may call it, so all that it keeps or does for a stranger is bounded.

use std::{
    sync::{Arc, Mutex},
    time::{Duration, Instant},
};

use earnest_core::{Amount, DealId, is_terms_signature, limits, sha256};
use earnest_proto::{
    agent::v1::Phase,
    fixed, open_terms,
    peer::v1::{self as wire, peer_service_server::PeerService},
};
use earnest_service::lock;
use tonic::{Request, Response, Status};

use crate::{
    Shared, book,
    deal::Deal,
    error::Refusal,
    sign::{Intent, to_the_end},
};

pub(crate) const MAX_MESSAGE_BYTES: usize = 512 << 10;
/// Offers that may wait, for the user or for a stranger's first deposit: from one stranger, from all
/// strangers, and from one known peer.
const OFFERS_PER_STRANGER: usize = 8;
const OFFERS_FROM_STRANGERS: usize = 64;
const OFFERS_PER_PEER: usize = 1024;
/// Strangers together get one offer in this time, after a burst of [`BURST`].
const SPACING: Duration = Duration::from_millis(50);
const BURST: u32 = 100;
/// How long an offer's call is held open for the user's decision.
const LONG_POLL: Duration = Duration::from_secs(5);

pub(crate) struct PeerPort {
    agent: Arc<Shared>,
    /// When the strangers' allowance will be whole again.
    rested_at: Mutex<Instant>,
}

impl PeerPort {
    pub(crate) fn new(agent: Arc<Shared>) -> Self {
        Self { agent, rested_at: Mutex::new(Instant::now()) }
    }

    fn charge_stranger(&self) -> Result<(), Refusal> {
        let (mut rested_at, now) = (lock(&self.rested_at), Instant::now());
        if *rested_at >= now + SPACING * BURST {
            return Err(Refusal::Overloaded("strangers are sending offers too fast"));
        }
        *rested_at = (*rested_at).max(now) + SPACING;
        Ok(())
    }

    async fn consider(&self, id: DealId, offer: wire::OfferRequest) -> Result<Option<[u8; 64]>, Refusal> {
        let (agent, known) = (&self.agent, self.agent.book().deals.get(&id).map(|deal| deal.phase));
        if agent.config.peer_name(&offer.proposer).is_none()
            && !matches!(known, Some(Phase::Signed | Phase::Active))
        {
            self.charge_stranger()?;
        }
        if known.is_none() {
            let signature = to_the_end(agent.clone().receive(id, offer)).await?;
            if signature.is_some() {
                return Ok(signature);
            }
        } else if known == Some(Phase::Signed) {
            agent.book().deal(id)?.add_signatures(&offer.signatures);
            to_the_end(agent.clone().activate(id)).await?;
        }
        let until = tokio::time::Instant::now() + LONG_POLL;
        loop {
            let mut changes = {
                let mut book = agent.book();
                // An unsigned offer leaves memory only by lapsing.
                let deal = book.deal(id).map_err(|_| Refusal::StartInPast)?;
                match deal.phase {
                    Phase::Offered => deal.watch(),
                    Phase::Rejected => return Err(Refusal::WrongPhase(deal.problem.clone())),
                    Phase::Expired => return Err(Refusal::StartInPast),
                    _ => return Ok(deal.signatures[deal.me]),
                }
            };
            if tokio::time::timeout_at(until, changes.changed()).await.is_err() {
                return Ok(None);
            }
        }
    }
}

/// A proposer's key, and its signature on the terms.
type Consent = ([u8; 32], [u8; 64]);

fn proposers_consent(id: DealId, offer: &wire::OfferRequest) -> Result<Consent, Refusal> {
    let key = fixed(&offer.proposer, "proposer").map_err(Refusal::bad)?;
    let first = offer.signatures.first().and_then(|signed| signed.signature.as_slice().try_into().ok());
    let signature = first.filter(|signature| is_terms_signature(&key, id, signature));
    Ok((key, signature.ok_or_else(|| Refusal::bad("the first signature is not the proposer's"))?))
}

impl Shared {
    fn read_offer(&self, offer: &wire::OfferRequest, (key, signature): Consent) -> Result<Deal, Refusal> {
        let agreement = Arc::new(open_terms(&offer.terms).map_err(Refusal::bad)?);
        let me = agreement.party_with_key(&self.identity.public_key()).ok_or(Refusal::NotAParty)?;
        let proposer = agreement.party_with_key(&key).filter(|&proposer| proposer != me);
        let mut deal = Deal::new(
            agreement,
            me,
            proposer.ok_or_else(|| Refusal::bad("the proposer is no other party to the deal"))?,
        );
        deal.signatures[deal.proposer] = Some(signature);
        deal.add_signatures(&offer.signatures);
        self.attach(&mut deal, true)?;
        self.check_hashlocks(&deal)?;
        Ok(deal)
    }

    /// Large terms can take a tenth of a second to work out. That is done on another thread, so that live
    /// deals need not wait, and for one offer at a time, so that threads are left to sign their calls.
    async fn read_large_offer(
        self: &Arc<Self>,
        offer: wire::OfferRequest,
        consent: Consent,
    ) -> Result<Deal, Refusal> {
        let _turn = match self.config.peer_name(&offer.proposer) {
            Some(_) => self.reading_large_offer.lock().await,
            None => self
                .reading_large_offer
                .try_lock()
                .map_err(|_| Refusal::Overloaded("it is reading another offer"))?,
        };
        let agent = self.clone();
        tokio::task::spawn_blocking(move || agent.read_offer(&offer, consent))
            .await
            .map_err(|_| Refusal::Stopping)?
    }

    fn check_room_for_offer(&self, book: &book::Book, proposer: &[u8; 32]) -> Result<(), Refusal> {
        let waiting = || book.offers.values().chain(book.unbacked.values());
        let own = waiting().filter(|key| *key == proposer).count();
        let strangers = || waiting().filter(|key| self.config.peer_name(*key).is_none()).count();
        let is_full = match self.config.peer_name(proposer) {
            Some(_) => own >= OFFERS_PER_PEER,
            None => own >= OFFERS_PER_STRANGER || strangers() >= OFFERS_FROM_STRANGERS,
        };
        if is_full { Err(Refusal::Overloaded("too many offers are waiting")) } else { Ok(()) }
    }

    /// Takes in a new offer, and signs it if the policy says so.
    async fn receive(
        self: Arc<Self>,
        id: DealId,
        offer: wire::OfferRequest,
    ) -> Result<Option<[u8; 64]>, Refusal> {
        // Turning an offer away costs no signature check. Nothing waits until that check has passed, so
        // nobody keeps a place, or a turn, in a peer's name without its key.
        let _place = self.admit()?;
        let consent = proposers_consent(id, &offer)?;
        let mut deal = if offer.terms.len() > 1024 {
            self.read_large_offer(offer, consent).await?
        } else {
            self.read_offer(&offer, consent)?
        };
        let is_stranger = self.config.peer_name(&consent.0).is_none();
        let (present_ms, has_fees) = {
            let book = self.book();
            self.check_capacity(&book).and_then(|()| self.vet(&book, &deal))?;
            let mut chains = deal.attachments.iter().filter_map(|own| book.chains[own.slot].info.as_ref());
            (
                book::present_ms(&deal, &book.chains, Instant::now()),
                chains.any(|info| info.fee_reserve > Amount::ZERO),
            )
        };
        let objection = self.config.policy.as_ref().map(|policy| {
            policy.objection(&self.config, &deal.agreement, deal.me, present_ms).or_else(|| {
                (is_stranger && has_fees && deal.deposits_first())
                    .then(|| "this agent would pay fees before a stranger has locked anything".into())
            })
        });
        let is_wanted = objection == Some(None);
        if !is_wanted && self.store.is_any_used(deal.agreement.hashlocks.clone()).await? {
            return Err(Refusal::HashlockUsed);
        }
        {
            let (mut book, proposer) = (self.book(), deal.agreement.keys[deal.proposer]);
            if book.deals.contains_key(&id) {
                return Ok(None);
            }
            if is_stranger || !is_wanted {
                self.check_room_for_offer(&book, &proposer)?;
            }
            if !is_wanted {
                deal.problem =
                    objection.flatten().map(|why| format!("outside the policy: {why}")).unwrap_or_default();
                self.add(&mut book, deal, true)?;
                book.offers.insert(id, proposer);
                book.set_phase(id, Phase::Offered);
                self.work.notify_one();
                return Ok(None);
            }
            self.add(&mut book, deal, true)?;
            book.unbacked.extend(is_stranger.then_some((id, proposer)));
        }
        self.clone().sign(id, Intent::default()).await.inspect_err(|_| self.discard_unsigned(id))?;
        Ok(self.book().deals.get(&id).and_then(|deal| deal.signatures[deal.me]))
    }

    /// Forgets a deal that the agent could not sign, unless another request is signing it.
    pub(crate) fn discard_unsigned(&self, id: DealId) {
        if self.book().deals.get(&id).is_some_and(|deal| deal.phase == Phase::Offered && !deal.committing) {
            self.discard(&[id]);
        }
    }
}

#[tonic::async_trait]
impl PeerService for PeerPort {
    async fn identify(
        &self,
        _: Request<wire::IdentifyRequest>,
    ) -> Result<Response<wire::IdentifyResponse>, Status> {
        let book = self.agent.book();
        let chains =
            book.chains.iter().filter_map(|chain| chain.info.as_ref()).filter(|info| !info.accounts_are_keys);
        let accounts = chains
            .map(|info| wire::Account { chain_id: info.id.clone(), account: info.account.clone() })
            .collect();
        Ok(Response::new(wire::IdentifyResponse { key: self.agent.identity.public_key().to_vec(), accounts }))
    }

    async fn get_hashlocks(
        &self,
        request: Request<wire::GetHashlocksRequest>,
    ) -> Result<Response<wire::GetHashlocksResponse>, Status> {
        let wire::GetHashlocksRequest { draft_hash, keys } = request.into_inner();
        let draft = fixed(&draft_hash, "draft hash").map_err(Refusal::bad)?;
        if keys.len() > limits::PARTIES {
            return Err(Refusal::bad("no deal has so many keys").into());
        }
        let hashlocks =
            keys.iter().map(|&key| self.agent.identity.hashlock(&draft, key as usize).to_vec()).collect();
        Ok(Response::new(wire::GetHashlocksResponse { hashlocks }))
    }

    async fn offer(
        &self,
        request: Request<wire::OfferRequest>,
    ) -> Result<Response<wire::OfferResponse>, Status> {
        let offer = request.into_inner();
        let id = DealId(sha256(&offer.terms));
        let answer = self.consider(id, offer).await;
        let lapsed = answer == Err(Refusal::StartInPast);
        let (signature, refusal) = match answer {
            Ok(signature) => (signature.map_or(Vec::new(), Vec::from), String::new()),
            // Whether a disk is full or how much money there is, is no business of the caller's.
            Err(Refusal::Disk(_)) => return Err(Status::unavailable("the agent takes no new deal now")),
            Err(Refusal::InsufficientFunds { .. }) => (Vec::new(), "insufficient funds".into()),
            Err(refusal) if refusal.is_passing() => return Err(refusal.into()),
            Err(refusal) => (Vec::new(), refusal.to_string()),
        };
        if !refusal.is_empty() {
            tracing::debug!(deal = %id, refusal, "refused an offer");
        }
        self.agent.faults.point();
        Ok(Response::new(wire::OfferResponse { signature, refusal, lapsed }))
    }
}
