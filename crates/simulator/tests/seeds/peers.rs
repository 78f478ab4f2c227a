//! Carries one agent's calls to another's peer port.

use earnest_proto::peer::v1::{
    self as wire,
    peer_service_client::PeerServiceClient,
    peer_service_server::{PeerService, PeerServiceServer},
};
use tonic::{Request, Response, Status, service::Routes};

use crate::world::Link;

type Answer<T> = Result<Response<T>, Status>;

const FIRST_PORT: usize = 7000;

/// Where a party's peer port is said to be. No socket is ever opened for it.
pub fn address(party: usize) -> String {
    format!("http://localhost:{}", FIRST_PORT + party)
}

pub fn dial(link: &Link, address: &str) -> Routes {
    let port: usize = address.rsplit(':').next().unwrap().parse().unwrap();
    Routes::new(PeerServiceServer::new(Wire { link: link.clone(), to: port - FIRST_PORT }))
}

struct Wire {
    link: Link,
    to: usize,
}

impl Wire {
    async fn carry<T: Send + 'static, F: Future<Output = Answer<T>> + Send + 'static>(
        &self,
        call: impl FnOnce(PeerServiceClient<Routes>) -> F,
    ) -> Answer<T> {
        let Link { world, party, epoch } = &self.link;
        let has_power = world.get().sites[*party].disk.power_cuts() == *epoch;
        let port = world.get().sites[self.to].port.clone().filter(|_| has_power);
        let (runtime, routes) = port.ok_or_else(|| Status::unavailable("connection refused"))?;
        let _awaiting = world.awaiting(*party);
        let answer = runtime.spawn(call(PeerServiceClient::new(routes))).await;
        answer.unwrap_or_else(|_| Err(Status::unavailable("connection reset")))
    }
}

#[tonic::async_trait]
impl PeerService for Wire {
    async fn get_challenge(
        &self,
        asked: Request<wire::GetChallengeRequest>,
    ) -> Answer<wire::GetChallengeResponse> {
        self.carry(|mut peer| async move { peer.get_challenge(asked.into_inner()).await }).await
    }

    async fn identify(&self, asked: Request<wire::IdentifyRequest>) -> Answer<wire::IdentifyResponse> {
        let mut answer =
            self.carry(|mut peer| async move { peer.identify(asked.into_inner()).await }).await?;
        if let Some(chain) = &self.link.world.get().sites[self.link.party].misnames_on {
            let accounts = answer.get_mut().accounts.iter_mut();
            accounts.filter(|own| own.chain_id.starts_with(chain)).for_each(|own| own.account.fill(0xee));
        }
        Ok(answer)
    }

    async fn get_hashlocks(
        &self,
        asked: Request<wire::GetHashlocksRequest>,
    ) -> Answer<wire::GetHashlocksResponse> {
        self.carry(|mut peer| async move { peer.get_hashlocks(asked.into_inner()).await }).await
    }

    async fn offer(&self, asked: Request<wire::OfferRequest>) -> Answer<wire::OfferResponse> {
        self.carry(|mut peer| async move { peer.offer(asked.into_inner()).await }).await
    }
}
