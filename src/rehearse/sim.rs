//! What the commands that run in one process share.

use std::time::Duration;

use earnest_checker::Rehearsal;
use earnest_dealfile::DealFile;
use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};

/// A deal file as the checker takes it.
pub(crate) fn rehearsal(file: &DealFile) -> Rehearsal {
    let (rules, bids) = (file.rules.clone(), file.bids.clone());
    Rehearsal { rules, bids, block_intervals_ms: file.block_intervals_ms.clone() }
}

/// A bar on stderr, if that is a terminal. It is wiped when dropped.
pub(crate) struct Progress(ProgressBar);

impl Progress {
    pub(crate) fn new(things: &'static str) -> Self {
        let style = ProgressStyle::with_template("{elapsed:>4} {bar:40} {human_pos}/{human_len} {msg}");
        let bar = ProgressBar::no_length().with_style(style.unwrap_or_else(|_| ProgressStyle::default_bar()));
        let bar = bar.with_message(things).with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(250));
        Self(bar)
    }

    pub(crate) fn show(&self, done: u64, all: u64) {
        self.0.set_length(all);
        self.0.set_position(done);
    }
}
