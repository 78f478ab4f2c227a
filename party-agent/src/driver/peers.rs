//! Calls to other parties' agents.

use std::{
    collections::HashMap,
    path::PathBuf,
    sync::{Arc, Mutex},
    time::Duration,
};

use earnest_proto::peer::v1::peer_service_client::PeerServiceClient;
use earnest_service::{Dialler, ServiceError, lock, status_text};
use futures::FutureExt;
use tonic::{Status, body::Body, client::GrpcService, service::Routes, transport::Channel};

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
    /// By address and key.
    channels: HashMap<(String, [u8; 32]), Channel>,
}

/// Gives what is served at an address, where there are no sockets.
pub(crate) type Dial = Arc<dyn Fn(&str) -> Routes + Send + Sync>;

#[derive(Default)]
pub(crate) struct Peers(Mutex<Pool>, Option<Dial>);

impl Peers {
    pub(crate) fn new(config: &Config) -> Self {
        let peers = Self::default();
        peers.configure(config);
        peers
    }

    pub(crate) fn dialling(self, dial: Option<Dial>) -> Self {
        Self(self.0, dial)
    }

    /// Takes the certificates of a configuration, for every call from now on.
    pub(crate) fn configure(&self, config: &Config) {
        let authorities =
            config.peers.values().filter_map(|peer| peer.address.clone().zip(peer.ca.clone())).collect();
        *lock(&self.0) = Pool { authorities, channels: HashMap::new() };
    }

    /// Refuses an address that could not be dialled.
    pub(crate) fn check(&self, address: &str) -> Result<(), ServiceError> {
        Dialler::new(address, lock(&self.0).authorities.get(address).map(PathBuf::as_path)).map(drop)
    }

    /// The connection to the holder of a key, which is made when it is first used.
    fn channel(&self, to: &(String, [u8; 32])) -> Result<Channel, ServiceError> {
        let mut pool = lock(&self.0);
        if let Some(channel) = pool.channels.get(to) {
            return Ok(channel.clone());
        }
        let channel =
            Dialler::pinned(&to.0, pool.authorities.get(&to.0).map(PathBuf::as_path), to.1)?.channel();
        if pool.channels.len() >= MOST_CONNECTIONS {
            pool.channels.clear();
        }
        pool.channels.insert(to.clone(), channel.clone());
        Ok(channel)
    }

    /// Makes one call. A connection that goes silent is dropped, so the next call makes another.
    pub(crate) async fn call(&self, address: &str, call: PeerCall) -> Result<PeerReply, PeerFailure> {
        let to = (address.to_owned(), call.agent());
        let calling = match &self.1 {
            Some(dial) => make(dial(address), call).left_future(),
            None => {
                make(self.channel(&to).map_err(|error| PeerFailure(error.to_string()))?, call).right_future()
            }
        };
        let Ok(answer) = tokio::time::timeout(TIMEOUT, calling).await else {
            lock(&self.0).channels.remove(&to);
            return Err(PeerFailure("it does not answer".into()));
        };
        answer.map_err(|status| {
            // This is rustls's word for an answer that is not TLS.
            PeerFailure(match status_text(&status) {
                text if text.contains("InvalidContentType") && !address.contains("https://") => {
                    "that is no peer port, or its agent needs an upgrade".into()
                }
                text => printable(&text),
            })
        })
    }
}

async fn make(
    channel: impl GrpcService<Body, ResponseBody = Body>,
    call: PeerCall,
) -> Result<PeerReply, Status> {
    let mut peer = PeerServiceClient::new(channel).max_decoding_message_size(MAX_ANSWER_BYTES);
    Ok(match call {
        PeerCall::Challenge(request) => PeerReply::Challenge(peer.get_challenge(request).await?.into_inner()),
        PeerCall::Identify(request) => PeerReply::Identity(peer.identify(request).await?.into_inner()),
        PeerCall::Hashlocks(request) => PeerReply::Hashlocks(peer.get_hashlocks(request).await?.into_inner()),
        PeerCall::Offer(_, request) => PeerReply::Offer(peer.offer(request).await?.into_inner()),
    })
}
