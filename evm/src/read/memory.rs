//! What a client has learnt of its contracts, kept across reconnections and, in the journal, across restarts.
//!
//! Trails are checked against the chain before use, so a note that is old, damaged or missing costs only requests.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};

use alloy_primitives::B256;
use earnest_core::DealId;
use earnest_link::{IMPORTED, Journal, Notes};
use earnest_service::lock;
use serde::{Deserialize, Serialize};

use crate::read::trail::Trail;

const NOTE_PREFIX: &str = "contract/";

/// What an entry is filed under, and its last deadline.
#[derive(Clone, Copy)]
pub(crate) struct Filing {
    pub(crate) id: B256,
    pub(crate) end_ms: u64,
}

#[derive(Default, Deserialize, Serialize)]
struct Entry {
    end_ms: u64,
    /// By endpoint, since none may spoil what another has shown.
    trails: BTreeMap<usize, Trail>,
    /// The numbers of the secrets that this account has sent to an endpoint.
    disclosed: BTreeSet<u8>,
    /// While the account may have money there: the deal, and a block before its first lock.
    staked: Option<(B256, u64)>,
}

/// An entry of the file that a data folder of format 2 had.
#[derive(Deserialize)]
struct Imported {
    end_ms: u64,
    trail: Trail,
    disclosed: BTreeSet<u8>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<B256, Entry>,
    journal: Journal,
}

/// Its clones share one memory. Nobody holds its lock across a request, and nobody waits for its disk.
#[derive(Clone, Default)]
pub(crate) struct Memory(Arc<Mutex<State>>);

fn note_of(id: &B256, entry: Option<&Entry>) -> (String, Option<Vec<u8>>) {
    (format!("{NOTE_PREFIX}{id}"), entry.and_then(|entry| serde_json::to_vec(entry).ok()))
}

impl Memory {
    pub(crate) fn remember(&self, notes: &Notes, journal: Journal) {
        let read = |(name, text): (&String, &Vec<u8>)| {
            Some((name.strip_prefix(NOTE_PREFIX)?.parse().ok()?, serde_json::from_slice(text).ok()?))
        };
        let mut entries: BTreeMap<B256, Entry> = notes.iter().filter_map(read).collect();
        if let Some(file) = notes.get(IMPORTED) {
            let imported: BTreeMap<B256, Imported> = serde_json::from_slice(file).unwrap_or_default();
            for (id, Imported { end_ms, trail, disclosed }) in imported {
                entries.entry(id).or_insert(Entry {
                    end_ms,
                    trails: [(0, trail)].into(),
                    disclosed,
                    staked: None,
                });
            }
            let own = entries.iter().map(|(id, entry)| note_of(id, Some(entry)));
            journal.note(own.chain([(IMPORTED.into(), None)]).collect());
        }
        *lock(&self.0) = State { entries, journal };
    }

    pub(super) fn trail(&self, id: B256, endpoint: usize) -> Trail {
        lock(&self.0)
            .entries
            .get(&id)
            .and_then(|entry| entry.trails.get(&endpoint))
            .cloned()
            .unwrap_or_default()
    }

    pub(super) fn keep(&self, filing: Filing, endpoint: usize, trail: Trail) {
        self.change(filing, |entry| {
            let kept = entry.trails.entry(endpoint).or_default();
            !std::mem::replace(kept, trail).knows_as_much_as(kept)
        });
    }

    pub(crate) fn note_disclosed(&self, filing: Filing, number: u8) {
        self.change(filing, |entry| entry.disclosed.insert(number));
    }

    pub(crate) fn is_disclosed(&self, filing: Filing, number: u8) -> bool {
        lock(&self.0).entries.get(&filing.id).is_some_and(|entry| entry.disclosed.contains(&number))
    }

    pub(crate) fn note_staked(&self, filing: Filing, deal: DealId, height: u64) {
        self.change(filing, |entry| {
            entry.staked.is_none() && entry.staked.replace((deal.0.into(), height)).is_none()
        });
    }

    /// The deals in which the account may have money, each with a block before its lock.
    pub(crate) fn staked(&self) -> Vec<(DealId, u64)> {
        let state = lock(&self.0);
        state
            .entries
            .values()
            .filter_map(|entry| entry.staked)
            .map(|(deal, height)| (DealId(deal.0), height))
            .collect()
    }

    /// Notes that the account has no money left in a deal.
    pub(crate) fn note_over(&self, deal: DealId) {
        let State { entries, journal } = &mut *lock(&self.0);
        for (id, entry) in entries {
            if entry.staked.take_if(|(own, _)| *own == deal.0).is_some() {
                journal.note(vec![note_of(id, Some(entry))]);
            }
        }
    }

    /// `change` returns whether it is worth a write.
    fn change(&self, filing: Filing, change: impl FnOnce(&mut Entry) -> bool) {
        let State { entries, journal } = &mut *lock(&self.0);
        let entry = entries.entry(filing.id).or_default();
        entry.end_ms = filing.end_ms;
        if change(entry) {
            journal.note(vec![note_of(&filing.id, Some(entry))]);
        }
    }

    /// Forgets the contracts whose deadlines have all passed, unless they are `in_use`.
    pub(super) fn prune(&self, now_ms: u64, in_use: impl Fn(&B256) -> bool) {
        let State { entries, journal } = &mut *lock(&self.0);
        let is_over =
            |id: &B256, entry: &mut Entry| entry.end_ms < now_ms && entry.staked.is_none() && !in_use(id);
        let gone = Vec::from_iter(entries.extract_if(.., is_over).map(|(id, _)| note_of(&id, None)));
        if !gone.is_empty() {
            journal.note(gone);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_file_of_an_older_data_folder_becomes_notes_once() {
        let filing = Filing { id: B256::repeat_byte(7), end_ms: 9 };
        let trail = r#"{"reach":5,"logs":[{"action":{"Lock":{"level":1}},"block":{"height":4,"hash":"ID"},"index":0,"time_ms":8}],"gaps":[],"anchors":[]}"#;
        let file = format!(r#"{{"ID":{{"end_ms":9,"trail":{trail},"disclosed":[0]}}}}"#)
            .replace("ID", &filing.id.to_string());
        let disk = Arc::new(Mutex::new(Notes::from([(IMPORTED.into(), file.into())])));
        for _ in 0..2 {
            let (memory, notes) = (Memory::default(), lock(&disk).clone());
            memory.remember(&notes, Journal::in_memory(disk.clone()));
            assert!(memory.is_disclosed(filing, 0) && !memory.is_disclosed(filing, 1));
            assert_eq!(
                (memory.trail(filing.id, 0).logs.len(), lock(&disk).contains_key(IMPORTED)),
                (1, false)
            );
        }
    }
}
