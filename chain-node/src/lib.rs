//! Earnest's development chain: one node that keeps a ledger of a native coin, tokens and deal contracts.
//!
//! `Submit` checks signatures and queues transactions. One thread takes the queue at each block time,
//! runs it through the ledger, commits the block to disk, and only then publishes it.

mod admission;
mod block;
mod contracts;
mod genesis;
mod ledger;
mod producer;
mod queries;
mod service;
mod store;
mod subscription;

use std::{net::SocketAddr, path::PathBuf, sync::Arc, time::Duration};

use earnest_proto::ledger::v1::ledger_service_server::{LedgerServiceServer, SERVICE_NAME};
use earnest_service::{CancellationToken, DataFolder, Format, Health, Listener, ServiceError, Tls};
pub use genesis::{AssetEntry, BalanceEntry, GenesisFile};
use tonic::service::Routes;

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

/// Why a node cannot start or go on.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
#[allow(missing_docs, reason = "each message documents its variant")]
pub enum NodeError {
    #[error("the genesis file is wrong: {0}")]
    Genesis(String),
    #[error("the data folder holds a chain with another genesis; use that genesis file, or another folder")]
    OtherGenesis,
    #[error("storage failed: {0}")]
    Storage(#[from] redb::Error),
    #[error("the stored chain is damaged: {0}")]
    Damaged(&'static str),
    #[error(transparent)]
    Service(#[from] ServiceError),
}

impl NodeError {
    /// Whether the fault lies in what the user gave.
    pub fn is_bad_input(&self) -> bool {
        match self {
            Self::Genesis(_) | Self::OtherGenesis => true,
            Self::Service(error) => error.is_bad_input(),
            Self::Storage(_) | Self::Damaged(_) => false,
        }
    }
}

/// A node that has caught up and holds its port.
pub struct Node {
    shared: Arc<producer::Shared>,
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
        let (shared, producer) = producer::open(&folder.join("chain.redb"), &config)?;
        Ok(Self { shared, producer, listener, _folder: folder })
    }

    /// Where clients reach it.
    pub fn url(&self) -> &str {
        self.listener.url()
    }

    /// The chain's identity.
    pub fn chain_id(&self) -> [u8; 32] {
        self.shared.chain.id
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
            service::Service { shared: self.shared, requests: requests.clone(), shutdown: shutdown.clone() };
        let routes = Routes::new(LedgerServiceServer::new(service));
        let served =
            self.listener.serve(SERVICE_NAME, routes, Health::new(&[SERVICE_NAME]).await, shutdown).await;
        // A producer that has failed is gone already.
        let _ = requests.send(producer::Request::Stop);
        producing.await.map_err(|_| NodeError::Damaged("block production stopped"))??;
        Ok(served?)
    }
}
