//! An agent as a process: its folder, its two ports and its driver.

use std::sync::Arc;

use earnest_link::NamedChain;
use earnest_proto::{
    agent::v1::{agent_service_server, trader_service_server},
    peer::v1::peer_service_server,
};
use earnest_service::{CancellationToken, Health, Listener, Token, random};
use tokio::signal::unix::{Signal, SignalKind, signal};
use tonic::service::{Interceptor, Routes};

use crate::{
    AgentError, Config, Home, Identity,
    api::{
        control::{Control, Random},
        lookup::Lookup,
        peer::PeerPort,
        reload::{ConfigFile, Reloader},
        trader::Trader,
    },
    driver::{
        crash::CrashPoints,
        disk::FileDisk,
        peers::{Dial, Peers},
        report,
        run::{self, Outside},
    },
    engine::chains::ChainState,
    machine::Setup,
    store::{
        database::{Disk, Writer},
        notes, record,
    },
};

/// The largest message on the peer port.
const MAX_OFFER_BYTES: usize = 512 << 10;

/// What only the command line can turn on.
#[derive(Clone, Debug, Default)]
pub struct Switches {
    /// Obey deviations that a deal is proposed or accepted with.
    pub allow_deviations: bool,
    /// Be killed at this fault point, counted from 1. There is one before and one after every write and send.
    pub crash_at: Option<u64>,
    /// Chains to take as they now are, although they are not as the agent last saw them.
    pub forget_chains: Vec<String>,
}

/// What an agent runs on, apart from its chains. The simulator has models for these.
pub(crate) struct Surroundings {
    pub(crate) disk: Box<dyn Disk>,
    pub(crate) home: Option<Arc<Home>>,
    /// With none, peers are reached by sockets.
    pub(crate) dial: Option<Dial>,
    pub(crate) random: Random,
}

/// A running driver, and what the ports need to reach it.
pub(crate) struct Services {
    api: Control,
    crash_points: Arc<CrashPoints>,
}

impl Services {
    pub(crate) fn start(
        Surroundings { disk, home, dial, random }: Surroundings,
        config: Config,
        switches: Switches,
        identity: Identity,
        chains: Vec<NamedChain>,
        shutdown: CancellationToken,
    ) -> Result<Self, AgentError> {
        let (own_key, (writer, mut stored)) = (identity.public_key(), Writer::open(disk)?);
        if stored.live.iter().take(3).any(|(_, bytes)| record::is_anothers(bytes, &own_key)) {
            return Err(AgentError::OtherKey);
        }
        let (jobs, inbox) = tokio::sync::mpsc::unbounded_channel();
        for (name, chain) in &chains {
            let (mut own, journal) =
                (stored.notes.remove(name).unwrap_or_default(), notes::journal(jobs.clone(), name));
            if let Some(home) = &home {
                notes::import(home, name, &mut own, &journal).map_err(redb::Error::from)?;
            }
            chain.remember(own, journal);
        }
        let (reader, crash_points) = (writer.reader().clone(), Arc::new(CrashPoints::new(switches.crash_at)));
        let peers = Arc::new(Peers::new(&config).dialling(dial));
        let setup = Setup {
            chains: chains.iter().map(|(name, chain)| ChainState::new(name.clone(), chain.clone())).collect(),
            deals: record::decode_all(&stored.live, &own_key),
            checkpoints: stored.checkpoints,
            disk_trouble: writer.trouble().map(str::to_owned),
            allow_deviations: switches.allow_deviations,
            forget_chains: switches.forget_chains,
            challenge: random()?,
            config,
            identity,
        };
        let clients = chains.iter().map(|(_, chain)| chain.clone()).collect();
        let outside = Outside { chains: clients, peers: peers.clone(), crash_points: crash_points.clone() };
        let handle = run::start(setup, (writer, jobs, inbox), outside, shutdown)?;
        let api =
            Control { lookup: Lookup { handle, reader, own_key }, chains, peers, home, random, file: None };
        Ok(Self { api, crash_points })
    }

    fn reloader(&self) -> Reloader {
        let Control { lookup, peers, file, .. } = &self.api;
        Reloader { handle: lookup.handle.clone(), peers: peers.clone(), file: file.clone() }
    }

