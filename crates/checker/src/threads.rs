//! Sharing work among cores.

/// Diagram operations recurse once for each variable, a few frames at a time.
const STACK_BYTES: usize = 64 << 20;
/// More threads than this would only wait for each other.
const MOST_THREADS: usize = 1024;

/// Runs `work` on so many threads at once, or on as many as the system grants, and waits for them all.
pub(crate) fn on_threads(count: usize, work: &(impl Fn() + Sync)) {
    std::thread::scope(|scope| {
        let spawn =
            |_: &usize| std::thread::Builder::new().stack_size(STACK_BYTES).spawn_scoped(scope, work).is_ok();
        if (0..count.min(MOST_THREADS)).filter(spawn).count() == 0 {
            work();
        }
    });
}
