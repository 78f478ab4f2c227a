//! The daemon's ports, and what runs behind them.

use std::sync::{Arc, Mutex, OnceLock};

use axum::http::Uri;
use earnest_link::{Chain, Ledger, NamedChain};
use earnest_proto::coordinator::v1::coordinator_service_server::{CoordinatorServiceServer, SERVICE_NAME};
use earnest_service::{
    CancellationToken, DataFolder, Dialler, Format, Health, Listener, ServiceError, Token,
};
use ed25519_dalek::SigningKey;
use tonic::service::Routes;

use super::{Config, DaemonError, api, hub::Hub, monitor, store, tour, web};
use crate::Member;

const FORMAT: Format = Format { daemon: "earnest-coordinator", version: 1 };

/// A coordinator that has its history and holds its ports.
pub struct Coordinator {
    hub: Arc<Hub>,
    observers: Vec<(String, Arc<dyn Chain>)>,
    api: Listener,
    web: Listener,
    dashboard_url: Uri,
    _folder: DataFolder,
}

impl Coordinator {
    /// Opens the history and binds the ports. `dashboard_url` is where people reach the dashboard, if that
    /// is not where it listens.
    /// `clients` are for the chains to which the configuration gives no `url`.
    pub async fn open(
        config: Config,
        dashboard_url: Option<&str>,
        clients: Vec<NamedChain>,
    ) -> Result<Self, DaemonError> {
        for name in config.parties.keys().chain(config.chains.keys()) {
            earnest_core::check_name(name).map_err(DaemonError::bad)?;
        }
        let folder = DataFolder::open(&config.data, FORMAT)?;
        // The key only signs calls to settle, which anyone may make, so it is not kept.
        let key = SigningKey::from_bytes(&earnest_service::random()?);
        let (mut observers, mut pulses) = (Vec::new(), Vec::new());
        for (name, chain) in &config.chains {
            if let Some(given) = clients.iter().find(|(given, _)| given == name) {
                observers.push(given.clone());
                pulses.push(given.clone());
                continue;
            }
            let url =
                chain.url.as_ref().ok_or_else(|| DaemonError::bad(format!("chain {name} needs a url")))?;
            let dialler = Dialler::new(url, chain.ca.as_deref())?;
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
        let web = Listener::bind(config.dashboard.address, None).await?;
        let url = dashboard_url.unwrap_or(web.url());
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
            served = self.api.serve(SERVICE_NAME, routes, health.clone(), shutdown.clone()) => Ok(served?),
            // The monitor never ends by itself.
            _ = async { tokio::join!(begin, hub.monitor.run(&hub.members, &hub.live), self.web.serve_pages(site, shutdown.clone())) } => Ok(()),
        }
    }
}
