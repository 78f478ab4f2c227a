//! The size of a run.

use std::time::Duration;

/// How much to do.
#[derive(Clone, Copy, Debug)]
pub struct Load {
    /// How long to go on proposing deals.
    pub duration: Duration,
    /// The most of those deals to have in play at once. Set high, it leaves the agents to bound their own load.
    pub in_play: usize,
    /// How many deals to offer in the test of scale, to be live at once.
    pub live_deals: usize,
}
