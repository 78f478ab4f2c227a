//! A node with no port, thread or clock of its own, for the agent's simulator.

use std::{sync::Arc, time::Duration};

use earnest_proto::ledger::v1 as wire;

use crate::{
    GenesisFile, NodeError,
    producer::{self, Producer},
    published::{Published, Settings},
    store,
};

/// The real mempool, ledger and tables, on a database of the caller's.
pub struct Embedded {
    published: Arc<Published>,
    producer: Producer,
}

impl Embedded {
    /// Opens or starts a chain, and makes the blocks that it has missed.
    pub fn open(database: redb::Database, genesis: &GenesisFile, now_ms: u64) -> Result<Self, NodeError> {
        let (chain, _) = store::open(&database, genesis, now_ms)?;
        let settings =
            Settings { manual: false, mempool_limit: usize::MAX, subscriber_patience: Duration::MAX };
        let (published, mut producer) = producer::open(database, chain, None, settings)?;
        producer.catch_up(now_ms)?;
        Ok(Self { published, producer })
    }

    /// Makes every block whose time has come.
    pub fn catch_up(&mut self, now_ms: u64) -> Result<(), NodeError> {
        self.producer.catch_up(now_ms)
    }

    /// As `GetChain`, without the head.
    pub fn chain(&self) -> wire::GetChainResponse {
        let chain = &self.published.chain;
        let genesis = Some(chain.genesis.clone());
        wire::GetChainResponse { chain_id: chain.id.to_vec(), genesis, ..Default::default() }
    }

    /// The latest block's header.
    pub fn head(&self) -> wire::Header {
        self.published.latest.borrow().head.clone()
    }

    /// The header of a block that has been made.
    pub fn header(&self, height: u64) -> Result<wire::Header, NodeError> {
        self.published.header(height)
    }

    /// The transactions of the blocks after this one, each with its receipt and whether it concerns an account.
    pub fn included_after(
        &self,
        height: u64,
        account: &[u8],
    ) -> Result<Vec<(wire::Transaction, wire::Receipt, bool)>, NodeError> {
        let latest = self.published.latest.borrow().clone();
        let (mut from, mut found) = ((height + 1, 0), Vec::new());
        while from.0 < latest.since {
            let page = self.published.page(from, latest.since - 1)?;
            let Some(&((height, index), _)) = page.last() else { break };
            from = (height, index + 1);
            found.extend(page.into_iter().map(|(_, each)| each));
        }
        found.extend(
            latest
                .full
                .iter()
                .filter(|block| block.header.height > height)
                .flat_map(|block| block.included.clone()),
        );
        let concerns: Vec<bool> = found.iter().map(|each| each.concerns(account)).collect();
        Ok(found
            .into_iter()
            .zip(concerns)
            .map(|(each, concerns)| (each.transaction, each.receipt, concerns))
            .collect())
    }

    /// As `Submit`.
    pub fn submit(
        &self,
        all: Vec<wire::Transaction>,
        now_ms: u64,
    ) -> Result<Vec<wire::Admission>, NodeError> {
        Ok(self.published.admit(all, now_ms)?.into_iter().map(|(admission, _)| admission).collect())
    }

    /// As `GetContracts`.
    pub fn contracts(&self, addresses: &[[u8; 44]]) -> Result<Vec<wire::Contract>, NodeError> {
        Ok(self.published.contracts(addresses, 0)?.contracts)
    }

    /// As `GetBalances`.
    pub fn balances(&self, account: &[u8]) -> Result<Vec<wire::Balance>, NodeError> {
        Ok(self.published.balances(account)?.balances)
    }
}
