//! A real node on a simulated disk, with a record of every block that it has published.

use std::{
    collections::HashSet,
    time::{Duration, UNIX_EPOCH},
};

use earnest_chain_node::{AssetEntry, BalanceEntry, Embedded, GenesisFile};
use earnest_core::{Amount, DealId, Decimal};
use earnest_link::{ChainError, ChainInfo, Contract, Event, FoundDeal, Sent, codec, search::Search};
use earnest_proto::{ContractAddress, ledger::v1 as wire};

use super::disk::{SimDisk, Survivors};
use crate::store::database::Disk;

pub(super) const BLOCK_MS: u64 = 1000;
pub(super) const DECIMALS: u8 = 6;
pub(super) const CHAINS: [&str; 2] = ["left", "right"];
pub(super) const TOKENS: [&str; 4] = ["T0", "T1", "T2", "T3"];

/// A transaction in a block.
pub(super) struct Included {
    pub(super) transaction: wire::Transaction,
    pub(super) receipt: wire::Receipt,
    pub(super) concerns_agent: bool,
}

pub(super) struct SimChain {
    pub(super) info: ChainInfo,
    genesis: GenesisFile,
    pub(super) disk: SimDisk,
    /// `None` while the node is down.
    pub(super) node: Option<Embedded>,
    /// Each header that the node has had as its head.
    headers: Vec<wire::Header>,
    pub(super) included: Vec<Included>,
    /// While the agent's view lags, the height that it is stuck at.
    pub(super) lagging_at: Option<u64>,
    pub(super) is_soft: bool,
}

fn down() -> ChainError {
    ChainError::Unreachable("it is down".into())
}

impl SimChain {
    /// `accounts` has the agent's first. Each comes with what it owns of every asset.
    pub(super) fn new(name: &str, accounts: &[([u8; 32], u32)], is_soft: bool) -> Self {
        let asset =
            |symbol: &str| AssetEntry { symbol: symbol.into(), decimals: DECIMALS, faucet: Decimal::ZERO };
        let coin = name.to_uppercase();
        let grants = accounts.iter().flat_map(|&(key, amount)| {
            let amount = Decimal::new(amount.into(), 0);
            let grant =
                move |asset: &str| BalanceEntry { account: hex::encode(key), asset: asset.into(), amount };
            TOKENS.into_iter().chain([coin.as_str()]).map(grant)
        });
        let genesis = GenesisFile {
            name: name.into(),
            start: Some(UNIX_EPOCH),
            block_interval: Duration::from_millis(BLOCK_MS),
            inclusion_blocks: 2,
            coin: asset(&coin),
            tokens: TOKENS.map(asset).into(),
            balances: grants.collect(),
        };
        let disk = SimDisk::new();
        let node = Embedded::open(disk.open().unwrap(), &genesis, 0).unwrap();
        let info = codec::describe(name, accounts[0].0, &node.chain()).unwrap();
        Self {
            info,
            genesis,
            disk,
            headers: vec![node.head()],
            node: Some(node),
            included: Vec::new(),
            lagging_at: None,
            is_soft,
        }
    }

    pub(super) fn kill(&mut self) {
        self.disk.cut_power(Survivors::None);
        self.node = None;
    }

    /// Starts the node, unless it is running. A block that it stored and did not live to publish comes out now.
    pub(super) fn start(&mut self, now_ms: u64) {
        if self.node.is_some() {
            return;
        }
        let node = Embedded::open(self.disk.open().unwrap(), &self.genesis, now_ms).unwrap();
        let published = self.height();
        assert_eq!(node.header(published).unwrap(), *self.headers.last().unwrap(), "a node changed a block");
        self.node = Some(node);
        self.record(published);
    }

    /// Makes the block that is due.
    pub(super) fn advance(&mut self, now_ms: u64) {
        let published = self.height();
        match self.node.as_mut().map(|node| node.catch_up(now_ms)) {
            Some(Ok(())) => self.record(published),
            _ => self.node = None,
        }
    }

