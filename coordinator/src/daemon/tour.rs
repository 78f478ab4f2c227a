//! The deals that a new network plays to show itself.

use std::{sync::Arc, time::Duration};

use earnest_proto::coordinator::v1::{StartDealRequest, start_deal_request::Source};

use super::{DaemonError, hub::Hub, store::Record};

/// Each stop's title, example and deviation.
const STOPS: [(&str, &str, Option<&str>); 5] = [
    ("an honest swap", "two-party", None),
    ("a walk-away", "two-party", Some("bob:halt@escrow")),
    ("a three-party swap", "ring", None),
    ("a brokered deal", "broker", None),
    ("a cheating auctioneer", "auction", Some("alice:declare-loser")),
];

const PAUSE: Duration = Duration::from_secs(2);

/// Plays the stops that this data folder has not seen, one after another, and logs the verdicts of the rest.
pub(super) async fn play(hub: &Arc<Hub>) -> Result<(), DaemonError> {
    for (stop, (title, example, deviation)) in (1..).zip(STOPS) {
        let request = StartDealRequest {
            source: Some(Source::Example(example.into())),
            title: format!("Tour {stop}: {title}"),
            deviations: deviation.into_iter().map(String::from).collect(),
            ..StartDealRequest::default()
        };
        let record = match hub.store.tour_stop(stop)? {
            Some(record) => record,
            None => start_when_ready(hub, request, stop).await?,
        };
        match hub.find(&record.id)? {
            // The deal logs its own verdict, and then closes the channel.
            (_, Some(mut live)) => while live.changed().await.is_ok() {},
            (record, None) => record.log_ending(),
        }
    }
    Ok(())
}

async fn start_when_ready(
    hub: &Arc<Hub>,
    request: StartDealRequest,
    stop: u64,
) -> Result<Record, DaemonError> {
    loop {
        match hub.start(request.clone(), Some(stop)).await {
            Err(error @ (DaemonError::Network(_) | DaemonError::Busy(_))) => {
                tracing::info!("the tour waits: {error}")
            }
            started => return started,
        }
        tokio::time::sleep(PAUSE).await;
    }
}
