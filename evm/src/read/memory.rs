//! What a client has learnt of its legs, kept across reconnections and, given a journal, across restarts.
//!
//! Trails are checked against the chain before use, so a note that is old, damaged or missing costs only requests.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use alloy_primitives::B256;
use earnest_link::{IMPORTED, Journal, Notes};
use earnest_service::lock;
use serde::{Deserialize, Serialize};

use crate::Leg;
use crate::read::trail::Trail;

const NOTE: &str = "legs";

/// A slow disk must not hold up a claim.
const SAVE_PATIENCE: Duration = Duration::from_millis(500);

/// What an entry is filed under, and its last deadline.
#[derive(Clone, Copy)]
pub(crate) struct Filing {
    pub(crate) id: B256,
    pub(crate) end_ms: u64,
}

impl Filing {
    pub(crate) fn of(leg: &Leg) -> Self {
        Self { id: leg.id(), end_ms: leg.end_ms() }
    }
}

#[derive(Clone, Default, Deserialize, Serialize)]
struct Entry {
    end_ms: u64,
    trail: Trail,
    /// The numbers of the secrets that this account has sent to a pool.
    disclosed: BTreeSet<u8>,
}

#[derive(Default)]
struct State {
    legs: BTreeMap<B256, Entry>,
    has_news: bool,
    journal: Journal,
}

/// Its clones share one memory. Nobody holds its lock across a request.
#[derive(Clone, Default)]
pub(crate) struct Memory {
    state: Arc<Mutex<State>>,
}

impl Memory {
    pub(crate) fn remember(&self, notes: &Notes, journal: Journal) {
        let saved =
            notes.get(NOTE).or(notes.get(IMPORTED)).and_then(|text| serde_json::from_slice(text).ok());
        *lock(&self.state) = State { legs: saved.unwrap_or_default(), has_news: false, journal };
    }

    pub(crate) fn trail(&self, leg: B256) -> Trail {
        lock(&self.state).legs.get(&leg).map(|entry| entry.trail.clone()).unwrap_or_default()
    }

    pub(super) fn keep(&self, leg: Filing, trail: Trail) {
        self.change(leg, |entry| !std::mem::replace(&mut entry.trail, trail).knows_as_much_as(&entry.trail));
    }

    pub(crate) fn note_disclosed(&self, leg: Filing, round: u8) {
        self.change(leg, |entry| entry.disclosed.insert(round));
    }

    pub(crate) fn is_disclosed(&self, leg: Filing, round: u8) -> bool {
        lock(&self.state).legs.get(&leg.id).is_some_and(|entry| entry.disclosed.contains(&round))
    }

    /// `change` returns whether it is worth a write.
    fn change(&self, leg: Filing, change: impl FnOnce(&mut Entry) -> bool) {
        let mut state = lock(&self.state);
        let entry = state.legs.entry(leg.id).or_default();
        entry.end_ms = leg.end_ms;
        let is_news = change(entry);
        state.has_news |= is_news;
    }

    /// Forgets the legs whose deadlines have all passed, unless they are `in_use`.
    pub(super) fn prune(&self, now_ms: u64, in_use: impl Fn(&B256) -> bool) {
        lock(&self.state).legs.retain(|id, entry| entry.end_ms >= now_ms || in_use(id));
    }

    /// Writes what has been learnt, if anything has.
    pub(crate) async fn save(&self) {
        let writing = {
            let mut state = lock(&self.state);
            if !std::mem::take(&mut state.has_news) {
                return;
            }
            let changes = vec![(NOTE.into(), serde_json::to_vec(&state.legs).ok()), (IMPORTED.into(), None)];
            state.journal.write(changes, SAVE_PATIENCE)
        };
        writing.await;
    }
}
