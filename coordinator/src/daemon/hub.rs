//! The life of a deal in the daemon: started, stored, followed and judged.

use std::{
    sync::{Arc, OnceLock},
    time::Duration,
};

use earnest_core::{Agreement, Decimal, Deviation, History, Rules, report::Report};
use earnest_dealfile::DealFile;
use earnest_link::Chain;
use earnest_proto::{agent::v1::GetStatusRequest, coordinator::v1::StartDealRequest, open_terms};
use earnest_service::{Token, lock};
use futures::future::try_join_all;
use metrics::{counter, gauge};
use tokio::{
    sync::watch,
    time::{Instant, sleep, timeout, timeout_at},
};
use tonic::{Code, Status};

use super::{
    Config, DaemonError,
    live::{Live, LiveDeals, play},
    monitor::Monitor,
    order::{self, Order},
    store::{Ending, Record, Store, word},
};
use crate::{Member, Network, RunError, Session, network::with_rules};

const RETRY: Duration = Duration::from_millis(250);
/// The agents may be on other machines, and busy.
const NOTICE_MS: u64 = 1_500;
/// How long a new deal waits for a daemon that is away, as during a restart.
const PATIENCE: Duration = Duration::from_secs(15);
/// What an agent answers when an offer has lapsed, or its money is still held for one that has.
const LAPSED: [Code; 2] = [Code::NotFound, Code::FailedPrecondition];

/// Waits until an agent can take a new deal, so that a party that is down holds up no deal but its own.
async fn ready(member: &Member) -> Result<(), RunError> {
    let (until, mut client) = (Instant::now() + PATIENCE, member.client.clone());
    loop {
        let status = match timeout_at(until, client.get_status(GetStatusRequest {})).await {
            Ok(Ok(status)) if status.get_ref().problem.is_empty() => return Ok(()),
            Ok(Ok(status)) => Status::unavailable(status.into_inner().problem),
            Ok(Err(status)) => status,
            Err(_) => Status::unavailable("it does not answer"),
        };
        if Instant::now() + 2 * RETRY > until {
            return Err(RunError::agent(&member.name)(status));
        }
        sleep(RETRY).await;
    }
}

/// Funds the parties, and waits out an agent that has lost sight of a chain for a moment.
async fn fund(network: &Network, file: &DealFile) -> Result<(), RunError> {
    let until = Instant::now() + PATIENCE;
    loop {
        match network.fund(file).await {
            Err(RunError::Agent { status, .. })
                if status.code() == Code::Unavailable && Instant::now() < until => {}
            funded => return funded,
        }
        sleep(RETRY).await;
    }
}

/// What all the daemon's tasks share.
pub(super) struct Hub {
    pub(super) config: Config,
    pub(super) token: Token,
    pub(super) store: Store,
    pub(super) members: Vec<Member>,
    pub(super) monitor: Monitor,
    /// Set once every chain has answered.
    pub(super) network: tokio::sync::SetOnce<Network>,
    pub(super) examples: OnceLock<Vec<earnest_dashboard::Example>>,
    pub(super) live: LiveDeals,
    /// Held from funding a deal until it is signed, so that two deals do not count on the same coins.
    pub(super) starting: tokio::sync::Mutex<()>,
}

impl Hub {
    /// Waits until every chain has answered. The monitor logs why one does not.
    pub(super) async fn connect(&self, chains: Vec<(String, Arc<dyn Chain>)>) {
        loop {
            if let Ok(network) = Network::connect(chains.clone(), self.members.clone()).await {
                self.examples.get_or_init(|| order::examples(&self.config, &network));
                // Nothing else sets it.
                let _ = self.network.set(network.with_notice(NOTICE_MS));
                return;
            }
            tokio::time::sleep(RETRY).await;
        }
    }

    /// The bundled examples that this network can play.
    pub(super) fn examples(&self) -> &[earnest_dashboard::Example] {
        self.examples.get().map_or(&[], Vec::as_slice)
    }

    /// Starts a deal, and returns once all have signed it and it is stored.
    pub(super) async fn start(
        self: &Arc<Self>,
        request: StartDealRequest,
        tour_stop: Option<u64>,
    ) -> Result<Record, DaemonError> {
        // In a task of its own, so that a caller who hangs up cannot leave a deal signed and unrecorded.
        let started = tokio::spawn(self.clone().sign_and_store(request, tour_stop)).await;
        started.map_err(RunError::daemon("starting the deal"))?
    }

