//! What all the client's work shares.

use std::{
    collections::btree_map::Entry,
    path::PathBuf,
    sync::{Mutex, MutexGuard},
    time::Duration,
};

use bitcoin::OutPoint;
use earnest_link::Contract;
use earnest_service::{lock, write_private};

use super::{
    dossier::Dossier,
    memory::{Memory, id_of},
};
use crate::{
    Error, Settings,
    node::calls::{Node, Tip},
    wallet::keys::Keys,
};

/// A slow disk must not hold up a claim.
const SAVE_PATIENCE: Duration = Duration::from_secs(2);

pub(crate) struct Client {
    pub(crate) settings: Settings,
    pub(crate) node: Node,
    pub(crate) keys: Keys,
    pub(crate) account: Vec<u8>,
    /// An observer's keys are new, so there is nothing to search for.
    pub(crate) may_have_coins: bool,
    memory: Mutex<Memory>,
    /// Held by whoever is asking the node on the memory's behalf.
    pub(crate) turn: tokio::sync::Mutex<()>,
    file: Option<std::sync::Arc<tokio::sync::Mutex<PathBuf>>>,
}

impl Client {
    pub(crate) fn new(settings: Settings, keys: Keys, file: Option<PathBuf>) -> Result<Self, Error> {
        let memory = file.as_deref().and_then(|file| Memory::load(file, &keys)).unwrap_or_default();
        Ok(Self {
            node: Node::new(&settings)?,
            account: keys.account(),
            may_have_coins: true,
            memory: Mutex::new(memory),
            turn: tokio::sync::Mutex::default(),
            file: file.map(|file| std::sync::Arc::new(file.into())),
            settings,
            keys,
        })
    }

    pub(crate) fn without_coins(self) -> Self {
        Self { may_have_coins: false, ..self }
    }

    pub(crate) fn memory(&self) -> MutexGuard<'_, Memory> {
        lock(&self.memory)
    }

    /// Calls `look` with a leg's dossier, which is opened if need be.
    pub(crate) fn watching<T>(
        &self,
        contract: &Contract,
        look: impl FnOnce(&mut Dossier) -> T,
    ) -> Result<T, Error> {
        let mut memory = self.memory();
        let dossier = match memory.legs.entry(id_of(contract)) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(place) => place.insert(Dossier::new(contract.clone(), &self.account, None)?),
        };
        dossier.is_wanted = true;
        Ok(look(dossier))
    }

    /// Writes the memory down, and returns whether that is done.
    pub(crate) async fn save(&self) -> bool {
        let Some(file) = self.file.clone() else { return true };
        let saving = async {
            // In turn, so that an older content never lands on a newer.
            let path = file.lock_owned().await;
            let content = self.memory().encode()?;
            let written = tokio::task::spawn_blocking(move || write_private(&path, &content)).await.ok()?;
            written.inspect_err(|error| tracing::warn!(%error, "cannot save what is known of Bitcoin")).ok()
        };
        matches!(tokio::time::timeout(SAVE_PATIENCE, saving).await, Ok(Some(())))
    }

    /// The highest block that has its confirmations.
    pub(crate) fn confirmed(&self, tip: &Tip) -> u32 {
        self.confirmed_under(tip.height)
    }

    pub(crate) fn confirmed_under(&self, tip_height: u32) -> u32 {
        tip_height.saturating_sub(self.settings.confirmations.get() - 1)
    }

    /// The node's estimate, or else the fallback. It may be above the ceiling.
    pub(crate) async fn going_rate(&self) -> Result<u64, Error> {
        let fallback = self.settings.fallback_fee_rate.min(self.settings.max_fee_rate);
        Ok(self.node.estimate(self.settings.estimate_blocks()).await?.unwrap_or(fallback).max(1))
    }

    /// The confirmed coins that no deal or payment has, and that nothing in the pool spends.
    pub(crate) async fn free_coins(&self, tip: &Tip) -> Result<Vec<OutPoint>, Error> {
        let unreserved: Vec<OutPoint> = {
            let mut memory = self.memory();
            let reserved = memory.reserved();
            let is_confirmed =
                |height: Option<u32>| height.is_some_and(|height| height <= self.confirmed(tip));
            let coins = memory
                .coins()?
                .unspent()
                .filter(|coin| is_confirmed(coin.chain_position.confirmation_height_upper_bound()));
            coins.map(|coin| coin.outpoint).filter(|coin| !reserved.contains(coin)).collect()
        };
        let mut free = Vec::new();
        for coin in unreserved {
            free.extend(self.node.is_free(coin).await?.then_some(coin));
        }
        Ok(free)
    }
}
