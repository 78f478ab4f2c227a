//! Fetches from one endpoint the calls that some contracts have accepted. It concludes nothing from them.

use std::collections::BTreeMap;

use alloy_primitives::B256;

use crate::read::logs::{Logs, Move};
use crate::read::memory::Memory;
use crate::read::relied::View;
use crate::read::trail::{Block, RECENT_BLOCKS, Trail};
use crate::read::watched::WatchedContract;
use crate::rpc::types::Header;
use crate::settings::Confirmations;
use crate::{Error, Rpc};

/// How far one contract's search goes before the other contracts, and the new blocks, get their turn.
const STEPS_PER_LOOK: usize = 4;

/// What a bounded search at one head has found.
pub(crate) struct Look {
    /// The calls so far, by their contracts' ids, whatever else is missing or has gone wrong.
    pub(crate) found: Vec<(B256, Move)>,
    /// `None` if calls are still missing.
    pub(crate) view: Result<Option<View>, Error>,
}

#[derive(Clone)]
pub(crate) struct Reader {
    /// The endpoint's place in the settings.
    pub(crate) endpoint: usize,
    pub(crate) logs: Logs,
    pub(crate) memory: Memory,
    pub(crate) confirmations: Confirmations,
}

/// The chain as it is at one head. Each header is asked for once.
struct Headers<'a> {
    rpc: &'a Rpc,
    tip: Header,
    known: BTreeMap<u64, Header>,
}

fn block_of(header: &Header) -> Block {
    Block { height: header.height(), hash: header.hash }
}

impl Headers<'_> {
    fn parent(&self) -> Option<Block> {
        Some(Block { height: self.tip.height().checked_sub(1)?, hash: self.tip.parent_hash })
    }

    async fn at(&mut self, height: u64) -> Result<Header, Error> {
        if let Some(header) = self.known.get(&height) {
            return Ok(*header);
        }
        let header = self.rpc.header(height).await?;
        self.known.insert(height, header);
        Ok(header)
    }

    async fn holds(&mut self, block: Block) -> Result<bool, Error> {
        match self.parent() {
            Some(parent) if parent.height == block.height => Ok(parent == block),
            _ if block.height > self.tip.height() => Ok(false),
            _ => Ok(self.at(block.height).await?.hash == block.hash),
        }
    }

    /// Gives the calls up to `height` their times, if their logs came from the chain as it is now.
    async fn date(&mut self, height: u64, trail: &mut Trail) -> Result<(), Error> {
        for logged in trail.logs.iter_mut().filter(|own| own.block.height <= height && own.time_ms.is_none())
        {
            let header = self.at(logged.block.height).await?;
            if header.hash != logged.block.hash {
                trail.cut(header.height());
                return Err(Error::Unsteady);
            }
            logged.time_ms = Some(header.time_ms());
        }
        Ok(())
    }
}

impl Reader {
    /// Reads up to the head. After an error, the next call goes on with the search.
    pub(crate) async fn read(&self, contracts: &[WatchedContract]) -> Result<View, Error> {
        loop {
            if let Some(view) = self.look(self.logs.rpc.head().await?, contracts).await.view? {
                return Ok(view);
            }
        }
    }

    pub(crate) async fn look(&self, tip: Header, contracts: &[WatchedContract]) -> Look {
        let rpc = &self.logs.rpc;
        // Trouble with the confirmed block or with one contract must not hide the secret of another.
        let confirmed = rpc.confirmed(&tip, self.confirmations).await;
        let known = [Some(tip), confirmed.as_ref().ok().copied()].into_iter().flatten();
        let mut headers =
            Headers { rpc, tip, known: known.map(|header| (header.height(), header)).collect() };
        let anchors = Vec::from_iter(headers.known.values().map(block_of).chain(headers.parent()));
        let (mut found, mut calls, mut outcome) = (Vec::new(), BTreeMap::new(), Ok(()));
        for contract in contracts {
            let (id, logs) = (contract.id(), self.logs.of_other(contract.address, contract.code()));
            let mut trail = self.memory.trail(id, self.endpoint);
            let mut searched = search(&mut headers, &anchors, &logs, id, &mut trail).await;
            found.extend(trail.found().map(|logged| (id, logged.action.clone())));
            match (&searched, &confirmed) {
                (Ok(()), Ok(confirmed)) if trail.is_complete() => {
                    searched = headers.date(confirmed.height(), &mut trail).await;
                    calls.insert(id, trail.logs.clone());
                }
                // An endpoint that will not count a contract's events may still show its secret.
                (
                    Err(
                        Error::Refused { method: "eth_call", .. }
                        | Error::Malformed { method: "eth_call", .. },
                    ),
                    _,
                ) => {
                    let page = logs
                        .last_page(Some(id), tip.height().saturating_sub(RECENT_BLOCKS), tip.height())
                        .await;
                    found.extend(page.iter().flat_map(|(_, logs)| logs).filter_map(Move::of));
                }
                _ => {}
            }
            self.memory.keep(contract.filing, self.endpoint, trail);
            let is_cut_off = matches!(searched, Err(Error::Unreachable(_)));
            outcome = outcome.and(searched);
            if is_cut_off {
                break;
            }
        }
        let is_whole = contracts.iter().all(|contract| calls.contains_key(&contract.id()));
        let view = outcome.and(confirmed).map(|confirmed| is_whole.then_some(View { tip, confirmed, calls }));
        Look { found, view }
    }
}

async fn search(
    headers: &mut Headers<'_>,
    anchors: &[Block],
    logs: &Logs,
    id: B256,
    trail: &mut Trail,
) -> Result<(), Error> {
    let mut sound_below = 0;
    for block in trail.known_blocks() {
        if headers.holds(block).await? {
            sound_below = block.height.saturating_add(1);
            break;
        }
    }
    trail.cut(sound_below);
    trail.extend(logs, id, headers.tip.height(), anchors).await?;
    let secrets = trail.secrets().count();
    for _ in 0..STEPS_PER_LOOK {
        trail.search(logs, id).await?;
        if trail.secrets().count() > secrets {
            break;
        }
    }
    Ok(())
}