    fn record(&mut self, after: u64) {
        let Some(node) = self.node.as_ref().filter(|node| node.head().height > after) else { return };
        for (transaction, receipt, concerns_agent) in node.included_after(after, &self.info.account).unwrap()
        {
            if self.headers.last().is_some_and(|last| last.height < receipt.height) {
                self.headers.push(node.header(receipt.height).unwrap());
            }
            self.included.push(Included { transaction, receipt, concerns_agent });
        }
        if self.headers.last().is_some_and(|last| last.height < node.head().height) {
            self.headers.push(node.head());
        }
    }

    pub(super) fn height(&self) -> u64 {
        self.headers.last().map_or(0, |header| header.height)
    }

    pub(super) fn submit(
        &self,
        transactions: Vec<wire::Transaction>,
        now_ms: u64,
    ) -> Result<Vec<Sent>, ChainError> {
        let admissions = self.node.as_ref().ok_or_else(down)?.submit(transactions, now_ms).unwrap();
        Ok(admissions.iter().map(codec::sent).collect())
    }

    /// The latest height as the agent is told it.
    pub(super) fn shown_height(&self) -> Result<u64, ChainError> {
        self.node.as_ref().ok_or_else(down)?;
        Ok(self.lagging_at.unwrap_or(self.height()))
    }

    fn shown(&self, after: Option<u64>, through: u64) -> impl Iterator<Item = &Included> {
        let is_shown =
            move |each: &&Included| Some(each.receipt.height) > after && each.receipt.height <= through;
        self.included.iter().filter(|each| each.concerns_agent).filter(is_shown)
    }

    /// The message of the agent's stream that follows the block `after`, or the first of a new stream.
    pub(super) fn message_after(&self, after: Option<u64>) -> Option<wire::SubscribeResponse> {
        let shown = self.shown_height().ok()?;
        let place = self.headers.partition_point(|header| header.height <= after.unwrap_or(shown));
        let header =
            self.headers.get(place - usize::from(after.is_none())).filter(|header| header.height <= shown)?;
        let receipts =
            self.shown(after.or(Some(header.height)), header.height).map(|each| each.receipt.clone());
        Some(wire::SubscribeResponse {
            header: Some(header.clone()),
            receipts: receipts.collect(),
            complete: true,
        })
    }

    pub(super) fn accepted_through(&self, height: u64) -> impl Iterator<Item = Event> {
        let events = self.shown(None, height).filter_map(|each| codec::event(each.receipt.clone()));
        events.filter(|event| event.rejection.is_none())
    }

    pub(super) fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let (shown, node) = (self.shown_height()?, self.node.as_ref().ok_or_else(down)?);
        let addresses: Vec<_> =
            contracts.iter().map(|own| ContractAddress::of(&own.agreement, own.id).to_bytes()).collect();
        let receipts = node.contracts(&addresses).unwrap().into_iter().flat_map(|contract| contract.calls);
        Ok(receipts.filter(|receipt| receipt.height <= shown).filter_map(codec::event).collect())
    }

    pub(super) fn balances(&self) -> Result<Vec<Amount>, ChainError> {
        let node = self.node.as_ref().filter(|_| self.lagging_at.is_none()).ok_or_else(down)?;
        Ok(node
            .balances(&self.info.account)
            .unwrap()
            .iter()
            .map(|balance| balance.amount.parse().unwrap())
            .collect())
    }

    /// As [`earnest_link::Recovery::find`].
    pub(super) fn deals(
        &self,
        after: Option<u64>,
        known: &HashSet<DealId>,
    ) -> Result<Vec<FoundDeal>, ChainError> {
        let (shown, node, mut search) =
            (self.shown_height()?, self.node.as_ref().ok_or_else(down)?, Search::default());
        self.shown(after, shown)
            .for_each(|each| search.add_receipt(&each.receipt, &self.info.account, known));
        node.contracts(&search.addresses())
            .unwrap()
            .iter()
            .for_each(|contract| search.add_contract(contract));
        let heights = search.heights();
        let blocks = self.included.iter().filter(|each| heights.contains(&each.receipt.height));
        blocks.for_each(|each| search.add_transaction(&each.transaction));
        Ok(search.finish())
    }
}

impl Drop for SimChain {
    /// Spares the run a clean shutdown of the database.
    fn drop(&mut self) {
        self.kill();
    }
}