    async fn sign_and_store(
        self: Arc<Self>,
        request: StartDealRequest,
        tour_stop: Option<u64>,
    ) -> Result<Record, DaemonError> {
        let network =
            timeout(PATIENCE, self.network.wait()).await.map_err(|_| RunError::TimedOut("the chains"))?;
        // Planning a dense deal takes long enough to hold up others.
        let order = tokio::task::block_in_place(|| Order::read(&request, &self.config, network))?;
        let deal = order.file.rules.deal();
        try_join_all(self.members.iter().filter(|member| deal.party(&member.name).is_some()).map(ready))
            .await?;
        let _alone = self.starting.lock().await;
        if lock(&self.live).len() >= self.config.max_live_deals {
            return Err(DaemonError::Busy(self.config.max_live_deals));
        }
        fund(network, &order.file).await?;
        let session = match network.start(&order.file, &order.cast).await {
            Err(RunError::Agent { status, .. }) if LAPSED.contains(&status.code()) => {
                fund(network, &order.file).await?;
                network.start(&order.file, &order.cast).await
            }
            started => started,
        }?;
        let agreement = session.agreement().clone();
        let record = Record {
            id: agreement.id().to_string(),
            start_ms: agreement.start_ms,
            deviations: order.deviations(),
            bids: session.bids().iter().map(|bid| bid.map(|bid| bid.to_string())).collect(),
            unit: agreement.rules.unit_name().map(Into::into),
            title: order.title,
            ..Record::default()
        };
        // Held across the write, so that no reader finds the deal stored as running and yet not live.
        let mut live = lock(&self.live);
        let record =
            tokio::task::block_in_place(|| self.store.begin(record, agreement.encoded(), tour_stop))?;
        tracing::info!(deal = %record.id, "{} has started", record.title);
        live.insert(
            record.number,
            self.follow(record.clone(), &agreement, order.cast, async { Ok(session) }),
        );
        Ok(record)
    }

    /// Takes up the deals that were running when the coordinator last stopped.
    pub(super) fn resume(self: &Arc<Self>) -> Result<(), DaemonError> {
        for (mut record, terms) in self.store.running()? {
            let read = open_terms(&terms).ok().and_then(|agreement| {
                let rules =
                    Rules::new(agreement.rules.deal().clone()).ok()?.with_unit_name(record.unit.as_deref());
                Some((
                    Deviation::parse_all(&rules, &record.deviations).ok()?,
                    with_rules(agreement, Arc::new(rules)),
                ))
            });
            let Some((cast, agreement)) = read else {
                self.end(&mut record, Err("its stored terms cannot be read".into()));
                continue;
            };
            let bids = record.bids.iter().map(|bid| bid.as_ref()?.parse().ok()).collect();
            let (hub, terms, ways) = (self.clone(), agreement.clone(), cast.clone());
            let session = async move { hub.network.wait().await.resume(terms, ways, bids) };
            lock(&self.live).insert(record.number, self.follow(record, &agreement, cast, session));
        }
        Ok(())
    }

    fn follow(
        self: &Arc<Self>,
        mut record: Record,
        agreement: &Agreement,
        cast: Vec<Vec<Deviation>>,
        session: impl Future<Output = Result<Session, RunError>> + Send + 'static,
    ) -> watch::Receiver<Live> {
        let history = History::new(agreement.rules.clone(), agreement.start_ms);
        let (live, watching) =
            watch::channel(Live { record: record.clone(), history, cast, now_ms: record.start_ms });
        let hub = self.clone();
        tokio::spawn(async move {
            let played = async { play(session.await?, &live).await }.await;
            let is_stored = tokio::task::block_in_place(|| {
                hub.end(&mut record, played.map_err(|error| error.to_string()))
            });
            if is_stored {
                lock(&hub.live).remove(&record.number);
            }
            live.send_modify(|live| live.record = record);
        });
        watching
    }

    /// Notes how a deal ended, and says whether that is on disk. If not, the next start judges it again.
    fn end(&self, record: &mut Record, report: Result<Report, String>) -> bool {
        record.ending = Some(match &report {
            Ok(Report { outcome, guarantees, verdict, .. }) => {
                Ending::Judged { outcome: *outcome, guarantees: *guarantees, verdict: verdict.clone() }
            }
            Err(reason) => Ending::Failed(reason.clone()),
        });
        let result = report.as_ref().map_or("failed".into(), |report| word(report.outcome));
        counter!("earnest_coordinator_deals_total", "result" => result).increment(1);
        for (name, party) in report.iter().flat_map(|report| &report.parties) {
            let (net, name) = (party.premium_net, earnest_core::fold_name(name));
            for (side, net) in [("won", net), ("lost", net.negated())] {
                let (metric, units) =
                    (format!("earnest_coordinator_premiums_{side}"), net.max(Decimal::ZERO).approximate());
                counter!(format!("{metric}_millionths_total"), "party" => name.clone())
                    .increment((units * 1e6).round() as u64);
                gauge!(metric, "party" => name.clone()).increment(units);
            }
        }
        let stored = self.store.end(record, report.as_ref().ok());
        record.log_ending();
        stored
            .inspect_err(|error| tracing::error!(deal = %record.id, "cannot store the report: {error}"))
            .is_ok()
    }

    /// A deal by the beginning of its id and, while it runs, a way to follow it.
    pub(super) fn find(&self, id: &str) -> Result<(Record, Option<watch::Receiver<Live>>), DaemonError> {
        let live = lock(&self.live);
        let record = self.store.find(id)?;
        let following = live.get(&record.number).filter(|_| record.ending.is_none()).cloned();
        Ok((record, following))
    }
}
