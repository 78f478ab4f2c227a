//! The port that other parties reach.

use std::sync::Arc;

use earnest_core::{DealId, limits, sha256};
use earnest_proto::peer::v1::{self as wire, peer_service_server::PeerService};
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status};

use crate::{
    driver::{crash::CrashPoints, handle::Handle},
    engine::messages::{self, Offer, Reply},
    machine::Machine,
    offers::handshake,
    refusal::Refusal,
};

type Answer<T> = Result<Response<T>, Status>;

/// However many questions come, no more than this wait for the machine, so they cannot hold up a call that is due.
const QUESTIONS_AT_ONCE: usize = 8;

#[derive(Clone)]
pub(crate) struct PeerPort {
    handle: Handle,
    crash_points: Arc<CrashPoints>,
    questions: Arc<Semaphore>,
}

fn private<T>(request: Request<T>) -> Result<T, Status> {
    match earnest_service::is_private(&request) {
        true => Ok(request.into_inner()),
        false => {
            Err(Status::failed_precondition("from another machine, this service needs TLS; upgrade earnest"))
        }
    }
}

/// What the proposer is told of the machine's answer to an offer.
pub(crate) fn offer_response(answer: Result<Reply, Refusal>) -> Result<wire::OfferResponse, Status> {
    let lapsed = matches!(answer, Err(Refusal::StartInPast));
    let refused = |refusal| Ok(wire::OfferResponse { refusal, lapsed, ..Default::default() });
    match answer {
        Ok(Reply::Signature(Some(assent))) => Ok(wire::OfferResponse {
            signature: assent.signature.into(),
            handovers: assent.handovers,
            ..Default::default()
        }),
        Ok(_) => Ok(wire::OfferResponse::default()),
        // Whether a disk is full or how much money there is, is no business of the caller's.
        Err(Refusal::Disk(_) | Refusal::Unrecovered) => {
            Err(Status::unavailable("the agent takes no new deal now"))
        }
        Err(Refusal::InsufficientFunds { .. }) => refused("insufficient funds".into()),
        Err(refusal) if refusal.is_passing() => Err(refusal.into()),
        Err(refusal) => refused(refusal.to_string()),
    }
}

impl PeerPort {
    pub(crate) fn new(handle: Handle, crash_points: Arc<CrashPoints>) -> Self {
        Self { handle, crash_points, questions: Arc::new(Semaphore::new(QUESTIONS_AT_ONCE)) }
    }

    async fn answer<Q: Send + 'static, A: Send + 'static>(
        &self,
        request: Request<Q>,
        answer: fn(&Machine, &Q) -> Result<A, Refusal>,
    ) -> Answer<A> {
        let question = private(request)?;
        let turn = self.questions.clone().acquire_owned().await;
        // The turn ends when the machine has looked, and not when the caller goes.
        let look = move |machine: &Machine| {
            drop(turn);
            answer(machine, &question)
        };
        Ok(Response::new(self.handle.read(look).await??))
    }
}

#[tonic::async_trait]
impl PeerService for PeerPort {
    async fn get_challenge(
        &self,
        request: Request<wire::GetChallengeRequest>,
    ) -> Answer<wire::GetChallengeResponse> {
        self.answer(request, |own, asked| handshake::challenge(&own.agent, own.inbox.challenge, asked)).await
    }

    async fn identify(&self, request: Request<wire::IdentifyRequest>) -> Answer<wire::IdentifyResponse> {
        self.answer(request, |own, asked| handshake::identify(&own.agent, own.inbox.challenge, asked)).await
    }

    async fn get_hashlocks(
        &self,
        request: Request<wire::GetHashlocksRequest>,
    ) -> Answer<wire::GetHashlocksResponse> {
        self.answer(request, |own, asked| handshake::hashlocks(&own.agent, asked)).await
    }

    async fn offer(&self, request: Request<wire::OfferRequest>) -> Answer<wire::OfferResponse> {
        let request = private(request)?;
        let lengths = [request.signatures.len(), request.nonce_parts.len(), request.handovers.len()];
        if lengths.iter().any(|&length| length > limits::PARTIES) {
            return Err(Refusal::bad("no deal has so many parties").into());
        }
        let id = DealId(sha256(&request.terms));
        let answer =
            offer_response(self.handle.ask(messages::Request::Offer(Box::new(Offer { id, request }))).await)?;
        if !answer.refusal.is_empty() {
            tracing::debug!(deal = %id, refusal = answer.refusal, "refused an offer");
        }
        self.crash_points.point();
        Ok(Response::new(answer))
    }
}
