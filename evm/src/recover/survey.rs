//! Finds the legs that name an account, at one endpoint.
//!
//! The contracts keep no terms, and their logs name a leg only by their hash. But every call carries the terms,
//! so the transaction behind any one log of a leg gives them back. Logs are read from the head back, and whatever has
//! been read is kept, so a search that is cut short goes on where it was.

use std::collections::BTreeMap;
use std::ops::RangeInclusive;

use alloy_primitives::{Address, B256};
use earnest_core::DealId;
use earnest_link::FoundDeal;

use crate::read::logs::{Logs, Move};
use crate::read::trail::RECENT_BLOCKS;
use crate::recover::found::{Found, Terms};
use crate::rpc::types::Log;
use crate::{Error, Rpc, Settings, deployment};

/// How many pages of each contract's logs one round reads, beyond those that it reads again.
const PAGES_PER_ROUND: u64 = 64;

struct Source {
    logs: Logs,
    /// No log is older than this, once that has been looked for.
    floor: Option<u64>,
    /// The blocks that are not yet read, the newest last.
    unread: Vec<RangeInclusive<u64>>,
}

struct Met {
    source: usize,
    terms: Terms,
    /// By their places in the chain.
    moves: BTreeMap<(u64, u64), Move>,
}

pub(crate) struct Survey {
    rpc: Rpc,
    account: Address,
    sources: Vec<Source>,
    /// The head of the last round, and how many blocks before it are read again, for a reorg or an index that lags.
    tip: Option<u64>,
    overlap: u64,
    /// `None` for other people's.
    legs: BTreeMap<B256, Option<Met>>,
}

/// What a round has found.
pub(super) struct Surveyed {
    pub(super) legs: Vec<Found>,
    /// The newest block that should have been read and is not, if there is one.
    pub(super) unread_from: Option<u64>,
    /// How many blocks below the head it has read, at the least.
    pub(super) depth: u64,
    /// What cut the search short.
    pub(super) trouble: Option<Error>,
}

impl Survey {
    pub(crate) fn new(logs: &Logs, settings: &Settings, account: Address) -> Self {
        let source = |(address, code)| Source {
            logs: logs.of_other(address, code),
            floor: settings.first_block,
            unread: Vec::new(),
        };
        let (sources, overlap) =
            (settings.deployments().map(source).collect(), settings.confirming_blocks().max(RECENT_BLOCKS));
        Self { rpc: logs.rpc.clone(), account, sources, tip: None, overlap, legs: BTreeMap::new() }
    }

    /// Reads on towards the block that `floor` gives for the head's, and returns the legs of one deal or of all.
    pub(super) async fn round(
        &mut self,
        floor: impl Fn(u64) -> u64,
        deal: Option<DealId>,
    ) -> Result<Surveyed, Error> {
        let tip = self.rpc.head().await?.height();
        let from = self.tip.replace(tip).map_or(0, |last| last.min(tip).saturating_sub(self.overlap));
        for source in &mut self.sources {
            source.unread.retain(|blocks| *blocks.start() < from);
            source
                .unread
                .iter_mut()
                .for_each(|blocks| *blocks = *blocks.start()..=from.saturating_sub(1).min(*blocks.end()));
            source.unread.push(from..=tip);
        }
        let (mut unread_from, mut trouble) = (None, None);
        for source in 0..self.sources.len() {
            match self.read(source, floor(tip), tip).await {
                Ok(unread) => unread_from = unread_from.max(unread),
                Err(error @ (Error::Unreachable(_) | Error::BadConfig(_))) => return Err(error),
                Err(error) => trouble = Some(error),
            }
        }
        let is_wanted = |met: &Met| deal.is_none_or(|deal| FoundDeal::may_be(met.terms.deal(), deal));
        let mut legs = Vec::new();
        for (&id, met) in &mut self.legs {
            let Some(met) = met.as_mut().filter(|met| is_wanted(met)) else { continue };
            let logs = &self.sources[met.source].logs;
            let status = deployment::status(&self.rpc, logs.contract, logs.code, id, None).await?;
            // Its other calls may be older than the search has got, or the index may have lagged.
            if met.moves.len() < status.events()
                && let Ok((_, page)) = logs.last_page(Some(id), 0, tip).await
            {
                met.moves.extend(page.iter().filter_map(|log| Some((place(log), Move::of(log)?.1))));
            }
            let (moves, last_height) = (
                met.moves.values().cloned().collect(),
                met.moves.keys().next_back().map_or(0, |last| last.0),
            );
            legs.push(Found {
                id,
                address: logs.contract,
                terms: met.terms.clone(),
                status,
                moves,
                last_height,
            });
        }
        Ok(Surveyed { legs, unread_from, depth: tip.saturating_sub(unread_from.unwrap_or(0)), trouble })
    }

    /// Returns the newest block down to `floor` that is still unread.
    async fn read(&mut self, source: usize, floor: u64, tip: u64) -> Result<Option<u64>, Error> {
        let logs = self.sources[source].logs.clone();
        let own_floor = match self.sources[source].floor {
            Some(first) if first > tip => {
                return Err(Error::BadConfig("first_block is later than the chain's head"));
            }
            Some(first) => first,
            None if tip.saturating_sub(floor) < logs.page_width() => 0,
            None => *self.sources[source].floor.insert(deployed_at(&logs, tip).await?.unwrap_or(0)),
        };
        let floor = floor.max(own_floor);
        let pages = PAGES_PER_ROUND.saturating_add(self.overlap / logs.page_width());
        for page in 0..=pages {
            let Some(blocks) =
                self.sources[source].unread.last().filter(|blocks| *blocks.end() >= floor).cloned()
            else {
                break;
            };
            if page == pages {
                return Ok(Some(*blocks.end()));
            }
            let (from, found) = logs.last_page(None, floor.max(*blocks.start()), *blocks.end()).await?;
            for log in found.iter().rev() {
                self.meet(source, log).await?;
            }
            let unread = &mut self.sources[source].unread;
            unread.pop();
            unread.extend((from > *blocks.start()).then(|| *blocks.start()..=from - 1));
        }
        Ok(None)
    }

    async fn meet(&mut self, source: usize, log: &Log) -> Result<(), Error> {
        let Some((id, made)) = Move::of(log) else { return Ok(()) };
        if !self.legs.contains_key(&id) {
            let calldata = self.rpc.calldata(log).await?;
            let Some(terms) = Terms::find(self.sources[source].logs.code, id, &calldata, self.account) else {
                return Ok(());
            };
            self.legs.insert(
                id,
                terms.names(self.account).then_some(Met { source, terms, moves: BTreeMap::new() }),
            );
        }
        if let Some(Some(met)) = self.legs.get_mut(&id) {
            met.moves.insert(place(log), made);
        }
        Ok(())
    }
}

fn place(log: &Log) -> (u64, u64) {
    (log.block_number.to(), log.log_index.to())
}

/// The block that deployed the contract, if the node keeps the state that would show it.
async fn deployed_at(source: &Logs, tip: u64) -> Result<Option<u64>, Error> {
    let mut candidates = 0..tip;
    while !candidates.is_empty() {
        let middle = candidates.start.midpoint(candidates.end);
        match source.rpc.code_at(source.contract, middle).await {
            Ok(code) if code.is_empty() => candidates.start = middle + 1,
            Ok(_) => candidates.end = middle,
            Err(Error::Refused { .. } | Error::Malformed { .. } | Error::Unsteady) => return Ok(None),
            Err(error) => return Err(error),
        }
    }
    Ok(Some(candidates.start))
}
