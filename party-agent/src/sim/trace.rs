//! What happened in a run.

use std::{collections::BTreeMap, fmt::Arguments};

/// Counts each kind of event, and keeps the story if it is asked to.
#[derive(Default)]
pub(super) struct Trace {
    pub(super) now_ms: u64,
    pub(super) counts: BTreeMap<&'static str, u64>,
    pub(super) lines: Option<Vec<String>>,
}

impl Trace {
    pub(super) fn note(&mut self, kind: &'static str, details: Arguments<'_>) {
        *self.counts.entry(kind).or_default() += 1;
        if let Some(lines) = &mut self.lines {
            lines.push(format!("{:7.1}  {kind}: {details}", self.now_ms as f64 / 1e3));
        }
    }
}
