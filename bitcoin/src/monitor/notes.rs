//! The monitor as notes of the journal, in JSON.
//!
//! Each name begins with the wallet's fingerprint, so a start with the wrong wallet leaves the right one's notes alone.

use std::sync::Arc;

use earnest_link::{Contract, IMPORTED, Notes};
use serde::{Serialize, de::DeserializeOwned};

use super::{
    Monitor, id_of,
    leg::{LegMonitor, Record},
    strays::{self, Stray},
};
use crate::leg::hint::Hint;

fn read<T: DeserializeOwned>(name: &str, content: &[u8]) -> Option<T> {
    serde_json::from_slice(content)
        .inspect_err(|error| tracing::error!(name, %error, "a note is damaged"))
        .ok()
}

fn written(name: String, content: &impl Serialize) -> Option<(String, Vec<u8>)> {
    Some((name, serde_json::to_vec(content).ok()?))
}

impl Monitor {
    /// All that must outlive the process.
    pub(crate) fn notes(&self) -> Notes {
        let wallet = self.keys.fingerprint();
        let strays: Vec<_> = self.strays.iter().map(|stray| &stray.record).collect();
        let legs = self.legs.iter().filter(|(_, leg)| leg.own.is_some());
        let legs = legs
            .map(|((deal, contract), leg)| written(format!("{wallet}/leg/{deal}/{contract}"), &leg.record));
        let others = [
            written(format!("{wallet}/chain"), &(&self.progress, &self.coins, strays)),
            written(format!("{wallet}/payments"), &self.payments),
        ];
        legs.chain(others).flatten().collect()
    }

    pub(super) fn load_leg(&mut self, record: Record) -> Option<()> {
        let contract = Contract {
            agreement: Arc::new(earnest_proto::open_terms(&record.terms).ok()?),
            id: record.contract,
        };
        self.legs.insert(id_of(&contract), LegMonitor::new(contract, &self.keys, Some(record)).ok()?);
        Some(())
    }

    /// Takes what earlier processes wrote, and returns the notes that [`Monitor::notes`] takes the place of. What a
    /// damaged one held is found again, from the node and from what the agent has stored.
    pub(crate) fn load(&mut self, mut notes: Notes) -> Notes {
        let prefix = format!("{}/", self.keys.fingerprint());
        notes.retain(|name, content| match name.strip_prefix(&prefix) {
            Some("chain") => read(name, content).is_some_and(|(progress, coins, strays): (_, _, Vec<strays::Record>)| {
                let stray = |record: strays::Record| Some(Stray { hint: Hint::read(&self.keys, &record.transaction)?, record });
                self.strays = strays.into_iter().filter_map(stray).collect();
                (self.progress, self.coins) = (progress, coins);
                true
            }),
            Some("payments") => read(name, content).map(|payments| self.payments = payments).is_some(),
            Some(_) => read(name, content).and_then(|record| self.load_leg(record)).is_some(),
            None => false,
        } || (name == IMPORTED && read(name, content).is_some_and(|file| self.import(file))));
        self.coins.watch(&self.keys);
        notes
    }
}
