//! One agent of a network, and patience with it.

use std::time::Duration;

use earnest_proto::agent::v1 as api;
use earnest_service::AgentClient;
use tonic::{Code, Response, Status};

use crate::RunError;

pub(crate) const POLL: Duration = Duration::from_millis(10);
/// How long a daemon may be away, as during a restart.
pub(crate) const PATIENCE: Duration = Duration::from_secs(60);

/// A running agent.
#[derive(Clone, Debug)]
pub struct Member {
    /// The party that it plays in deal files.
    pub name: String,
    /// Its control API.
    pub client: AgentClient,
    /// Where other agents reach it.
    pub peer_url: String,
}

impl Member {
    /// Makes a call that is safe to repeat, again and again while the agent is away or busy.
    pub(crate) async fn call<T, F>(&self, call: impl Fn(AgentClient) -> F) -> Result<T, RunError>
    where
        F: Future<Output = Result<Response<T>, Status>>,
    {
        let until = tokio::time::Instant::now() + PATIENCE;
        let passing =
            [Code::Unavailable, Code::Unknown, Code::Cancelled, Code::ResourceExhausted, Code::Internal];
        loop {
            match tokio::time::timeout_at(until, call(self.client.clone())).await {
                Ok(Ok(response)) => return Ok(response.into_inner()),
                Ok(Err(status))
                    if passing.contains(&status.code())
                        && tokio::time::Instant::now() + 100 * POLL < until => {}
                Ok(Err(status)) => return Err(RunError::agent(&self.name)(status)),
                Err(_) => {
                    return Err(RunError::agent(&self.name)(Status::deadline_exceeded("it does not answer")));
                }
            }
            tokio::time::sleep(POLL).await;
        }
    }

    pub(crate) async fn status(&self) -> Result<api::GetStatusResponse, RunError> {
        self.call(|mut client| async move { client.get_status(api::GetStatusRequest {}).await }).await
    }

    /// Waits until the agent has seen these blocks and sent all that they call for.
    pub async fn sync(&self, heights: &[(String, u64)]) -> Result<(), RunError> {
        let request = || api::SyncRequest { heights: heights.iter().cloned().collect() };
        self.call(|mut client| async move { client.sync(request()).await }).await.map(drop)
    }

    /// The deal's summary, unless the agent has not heard of it.
    pub(crate) async fn summary(&self, id: &str) -> Result<Option<api::Summary>, RunError> {
        match self
            .call(|mut client| async move { client.get_deal(api::GetDealRequest { id: id.into() }).await })
            .await
        {
            Ok(found) => Ok(found.details.and_then(|details| details.summary)),
            Err(RunError::Agent { status, .. }) if status.code() == Code::NotFound => Ok(None),
            Err(error) => Err(error),
        }
    }
}
