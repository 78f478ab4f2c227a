//! What is known of one leg's events, and the search for the rest.
//!
//! Logs alone cannot show that nothing is missing: an endpoint whose index lags answers with fewer. So the
//! contract is asked how many events the leg has, and any that are not known yet make a gap. A wide gap is
//! split by asking for the count at a block within it, and a narrow one is read from the logs. The newest gap
//! comes first, because a secret that is still of use is among the newest events.
//!
//! Each step leaves the trail sound, so an error loses only the request that failed.

use alloy_primitives::B256;
use serde::{Deserialize, Serialize};

use crate::Error;
use crate::read::logs::{Logs, Move};
use crate::rpc::node_errors;

/// Every node keeps the state of this many blocks.
pub(crate) const RECENT_BLOCKS: u64 = 32;
/// After so many pages a gap is read again from its end, where an index may have lagged, and then after twice as many.
const PAGES_BEFORE_REWIND: u64 = 64;

#[derive(Clone, Copy, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub(crate) struct Block {
    pub(crate) height: u64,
    pub(crate) hash: B256,
}

/// An accepted call, in a block that may yet be replaced.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
pub(crate) struct Logged {
    pub(crate) action: Move,
    pub(crate) block: Block,
    index: u64,
    /// The block's time, once it has been found to be confirmed.
    pub(crate) time_ms: Option<u64>,
}

/// The blocks `from..=to`, which hold `events` events.
#[derive(Clone, Debug, Deserialize, PartialEq, Eq, Serialize)]
struct Gap {
    from: u64,
    to: u64,
    events: usize,
    /// Once it is read page by page: the first block that has been read, and what was found from there on.
    paged: Option<(u64, Vec<Logged>)>,
    /// How many pages have been read, over all rewinds.
    #[serde(default)]
    pages: u64,
    /// Whether the counts at its two ends have been asked for again, and stood.
    #[serde(default)]
    is_certain: bool,
}

impl Gap {
    fn new(from: u64, to: u64, events: usize) -> Option<Self> {
        (events > 0).then_some(Self { from, to, events, paged: None, pages: 0, is_certain: false })
    }
}

#[derive(Clone, Debug, Default, Deserialize, Serialize)]
pub(crate) struct Trail {
    /// Every event below this height is in `logs` or in `gaps`. Both are in the chain's order.
    reach: u64,
    pub(crate) logs: Vec<Logged>,
    gaps: Vec<Gap>,
    /// Blocks of the chain that this describes.
    anchors: Vec<Block>,
}

impl Trail {
    pub(crate) fn is_complete(&self) -> bool {
        self.gaps.is_empty()
    }

    /// Whether both have found the same, though one may have seen more empty blocks.
    pub(crate) fn knows_as_much_as(&self, other: &Self) -> bool {
        self.logs == other.logs && self.gaps == other.gaps
    }

    /// The events found so far, whatever else is still missing.
    pub(crate) fn found(&self) -> impl Iterator<Item = &Logged> {
        self.logs.iter().chain(self.gaps.iter().flat_map(|gap| &gap.paged).flat_map(|(_, found)| found))
    }

    pub(crate) fn secrets(&self) -> impl Iterator<Item = [u8; 32]> {
        self.found().filter_map(|logged| logged.action.secret())
    }

    /// Newest first. The trail holds up to the first of them that is still on the chain.
    pub(crate) fn known_blocks(&self) -> Vec<Block> {
        let mut blocks: Vec<_> =
            self.logs.iter().map(|logged| logged.block).chain(self.anchors.clone()).collect();
        blocks.sort_by_key(|block| std::cmp::Reverse(block.height));
        blocks
    }

    /// Forgets all from `height` on.
    pub(crate) fn cut(&mut self, height: u64) {
        let straddling = self.gaps.iter().find(|gap| gap.to >= height).map_or(height, |gap| gap.from);
        self.reach = self.reach.min(height).min(straddling);
        self.logs.retain(|logged| logged.block.height < self.reach);
        self.gaps.retain(|gap| gap.to < self.reach);
        self.anchors.retain(|anchor| anchor.height < height);
    }

    /// Takes in the blocks up to `tip`. `anchors` are blocks of the same chain.
    pub(crate) async fn extend(
        &mut self,
        source: &Logs,
        leg: B256,
        tip: u64,
        anchors: &[Block],
    ) -> Result<(), Error> {
        if self.reach <= tip {
            let Some(events) = source.count(leg, tip).await?.checked_sub(self.events_below(self.reach))
            else {
                return Err(self.doubt(self.reach));
            };
            self.gaps.extend(Gap::new(self.reach, tip, events));
            self.reach = tip.saturating_add(1);
        }
        self.anchors = anchors.to_vec();
        Ok(())
    }

