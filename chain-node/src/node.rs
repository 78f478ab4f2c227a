//! A node as a process: its folder, its port and its thread of blocks.

use std::{
    net::SocketAddr,
    path::PathBuf,
    sync::Arc,
    time::{Duration, SystemTime},
};

use earnest_proto::ledger::v1::ledger_service_server::{LedgerServiceServer, SERVICE_NAME};
use earnest_service::{CancellationToken, DataFolder, Format, Health, Listener, Tls};
use tonic::service::Routes;

use crate::{
    GenesisFile, NodeError,
    api::service::Service,
    genesis::millis,
    head_mark::HeadMark,
    producer,
    published::{Published, Settings},
    store,
};

const CACHE_BYTES: usize = 32 << 20;
const FORMAT: Format = Format { daemon: "earnest-chain-node", version: 1 };

/// How to run a node.
#[derive(Clone, Debug)]
pub struct Config {
    /// What the chain starts from.
    pub genesis: GenesisFile,
    /// The data folder.
    pub data: PathBuf,
    /// Where to serve.
    pub listen: SocketAddr,
    /// The certificate, to serve TLS.
    pub tls: Option<Tls>,
    /// Whether to make blocks only on request.
    pub manual: bool,
    /// How many transactions may wait for a block.
    pub mempool: usize,
    /// How long a subscriber may leave its stream unread.
    pub subscriber_patience: Duration,
}

/// A node that has caught up and holds its port.
pub struct Node {
    published: Arc<Published>,
    producer: producer::Producer,
    listener: Listener,
    _folder: DataFolder,
}

impl Node {
    /// Opens the chain, makes the blocks that it missed, and binds the port.
    pub async fn open(config: Config) -> Result<Self, NodeError> {
        config.genesis.resolve(0)?;
        let folder = DataFolder::open(&config.data, FORMAT)?;
        let listener = Listener::bind(config.listen, config.tls.as_ref()).await?;
        let now_ms = millis(SystemTime::now());
        let database = earnest_service::open_database(&folder.join("chain.redb"), CACHE_BYTES)?;
        let (chain, is_new) = store::open(&database, &config.genesis, now_ms)?;
        let mark = HeadMark::open(&folder.join("head"), is_new)?;
        let settings = Settings {
            manual: config.manual,
            mempool_limit: config.mempool,
            subscriber_patience: config.subscriber_patience,
        };
        let (published, mut producer) = producer::open(database, chain, Some(mark), settings)?;
        if !config.manual {
            producer.catch_up(millis(SystemTime::now()))?;
        }
        Ok(Self { published, producer, listener, _folder: folder })
    }

    /// Where clients reach it.
    pub fn url(&self) -> &str {
        self.listener.url()
    }

    /// The chain's identity.
    pub fn chain_id(&self) -> [u8; 32] {
        self.published.chain.id
    }

    /// Makes blocks and serves until `shutdown`, or until a block cannot be stored.
    pub async fn serve(self, shutdown: CancellationToken) -> Result<(), NodeError> {
        let (requests, inbox) = std::sync::mpsc::channel();
        let (producer, stop) = (self.producer, shutdown.clone().drop_guard());
        let producing = tokio::task::spawn_blocking(move || {
            let _stop_serving_when_done = stop;
            producer.run(&inbox)
        });
        let service =
            Service { published: self.published, requests: requests.clone(), shutdown: shutdown.clone() };
        let routes = Routes::new(LedgerServiceServer::new(service));
        let served =
            self.listener.serve(SERVICE_NAME, routes, Health::new(&[SERVICE_NAME]).await, shutdown).await;
        // A producer that has failed is gone already.
        let _ = requests.send(producer::Request::Stop);
        producing.await.map_err(|_| NodeError::Damaged("block production stopped"))??;
        Ok(served?)
    }
}
