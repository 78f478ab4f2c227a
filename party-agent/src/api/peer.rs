//! The port that other parties reach.

use std::sync::Arc;

use earnest_core::secp;
use earnest_core::{DealId, limits, sha256};
use earnest_proto::{
    fixed,
    peer::v1::{
        self as wire, fresh_draft_service_server::FreshDraftService, peer_service_server::PeerService,
    },
};
use tonic::{Request, Response, Status};

use crate::{
    driver::{crash::CrashPoints, handle::Handle},
    engine::{
        messages::{self, Offer, Reply},
        trade::Secrets,
    },
    machine::Machine,
    offers::secrets,
    refusal::Refusal,
};

type Answer<T> = Result<Response<T>, Status>;

#[derive(Clone)]
pub(crate) struct PeerPort {
    pub(crate) handle: Handle,
    pub(crate) crash_points: Arc<CrashPoints>,
}

/// `is_fresh` says that the proposer has put the agent's challenge in the draft. If it has not, the offer is refused.
pub(crate) fn hashlocks(
    machine: &Machine,
    request: &wire::GetHashlocksRequest,
    is_fresh: bool,
) -> Result<Vec<Vec<u8>>, Refusal> {
    let draft = fixed(&request.draft_hash, "draft hash").map_err(Refusal::bad)?;
    if request.keys.len() > limits::PARTIES {
        return Err(Refusal::bad("no deal has so many keys"));
    }
    let secrets = if is_fresh { Secrets::FromDraft } else { Secrets::Salted(machine.inbox.challenge) };
    let keys = request.keys.iter().map(|&key| key as usize);
    Ok(secrets::hashlocks(&machine.book.identity, draft, secrets, keys).into_iter().map(Vec::from).collect())
}

impl PeerPort {
    async fn consider(
        &self,
        request: wire::OfferRequest,
        nonce_parts: Option<Vec<Vec<u8>>>,
        handovers: Vec<wire::Handover>,
    ) -> Result<wire::OfferFreshResponse, Status> {
        let (id, wants_receipt) = (DealId(sha256(&request.terms)), nonce_parts.is_some());
        let offer =
            Offer { id, request, nonce_parts: nonce_parts.unwrap_or_default(), handovers, wants_receipt };
        let answer = self.handle.ask(messages::Request::Offer(Box::new(offer))).await;
        let lapsed = matches!(answer, Err(Refusal::StartInPast));
        let mut handovers = Vec::new();
        let (signature, refusal) = match answer {
            Ok(Reply::Signature(Some(assent))) => {
                handovers = assent.handovers;
                (assent.signature.into(), String::new())
            }
            Ok(_) => (Vec::new(), String::new()),
            // Whether a disk is full or how much money there is, is no business of the caller's.
            Err(Refusal::Disk(_) | Refusal::Unrecovered) => {
                return Err(Status::unavailable("the agent takes no new deal now"));
            }
            Err(Refusal::InsufficientFunds { .. }) => (Vec::new(), "insufficient funds".into()),
            Err(refusal) if refusal.is_passing() => return Err(refusal.into()),
            Err(refusal) => (Vec::new(), refusal.to_string()),
        };
        if !refusal.is_empty() {
            tracing::debug!(deal = %id, refusal, "refused an offer");
        }
        self.crash_points.point();
        Ok(wire::OfferFreshResponse {
            answer: Some(wire::OfferResponse { signature, refusal, lapsed }),
            handovers,
        })
    }
}

#[tonic::async_trait]
impl PeerService for PeerPort {
    async fn identify(&self, _: Request<wire::IdentifyRequest>) -> Answer<wire::IdentifyResponse> {
        let identify = |Machine { book, .. }: &Machine| {
            let chains = book
                .chains
                .iter()
                .filter_map(|chain| chain.info.as_ref())
                .filter(|info| !info.accounts_are_keys);
            let accounts =
                chains.map(|info| wire::Account { chain_id: info.id.clone(), account: info.account.clone() });
            let signer =
                wire::Account { chain_id: secp::ANNEX.to_vec(), account: book.secp_address.to_vec() };
            wire::IdentifyResponse {
                key: book.identity.public_key().to_vec(),
                accounts: accounts.chain([signer]).collect(),
            }
        };
        Ok(Response::new(self.handle.read(identify).await?))
    }

    async fn get_hashlocks(
        &self,
        request: Request<wire::GetHashlocksRequest>,
    ) -> Answer<wire::GetHashlocksResponse> {
        let request = request.into_inner();
        let hashlocks = self.handle.read(move |machine| hashlocks(machine, &request, false)).await??;
        Ok(Response::new(wire::GetHashlocksResponse { hashlocks }))
    }

    async fn offer(&self, request: Request<wire::OfferRequest>) -> Answer<wire::OfferResponse> {
        Ok(Response::new(
            self.consider(request.into_inner(), None, Vec::new()).await?.answer.unwrap_or_default(),
        ))
    }
}

#[tonic::async_trait]
impl FreshDraftService for PeerPort {
    async fn get_challenge(
        &self,
        _: Request<wire::GetChallengeRequest>,
    ) -> Answer<wire::GetChallengeResponse> {
        let challenge = self.handle.read(|machine| machine.inbox.challenge.to_vec()).await?;
        Ok(Response::new(wire::GetChallengeResponse { challenge }))
    }

    async fn get_fresh_hashlocks(
        &self,
        request: Request<wire::GetFreshHashlocksRequest>,
    ) -> Answer<wire::GetFreshHashlocksResponse> {
        let request = request.into_inner().draft.unwrap_or_default();
        let hashlocks = self.handle.read(move |machine| hashlocks(machine, &request, true)).await??;
        Ok(Response::new(wire::GetFreshHashlocksResponse { hashlocks }))
    }

    async fn offer_fresh(
        &self,
        request: Request<wire::OfferFreshRequest>,
    ) -> Answer<wire::OfferFreshResponse> {
        let wire::OfferFreshRequest { offer, nonce_parts, handovers } = request.into_inner();
        self.consider(offer.unwrap_or_default(), Some(nonce_parts), handovers).await.map(Response::new)
    }
}
