//! Reads a contract's logs in pages that the endpoint accepts.

use std::sync::{Arc, Mutex};

use alloy_primitives::{Address, B256, Bytes, U256};
use alloy_sol_types::SolEventInterface;
use earnest_service::lock;
use serde::{Deserialize, Serialize};

use crate::contract::{Code, HedgedDeals::HedgedDealsEvents, HedgedSwap::HedgedSwapEvents};
use crate::part::calls;
use crate::rpc::types::Log;
use crate::{Error, Rpc, Settings, deployment};

/// After so many full pages a wider one is tried, since the refusal that narrowed them may have been a passing one.
const PAGES_BEFORE_WIDENING: u32 = 16;

/// A call to a leg. Only a level's owner can lock it, so a lock names no caller.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, PartialOrd, Ord, Serialize)]
pub(crate) enum Move {
    Lock {
        level: u8,
    },
    Reveal {
        round: u8,
        secret: B256,
        caller: Address,
    },
    Settle {
        caller: Address,
    },
    /// Any call to the deals contract.
    Act {
        caller: Address,
        call: U256,
        proof: Bytes,
    },
}

impl Move {
    /// The leg and the move that a log tells of, unless it is about a credit.
    pub(crate) fn of(log: &Log) -> Option<(B256, Self)> {
        if let Ok(event) = HedgedDealsEvents::decode_raw_log(&log.topics, &log.data) {
            let (leg, caller, call, proof) = match event {
                HedgedDealsEvents::Called(event) => (event.leg, event.sender, event.call, Bytes::new()),
                HedgedDealsEvents::Proved(event) => (event.leg, event.sender, event.call, event.proof),
            };
            return Some((leg, Self::Act { caller, call, proof }));
        }
        Some(match HedgedSwapEvents::decode_raw_log(&log.topics, &log.data).ok()? {
            HedgedSwapEvents::Locked(event) => (event.leg, Self::Lock { level: event.level.saturating_to() }),
            HedgedSwapEvents::Revealed(event) => {
                let round = event.level.saturating_to();
                (event.leg, Self::Reveal { round, secret: event.secret, caller: event.caller })
            }
            HedgedSwapEvents::Settled(event) => (event.leg, Self::Settle { caller: event.caller }),
        })
    }

    pub(crate) fn secret(&self) -> Option<[u8; 32]> {
        match self {
            Self::Reveal { secret, .. } => Some(secret.0),
            Self::Act { call, proof, .. } => calls::secret(*call, proof),
            Self::Lock { .. } | Self::Settle { .. } => None,
        }
    }
}

/// Its clones share what they learn of the endpoint's limit.
#[derive(Clone)]
pub(crate) struct Logs {
    pub(crate) rpc: Rpc,
    pub(crate) contract: Address,
    pub(crate) code: Code,
    widest_page: u64,
    width: Arc<Mutex<Width>>,
}

struct Width {
    blocks: u64,
    /// How many full pages have been read since it changed.
    served: u32,
}

impl Logs {
    pub(crate) fn new(rpc: Rpc, settings: &Settings) -> Self {
        let blocks = settings.log_range.max(1);
        let width = Arc::new(Mutex::new(Width { blocks, served: 0 }));
        Self { rpc, contract: settings.contract, code: Code::Swap, widest_page: blocks, width }
    }

    /// Another contract's logs at the same endpoint.
    pub(crate) fn of_other(&self, contract: Address, code: Code) -> Self {
        Self { contract, code, ..self.clone() }
    }

    /// The most blocks in one page.
    pub(crate) fn page_width(&self) -> u64 {
        lock(&self.width).blocks
    }

    /// How many events a leg had logged by the end of a block.
    pub(crate) async fn count(&self, leg: B256, height: u64) -> Result<usize, Error> {
        Ok(deployment::status(&self.rpc, self.contract, self.code, leg, Some(height)).await?.events())
    }

    /// The last page of `floor..=to`, for one leg or for all, and the block at which it begins.
    ///
    /// Providers word their limits in many ways, so any refusal halves the page. The smaller size is kept only
    /// if it works.
    pub(crate) async fn last_page(
        &self,
        leg: Option<B256>,
        floor: u64,
        to: u64,
    ) -> Result<(u64, Vec<Log>), Error> {
        let mut blocks = self.page_width();
        loop {
            let from = to.saturating_sub(blocks - 1).max(floor);
            match self.rpc.logs(self.contract, leg, from, to).await {
                Err(Error::Refused { .. }) if from < to => blocks = (to - from).div_ceil(2),
                answer => {
                    let logs = answer?;
                    if to - from == blocks - 1 {
                        self.note_served(blocks);
                    }
                    return Ok((from, logs));
                }
            }
        }
    }

    fn note_served(&self, blocks: u64) {
        let mut width = lock(&self.width);
        let served = if width.blocks == blocks { width.served + 1 } else { 0 };
        *width = match served {
            PAGES_BEFORE_WIDENING.. => {
                Width { blocks: blocks.saturating_mul(2).min(self.widest_page), served: 0 }
            }
            _ => Width { blocks, served },
        };
    }
}