    /// What the control port serves to those whom `guard` lets in, and what the peer port serves.
    pub(crate) fn into_routes(
        self,
        guard: impl Interceptor + Clone + Send + Sync + 'static,
    ) -> (Routes, Routes) {
        let (reloader, Self { api, crash_points }) = (self.reloader(), self);
        let port = PeerPort::new(api.lookup.handle.clone(), crash_points);
        let port =
            peer_service_server::PeerServiceServer::new(port).max_decoding_message_size(MAX_OFFER_BYTES);
        let paying = api.chains.iter().map(|_| Arc::default()).collect();
        let trader = Trader { lookup: api.lookup.clone(), chains: api.chains.clone(), paying, reloader };
        let control =
            Routes::new(agent_service_server::AgentServiceServer::with_interceptor(api, guard.clone()))
                .add_service(trader_service_server::TraderServiceServer::with_interceptor(trader, guard));
        (control, Routes::new(port))
    }
}

/// An agent that has loaded its deals and holds its ports.
pub struct Agent {
    services: Services,
    token: Token,
    control: Listener,
    peer: Listener,
    /// Heard from before the agent says that it is ready, so that none is missed.
    hangups: Option<Signal>,
    shutdown: CancellationToken,
}

impl Agent {
    /// Loads the stored deals and starts to play them. `chains` has each chain's name and client.
    pub async fn open(
        home: Home,
        config: Config,
        switches: Switches,
        identity: Identity,
        chains: Vec<NamedChain>,
        shutdown: CancellationToken,
    ) -> Result<Self, AgentError> {
        config.check_with(chains.iter().map(|(name, _)| &name[..]))?;
        let token = Token::read_or_create(&config.token_path())?;
        let control = Listener::bind(config.control_address(), config.control.tls.as_ref()).await?;
        let peer = Listener::with_key(
            config.peer_address(),
            config.listen.tls.as_ref(),
            identity.signing_key().as_bytes(),
        )?;

        let home = Arc::new(home);
        let disk = Box::new(FileDisk(home.clone()));
        let around = Surroundings { disk, home: Some(home), dial: None, random: Arc::new(random) };
        let services = Services::start(around, config, switches, identity, chains, shutdown.clone())?;
        Ok(Self { services, token, control, peer, hangups: None, shutdown })
    }

    /// Lets the agent read its configuration again, on SIGHUP and when it is asked to, and put it in its backups.
    #[must_use]
    pub fn configured_from(mut self, file: impl ConfigFile) -> Self {
        self.services.api.file = Some(Arc::new(file));
        self.hangups = signal(SignalKind::hangup()).ok();
        self
    }

    /// Where its user reaches it.
    pub fn control_url(&self) -> &str {
        self.control.url()
    }

    /// Where other parties reach it.
    pub fn peer_url(&self) -> &str {
        self.peer.url()
    }

    /// Serves until it is told to stop.
    pub async fn serve(self) -> Result<(), AgentError> {
        let Self { services, token, control, peer, hangups, shutdown } = self;
        let handle = services.api.lookup.handle.clone();
        tokio::spawn(services.reloader().heed_hangups(hangups, shutdown.clone()));
        let (control_routes, peer_routes) = services.into_routes(token);
        let health = Health::new(&[
            agent_service_server::SERVICE_NAME,
            trader_service_server::SERVICE_NAME,
            peer_service_server::SERVICE_NAME,
        ])
        .await;
        health.set(false).await;
        let reporting = async {
            report::keep_current(&handle, &health, &shutdown).await;
            Ok(())
        };
        let served = tokio::try_join!(
            reporting,
            control.serve(
                agent_service_server::SERVICE_NAME,
                control_routes,
                health.clone(),
                shutdown.clone()
            ),
            peer.serve(peer_service_server::SERVICE_NAME, peer_routes, health.clone(), shutdown.clone()),
        );
        // Only now, since the deals are played for as long as the ports take to close.
        report::log_stakes(&handle).await;
        handle.stop().await;
        Ok(served.map(drop)?)
    }
}
