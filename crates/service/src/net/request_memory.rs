//! The memory that a port's open calls hold.
//!
//! Flow control does not bound it: a request's bytes are gathered until its last one comes, which may be never.

use std::sync::{
    Arc,
    atomic::{AtomicUsize, Ordering::Relaxed},
};

use tokio::sync::Notify;

/// Past this, a port closes the connections that hold the most.
pub(super) const BUDGET: usize = 128 << 20;
/// What an open call counts for, apart from its request.
pub(super) const CALL_BYTES: usize = 4 << 10;

/// What all of one port's connections hold.
#[derive(Debug, Default)]
pub(super) struct PortMemory {
    bytes: AtomicUsize,
    is_over: Notify,
}

impl PortMemory {
    /// Returns once it has gone over the budget.
    pub(super) async fn exceeded(&self) {
        self.is_over.notified().await;
    }
}

/// What one connection holds.
#[derive(Debug)]
pub(super) struct RequestMemory {
    bytes: AtomicUsize,
    port: Arc<PortMemory>,
}

impl RequestMemory {
    pub(super) fn new(port: Arc<PortMemory>) -> Arc<Self> {
        Arc::new(Self { bytes: AtomicUsize::new(0), port })
    }

    pub(super) fn bytes(&self) -> usize {
        self.bytes.load(Relaxed)
    }

    pub(super) fn share(self: &Arc<Self>, bytes: usize) -> Share {
        let mut share = Share { burden: self.clone(), bytes: 0 };
        share.grow(bytes);
        share
    }
}

/// Bytes that count against a connection until this is dropped.
pub(super) struct Share {
    burden: Arc<RequestMemory>,
    bytes: usize,
}

impl Share {
    pub(super) fn grow(&mut self, bytes: usize) {
        self.bytes += bytes;
        self.burden.bytes.fetch_add(bytes, Relaxed);
        if self.burden.port.bytes.fetch_add(bytes, Relaxed) + bytes > BUDGET {
            self.burden.port.is_over.notify_one();
        }
    }
}

impl Drop for Share {
    fn drop(&mut self) {
        self.burden.bytes.fetch_sub(self.bytes, Relaxed);
        self.burden.port.bytes.fetch_sub(self.bytes, Relaxed);
    }
}
