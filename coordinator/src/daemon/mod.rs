//! `earnest coordinator`: plays deals on a standing network, keeps their history, and serves both over gRPC
//! and as a dashboard.
//!
//! A deal is stored once all have signed it. After a restart, the deals that had not ended are read back
//! from their chains, so none needs the coordinator to have been watching.

mod api;
mod config;
mod deals;
mod monitor;
mod order;
mod store;
mod tour;
mod web;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, OnceLock},
    time::Duration,
};

use axum::http::Uri;
pub use config::Config;
use earnest_link::{Chain, Ledger};
use earnest_proto::coordinator::v1::coordinator_service_server::{CoordinatorServiceServer, SERVICE_NAME};
use earnest_service::{
    CancellationToken, DataFolder, Dialler, Format, Health, Listener, ServiceError, Token,
};
use ed25519_dalek::SigningKey;
use tokio::{net::TcpListener, sync::watch};
use tonic::service::Routes;

use crate::{Member, Network, RunError};

const FORMAT: Format = Format { daemon: "earnest-coordinator", version: 1 };
const RETRY: Duration = Duration::from_millis(250);
/// The agents may be on other machines, and busy.
const NOTICE_MS: u64 = 1_500;

/// Why a coordinator cannot start, or cannot do what it was asked.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum DaemonError {
    #[error("{0}")]
    BadRequest(String),
    #[error("there is no such deal")]
    NoSuchDeal,
    #[error("the deal has not ended yet")]
    StillRunning,
    #[error("the deal could not be judged: {0}")]
    NotJudged(String),
    #[error("{0} deals are running, which is the limit")]
    Busy(usize),
    #[error(transparent)]
    Network(#[from] RunError),
    #[error("storage failed: {0}")]
    Storage(Box<redb::Error>),
    #[error("the stored history is damaged: {0}")]
    Damaged(#[from] serde_json::Error),
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl DaemonError {
    /// Whether the fault lies in what the user gave.
    pub fn is_bad_input(&self) -> bool {
        matches!(self, Self::BadRequest(_)) || matches!(self, Self::Service(error) if error.is_bad_input())
    }

    fn bad(reason: impl ToString) -> Self {
        Self::BadRequest(reason.to_string())
    }
}

/// What all the daemon's tasks share.
struct Hub {
    config: Config,
    token: Token,
    store: store::Store,
    members: Vec<Member>,
    monitor: monitor::Monitor,
    /// Set once every chain has answered.
    network: tokio::sync::SetOnce<Network>,
    examples: OnceLock<Vec<earnest_dashboard::Example>>,
    live: Mutex<HashMap<u64, watch::Receiver<deals::Live>>>,
    /// Held from funding a deal until it is signed, so that two deals do not count on the same coins.
    starting: tokio::sync::Mutex<()>,
}

/// A coordinator that has its history and holds its ports.
pub struct Coordinator {
    hub: Arc<Hub>,
    observers: Vec<(String, Arc<dyn Chain>)>,
    api: Listener,
    web: TcpListener,
    dashboard_url: Uri,
    _folder: DataFolder,
}

impl Coordinator {
    /// Opens the history and binds the ports. `dashboard_url` is where people reach the dashboard, if that
    /// is not where it listens.
    pub async fn open(config: Config, dashboard_url: Option<&str>) -> Result<Self, DaemonError> {
        for name in config.parties.keys().chain(config.chains.keys()) {
            earnest_core::check_name(name).map_err(DaemonError::bad)?;
        }
        let folder = DataFolder::open(&config.data, FORMAT)?;
        // The key only signs calls to settle, which anyone may make, so it is not kept.
        let key = SigningKey::from_bytes(&earnest_service::random()?);
        let (mut observers, mut pulses) = (Vec::new(), Vec::new());
        for (name, chain) in &config.chains {
            let dialler = Dialler::new(&chain.url, chain.ca.as_deref())?;
            observers
                .push((name.clone(), Arc::new(Ledger::observer(name, dialler.clone(), key.clone())) as _));
            pulses.push((name.clone(), Arc::new(Ledger::new(name, dialler, key.clone())) as _));
        }
        let mut members = Vec::new();
        for (name, party) in &config.parties {
            let client =
                Dialler::new(&party.control, party.ca.as_deref())?.agent(&Token::read(&party.token_file)?);
            members.push(Member { name: name.clone(), client, peer_url: party.peer.clone() });
        }
        let api = Listener::bind(config.api.address, config.api.tls.as_ref()).await?;
        let unbound = |source| ServiceError::Bind { address: config.dashboard.address, source };
        let web = TcpListener::bind(config.dashboard.address).await.map_err(unbound)?;
        let own_url = format!("http://{}", web.local_addr().map_err(unbound)?);
        let url = dashboard_url.unwrap_or(&own_url);
        let dashboard_url = url.parse().ok().filter(|url: &Uri| url.host().is_some());
        let dashboard_url = dashboard_url.ok_or_else(|| ServiceError::BadAddress(url.into()))?;
        let hub = Arc::new(Hub {
            token: Token::read_or_create(&folder.join("api.token"))?,
            store: store::Store::open(&folder.join("history.redb"))?,
            monitor: monitor::Monitor::new(pulses, &members),
            network: tokio::sync::SetOnce::new(),
            examples: OnceLock::new(),
            live: Mutex::default(),
            starting: tokio::sync::Mutex::default(),
            config,
            members,
        });
        hub.resume()?;
        Ok(Self { hub, observers, api, web, dashboard_url, _folder: folder })
    }

    /// Where its gRPC API is.
    pub fn api_url(&self) -> &str {
        self.api.url()
    }

    /// Where its dashboard is.
    pub fn dashboard_url(&self) -> String {
        self.dashboard_url.to_string()
    }

    /// Serves until `shutdown`. With `tour`, it first plays the stops of the tour that it has not yet played.
    pub async fn serve(self, tour: bool, shutdown: CancellationToken) -> Result<(), DaemonError> {
        let (hub, url) = (&self.hub, self.dashboard_url());
        let health = Health::new(&[SERVICE_NAME]).await;
        health.set(false).await;
        let begin = async {
            tracing::info!("the dashboard is at {url}");
            hub.connect(self.observers).await;
            health.set(true).await;
            if tour {
                match tour::play(hub).await {
                    Ok(()) => tracing::info!("the tour is over; start deals of your own at {url}"),
                    Err(error) => tracing::error!("the tour cannot go on: {error}"),
                }
            }
        };
        let site = web::router(hub.clone(), self.dashboard_url.host().unwrap_or_default().into())?;
        let routes = Routes::new(CoordinatorServiceServer::new(api::Api(hub.clone())));
        tokio::select! {
            served = self.api.serve(SERVICE_NAME, routes, health.clone(), shutdown) => Ok(served?),
            // Neither the monitor nor the dashboard ends by itself.
            _ = async { tokio::join!(begin, hub.monitor(), axum::serve(self.web, site).into_future()) } => Ok(()),
        }
    }
}

impl Hub {
    /// Waits until every chain has answered. The monitor logs why one does not.
    async fn connect(&self, chains: Vec<(String, Arc<dyn Chain>)>) {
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
    fn examples(&self) -> &[earnest_dashboard::Example] {
        self.examples.get().map_or(&[], Vec::as_slice)
    }
}
