//! Deliberate crashes, to show that the agent survives them.

use std::sync::atomic::{AtomicU64, Ordering};

use rustix::process::{Signal, getpid, kill_process};

/// Counts the fault points that the process passes.
#[derive(Debug)]
pub(crate) struct CrashPoints {
    passed: AtomicU64,
    fatal: Option<u64>,
}

impl CrashPoints {
    pub(crate) fn new(fatal: Option<u64>) -> Self {
        Self { passed: AtomicU64::new(0), fatal }
    }

    /// Marks the moment before or after a write or a send.
    pub(crate) fn point(&self) {
        if self.fatal.is_some_and(|fatal| self.passed.fetch_add(1, Ordering::Relaxed) + 1 == fatal) {
            crash();
        }
    }
}

/// Dies by SIGKILL, with nothing flushed and no destructor run.
pub(crate) fn crash() -> ! {
    let _ = kill_process(getpid(), Signal::KILL);
    std::process::abort()
}
