//! Bitcoin behind the traits through which agents reach any chain.

mod money;
mod rules;

use std::{collections::HashSet, sync::Arc};

use async_trait::async_trait;
use bitcoin::{Network, hashes::Hash};
use earnest_core::{Agreement, DealId};
use earnest_link::{
    Chain, ChainError, ChainInfo, Clues, Contract, Development, Event, FoundDeal, Internet, Journal,
    KnownAsset, KnownChain, Notes, Outgoing, Outside, Preparation, Present, Recovery, Salvage, Sent, Tracked,
    Update,
};
use ed25519_dalek::SigningKey;
use futures::{StreamExt, stream::BoxStream};

use crate::{
    Error, Phrase, Settings,
    client::{Client, stream::Poller},
    monitor::{Monitor, as_written, id_of},
    observer::Audited,
};

pub(crate) const COIN: &str = "BTC";
const DECIMALS: u8 = 8;
const ADVISED_DELTA_MS: u64 = 12 * 3_600_000;

/// One wallet's client of one node.
pub struct BitcoinChain {
    name: String,
    client: Arc<Client>,
    audited: Audited,
}

impl BitcoinChain {
    /// Unlocks the wallet, and prepares to use the chain that deals call `name`. It asks the node nothing yet.
    pub fn open(name: &str, settings: Settings) -> Result<Self, Error> {
        settings.check_credentials().and(settings.check())?;
        let phrase = Phrase::named_in(&settings)?;
        Self::with(name, settings, &phrase, Arc::new(Internet))
    }

    /// The same for a wallet that is open already, in any world. Settings with no credentials make it read no file.
    pub fn with(
        name: &str,
        settings: Settings,
        phrase: &Phrase,
        outside: Arc<dyn Outside>,
    ) -> Result<Self, Error> {
        settings.check()?;
        let keys = phrase.keys(settings.network)?;
        let client = Arc::new(Client::new(settings, keys, outside, false)?);
        Ok(Self { name: name.into(), client, audited: Audited::default() })
    }

    /// A client that is party to nothing, and that can tell the balances of the wallets in these settings.
    pub fn observing(name: &str, settings: Settings, parties: &[Settings]) -> Result<Self, Error> {
        settings.check_credentials().and(settings.check())?;
        let (keys, mut audited) = (Phrase::generate()?.keys(settings.network)?, Audited::default());
        for party in parties {
            audited.add(Phrase::named_in(party)?.keys(party.network)?);
        }
        let client = Arc::new(Client::new(settings, keys, Arc::new(Internet), true)?);
        Ok(Self { name: name.into(), client, audited })
    }
}

#[async_trait]
impl Chain for BitcoinChain {
    fn remember(&self, notes: Notes, journal: Journal) {
        self.client.remember(notes, journal);
    }

    async fn connect(&self) -> Result<ChainInfo, ChainError> {
        let (client, settings) = (&self.client, &self.client.settings);
        client.node.tip().await?;
        let genesis = client.node.genesis().await?;
        // Every regtest chain has the same first block, so the next tells them apart.
        let id = if settings.network == Network::Regtest { client.node.hash(1).await? } else { genesis };
        client.read_estimate().await;
        Ok(ChainInfo {
            known: KnownChain {
                name: self.name.clone(),
                block_interval_ms: settings.block_interval_ms(),
                least_delta_ms: settings.least_delta_ms(),
                advised_delta_ms: (settings.network != Network::Regtest).then_some(ADVISED_DELTA_MS),
                assets: vec![KnownAsset { symbol: COIN.into(), decimals: DECIMALS, id: Vec::new() }],
            },
            id: as_written(id),
            account: client.keys.account(),
            accounts_are_keys: false,
            inclusion_bound_ms: settings.inclusion_bound_ms(),
            fees: Some(client.monitor().going().market()),
            manual: false,
        })
    }

    async fn block_hash(&self, height: u64) -> Result<Option<[u8; 32]>, ChainError> {
        let Ok(height) = u32::try_from(height) else { return Ok(None) };
        Ok(self.client.node.hash_if_any(height).await?.map(|hash| hash.to_byte_array()))
    }

    /// Each stream reports the tracked contracts from their first calls, so it needs no place to resume from.
    async fn updates(
        &self,
        _: Option<u64>,
    ) -> Result<BoxStream<'static, Result<Update, ChainError>>, ChainError> {
        let next =
            |mut poller: Poller| async { Some((poller.next().await.map_err(ChainError::from), poller)) };
        Ok(futures::stream::unfold(Poller::new(self.client.clone()), next).boxed())
    }

    async fn calls(&self, contracts: &[Contract]) -> Result<Vec<Event>, ChainError> {
        let calls = |monitor: &mut Monitor| {
            contracts.iter().flat_map(|contract| monitor.calls(id_of(contract))).collect()
        };
        Ok(self.client.current(calls).await?)
    }

    async fn present(&self) -> Result<Present, ChainError> {
        Ok(self.client.present().await?)
    }

    async fn prepare(&self, contract: &Contract) -> Result<Preparation, ChainError> {
        Ok(self.client.prepare(contract).await?)
    }

    fn track(&self, tracked: &Tracked) {
        self.audited.note_deal(tracked.contract.agreement.nonce);
        if let Err(error) = self.client.monitor().track(tracked) {
            tracing::error!(deal = %tracked.contract.agreement.id(), %error, "the deal has no leg on Bitcoin");
        }
    }

    fn forget(&self, contract: &Contract) {
        self.client.monitor().forget(id_of(contract));
        self.client.save();
    }

    /// A secret that has not been seen goes only with an inclusion bound left, unless its call has no deadline.
    async fn submit(&self, calls: &[Outgoing]) -> Result<Vec<Sent>, ChainError> {
        Ok(self.client.submit(calls).await?)
    }

    fn development(&self) -> Option<&dyn Development> {
        None
    }
}

/// The client looks for the wallet's hints in every block that it reads, so these only ask what it has seen.
#[async_trait]
impl Recovery for BitcoinChain {
    async fn find(&self, _: Option<u64>, known: &HashSet<DealId>) -> Result<Vec<FoundDeal>, ChainError> {
        let find = |monitor: &mut Monitor| match monitor.unseen_from() {
            Some(height) => Err(Error::Pruned(height)),
            None => Ok(monitor.found(known)),
        };
        Ok(self.client.current(find).await??)
    }

    async fn terms_of(&self, _: DealId, _: u64) -> Result<Option<Arc<Agreement>>, ChainError> {
        Ok(None)
    }

    async fn salvage(&self, deal: DealId, clues: &Clues, _: &SigningKey) -> Result<Salvage, ChainError> {
        Ok(self.client.salvage(deal, clues).await?)
    }
}
