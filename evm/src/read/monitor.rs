//! Turns what the endpoints have shown into one stream's updates. It makes no request and reads no clock.

use std::collections::{BTreeMap, BTreeSet};

use alloy_primitives::B256;
use earnest_core::{Action, ContractId, DealId};
use earnest_link::{Standing, UnconfirmedCall, Update};

use crate::read::logs::Move;
use crate::read::relied::{Relied, View, in_common};
use crate::read::trail::Logged;
use crate::read::watched::{Watched, WatchedContract};
use crate::rpc::heads::Now;
use crate::rpc::types::Header;

/// What one poll of one endpoint has brought.
pub(crate) enum Polled {
    /// The head has not moved.
    Nothing,
    /// The calls so far, and all of them once the search is over.
    Found(Header, Vec<(B256, Move)>, Option<Box<View>>),
    /// The endpoint has failed, with whatever it had shown by then.
    Failed(Option<Header>, Vec<(B256, Move)>),
}

#[derive(Default)]
struct Source {
    tip: Option<Header>,
    found: Vec<(B256, Move)>,
    /// Its last whole view, which counts until it is too old.
    view: Option<View>,
    has_failed: bool,
    /// Whether it has taken too long over a view, and is no longer waited for.
    is_slow: bool,
}

pub(crate) struct Monitor {
    sources: Vec<Source>,
    /// The confirmed calls that this stream has reported.
    streamed: BTreeMap<(DealId, ContractId), Vec<Logged>>,
    /// The secrets, hashkeys and votes that it has told of, with their contracts' ids.
    told: BTreeSet<(B256, Move)>,
    /// The last head that it reported, and the deals that were then reorged.
    reported: Option<(Header, BTreeSet<DealId>)>,
    /// Since when, by the monotonic clock, a view has waited for the other endpoints'.
    waiting_since_ms: Option<u64>,
    patience_ms: u64,
    /// Whether the last step brought a secret, hashkey or vote that was new.
    has_new_proof: bool,
}

impl Monitor {
    pub(crate) fn new(endpoints: usize, patience_ms: u64) -> Self {
        let sources = (0..endpoints).map(|_| Source::default()).collect();
        Self {
            sources,
            streamed: BTreeMap::new(),
            told: BTreeSet::new(),
            reported: None,
            waiting_since_ms: None,
            patience_ms,
            has_new_proof: false,
        }
    }

    pub(crate) fn has_new_proof(&self) -> bool {
        self.has_new_proof
    }

    pub(crate) fn has_all_failed(&self) -> bool {
        self.sources.iter().all(|source| source.has_failed)
    }

    /// The heads of the endpoints that are at the chain's present.
    pub(crate) fn heads(&self, now: Now) -> Vec<Header> {
        let mut heads = Vec::from_iter(self.sources.iter().filter_map(|source| source.tip));
        let latest_ms = now.latest(&Vec::from_iter(heads.iter().map(Header::time_ms)));
        heads.retain(|head| latest_ms.is_some_and(|latest_ms| now.is_alive(head.time_ms(), latest_ms)));
        heads
    }

    /// Takes one poll's result, at `elapsed_ms` by the monotonic clock.
    pub(crate) fn step(
        &mut self,
        (endpoint, polled): (usize, Polled),
        watched: &Watched,
        relied: &mut Relied,
        (now, elapsed_ms): (Now, u64),
    ) -> Option<Update> {
        let source = self.sources.get_mut(endpoint)?;
        match polled {
            Polled::Nothing if self.waiting_since_ms.is_none() => return None,
            Polled::Nothing => {}
            Polled::Found(tip, found, view) => {
                (source.tip, source.found) = (Some(tip), found);
                if view.is_some() {
                    (source.view, source.has_failed, source.is_slow) = (view.map(|view| *view), false, false);
                }
            }
            Polled::Failed(tip, found) => {
                (source.tip, source.found, source.has_failed) = (tip.or(source.tip), found, true);
            }
        }
        let contracts = Vec::from_iter(watched.values());
        let report = if self.awaits_others(&contracts, elapsed_ms) {
            None
        } else {
            self.report(&contracts, relied, now)
        };
        let (is_due, mut update) = (report.is_some(), report.unwrap_or_default());
        self.has_new_proof = self.overhear(&contracts, relied, &mut update);
        (self.has_new_proof || is_due).then_some(update)
    }

