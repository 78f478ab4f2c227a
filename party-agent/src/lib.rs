//! Earnest's party agent: one party's key, its deals, and the loop that plays them.
//!
//! Each chain's stream feeds a [`book::Book`] of live deals. A deal is looked at when one of its contracts
//! is called or one of its deadlines passes, and the calls that its strategy then wants go to that chain's
//! outbox. The agent never reads the wall clock: all time is chain time.
//!
//! # What is on disk before what
//!
//! - A deal and its hashlocks, before the agent's signature on it leaves the process.
//! - All parties' signatures, before anything is locked.
//! - That a secret or a vote is out, before it is sent. If the disk fails here the call goes anyway,
//!   because holding it back costs more than forgetting it.
//!
//! Nothing else needs to be. Secrets are derived from the key, and what the contracts hold is read back
//! from the chains.

mod book;
mod chain_state;
mod config;
mod control;
mod deal;
mod details;
mod driver;
mod error;
mod faults;
mod funds;
mod identity;
mod last_check;
mod lookup;
mod peer;
mod policy;
mod propose;
mod record;
mod sign;
mod store;
mod vet;

use std::{
    collections::HashMap,
    sync::{Arc, Mutex, MutexGuard},
};

pub use config::{Config, Peer, Port};
use earnest_link::{Chain, Follower};
use earnest_proto::{agent::v1::agent_service_server, peer::v1::peer_service_server};
use earnest_service::{CancellationToken, DataFolder, Format, Health, Listener, Token, lock};
pub use error::AgentError;
pub use identity::Identity;
pub use policy::Policy;
use tokio::sync::{Notify, Semaphore};
use tonic::service::Routes;

const FORMAT: Format = Format { daemon: "earnest-party-agent", version: 1 };
/// How many new deals are worked on at once. They share threads with the live deals, whose every turn
/// comes after all of theirs.
const NEW_DEALS: usize = 512;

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

/// What all the agent's tasks share.
struct Shared {
    config: Config,
    allow_deviations: bool,
    identity: Identity,
    faults: Arc<faults::Faults>,
    store: store::Store,
    links: Vec<Link>,
    book: Mutex<book::Book>,
    /// Tells the driver that some deal needs a look.
    work: Notify,
    /// Tells whoever waits on the agent as a whole that a chain moved or a send ended.
    progress: Notify,
    /// Has [`NEW_DEALS`] places.
    new_deals: Semaphore,
    /// Held while large terms are worked out.
    reading_large_offer: tokio::sync::Mutex<()>,
    peers: Mutex<HashMap<String, propose::PeerClient>>,
    shutdown: CancellationToken,
}

/// One of the agent's chains. Its place in the list is its *slot*.
struct Link {
    name: String,
    chain: Arc<dyn Chain>,
    follower: std::sync::OnceLock<Follower>,
    /// Tells the sender that the outbox has a call.
    outbox: Notify,
    /// Held while balances are being read, so that many deals share one reading.
    reading_balances: tokio::sync::Mutex<()>,
}

impl Shared {
    fn book(&self) -> MutexGuard<'_, book::Book> {
        lock(&self.book)
    }

    fn slot(&self, name: &str) -> Option<usize> {
        self.links.iter().position(|link| link.name == name).or_else(|| {
            let folded = earnest_core::fold_name(name);
            self.links.iter().position(|link| earnest_core::fold_name(&link.name) == folded)
        })
    }
}

/// An agent that has loaded its deals and holds its ports.
pub struct Agent {
    shared: Arc<Shared>,
    control: Listener,
    peer: Listener,
    token: Token,
    _folder: DataFolder,
}

/// The data folder of an agent, held so that nothing else uses it.
pub struct Home(DataFolder);

impl Home {
    /// Opens or makes the folder. One in a newer format, or in use, is refused untouched.
    pub fn open(path: &std::path::Path) -> Result<Self, AgentError> {
        Ok(Self(DataFolder::open(path, FORMAT)?))
    }
}

impl Agent {
    /// Loads the stored deals and starts to play them. `chains` has each chain's name and client.
    pub async fn open(
        home: Home,
        config: Config,
        switches: Switches,
        identity: Identity,
        chains: Vec<(String, Arc<dyn Chain>)>,
        shutdown: CancellationToken,
    ) -> Result<Self, AgentError> {
        config.check()?;
        let mut named = config.policy.iter().flat_map(Policy::chains);
        if let Some(name) = named.find(|name| chains.iter().all(|(known, _)| known != *name)) {
            return Err(AgentError::Config(format!(
                "the policy names {name:?}, and there is no [chain.{name}]"
            )));
        }
        drop(named);
        let token = Token::read_or_create(&config.token_path())?;
        let control = Listener::bind(config.control_address(), config.control.tls.as_ref()).await?;
        let peer = Listener::bind(config.peer_address(), config.listen.tls.as_ref()).await?;
        let faults = Arc::new(faults::Faults::new(switches.crash_at));
        let (store, stored) = store::Store::open(home.0.join(store::FILE), faults.clone())?;
        let link = |(name, chain)| {
            let (follower, outbox, reading_balances) = Default::default();
            Link { name, chain, follower, outbox, reading_balances }
        };
        let shared = Arc::new(Shared {
            book: Mutex::new(book::Book::new(chains.len())),
            links: chains.into_iter().map(link).collect(),
            allow_deviations: switches.allow_deviations,
            work: Notify::new(),
            progress: Notify::new(),
            new_deals: Semaphore::new(NEW_DEALS),
            reading_large_offer: tokio::sync::Mutex::default(),
            peers: Mutex::default(),
            config,
            identity,
            faults,
            store,
            shutdown,
        });
        shared.start(stored, &switches.forget_chains);
        Ok(Self { shared, control, peer, token, _folder: home.0 })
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
        let Self { shared, control, peer, token, _folder } = self;
        let health =
            Health::new(&[agent_service_server::SERVICE_NAME, peer_service_server::SERVICE_NAME]).await;
        tokio::spawn(shared.clone().report_health(health.clone()));
        let control_routes = Routes::new(agent_service_server::AgentServiceServer::with_interceptor(
            control::Control(shared.clone()),
            token,
        ));
        let peer_service = peer_service_server::PeerServiceServer::new(peer::PeerPort::new(shared.clone()));
        let peer_routes = Routes::new(peer_service.max_decoding_message_size(peer::MAX_MESSAGE_BYTES));
        let served = tokio::try_join!(
            control.serve(
                agent_service_server::SERVICE_NAME,
                control_routes,
                health.clone(),
                shared.shutdown.clone()
            ),
            peer.serve(peer_service_server::SERVICE_NAME, peer_routes, health, shared.shutdown.clone()),
        );
        shared.store.flush().await;
        Ok(served.map(drop)?)
    }
}
