//! Reads a leg's accepted calls back from the chain.
//!
//! Logs alone cannot show that nothing is missing: an endpoint whose index lags answers with fewer. So the
//! contract is first asked how many events the leg has, and logs are paged backwards until all are found.
//! That also bounds the search without knowing when the deal was made.

use alloy_primitives::{Address, B256};
use alloy_sol_types::SolEventInterface;

use crate::contract::HedgedSwap::{self, HedgedSwapEvents};
use crate::contract::SETTLED;
use crate::rpc::Log;
use crate::{Error, Rpc};

/// A call to a leg. Only a level's owner can lock it, so a lock names no caller.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Move {
    Lock { level: u8 },
    Reveal { round: u8, secret: B256, caller: Address },
    Settle { caller: Address },
}

/// An accepted call, in a block that may yet be replaced.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Logged {
    pub(crate) action: Move,
    pub(crate) height: u64,
    pub(crate) block: B256,
}

pub(crate) struct History {
    rpc: Rpc,
    swap: Address,
    /// The most blocks to ask for at once.
    page: u64,
}

impl History {
    pub(crate) fn new(rpc: Rpc, swap: Address, page: u64) -> Self {
        Self { rpc, swap, page: page.max(1) }
    }

    /// The events of `leg` after its first `known`, oldest first. They must all lie in `floor..=head`.
    pub(crate) async fn read(
        &mut self,
        leg: B256,
        known: usize,
        floor: u64,
        head: u64,
    ) -> Result<Vec<Logged>, Error> {
        let missing = self.count(leg, head).await?.checked_sub(known).ok_or(Error::Unsteady)?;
        let mut found: Vec<Log> = Vec::new();
        let mut end = Some(head);
        while found.len() < missing {
            let to = end.filter(|to| *to >= floor).ok_or(Error::Unsteady)?;
            let (from, logs) = self.page_ending_at(leg, floor, to).await?;
            found.extend(logs);
            end = from.checked_sub(1);
            // Only the newest page can lag, and this spares searching the whole chain when it does.
            // A node that has pruned that block's state cannot tell, and the search goes on.
            if let Some(before) = end.filter(|before| to == head && *before >= floor && found.len() < missing)
                && self.count(leg, before).await.is_ok_and(|earlier| earlier + found.len() != known + missing)
            {
                return Err(Error::Unsteady);
            }
        }
        if found.len() != missing {
            return Err(Error::Unsteady);
        }
        found.sort_by_key(|log| (log.block_number, log.log_index));
        found.iter().map(decode).collect()
    }

    async fn count(&self, leg: B256, height: u64) -> Result<usize, Error> {
        let moves = self.rpc.view_at(self.swap, &HedgedSwap::movesCall { leg }, height).await?;
        let moves = usize::from(moves.saturating_to::<u8>());
        Ok(moves % SETTLED + moves / SETTLED)
    }

    /// Providers word their range limits in many ways, so any refusal halves the page. The smaller size is
    /// kept only if it works.
    async fn page_ending_at(&mut self, leg: B256, floor: u64, to: u64) -> Result<(u64, Vec<Log>), Error> {
        let mut page = self.page;
        loop {
            let from = to.saturating_sub(page - 1).max(floor);
            match self.rpc.logs(self.swap, leg, from, to).await {
                Err(Error::Refused { .. }) if from < to => page = (to - from).div_ceil(2),
                answer => {
                    let logs = answer?;
                    self.page = page;
                    return Ok((from, logs));
                }
            }
        }
    }
}

fn decode(log: &Log) -> Result<Logged, Error> {
    let event = HedgedSwapEvents::decode_raw_log(&log.topics, &log.data)
        .map_err(|error| Error::Malformed { method: "eth_getLogs", reason: error.to_string() })?;
    let action = match event {
        HedgedSwapEvents::Locked(event) => Move::Lock { level: event.level.saturating_to() },
        HedgedSwapEvents::Revealed(event) => {
            Move::Reveal { round: event.level.saturating_to(), secret: event.secret, caller: event.caller }
        }
        HedgedSwapEvents::Settled(event) => Move::Settle { caller: event.caller },
    };
    Ok(Logged { action, height: log.block_number.to(), block: log.block_hash })
}
