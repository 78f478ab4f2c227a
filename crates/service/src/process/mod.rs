//! A daemon as a process: its logs, its metrics, its ready line and its signals.

pub(crate) mod logs;
pub(crate) mod metrics;
mod outlet;
pub(crate) mod signals;
