//! Output that never makes its writer wait.

use std::{
    collections::VecDeque,
    io::{self, Write},
    sync::{Arc, Condvar, Mutex, PoisonError},
    time::Duration,
};

use crate::lock;

/// How much may wait for a slow reader.
const QUEUE_BYTES: usize = 1 << 20;

#[derive(Default)]
struct Queue {
    lines: VecDeque<Vec<u8>>,
    /// Of those lines, and of the one that is being written.
    bytes: usize,
    /// Lines that were lost since the reader was last told.
    dropped: u64,
}

/// A queue of lines, and a thread that writes them. When it is full the oldest go, since the last lines before
/// an exit say the most.
#[derive(Default)]
pub(super) struct Outlet {
    queue: Mutex<Queue>,
    changed: Condvar,
}

fn count_dropped(lines: u64) {
    metrics::counter!("earnest_log_lines_dropped_total").increment(lines);
}

impl Outlet {
    /// Starts the thread. `tell_dropped` is called when the sink takes lines again after some were lost.
    pub(super) fn new(sink: impl Write + Send + 'static, tell_dropped: fn(u64)) -> Arc<Self> {
        let outlet = Arc::new(Self::default());
        let draining = outlet.clone();
        // Without the thread, lines are dropped as for a reader that has stopped.
        let _ = std::thread::Builder::new()
            .name("output".into())
            .spawn(move || draining.drain(sink, tell_dropped));
        outlet
    }

    pub(super) fn push(&self, line: Vec<u8>) {
        let mut queue = lock(&self.queue);
        queue.bytes += line.len();
        while queue.bytes > QUEUE_BYTES {
            let Some(oldest) = queue.lines.pop_front() else { break };
            queue.bytes -= oldest.len();
            queue.dropped += 1;
            count_dropped(1);
        }
        queue.lines.push_back(line);
        self.changed.notify_all();
    }

    fn drain(&self, mut sink: impl Write, tell_dropped: fn(u64)) {
        loop {
            let waited = self.changed.wait_while(lock(&self.queue), |queue| queue.lines.is_empty());
            let line = waited.unwrap_or_else(PoisonError::into_inner).lines.pop_front().unwrap_or_default();
            if sink.write_all(&line).and_then(|()| sink.flush()).is_ok() {
                let dropped = std::mem::take(&mut lock(&self.queue).dropped);
                if dropped > 0 {
                    tell_dropped(dropped);
                }
            } else {
                lock(&self.queue).dropped += 1;
                count_dropped(1);
            }
            lock(&self.queue).bytes -= line.len();
            self.changed.notify_all();
        }
    }

    /// Waits until every line is written, but no longer than `limit`.
    pub(super) fn settle(&self, limit: Duration) {
        drop(self.changed.wait_timeout_while(lock(&self.queue), limit, |queue| queue.bytes > 0));
    }
}

/// Each write is one line.
impl Write for &Outlet {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        self.push(line.into());
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{
        io::{BufRead, BufReader},
        sync::atomic::{AtomicU64, Ordering},
    };

    use super::*;

    #[test]
    fn with_no_reader_the_oldest_lines_go_and_each_is_counted() {
        const LINES: u64 = 5000;
        static TOLD: AtomicU64 = AtomicU64::new(0);
        let (reader, writer) = io::pipe().unwrap();
        let outlet = Outlet::new(writer, |lines| _ = TOLD.fetch_add(lines, Ordering::Relaxed));
        for number in 1..=LINES {
            outlet.push(format!("{number:1023}\n").into());
        }
        outlet.settle(Duration::from_millis(1));
        assert!(lock(&outlet.queue).bytes <= QUEUE_BYTES);

        let numbers = BufReader::new(reader).lines().map(|line| line.unwrap().trim().parse::<u64>().unwrap());
        let read = numbers.take_while(|&number| number < LINES).count() as u64 + 1;
        outlet.settle(Duration::from_secs(60));
        assert!(read < LINES);
        assert_eq!(read + TOLD.load(Ordering::Relaxed), LINES);
    }
}
