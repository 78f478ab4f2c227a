//! Reads all a contract's logs, from the head back.

use crate::Error;
use crate::read::logs::Logs;
use crate::rpc::types::{Header, Log};

/// How far back to read when nothing tells where the contract's logs begin.
const MOST_BLIND_PAGES: usize = 500;

pub(super) struct Pages<'a> {
    source: &'a Logs,
    pub(super) tip: Header,
    /// The first block that was read, if older ones may hold logs too.
    pub(super) cut_off_at: Option<u64>,
    floor: Option<u64>,
    /// The last block of the next page.
    to: Option<u64>,
    read: usize,
}

impl<'a> Pages<'a> {
    /// They go back to `first_block`, or to the contract's deployment.
    pub(super) async fn from_head(source: &'a Logs, first_block: Option<u64>) -> Result<Self, Error> {
        let tip = source.rpc.head().await?;
        let floor = match first_block {
            Some(first) if first > tip.height() => {
                return Err(Error::BadConfig("first_block is later than the chain's head"));
            }
            Some(height) => Some(height),
            None => deployed_at(source, tip.height()).await?,
        };
        Ok(Self { source, tip, cut_off_at: None, floor, to: Some(tip.height()), read: 0 })
    }

    /// The next page's logs, newest first.
    pub(super) async fn next(&mut self) -> Result<Option<Vec<Log>>, Error> {
        let (Some(to), floor) = (self.to, self.floor.unwrap_or(0)) else { return Ok(None) };
        let (from, mut logs) = self.source.last_page(None, floor, to).await?;
        self.read += 1;
        self.to = (from > floor).then(|| from - 1);
        if self.floor.is_none() && self.read == MOST_BLIND_PAGES {
            self.cut_off_at = self.to.take().map(|_| from);
        }
        logs.reverse();
        Ok(Some(logs))
    }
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
