//! The agent's stream from one node, as `earnest_link::follow` keeps it, over a link that may stall or trickle.

use earnest_link::{ChainError, Contract, codec};

use super::chain::{BLOCK_MS, SimChain};
use crate::engine::messages::News;

/// How a link delivers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum Flow {
    #[default]
    Free,
    /// Nothing comes, and no error either.
    Stalled,
    /// Blocks come at the pace at which they were made, however old they are.
    Trickling,
    /// The stream breaks at each new block.
    Breaking,
}

#[derive(Default)]
pub(super) struct Stream {
    is_connected: bool,
    /// A node that has not got this far is refused.
    checkpoint: Option<u64>,
    streamed: Option<u64>,
    /// When the last block came, by the process's clock.
    heard_ms: u64,
    /// Whether the next update begins with the calls that have been told of already.
    repeats: bool,
    pub(super) wanted: Vec<Contract>,
}

impl Stream {
    pub(super) fn new(checkpoint: Option<u64>) -> Self {
        Self { checkpoint, ..Self::default() }
    }

    /// The next thing to tell the agent, if there is any yet.
    pub(super) fn next(&mut self, chain: &SimChain, flow: Flow, clock_ms: u64) -> Option<News> {
        let shown = chain.shown_height().and_then(|shown| match self.checkpoint.max(self.streamed) {
            Some(seen) if seen > shown => Err(ChainError::Behind(seen)),
            _ => Ok(shown),
        });
        match shown {
            Err(error) => return std::mem::take(&mut self.is_connected).then_some(News::Failed(error)),
            Ok(_) if !self.is_connected => {
                self.is_connected = true;
                return Some(News::Connected(chain.info.clone()));
            }
            Ok(_) => {}
        }
        if self.streamed.is_some() && !self.wanted.is_empty() {
            let events = chain.calls(&self.wanted).ok()?;
            return Some(News::Fetched(std::mem::take(&mut self.wanted), events));
        }
        if flow == Flow::Stalled || (flow == Flow::Trickling && clock_ms < self.heard_ms + BLOCK_MS) {
            return None;
        }
        let mut update = codec::update(chain.message_after(self.streamed)?, BLOCK_MS).unwrap();
        if flow == Flow::Breaking {
            let is_due = clock_ms >= self.heard_ms + BLOCK_MS;
            return is_due.then(|| {
                (self.is_connected, self.repeats, self.heard_ms) = (false, true, clock_ms);
                News::Failed(ChainError::Refused("header not found".into()))
            });
        }
        if let Some(streamed) = self.streamed.filter(|_| std::mem::take(&mut self.repeats)) {
            update.events.splice(..0, chain.accepted_through(streamed));
        }
        self.streamed = update.head.map(|head| head.height);
        self.heard_ms = clock_ms;
        Some(News::Update(update))
    }
}
