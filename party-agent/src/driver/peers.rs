//! Calls to other parties' agents.

use std::{collections::HashMap, path::PathBuf, sync::Mutex, time::Duration};

use earnest_proto::peer::v1::{
    self as wire, fresh_draft_service_client::FreshDraftServiceClient, peer_service_client::PeerServiceClient,
};
use earnest_service::{Dialler, ServiceError, lock, status_text};
use tonic::{Code, Status, transport::Channel};

use crate::{
    Config,
    engine::messages::{PeerCall, PeerFailure, PeerReply},
    refusal::printable,
};

/// Longer than a peer holds an offer open for its user.
const TIMEOUT: Duration = Duration::from_secs(10);
const MOST_CONNECTIONS: usize = 256;
const MAX_ANSWER_BYTES: usize = 64 << 10;

#[derive(Default)]
struct Pool {
    /// The certificate to trust at each configured address.
    authorities: HashMap<String, PathBuf>,
    channels: HashMap<String, Channel>,
}

#[derive(Default)]
pub(crate) struct Peers(Mutex<Pool>);

impl Peers {
    pub(crate) fn new(config: &Config) -> Self {
        let peers = Self::default();
        peers.configure(config);
        peers
    }

    /// Takes the certificates of a configuration, for every call from now on.
    pub(crate) fn configure(&self, config: &Config) {
        let authorities =
            config.peers.values().filter_map(|peer| peer.address.clone().zip(peer.ca.clone())).collect();
        *lock(&self.0) = Pool { authorities, channels: HashMap::new() };
    }

    /// The connection to an address, which is made when it is first used.
    pub(crate) fn channel(&self, address: &str) -> Result<Channel, ServiceError> {
        let mut pool = lock(&self.0);
        if let Some(channel) = pool.channels.get(address) {
            return Ok(channel.clone());
        }
        let channel = Dialler::new(address, pool.authorities.get(address).map(PathBuf::as_path))?.channel();
        if pool.channels.len() >= MOST_CONNECTIONS {
            pool.channels.clear();
        }
        pool.channels.insert(address.into(), channel.clone());
        Ok(channel)
    }

    /// Makes one call. A connection that goes silent is dropped, so the next call makes another.
    pub(crate) async fn call(&self, address: &str, call: PeerCall) -> Result<PeerReply, PeerFailure> {
        let channel = self.channel(address).map_err(|error| PeerFailure(error.to_string()))?;
        let Ok(answer) = tokio::time::timeout(TIMEOUT, make(channel, call)).await else {
            lock(&self.0).channels.remove(address);
            return Err(PeerFailure("it does not answer".into()));
        };
        answer.map_err(|status| PeerFailure(printable(&status_text(&status))))
    }
}

async fn make(channel: Channel, call: PeerCall) -> Result<PeerReply, Status> {
    let plain = || PeerServiceClient::new(channel.clone()).max_decoding_message_size(MAX_ANSWER_BYTES);
    let fresh = || FreshDraftServiceClient::new(channel.clone()).max_decoding_message_size(MAX_ANSWER_BYTES);
    let is_unknown = |status: &Status| status.code() == Code::Unimplemented;
    Ok(match call {
        PeerCall::Identify => {
            PeerReply::Identity(plain().identify(wire::IdentifyRequest {}).await?.into_inner())
        }
        PeerCall::Challenge => match fresh().get_challenge(wire::GetChallengeRequest {}).await {
            Err(status) if is_unknown(&status) => PeerReply::Challenge(None),
            answer => PeerReply::Challenge(Some(answer?.into_inner().challenge)),
        },
        PeerCall::Hashlocks { request, is_fresh: false } => {
            PeerReply::Hashlocks(plain().get_hashlocks(request).await?.into_inner().hashlocks)
        }
        PeerCall::Hashlocks { request, is_fresh: true } => {
            let request = wire::GetFreshHashlocksRequest { draft: Some(request) };
            PeerReply::Hashlocks(fresh().get_fresh_hashlocks(request).await?.into_inner().hashlocks)
        }
        PeerCall::Offer { request, nonce_parts, handovers } => {
            match fresh()
                .offer_fresh(wire::OfferFreshRequest { offer: Some(request.clone()), nonce_parts, handovers })
                .await
            {
                Err(status) if is_unknown(&status) => {
                    PeerReply::Offer(plain().offer(request).await?.into_inner(), Vec::new())
                }
                answer => {
                    let wire::OfferFreshResponse { answer, handovers } = answer?.into_inner();
                    PeerReply::Offer(answer.unwrap_or_default(), handovers)
                }
            }
        }
    })
}