    /// Narrows the newest gap, with one request or so.
    pub(crate) async fn search(&mut self, source: &Logs, leg: B256) -> Result<(), Error> {
        let Some(mut gap) = self.gaps.last().cloned() else { return Ok(()) };
        if let Some(middle) = self.split_point(&gap, source.page_width()) {
            match source.count(leg, middle).await {
                Ok(count) => return self.split(&gap, middle, count),
                // The node has pruned that block's state, or the contract is younger.
                Err(Error::Refused { .. } | Error::Malformed { .. } | Error::Unsteady) => {}
                Err(error) => return Err(error),
            }
        }

        let (read_from, mut found) = gap.paged.take().unwrap_or((gap.to.saturating_add(1), Vec::new()));
        let to = read_from.saturating_sub(1).max(gap.from);
        let page = source.last_page(Some(leg), gap.from, to).await;
        if matches!(&page, Err(Error::Refused { message, .. }) if node_errors::is_pruned(message)) {
            self.replace_newest(gap.clone());
        }
        let (from, logs) = page?;
        for log in logs {
            let unknown = || Error::Malformed { method: "eth_getLogs", reason: "an unknown event".into() };
            let (_, action) = Move::of(&log).ok_or_else(unknown)?;
            let block = Block { height: log.block_number.to(), hash: log.block_hash };
            found.push(Logged { action, block, index: log.log_index.to(), time_ms: None });
        }
        if found.len() == gap.events {
            self.gaps.pop();
            self.logs.extend(found);
            self.logs.sort_by_key(|logged| (logged.block.height, logged.index));
        } else if found.len() < gap.events && from > gap.from {
            let pages = gap.pages.saturating_add(1);
            let rewinds = pages >= PAGES_BEFORE_REWIND && pages.is_power_of_two();
            self.replace_newest(Gap { paged: (!rewinds).then_some((from, found)), pages, ..gap });
        } else {
            // The counts that place these events may be gone by the time that their logs are there.
            if found.len() < gap.events && (gap.is_certain || self.is_borne_out(&gap, source, leg).await?) {
                self.replace_newest(Gap { is_certain: true, ..gap });
            } else {
                self.cut(self.known_below(gap.from));
            }
            return Err(Error::Unsteady);
        }
        Ok(())
    }

    fn replace_newest(&mut self, gap: Gap) {
        self.gaps.pop();
        self.gaps.push(gap);
    }

    /// Whether the contract still counts a gap's events in its blocks.
    async fn is_borne_out(&self, gap: &Gap, source: &Logs, leg: B256) -> Result<bool, Error> {
        let below = self.events_below(gap.from);
        let ends = [(gap.from.checked_sub(1), below), (Some(gap.to), below.saturating_add(gap.events))];
        for (height, expected) in ends.into_iter().filter_map(|(height, count)| Some((height?, count))) {
            match source.count(leg, height).await {
                Ok(count) if count == expected => {}
                Err(error @ Error::Unreachable(_)) => return Err(error),
                _ => return Ok(false),
            }
        }
        Ok(true)
    }

    /// Where to ask for the count, unless reading the logs is as quick.
    ///
    /// The steps back from the tip double, since events are mostly recent and old state is often gone. The
    /// newest blocks are always split off: only there can an index lag, which must not start a search of the
    /// whole chain.
    fn split_point(&self, gap: &Gap, page_width: u64) -> Option<u64> {
        let age = self.reach.saturating_sub(gap.to).saturating_sub(1);
        let (step, narrow) = match age {
            0 => (RECENT_BLOCKS, RECENT_BLOCKS.min(page_width)),
            _ => (age.max(page_width), page_width),
        };
        let span = gap.to.saturating_sub(gap.from);
        (gap.paged.is_none() && !gap.is_certain && span >= narrow)
            .then(|| gap.to - step.min(span.div_ceil(2)))
    }

    fn split(&mut self, gap: &Gap, middle: u64, count: usize) -> Result<(), Error> {
        let earlier = count.checked_sub(self.events_below(gap.from)).filter(|earlier| *earlier <= gap.events);
        let Some(earlier) = earlier else { return Err(self.doubt(gap.from)) };
        self.gaps.pop();
        self.gaps.extend(Gap::new(gap.from, middle, earlier));
        self.gaps.extend(Gap::new(middle + 1, gap.to, gap.events - earlier));
        Ok(())
    }

    /// The contract's count contradicts the events below `height`, so the newest of them is sought afresh.
    fn doubt(&mut self, height: u64) -> Error {
        let suspect = self.known_below(height).saturating_sub(1);
        self.cut(suspect);
        self.cut(self.known_below(self.reach));
        Error::Unsteady
    }

    fn events_below(&self, height: u64) -> usize {
        let logged = self.logs.iter().filter(|logged| logged.block.height < height).count();
        self.gaps.iter().filter(|gap| gap.to < height).fold(logged, |sum, gap| sum.saturating_add(gap.events))
    }

    /// The height after the last event or gap below `height`.
    fn known_below(&self, height: u64) -> u64 {
        let ends =
            self.logs.iter().map(|logged| logged.block.height).chain(self.gaps.iter().map(|gap| gap.to));
        ends.filter(|end| *end < height).max().map_or(0, |end| end + 1)
    }
}
