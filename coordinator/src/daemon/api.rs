//! The gRPC API.

use std::sync::Arc;

use earnest_core::report::Moment;
use earnest_proto::coordinator::v1::{self as wire, coordinator_service_server::CoordinatorService};
use futures::{StreamExt, stream::BoxStream};
use tokio::sync::watch;
use tonic::{Code, Request, Response, Status, service::Interceptor};

use super::{
    DaemonError,
    hub::Hub,
    live::Live,
    store::{Ending, Record, word},
};

/// Keeps each message of a stream far below the size limit.
const MOMENTS_PER_MESSAGE: usize = 500;

pub(super) struct Api(pub(super) Arc<Hub>);

impl From<DaemonError> for Status {
    fn from(error: DaemonError) -> Self {
        let code = match error {
            DaemonError::BadRequest(_) => Code::InvalidArgument,
            DaemonError::NoSuchDeal => Code::NotFound,
            DaemonError::StillRunning => Code::FailedPrecondition,
            DaemonError::NotJudged(_) => Code::Aborted,
            DaemonError::Busy(_) => Code::ResourceExhausted,
            DaemonError::Network(_) => Code::Unavailable,
            _ => Code::Internal,
        };
        Self::new(code, error.to_string())
    }
}

fn summary(record: &Record) -> wire::Summary {
    let mut summary = wire::Summary {
        id: record.id.clone(),
        title: record.title.clone(),
        start_ms: record.start_ms,
        deviations: record.deviations.clone(),
        ..wire::Summary::default()
    };
    let state = match &record.ending {
        None => wire::State::Running,
        Some(Ending::Judged { outcome, guarantees, verdict }) => {
            (summary.outcome, summary.verdict) = (word(outcome), verdict.clone());
            (summary.safe, summary.hedged) = (guarantees.safe, guarantees.hedged);
            wire::State::Judged
        }
        Some(Ending::Failed(reason)) => {
            summary.verdict.clone_from(reason);
            wire::State::Failed
        }
    };
    summary.set_state(state);
    summary
}

/// Moments as messages, of which there is at least one. Only the last tells of the deal's end.
fn messages(record: &Record, moments: Vec<Moment>) -> Vec<wire::WatchDealResponse> {
    let encode = |moment: Moment| wire::Moment {
        at_ms: moment.at_ms,
        step: moment.step,
        chain: moment.chain,
        height: moment.height,
        kind: word(moment.kind),
        party: moment.party.unwrap_or_default(),
        action: moment.action,
        text: moment.text,
    };
    let (count, running) =
        (moments.len().div_ceil(MOMENTS_PER_MESSAGE).max(1), Record { ending: None, ..record.clone() });
    let mut moments = moments.into_iter().map(encode);
    let message = |number| wire::WatchDealResponse {
        summary: Some(summary(if number == count { record } else { &running })),
        moments: moments.by_ref().take(MOMENTS_PER_MESSAGE).collect(),
    };
    (1..=count).map(message).collect()
}

/// A running deal from its first call on. A slow reader holds nothing up: it reads on from its own place.
fn follow(mut live: watch::Receiver<Live>) -> BoxStream<'static, Result<wire::WatchDealResponse, Status>> {
    live.mark_changed();
    let batches = futures::stream::unfold(Some((live, None)), |state| async move {
        let (mut live, sent): (watch::Receiver<Live>, Option<usize>) = state?;
        let has_news =
            |deal: &Live| sent != Some(deal.history.entries().len()) || deal.record.ending.is_some();
        let (batch, sent) = match live.wait_for(has_news).await {
            Ok(deal) => {
                let entries = deal.history.entries();
                let moments =
                    entries.iter().skip(sent.unwrap_or(0)).flat_map(|entry| deal.history.moments(entry));
                let batch = messages(&deal.record, moments.collect()).into_iter().map(Ok).collect();
                (batch, deal.record.ending.is_none().then_some(entries.len()))
            }
            Err(_) => (vec![Err(Status::unavailable("the coordinator is stopping"))], None),
        };
        Some((futures::stream::iter(batch), sent.map(|sent| (live, Some(sent)))))
    });
    batches.flatten().boxed()
}

#[tonic::async_trait]
impl CoordinatorService for Api {
    type WatchDealStream = BoxStream<'static, Result<wire::WatchDealResponse, Status>>;

    async fn start_deal(
        &self,
        request: Request<wire::StartDealRequest>,
    ) -> Result<Response<wire::StartDealResponse>, Status> {
        let (metadata, extensions, order) = request.into_parts();
        self.0.token.clone().call(Request::from_parts(metadata, extensions, ()))?;
        let record = self.0.start(order, None).await?;
        Ok(Response::new(wire::StartDealResponse { summary: Some(summary(&record)) }))
    }

    async fn list_deals(
        &self,
        request: Request<wire::ListDealsRequest>,
    ) -> Result<Response<wire::ListDealsResponse>, Status> {
        let request = request.into_inner();
        let size = if request.page_size == 0 { 100 } else { request.page_size.min(1000) };
        let (records, rest) = self.0.store.page(&request.page_token, size as usize)?;
        let deals = records.iter().map(summary).collect();
        Ok(Response::new(wire::ListDealsResponse { deals, next_page_token: rest.unwrap_or_default() }))
    }

    async fn watch_deal(
        &self,
        request: Request<wire::WatchDealRequest>,
    ) -> Result<Response<Self::WatchDealStream>, Status> {
        let (record, live) = self.0.find(&request.get_ref().id)?;
        let moments = match (live, &record.ending) {
            (Some(live), _) => return Ok(Response::new(follow(live))),
            (None, Some(Ending::Failed(_))) => Vec::new(),
            (None, _) => self.0.store.report(&record)?.timeline,
        };
        Ok(Response::new(futures::stream::iter(messages(&record, moments)).map(Ok).boxed()))
    }

    async fn get_report(
        &self,
        request: Request<wire::GetReportRequest>,
    ) -> Result<Response<wire::GetReportResponse>, Status> {
        let record = self.0.store.find(&request.get_ref().id)?;
        let report = self.0.store.report(&record)?;
        let payoffs = report.parties.iter().map(|(name, party)| wire::Payoff {
            party: name.clone(),
            compliant: party.compliant,
            premium_net: party.premium_net.to_string(),
            assets: party.assets.iter().map(|(asset, change)| (asset.clone(), change.to_string())).collect(),
        });
        Ok(Response::new(wire::GetReportResponse {
            summary: Some(summary(&record)),
            payoffs: payoffs.collect(),
            json: serde_json::to_string(&report).map_err(DaemonError::from)?,
        }))
    }
}
