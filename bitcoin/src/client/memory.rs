//! What the client has learnt, and the file that carries it across restarts.
//!
//! The file saves work and remembers what was sent. Without it the client finds its coins and its legs again, from
//! the node and from what the agent has stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    sync::Arc,
};

use bdk_wallet::ChangeSet;
use bitcoin::{OutPoint, Transaction, TxOut, Txid};
use earnest_core::{ContractId, DealId};
use earnest_link::Contract;
use serde::{Deserialize, Serialize};

use super::{
    dossier::{Dossier, Notes},
    outlet::Outlet,
};
use crate::{
    Error,
    wallet::{coins::Coins, keys::Keys},
};

pub(crate) type LegId = (DealId, ContractId);

pub(crate) fn id_of(contract: &Contract) -> LegId {
    (contract.agreement.id(), contract.id)
}

/// A transaction outside any deal.
#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Payment {
    /// With none, all goes back to the wallet.
    pub(crate) output: Option<TxOut>,
    pub(crate) coins: Vec<OutPoint>,
    /// Coins whose blocks the node has pruned.
    pub(crate) old_coins: Vec<(OutPoint, TxOut)>,
    pub(crate) outlet: Outlet,
    /// The first transaction to spend one of its coins, with its height.
    pub(crate) outlay: Option<(Txid, u32)>,
}

impl Payment {
    pub(crate) fn read(&mut self, transaction: &Transaction, height: u32) {
        let is_own = |spent: OutPoint| {
            self.coins.contains(&spent) || self.old_coins.iter().any(|(coin, _)| *coin == spent)
        };
        if self.outlay.is_none() && transaction.input.iter().any(|input| is_own(input.previous_output)) {
            self.outlay = Some((transaction.compute_txid(), height));
        }
    }
}

#[derive(Default)]
pub(crate) struct Memory {
    /// `None` until the node has been searched for the wallet's coins.
    pub(crate) coins: Option<Coins>,
    /// The block as of which it was.
    pub(crate) searched_at: u32,
    pub(crate) legs: BTreeMap<LegId, Dossier>,
    pub(crate) payments: Vec<Payment>,
}

#[derive(Deserialize, Serialize)]
struct Saved {
    wallet: ChangeSet,
    searched_at: u32,
    legs: Vec<Notes>,
    payments: Vec<Payment>,
}

impl Memory {
    /// `None` if the file is missing, damaged or another wallet's.
    pub(crate) fn load(note: &[u8], keys: &Keys) -> Option<Self> {
        let saved: Saved = serde_json::from_slice(note).ok()?;
        let dossier = |notes: Notes| {
            let agreement = Arc::new(earnest_proto::open_terms(&notes.terms).ok()?);
            let contract = Contract { agreement, id: notes.contract };
            Some((id_of(&contract), Dossier::new(contract, &keys.account(), Some(notes)).ok()?))
        };
        Some(Self {
            coins: Some(Coins::load(keys, saved.wallet)?),
            searched_at: saved.searched_at,
            legs: saved.legs.into_iter().map(dossier).collect::<Option<_>>()?,
            payments: saved.payments,
        })
    }

    /// The file's content, once there is anything to keep.
    pub(crate) fn encode(&mut self) -> Option<Vec<u8>> {
        let saved = Saved {
            wallet: self.coins.as_mut()?.record().clone(),
            searched_at: self.searched_at,
            legs: self.legs.values().map(|dossier| dossier.notes.clone()).collect(),
            payments: self.payments.clone(),
        };
        serde_json::to_vec(&saved).ok()
    }

    pub(crate) fn coins(&mut self) -> Result<&mut Coins, Error> {
        self.coins.as_mut().ok_or(Error::NotSent("the wallet's coins have not been found yet"))
    }

    pub(crate) fn dossier(&mut self, id: LegId) -> Result<&mut Dossier, Error> {
        self.legs.get_mut(&id).ok_or(Error::NotSent("its deal has ended"))
    }

    /// The coins that deals and payments have.
    pub(crate) fn reserved(&self) -> BTreeSet<OutPoint> {
        let of_payments = self
            .payments
            .iter()
            .filter(|payment| payment.outlay.is_none())
            .flat_map(|payment| &payment.coins);
        self.legs.values().flat_map(Dossier::reserved).chain(of_payments).copied().collect()
    }

    /// Whether the coins that a leg was planned with have gone to a later deal, as they do once its lock is given up unsent.
    pub(crate) fn has_passed_on(&self, id: LegId) -> bool {
        let Some(own) = self.legs.get(&id).and_then(|dossier| dossier.notes.plan.as_ref()) else {
            return false;
        };
        let mut plans = self.legs.values().filter_map(|dossier| dossier.notes.plan.as_ref());
        plans.any(|plan| plan.height > own.height && plan.coins.iter().any(|coin| own.coins.contains(coin)))
    }

    /// Forgets the blocks above a height.
    pub(crate) fn rewind(&mut self, keys: &Keys, height: u32) -> Result<(), Error> {
        self.coins()?.rewind(keys, height)?;
        self.legs.values_mut().for_each(|dossier| dossier.rewind(height));
        for payment in &mut self.payments {
            payment.outlay.take_if(|(_, own)| *own > height);
        }
        Ok(())
    }
}