    /// Whether a sound endpoint has yet to show these contracts. One that hides calls would be done first.
    fn awaits_others(&mut self, contracts: &[&WatchedContract], elapsed_ms: u64) -> bool {
        let covers = |source: &Source| {
            source
                .view
                .as_ref()
                .is_some_and(|view| contracts.iter().all(|own| view.calls.contains_key(&own.id())))
        };
        let is_awaited = |source: &Source| !source.has_failed && !source.is_slow && !covers(source);
        if !self.sources.iter().any(is_awaited) || !self.sources.iter().any(covers) {
            self.waiting_since_ms = None;
        } else if elapsed_ms.saturating_sub(*self.waiting_since_ms.get_or_insert(elapsed_ms))
            >= self.patience_ms
        {
            self.sources.iter_mut().for_each(|source| source.is_slow |= is_awaited(source));
            self.waiting_since_ms = None;
        }
        self.waiting_since_ms.is_some()
    }

    /// The best view's head and new calls, unless that would tell nothing.
    fn report(&mut self, contracts: &[&WatchedContract], relied: &mut Relied, now: Now) -> Option<Update> {
        let (sound, failed): (Vec<_>, Vec<_>) = self.sources.iter().partition(|source| !source.has_failed);
        let views = Vec::from_iter(sound.into_iter().chain(failed).filter_map(|source| source.view.as_ref()));
        let view = View::best(&views, contracts, now).filter(|view| relied.advance(view, contracts))?;
        let (mut events, mut streamed) = (Vec::new(), BTreeMap::new());
        let mut has_new_contract = false;
        for contract in contracts {
            let before = self.streamed.remove(&contract.key());
            has_new_contract |= before.is_none();
            let (mut calls, confirmed) = (before.unwrap_or_default(), view.confirmed(contract));
            let known = in_common(contract, &calls, confirmed);
            if relied.reorged.contains(&contract.deal()) {
                // The reader may drop them.
                calls.clear();
            } else if known < confirmed.len() {
                events.extend(contract.events(confirmed, known));
                calls = confirmed.to_vec();
            }
            streamed.insert(contract.key(), calls);
        }
        self.streamed = streamed;
        events.sort_by_key(|event| event.stamp.height);
        let reported = Some((view.tip, relied.reorged.clone()));
        let is_news = std::mem::replace(&mut self.reported, reported) != self.reported;
        let standing = Standing { reorged: relied.reorged.iter().copied().collect(), ..Standing::default() };
        (is_news || has_new_contract || !events.is_empty()).then(|| Update {
            events,
            head: Some(view.head()),
            standing: Some(standing),
            ..Update::default()
        })
    }

    /// Adds what proves itself, from every endpoint in any state of health. Returns whether any of it is new.
    fn overhear(&mut self, contracts: &[&WatchedContract], relied: &Relied, update: &mut Update) -> bool {
        let by_id = BTreeMap::from_iter(contracts.iter().map(|contract| (contract.id(), contract)));
        self.told.retain(|(id, _)| by_id.contains_key(id));
        let mut has_news = false;
        for found @ (id, made) in BTreeSet::from_iter(self.sources.iter().flat_map(|source| &source.found)) {
            let Some((contract, (_, call, proof))) =
                by_id.get(id).and_then(|own| Some((own, own.read(made)?)))
            else {
                continue;
            };
            if !matches!(call.action, Action::Reveal { .. } | Action::Vote { .. }) {
                continue;
            }
            let is_new = self.told.insert(found.clone());
            let (deal, is_confirmed) =
                (contract.deal(), relied.of(contract).iter().any(|own| own.action == *made));
            // A confirmed secret is listed once too, for a reader that has to hold the events back.
            if is_new || !is_confirmed {
                update.overheard.extend(made.secret().map(|secret| (deal, secret)));
            }
            if !is_confirmed && !call.signers.is_empty() {
                update.unconfirmed.push(UnconfirmedCall {
                    deal,
                    contract: contract.contract.id,
                    call,
                    proof,
                });
            }
            has_news |= is_new;
        }
        update.overheard.sort_unstable();
        update.overheard.dedup();
        has_news
    }
}
