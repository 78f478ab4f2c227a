//! What all the client's work shares.

use std::{
    collections::btree_map::Entry,
    sync::{Arc, Mutex, MutexGuard},
    time::Duration,
};

use bitcoin::OutPoint;
use earnest_link::{Contract, Fees, IMPORTED, Journal, Notes, Outside, Standing};
use earnest_service::lock;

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
    journal: Mutex<Journal>,
    pub(crate) outside: Arc<dyn Outside>,
}

impl Client {
    pub(crate) fn new(settings: Settings, keys: Keys, outside: Arc<dyn Outside>) -> Result<Self, Error> {
        Ok(Self {
            node: Node::new(&settings, &*outside)?,
            account: keys.account(),
            may_have_coins: true,
            memory: Mutex::default(),
            turn: tokio::sync::Mutex::default(),
            journal: Mutex::default(),
            outside,
            settings,
            keys,
        })
    }

    pub(crate) fn remember(&self, notes: &Notes, journal: Journal) {
        *lock(&self.journal) = journal;
        if let Some(memory) = notes.get(IMPORTED).and_then(|note| Memory::load(note, &self.keys)) {
            *self.memory() = memory;
        }
    }

    pub(crate) async fn fees(&self) -> Result<Fees, Error> {
        let (rate, per_call) = (self.going_rate().await?.into(), earnest_core::Amount::ZERO);
        Ok(Fees { rate, per_call, payment_units: crate::fees::PAYMENT_VBYTES, quoted_in: ("sat/vB", 0) })
    }

    pub(crate) fn standing(&self, fees: Option<Fees>) -> Standing {
        let memory = self.memory();
        let confirmed = memory.coins.as_ref().map(|coins| self.confirmed_under(coins.tip().height));
        let is_reorged = |dossier: &Dossier| {
            dossier.notes.is_read && confirmed.is_some_and(|height| dossier.is_shaken(height))
        };
        Standing {
            fees,
            voided: memory.legs.iter().filter(|(_, dossier)| dossier.is_void).map(|(id, _)| *id).collect(),
            reorged: memory
                .legs
                .iter()
                .filter(|(_, dossier)| is_reorged(dossier))
                .map(|(id, _)| id.0)
                .collect(),
            underfunded: Vec::new(),
        }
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
        let writing = {
            let mut memory = self.memory();
            let Some(content) = memory.encode() else { return false };
            lock(&self.journal).write(vec![(IMPORTED.into(), Some(content))], SAVE_PATIENCE)
        };
        writing.await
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
